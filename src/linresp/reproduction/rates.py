"""Rates of convergence: fitted to noisy errors, or read off exact ones.

A published rate without its steps can be tested only against all the ranges at once. No sample of
ours enters, so the outcome is the same at every sample size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from linresp.estimators.moments import TINY, Array, less_mean
from linresp.result.response import NORMAL_95

#: An error counts if it is at least this many standard errors from zero.
RESOLVED = 4.0
#: An exact error is clear of the solver's own at this ratio.
CLEAR = 100
#: Below this p-value the points do not lie on one power law.
_POOR_FIT = 0.05
#: Points are dropped only below this one: dropping them by chance would spoil the coverage.
_CURVED = 0.001
#: Two points would fit any curve perfectly.
_MIN_POINTS = 3

#: The paper's algorithms by their number, and the size of its experiment.
ALGORITHMS = {1: "euler/plain", 2: "taylor2/modified"}
PAPER_HORIZON, PAPER_SAMPLES = 100, 5e7
#: The two usual ways to fill a range with steps.
LAYOUTS: dict[str, tuple[Callable[..., Array], int]] = {
    "5 steps in equal ratios": (np.geomspace, 5),
    "10 steps equally spaced": (np.linspace, 10),
}
#: A range gives a rate if at least this share of its fits lands in the published 95% interval.
LEAST_CHANCE = 0.05
#: The ends of the ranges that there are to each halving. A range spans at least one halving.
_DENSITY = 4
_DRAWS = 1000


@dataclass(frozen=True)
class Rate:
    """A fit of |error| ≈ coefficient·h^rate, with a 95% interval. NaN if too few points count.

    `exact_rate` is the same fit, with the same points and weights, to the errors' expectations.
    """

    points: int
    smallest_step: float = math.nan
    largest_step: float = math.nan
    rate: float = math.nan
    stderr: float = math.nan
    low: float = math.nan
    high: float = math.nan
    coefficient: float = math.nan
    chi_square: float = math.nan
    p_value: float = math.nan
    exact_rate: float = math.nan


def _counted_points(*columns: ArrayLike) -> Array:
    """The resolved points, from the smallest step up to the first change of sign.

    The columns, and the rows of the result, start with the steps, errors and standard errors.
    """
    points = np.array(np.broadcast_arrays(*columns), float)
    step, error, stderr = points[:3]
    order = np.argsort(step, kind="stable")
    resolved = order[((np.abs(error) >= RESOLVED * stderr) & (stderr > 0))[order]]
    signs = np.sign(error[resolved])
    return points[:, resolved[np.cumsum(signs != signs[:1]) == 0]]


def fit_rate(
    steps: ArrayLike, errors: ArrayLike, stderrs: ArrayLike, expected: ArrayLike = math.nan
) -> Rate:
    """Weighted least squares of log|error| on log h, for independent points.

    If χ² rejects a straight line, the interval comes from the points' scatter about it instead,
    with Student's quantile. More samples then cannot shrink it.
    """
    step, error, stderr, exact = _counted_points(steps, errors, stderrs, expected)
    if (count := len(step)) < _MIN_POINTS:
        return Rate(count)
    x, y, weights = np.log(step), np.log(np.abs(error)), np.abs(error) / stderr
    (rate, intercept), covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
    chi_square, freedom = weights**2 @ (y - intercept - rate * x) ** 2, count - 2
    p_value = special.chdtrc(freedom, chi_square)
    spread, quantile = math.sqrt(covariance[0, 0]), NORMAL_95
    if p_value < _POOR_FIT:
        spread *= math.sqrt(chi_square / freedom)
        quantile = special.stdtrit(freedom, 0.975)
    sizes = np.abs(exact)
    return Rate(
        points=count,
        smallest_step=step[0],
        largest_step=step[-1],
        rate=rate,
        stderr=spread,
        low=rate - quantile * spread,
        high=rate + quantile * spread,
        coefficient=math.exp(intercept),
        chi_square=chi_square,
        p_value=p_value,
        exact_rate=np.polyfit(x, np.log(sizes), 1, w=weights)[0] if all(sizes > 0) else math.nan,
    )


def fit_asymptotic_rate(
    steps: ArrayLike, errors: ArrayLike, stderrs: ArrayLike, expected: ArrayLike = math.nan
) -> Rate:
    """Fit the small steps: drop the largest until χ² accepts a line, or three are left."""
    points = _counted_points(steps, errors, stderrs, expected)
    while (fit := fit_rate(*points)).points > _MIN_POINTS and fit.p_value < _CURVED:
        points = points[:, :-1]
    return fit


def local_slopes(steps: ArrayLike, errors: ArrayLike, noise: ArrayLike = 0) -> NDArray[np.float64]:
    """The slope of log|error| from each of the increasing steps to the next.

    It is NaN at the last step, across a change of sign, and where an error is not CLEAR of `noise`.
    """
    error = np.where(np.abs(errors) > np.multiply(CLEAR, noise), errors, np.nan)
    ratios = error[1:] / error[:-1]
    rises = np.log(np.where(ratios > 0, ratios, np.nan))
    return np.append(rises / np.diff(np.log(steps)), np.nan)


def root_mean_square(errors: ArrayLike) -> tuple[float, float, float]:
    """The root mean square and its 95% interval, which is exact for centred normal errors.

    With a bias the interval is wider than it need be.
    """
    squares = np.square(errors)
    low, high = np.sqrt(squares.sum() / special.chdtri(len(squares), [0.025, 0.975]))
    return math.sqrt(squares.mean()), low, high


def _fitted_slopes(steps: Array, errors: Array) -> Array:
    """The slope of log|error| against log h, by unweighted least squares along the last axis."""
    centred = less_mean(np.log(steps))
    return np.vecdot(centred, np.log(np.abs(errors) + TINY)) / np.vecdot(centred, centred)


def all_ranges(
    curve: pd.DataFrame, reference: float, variance: float, published: tuple[float, float]
) -> pd.DataFrame:
    """Fit every range of one method's exact curve, with the noise of the paper's sample size.

    `published` is a rate and its standard error, or NaN. Without a curve there are no ranges.

    Returns:
        A row for each `layout`, `smallest` step and `largest`. `exact` is the rate fitted to the
        exact errors, which `agrees` if it lies in the published interval. With noise, 90% of the
        fits lie between `low` and `high`, and `chance` is the share that land in that interval.
    """
    from scipy.interpolate import CubicSpline

    curve = curve.sort_values("step", kind="stable")
    first, last = curve["step"].agg(["min", "max"])
    if len(curve) < 4 or last < 4 * first or not math.isfinite(reference + variance):
        return pd.DataFrame()
    # The error is smooth in h, and unlike its logarithm it may change sign.
    error = CubicSpline(curve["step"], curve["exact"] - reference)
    ends = np.geomspace(first, last, 1 + round(_DENSITY * math.log2(last / first)))
    smallest, largest = ends[np.array(np.triu_indices(len(ends), _DENSITY))]
    rate, spread = published
    layouts = {}
    for layout, (fill, count) in LAYOUTS.items():
        grid = fill(smallest, largest, count, axis=-1)
        # Every range takes the same draws, so that the picture is smooth.
        draws = np.random.default_rng(0).standard_normal((_DRAWS, 1, count))
        fits = _fitted_slopes(grid, error(grid) + math.sqrt(variance / PAPER_SAMPLES) * draws)
        exact = _fitted_slopes(grid, error(grid))
        agrees, landed = (np.abs(found - rate) <= NORMAL_95 * spread for found in (exact, fits))
        low, high = np.quantile(fits, [0.05, 0.95], axis=0)
        layouts[layout] = pd.DataFrame(
            {"exact": exact, "agrees": agrees, "low": low, "high": high, "chance": landed.mean(0)},
            [smallest, largest],
        )
    return pd.concat(layouts, names=["layout", "smallest", "largest"])


def joint_chance(first: pd.DataFrame, second: pd.DataFrame) -> pd.Series | None:
    """The chance that both published rates come out of one range, with independent noise."""
    return first["chance"] * second["chance"] if first.index.equals(second.index) else None
