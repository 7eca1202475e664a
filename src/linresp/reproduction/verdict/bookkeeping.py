"""The tables against each other. The figures draw derived columns, so those must be right too."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from linresp.reproduction.study.fields import STEP_KINDS
from linresp.reproduction.verdict.claim import Case, Claim, Statement, decide, few
from linresp.reproduction.verdict.published import refit
from linresp.reproduction.verdict.run import METHOD, Run

_TOLERANCE = 1e-6
#: A table's column, what it holds, and what it should hold.
Check = tuple[str, ArrayLike, ArrayLike]


def _samples(run: Run) -> Iterator[Check]:
    stored, own = run.tables["samples"], run.points
    studies = run.provenance["config"]["experiments"]
    yield "samples.csv: samples", own["samples"], [studies[n]["samples"] for n in own["experiment"]]
    for column in ("exact", "exact_infinite", "reference"):
        yield f"samples.csv: {column}", stored[column], own[column]
    error = own["value"] - own["reference"]
    yield "samples.csv: error", stored["error"], error
    step_error = error - (own["exact"] - own["exact_infinite"])
    yield "samples.csv: step_error", stored["step_error"], step_error
    z = (own["value"] - own["exact"]) / own["stderr"].where(own["stderr"] > 0)
    yield "samples.csv: z", stored["z"], z


def _estimates(run: Run) -> Iterator[Check]:
    for name in ("samples", "sweeps", "cost_runs"):
        rows = run.tables[name]
        yield (
            f"{name}.csv: stderr",
            rows["stderr"],
            np.sqrt(rows["variance"].abs() / rows["samples"]),
        )
        yield f"{name}.csv: low and high", (rows["low"] + rows["high"]) / 2, rows["value"]


def _summaries(run: Run) -> Iterator[Check]:
    reference = run.tables["reference"]
    known = reference.drop_duplicates("experiment").set_index("experiment")["reference"].to_dict()
    exact, runs, cost = (run.tables[name] for name in ("exact", "cost_runs", "cost"))
    yield "exact.csv: error", exact["error"], exact["exact"] - exact["experiment"].map(known)
    groups = ["experiment", "estimator", "budget"]
    squares = runs.assign(square=(runs["value"] - runs["experiment"].map(known).astype(float)) ** 2)
    means = cost.merge(squares.groupby(groups)["square"].mean().reset_index(), "left", groups)
    yield "cost.csv: rms_error", means["rms_error"], np.sqrt(means["square"])
    rates = run.tables["rates"].query("basis == 'error' and selection == 'asymptotic'")
    stored = rates.set_index(METHOD)["rate"].to_dict()
    series = run.of_kind(*STEP_KINDS)
    found = [stored.get((s.experiment, s.scheme, s.weight), math.inf) for s in series]
    yield "rates.csv: rate", found, [refit(s).rate for s in series]


def tables_agree(run: Run) -> Claim:
    """Copies equal their sources, and derived columns equal what is recomputed."""
    claim = Statement("tables", "The tables agree", "not in the paper", True)
    cases, cells = [], 0
    for name, *columns in (*_samples(run), *_estimates(run), *_summaries(run)):
        stored, expected = (np.asarray(column, float) for column in columns)
        wrong = int((~np.isclose(stored, expected, _TOLERANCE, 1e-13, equal_nan=True)).sum())
        cases.append(Case(name, wrong, 0, decide(not wrong, wrong > 0)))
        cells += len(stored)
    faults = [case.name for case in cases if case.value]
    count = sum(int(case.value) for case in cases)
    measured = f"{count or 'none'} of {cells} copied or derived cells differ from their sources"
    measured += f", in {few(faults)}" if faults else ""
    return claim.judged(measured, "rounding only", cases, decide(True, bool(faults)))
