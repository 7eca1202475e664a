"""The paper's remarks. They describe one computation, so to differ is no failure."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from linresp.inputs.text import counted
from linresp.reproduction.ranges import ALGORITHMS
from linresp.reproduction.verdict.claim import (
    DIFFERS,
    HOLDS,
    Case,
    Claim,
    Statement,
    decide,
    fixed,
    largest,
    span,
)
from linresp.reproduction.verdict.published import NO_BENCHMARK, benchmark
from linresp.reproduction.verdict.run import Run, models
from linresp.result import NORMAL_95

#: "Not much benefit" is read as less than this share of the variance.
_SLIGHT = 0.1


def first_order_can_win(run: Run) -> Claim:
    """At one h Euler's step is the cheaper, so it wins wherever its error is the smaller."""
    paper = "on the benchmark it can beat order 2 over a range of h"
    claim, series = Statement("first-order-wins", "Order 1 can win", paper), benchmark(run)
    if not all(method in series for method in ALGORITHMS.values()):
        return claim.untested(NO_BENCHMARK.format("both algorithms"))
    first, second = (series[method].samples.set_index("step") for method in ALGORITHMS.values())
    lead = (second["value"] - second["reference"]).abs()
    lead -= (first["value"] - first["reference"]).abs()
    # The sum bounds the difference's standard error however the two are paired.
    stderr = first["stderr"] + second["stderr"]
    threshold = float(-special.ndtri(0.025 / len(lead)))
    cases = [
        Case(f"h = {h:g}", gap, error, decide(gap > threshold * error, gap < -threshold * error))
        for h, gap, error in zip(first.index, lead, stderr, strict=True)
    ]
    wins = [h for h, case in zip(first.index, cases, strict=True) if case.verdict == HOLDS]
    measured = f"its sampled error is clearly the smaller at {len(wins)} of "
    measured += counted(len(cases), "step")
    if wins:
        ratios = (second["exact"] - second["reference"]) / (first["exact"] - first["reference"])
        measured += f" (h = {span(wins, None)}), by exact factors of {span(ratios[wins].abs(), 1)}"
    verdict = decide(bool(wins), all(case.verdict == DIFFERS for case in cases))
    uncertainty = f"a lead counts beyond {fixed(threshold, 1)} standard errors"
    return claim.judged(measured, uncertainty, cases, verdict)


def optimal_centring(run: Run) -> Claim:
    """α* removes the share r² of the variance, where r is the estimator's correlation with Y."""
    paper = "centring by α* brings little"
    claim, cases, horizons, plain = Statement("alpha-star", "The remark on α*", paper), [], [], []
    for series in run.of_kind("centring"):
        for step, rows in series.samples.groupby("step"):
            last = rows[rows["horizon"] == rows["horizon"].max()].set_index("estimator")
            variance = last["variance"].to_dict()
            if not variance["clr"] > 0:
                continue
            gain = max(0.0, 1 - variance["clr-optimal"] / variance["clr"])
            # By Cauchy–Schwarz s·Var(r) is at most √(15·3), from the kurtoses of the two.
            margin = NORMAL_95 * math.sqrt(math.sqrt(45) / last["samples"].iloc[0])
            low, high = np.clip(math.sqrt(gain) + np.array([-margin, margin]), 0, 1) ** 2
            verdict = decide(high < _SLIGHT, low > _SLIGHT)
            cases.append(Case(f"{series.name}, h = {step}", gain, float(high - gain), verdict))
            horizons.append(last["horizon"].iloc[0])
            plain.append(variance["lr"] / variance["clr"])
    if not cases:
        return claim.untested("no experiment compares the centrings")
    measured = (
        f"it removes {span(100 * c.value for c in cases)}% of the variance at T = "
        f"{span(horizons, None)} ({models(run.of_kind('centring'))}); with no centring the "
        f"variance is {span(plain, 0)} times as large"
    )
    percent = fixed(100 * largest(c.uncertainty for c in cases))
    return claim.judged(measured, f"±{percent}% (95%); little is under {_SLIGHT:.0%}", cases)
