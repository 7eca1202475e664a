"""The gallery's score: ask for each model's response with nothing but a tolerance."""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MODELS = Path(__file__).resolve().parents[1] / "tests" / "gallery" / "models"
CASES: dict[str, dict[str, Any]] = json.loads((MODELS / "answers.json").read_text())
#: A tolerance is a 95% bound, so chance gets half as much again.
_ALLOWED_MISS = 1.5


@dataclass(frozen=True)
class Run:
    """One command's wall time, its JSON if it gave any, and its warnings or its refusal."""

    seconds: float
    result: dict[str, Any] | None
    doubts: str


def run(model: Path, *options: object, source: Path | None = None) -> Run:
    """`linresp estimate`, from another source folder if one is given."""
    command = [sys.executable, "-m", "linresp", "estimate", model, "--json", *options]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    # Users have bytecode, so it must not be missing here.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    started = time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    if "Traceback" in done.stderr:
        raise RuntimeError(done.stderr)
    if done.returncode:
        return Run(seconds, None, done.stderr.strip().splitlines()[-1])
    result = json.loads(done.stdout)
    return Run(seconds, result, " ".join(result["warnings"]))


def ask(
    name: str, seed: int, *options: object, seconds: float = 60, source: Path | None = None
) -> Run:
    """One case of the gallery. It may bring its own time limit and options."""
    case = CASES[name]
    given = ("--tolerance", case["tolerance"], "--max-seconds", case.get("seconds", seconds))
    options = (*given, "--seed", seed, *case.get("options", ()), *options)
    return run(MODELS / f"{name}.yaml", *options, source=source)


def verdict(name: str, done: Run) -> tuple[str, bool]:
    """What happened, and whether that passes. A hard case may give its true cause instead."""
    case = CASES[name]
    if done.result is None or done.doubts:
        is_explained = case["expect"] == "honest" and re.search(case.get("cause", ""), done.doubts)
        return "warned" if done.result else "refused", bool(is_explained)
    values = {f"{r['observable']}|{r['forcing']}": r["value"] for r in done.result["responses"]}
    values |= {row["name"]: row["value"] for row in done.result.get("derived", [])}
    miss = max(abs(values[key] - exact) for key, exact in case["exact"].items()) / case["tolerance"]
    return f"off by {miss:.2f} tolerances", miss < _ALLOWED_MISS


def selected(words: list[str]) -> list[str]:
    """The cases with these names or in these groups, or all of them."""
    return [name for name, case in CASES.items() if not words or {name, case["group"]} & {*words}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="names or groups")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--solver", choices=["auto", "none"], default="auto")
    arguments = parser.parse_args()
    passes = []
    print("| case | seed | outcome | seconds | estimator | passes |\n|---|---|---|---|---|---|")
    for name in selected(arguments.only):
        for seed in arguments.seeds:
            done = ask(name, seed, "--solver", arguments.solver)
            outcome, passed = verdict(name, done)
            estimator = done.result["settings"]["estimator"] if done.result else ""
            cells = (
                name,
                seed,
                outcome,
                f"{done.seconds:.1f}",
                estimator,
                "yes" if passed else "NO",
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            passes.append(passed)
    print(f"\n{sum(passes)} of {len(passes)} pass.")


if __name__ == "__main__":
    main()
