"""What the report says about the paper's benchmark in particular."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from linresp.reproduction.rates import fit_rate, local_slopes
from linresp.reproduction.verdict.claim import fixed, rounded
from linresp.reproduction.verdict.remarks import ALGORITHMS, benchmark, published, refit
from linresp.reproduction.verdict.run import Run, Series, step_errors

#: The a of the paper's potential, a·cos(2πx).
AMPLITUDE = 0.5


def euler_coefficient(a: float) -> float:
    """The coefficient of h² in Euler's bias, as paper/euler.typ prints it."""
    ratio = special.i1(a) / special.i0(a)
    terms = 17 * a**2 - 22 * a * ratio + 9 * (a * ratio) ** 2 + 16 * a**3 * ratio
    return float((2 * math.pi) ** 4 * terms / (144 * special.i0(a) ** 2))


def _steps_with_slope(series: Series, slope: float) -> list[str]:
    """Where the exact error at the sampled horizon has this local slope."""
    curve = series.exact[np.isfinite(series.exact["horizon"])]
    steps = curve["step"].to_numpy()
    gaps = local_slopes(steps, curve["exact"] - series.known["reference"])[:-1] - slope
    middles = np.sqrt(steps[1:] * steps[:-1])
    return [
        rounded(middles[i] + (middles[i + 1] - middles[i]) * gaps[i] / (gaps[i] - gaps[i + 1]))
        for i in np.flatnonzero(gaps[1:] * gaps[:-1] < 0)
    ]


def describe_rates(run: Run) -> list[dict[str, Any]]:
    """Our fit beside the paper's, for each algorithm that the run has on the benchmark."""
    rates = []
    for order, method in ALGORITHMS.items():
        if (series := benchmark(run).get(method)) is None:
            continue
        fit, (theirs, spread) = refit(series), published(run, series)
        whole = refit(series, fit_rate)
        ours, undropped = (f"{fixed(f.rate)} ± {fixed(f.high - f.rate)}" for f in (fit, whole))
        rates.append(
            {
                "order": order,
                "ours": None if math.isnan(fit.rate) else ours,
                "undropped": undropped if whole.points > fit.points else None,
                "theirs": f"{fixed(theirs)} ± {fixed(spread)}",
                "value": fixed(theirs),
                "steps": _steps_with_slope(series, theirs),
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
