"""Run random models to a tolerance, in a pool of processes, and count the outcomes.

PYTHONPATH=tests ./run python -m runs.random_study 0:100 --family moved-kink controls=none
PYTHONPATH=tests ./run python -m runs.random_study 37 --show

Only the samplers answer, unless `solver=auto` is given. Even then a family whose answers come from
a solver is sampled.
"""

import argparse
import ast
import functools
import multiprocessing
import os
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pprint import pprint
from statistics import median
from types import SimpleNamespace
from unittest import mock

from runs.random_models import FAMILIES, family_of, random_case

import linresp

MODELS, SECONDS = 500, 20
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
#: The time limit counts CPU seconds, so that a busy machine does not change the counts.
_CPU_CLOCK = SimpleNamespace(monotonic=time.process_time)


@dataclass(frozen=True)
class Outcome:
    """The worst miss in tolerances and the checks that failed, or else why there is no value."""

    seed: int
    cpu_seconds: float
    miss: float | None = None
    failed: frozenset = frozenset()
    error: str = ""
    is_solved: bool = False

    @property
    def kinds(self):
        """Which of COLUMNS count it. Every model of the study is sound, so no refusal is true."""
        if self.miss is None:
            return {"no time" if "--max-seconds" in self.error else "refused"}
        right, unwarned = self.miss <= 1, not self.failed
        holds = {
            "unwarned": unwarned,
            "right": right,
            "clean": right and unwarned,
            "wrong": unwarned and not self.miss <= 2,
            "alarm": right and bool(self.failed - {"tolerance"}),
            "late": "tolerance" in self.failed,
            "solved": self.is_solved,
        }
        return {kind for kind, is_true in holds.items() if is_true}

    def __str__(self):
        checks = ", ".join(sorted(self.failed)) or "no warning"
        found = self.error or f"off by {self.miss:.2f} tolerances, {checks}"
        return f"{self.seed:4} {family_of(self.seed):16}{self.cpu_seconds:5.1f} s  {found}"


COLUMNS = {
    "unwarned": "no check failed",
    "right": "within one tolerance",
    "clean": "both",
    "wrong": "unwarned, and off by over 2 tolerances",
    "alarm": "right, with a warning besides that of the time limit",
    "late": "warned that the tolerance was not reached",
    "solved": "answered by a noise-free solver",
    "no time": "out of time before there was a value",
    "refused": "refused, or crashed",
}


def outcome(seed, **options):
    """`options` go to `estimate`, in the place of the study's own."""
    case, began = random_case(seed), time.process_time()
    own = {"tolerance": case.tolerance, "seed": seed, "max_seconds": SECONDS, "threads": 1}
    if "solver" not in options or family_of(seed) == "landscape":
        options["solver"] = "none"
    try:
        with warnings.catch_warnings(), mock.patch("linresp.engine.runner.time", _CPU_CLOCK):
            warnings.simplefilter("ignore", linresp.AccuracyWarning)
            result = linresp.estimate(linresp.Model(**case.keys), **own | options)
    except Exception as error:
        return Outcome(seed, time.process_time() - began, error=f"{type(error).__name__}: {error}")
    pairs = zip(result.responses, case.exact, strict=True)
    miss = max(abs(response.value - exact) for response, exact in pairs) / case.tolerance
    failed = frozenset(check.name for check in result.checks if not check.passed)
    is_solved = result.settings["estimator"] == "reference"
    return Outcome(seed, time.process_time() - began, miss, failed, is_solved=is_solved)


def counts(outcomes):
    return Counter(kind for found in outcomes for kind in found.kinds)


def _print_table(outcomes):
    print(f"\n{'':16}", *(f"{c:>8}" for c in ("models", *COLUMNS, "median s", "total s")))
    groups = {name: [o for o in outcomes if family_of(o.seed) == name] for name in FAMILIES}
    for name, group in (groups | {"all": outcomes}).items():
        if group:
            seconds, found = [o.cpu_seconds for o in group], counts(group)
            cells = (len(group), *(found[c] for c in COLUMNS))
            print(f"{name:16}", *(f"{n:8}" for n in cells), end=" ")
            print(f"{median(seconds):8.1f} {sum(seconds):8.0f}")
    print(*(f"{kind}: {meaning}" for kind, meaning in COLUMNS.items()), sep="\n")
    print("failed checks:", dict(Counter(name for o in outcomes for name in o.failed)))


def study(seeds, processes=None, **options):
    """The outcomes. It prints each that is not clean as it comes, and then the counts."""
    outcomes, context = [], multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, _ONE_THREAD),
        ProcessPoolExecutor(processes, context) as pool,
    ):
        for found in pool.map(functools.partial(outcome, **options), seeds):
            outcomes.append(found)
            if "clean" not in found.kinds:
                print(found, flush=True)
    _print_table(outcomes)
    return outcomes


def _literal(text):
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "words", nargs="*", help="seeds, as N or FIRST:STOP, and KEYWORD=VALUE for `estimate`"
    )
    parser.add_argument("--family", choices=FAMILIES, action="append", help="only its seeds")
    parser.add_argument("--processes", type=int, help="by default one for each core")
    parser.add_argument("--show", action="store_true", help="print the models, and run nothing")
    given, seeds, options = parser.parse_intermixed_args(), [], {}
    for word in given.words:
        if "=" in word:
            name, text = word.split("=", 1)
            options[name] = _literal(text)
        else:
            first, _, stop = word.partition(":")
            seeds += range(int(first), int(stop or int(first) + 1))
    seeds = [s for s in seeds or range(MODELS) if family_of(s) in (given.family or FAMILIES)]
    if not given.show:
        study(seeds, given.processes, **options)
        return
    for seed in seeds:
        case = random_case(seed)
        print(f"{seed} {family_of(seed)}: {case.exact} to within {case.tolerance:.3g}")
        pprint(case.keys, width=200, sort_dicts=False)


if __name__ == "__main__":
    main()
