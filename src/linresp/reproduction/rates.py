"""Rates of convergence: fitted to noisy errors, or read off exact ones."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from linresp.result import NORMAL_95

#: An error counts if it is at least this many standard errors from zero.
RESOLVED = 4.0
#: Below this p-value the points do not lie on one power law.
POOR_FIT = 0.05
#: Points are dropped only below this one: dropping them by chance would spoil the coverage.
CURVED = 0.001
#: Two points would fit any curve perfectly.
MIN_POINTS = 3


@dataclass(frozen=True)
class Rate:
    """|error| ≈ coefficient·h^rate, with the rate's 95% interval. NaN if too few points count.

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


def counted_points(steps: ArrayLike, errors: ArrayLike, stderrs: ArrayLike) -> NDArray[np.intp]:
    """The resolved points, from the smallest step up to the first change of sign."""
    error, stderr = np.asarray(errors, float), np.asarray(stderrs, float)
    order = np.argsort(steps, kind="stable")
    resolved = order[((np.abs(error) >= RESOLVED * stderr) & (stderr > 0))[order]]
    signs = np.sign(error[resolved])
    return resolved[np.cumsum(signs != signs[:1]) == 0]


def fit_rate(
    steps: ArrayLike, errors: ArrayLike, stderrs: ArrayLike, expected: ArrayLike | None = None
) -> Rate:
    """Weighted least squares of log|error| on log h, for independent points.

    If χ² rejects a straight line, the interval comes from the points' scatter about it instead,
    with Student's quantile. More samples then cannot shrink it.
    """
    kept = counted_points(steps, errors, stderrs)
    if len(kept) < MIN_POINTS:
        return Rate(len(kept))
    step, error, stderr = (np.asarray(a, float)[kept] for a in (steps, errors, stderrs))
    x, y, weights = np.log(step), np.log(np.abs(error)), (error / stderr) ** 2
    centred = x - np.average(x, weights=weights)
    information = float(weights @ centred**2)
    gains = weights * centred / information
    rate = float(gains @ y)
    intercept = float(np.average(y - rate * x, weights=weights))
    chi_square, freedom = float(weights @ (y - intercept - rate * x) ** 2), len(kept) - 2
    p_value = float(special.chdtrc(freedom, chi_square))
    spread, quantile = information**-0.5, NORMAL_95
    if p_value < POOR_FIT:
        spread *= math.sqrt(chi_square / freedom)
        quantile = float(special.stdtrit(freedom, 0.975))
    exact_rate = math.nan
    if expected is not None and np.all(sizes := np.abs(np.asarray(expected, float)[kept])):
        exact_rate = float(gains @ np.log(sizes))
    return Rate(
        points=len(kept),
        smallest_step=float(step[0]),
        largest_step=float(step[-1]),
        rate=rate,
        stderr=spread,
        low=rate - quantile * spread,
        high=rate + quantile * spread,
        coefficient=math.exp(intercept),
        chi_square=chi_square,
        p_value=p_value,
        exact_rate=exact_rate,
    )


def fit_asymptotic_rate(
    steps: ArrayLike, errors: ArrayLike, stderrs: ArrayLike, expected: ArrayLike | None = None
) -> Rate:
    """Like `fit_rate`, but drop the largest step until χ² accepts a line, or three are left."""
    kept = counted_points(steps, errors, stderrs)
    while True:
        step, error, stderr = (np.asarray(a, float)[kept] for a in (steps, errors, stderrs))
        fit = fit_rate(
            step, error, stderr, None if expected is None else np.asarray(expected)[kept]
        )
        if len(kept) <= MIN_POINTS or fit.p_value >= CURVED:
            return fit
        kept = kept[:-1]


def local_slopes(steps: ArrayLike, errors: ArrayLike, noise: ArrayLike = 0) -> NDArray[np.float64]:
    """The slope of log|error| from each of the increasing steps to the next.

    It is NaN at the last step, across a change of sign, and where an error is under 100 × `noise`.
    """
    error = np.asarray(errors, float)
    error = np.where(np.abs(error) > 100 * np.asarray(noise), error, np.nan)
    ratios = error[1:] / error[:-1]
    rises = np.log(np.where(ratios > 0, ratios, np.nan))
    return np.append(rises / np.diff(np.log(np.asarray(steps, float))), np.nan)


def root_mean_square(errors: ArrayLike) -> tuple[float, float, float]:
    """The value and its 95% interval, which is exact for centred normal errors.

    With a bias the interval is wider than it need be.
    """
    squares = np.asarray(errors, float) ** 2
    low, high = np.sqrt(squares.sum() / special.chdtri(len(squares), [0.025, 0.975]))
    return math.sqrt(squares.mean()), float(low), float(high)
