"""What the benchmarks share: the machine's description, medians with a spread, and tables."""

from __future__ import annotations

import json
import os
import platform
import statistics
import sys
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

MODELS = Path(__file__).resolve().parents[1] / "config" / "models"
FORMAT = 1
_PACKAGES = ("linresp", "llvmlite", "numpy", "numba", "jax", "diffrax")


def pin_to_one_core() -> int | None:
    """Hold this process and its children to one core, where the system allows it."""
    if not hasattr(os, "sched_setaffinity"):
        return None
    core = max(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {core})
    return core


def _cpu() -> str:
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (s.partition(":") for s in lines)}
    return facts.get("model name") or platform.processor() or platform.machine()


def machine() -> dict[str, Any]:
    """The CPU, the vector width in use, and the packages' versions."""
    from linresp.engine.compiler import host_target

    target = host_target()
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        versions.update((name, found.version) for found in metadata.distributions(name=name))
    return {
        "cpu": f"{_cpu()} ({target.cpu})",
        "register_bits": target.register_bits,
        "versions": versions,
    }


def heading(facts: dict[str, Any]) -> str:
    """`machine()` in one line."""
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    return f"{facts['cpu']}, {facts['register_bits']}-bit vectors; {versions}."


def spread(values: Iterable[float]) -> dict[str, Any]:
    """The median, the quartiles and the values themselves."""
    values = list(values)
    low, median, high = (
        statistics.quantiles(values, method="inclusive") if len(values) > 1 else values * 3
    )
    return {"median": median, "low": low, "high": high, "rounds": values}


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return f"{_cell(value['median'])} ({_cell(value['low'])}–{_cell(value['high'])})"
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Markdown, with a column for each key. A spread reads "median (quartiles)"."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([_cell(r.get(c)) for c in columns] for r in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def write_json(path: Path, facts: dict[str, Any], results: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    document = {"format": FORMAT, "machine": facts, "results": results}
    path.write_text(json.dumps(document, indent=1) + "\n")


def default_json(name: str) -> Path:
    """Beside the workflow's results, which git ignores."""
    return MODELS.parents[1] / "results" / "benchmarks" / f"{name}.json"
