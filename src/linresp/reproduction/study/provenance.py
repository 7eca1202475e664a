"""Where a run's numbers came from. It records no path and no host name."""

from __future__ import annotations

import json
import os
import platform
import re
import subprocess
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from linresp.errors import InputError
from linresp.files import read_json, write_atomically
from linresp.reproduction.study import picked, without
from linresp.reproduction.study.config import Settings
from linresp.reproduction.study.csv_files import read_table, write_table
from linresp.reproduction.study.plan import ALL_TABLES

_PROVENANCE_FORMAT = 2
_PACKAGES = ("linresp", "llvmlite", "matplotlib", "numpy", "pandas", "scipy", "snakemake", "sympy")
# The full-scale run rewrites these itself.
_PRODUCTS = (":!figures/paper", ":!paper/tables", ":!paper/*.pdf")


def _git(root: Path, *arguments: str) -> str | None:
    """Git's answer, or None outside a checkout."""
    if not (root / ".git").exists():
        return None
    try:
        command = ["git", "--no-optional-locks", *arguments]
        return subprocess.check_output(command, cwd=root, stderr=subprocess.PIPE, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def _recorded_studies(config: Mapping[str, Any]) -> dict[str, Any]:
    """Each experiment's settings, without its model's folder."""
    studies = config["experiments"].items()
    return {name: {**study, "model": Path(study["model"]).name} for name, study in studies}


def _write_record(path: str | Path, contents: dict[str, Any]) -> None:
    """Write JSON that a person can read. The config is long, so it comes last."""
    contents["config"] = contents.pop("config")
    text = json.dumps(contents, indent=2, ensure_ascii=False) + "\n"
    write_atomically(path, text.encode())


def record_start(path: str, root: Path, config: Mapping[str, Any], code: Mapping[str, str]) -> None:
    """Note the checkout's state before the simulations, since it may change while they run."""
    changes = _git(root, "status", "--porcelain", "--", ".", *_PRODUCTS)
    contents = {
        "format": _PROVENANCE_FORMAT,
        **picked(config, "run", "seed"),
        "commit": _git(root, "rev-parse", "HEAD"),
        "dirty": None if changes is None else bool(changes),
        "code": code,
        "python": platform.python_version(),
        "packages": {name: metadata.version(name) for name in _PACKAGES},
        "cpu": _processor(),
        "cores": os.cpu_count(),
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "config": {**config, "experiments": _recorded_studies(config)},
    }
    _write_record(path, contents)


def record_finish(path: str, start: str, timings: str) -> None:
    """Add the time taken, up to the moment when the tables were written."""
    contents = read_json(start, _PROVENANCE_FORMAT)
    table = read_table(Path(timings).parent, "timings")
    started = datetime.fromisoformat(contents["started"]).timestamp()
    contents["wall_seconds"] = max(0, round(Path(timings).stat().st_mtime - started))
    contents["job_seconds"] = round(table["seconds"].sum())
    contents["kernel_targets"] = sorted(set(" ".join(table["cpu"]).split()))
    _write_record(path, contents)


def read_provenance(folder: Path) -> dict[str, Any]:
    """Read the provenance in a folder of tables."""
    return read_json(folder / "provenance.json", _PROVENANCE_FORMAT)


def adopt(tables: Path, committed: Path, config: Settings) -> list[str]:
    """Move a run's rows into `committed`, whose experiments must then be as in `config`.

    The provenance gains an entry that says which commit made which rows. Returns their experiments.
    """
    new, old = read_provenance(tables), read_provenance(committed)
    if new["dirty"] is not False:
        raise InputError(f"{tables} was not made from a clean commit, so nothing could name it.")
    fresh, wanted = new["config"]["experiments"], _recorded_studies(config)
    studies = old["config"]["experiments"] | fresh
    for name, study in studies.items():
        # A declared bias changes no number, and earlier releases could not declare one.
        if without(study, "deliberate_bias") != without(wanted.get(name, {}), "deliberate_bias"):
            raise InputError(
                f"The experiment {name!r} would not have the full-scale run's settings; "
                "run it with those too."
            )
    filled = []
    for name in (*ALL_TABLES, "timings", "replications"):
        ours, theirs = read_table(committed, name), read_table(tables, name)
        both = pd.concat([ours[~ours["experiment"].isin(fresh)], theirs])
        both = both.sort_values("experiment", key=lambda c: c.map([*wanted].index), kind="stable")
        write_table(committed / f"{name}.csv", name, both)
        if len(theirs):
            filled.append(name)
    earlier = [
        update | {"experiments": kept}
        for update in old.pop("updates", [])
        if (kept := [name for name in update["experiments"] if name not in fresh])
    ]
    about = without(new, "format", "run", "seed", "config")
    old["updates"] = [*earlier, {"experiments": list(fresh), "tables": filled, **about}]
    old["config"]["experiments"] = {name: studies[name] for name in wanted if name in studies}
    _write_record(committed / "provenance.json", old | {"format": _PROVENANCE_FORMAT})
    return list(fresh)
