"""What the report says about the paper's benchmark in particular."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from linresp.reproduction.ranges import ALGORITHMS, LEAST_CHANCE
from linresp.reproduction.rates import fit_rate
from linresp.reproduction.verdict.claim import fixed, rounded, span
from linresp.reproduction.verdict.published import benchmark, paper_ranges, published, refit
from linresp.reproduction.verdict.run import Run, step_errors
from linresp.reproduction.verdict.theorems import step_order

#: The a of the paper's potential, a·cos(2πx).
AMPLITUDE = 0.5


def euler_coefficient(a: float) -> float:
    """The coefficient of h² in Euler's bias, as paper/euler.typ prints it."""
    ratio = special.i1(a) / special.i0(a)
    terms = 17 * a**2 - 22 * a * ratio + 9 * (a * ratio) ** 2 + 16 * a**3 * ratio
    return float((2 * math.pi) ** 4 * terms / (144 * special.i0(a) ** 2))


def describe_rates(run: Run) -> list[dict[str, Any]]:
    """For each algorithm whose ranges the run has: the paper's rate, the family's, and our own."""
    rates = []
    for order, method in ALGORITHMS.items():
        if (ranges := paper_ranges(run, order)) is None:
            continue
        series = benchmark(run)[method]
        (theirs, spread), fit = published(run, series), refit(series)
        ours, whole = (
            "–"
            if math.isnan(f.rate)
            else f"{fixed(f.rate)} ± {fixed(f.high - f.rate)} (h ≤ {f.largest_step:g})"
            for f in (fit, refit(series, fit_rate))
        )
        rates.append(
            {
                "order": order,
                "theirs": f"{fixed(theirs)} ± {fixed(spread)}",
                "ranges": ranges.exact.size,
                "ends": span([ranges.smallest.min(), ranges.largest.max()], None),
                "noiseless": int(ranges.agrees.sum()),
                "noisy": int(np.sum(ranges.chance >= LEAST_CHANCE)),
                "ours": ours,
                "whole": whole,
                "limit": fixed(step_order(series, order).value),
            }
        )
    return rates


def describe_euler(run: Run) -> dict[str, Any]:
    """The predicted coefficient, and the run's own at its smallest exact step."""
    predicted, measured = euler_coefficient(AMPLITUDE), None
    if (series := benchmark(run).get(ALGORITHMS[1])) is not None and len(series.exact):
        (step, *_), (error, *_), _ = step_errors(series)
        measured = {
            "step": rounded(step, 3),
            "ratio": fixed(error / step**2, 4),
            "agrees": math.isclose(error / step**2, predicted, rel_tol=0.01),
        }
    return {"predicted": fixed(predicted, 4), "measured": measured}
