"""The library code that decides each rule's results."""

from __future__ import annotations

import functools
import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_STEP = ("inputs", "expressions", "properties", "model", "methods", "reproduction/study/jobs.py")
_SAMPLING = (*_STEP, "engine", "estimators")
_ESTIMATING = (
    *_SAMPLING,
    "checks",
    "controls",
    "runs",
    "pilots",
    "result.py",
    "api.py",
    "reproduction/study/sweep.py",
)
_CSV = "reproduction/study/csv_files.py"
_RATES = ("reproduction/rates.py", "reproduction/ranges.py")
_JUDGING = ("reproduction/verdict", *_RATES, _CSV)
_PROVENANCE = ("reproduction/study/provenance.py",)
#: Rule → its code. What made a rule's inputs need not be repeated, and a rule that is not listed
#: depends on the whole package.
_CODE = {
    "shard": _SAMPLING,
    "exact": (*_STEP, "reference", "reproduction/study/exact.py"),
    "cost": (*_ESTIMATING, "reproduction/study/cost.py"),
    "sweep": _ESTIMATING,
    "screen": (*_ESTIMATING, "reproduction/study/screen.py"),
    **dict.fromkeys(("plan", "part", "merge"), (*_ESTIMATING, "reproduction/study/estimates.py")),
    "start": _PROVENANCE,
    "provenance": _PROVENANCE,
    "tables": (
        "estimators",
        "result.py",
        "reproduction/rates.py",
        "reproduction/study/tables.py",
        _CSV,
    ),
    "figures": ("plotting", "reproduction/figures", *_RATES, _CSV),
    "replicate": _JUDGING,
    "claims": _JUDGING,
    "pdf": (*_JUDGING, "reproduction/report"),
    "verify": (*_JUDGING, "reproduction/study/cautions.py"),
    "publish": (),
    "publish_verdict": (),
}


def digest(*contents: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:16]


@functools.cache
def code_digest(rule: str) -> str:
    """A hash of the rule's library code, which Snakemake itself does not watch."""
    places = [_PACKAGE / name for name in _CODE.get(rule, (".",))]
    files = [f for p in places for f in (sorted(p.rglob("*.py")) if p.is_dir() else [p])]
    return digest(*(file.read_bytes() for file in files))
