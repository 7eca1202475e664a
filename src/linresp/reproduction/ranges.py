"""The rate that a fit would find, on every range of steps that an exact error curve covers.

A published rate without its steps can be tested only against all the ranges at once. No sample of
ours enters, so the outcome is the same at every sample size.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linresp.result import NORMAL_95

Array = NDArray[np.float64]
#: The paper's algorithms by their number, and the size of its experiment.
ALGORITHMS = {1: "euler/plain", 2: "taylor2/modified"}
PAPER_HORIZON, PAPER_SAMPLES = 100, 5e7
#: The two usual ways to fill a range with steps.
LAYOUTS: dict[str, Callable[[Array, Array], Array]] = {
    "5 steps in equal ratios": lambda low, high: np.geomspace(low, high, 5, axis=-1),
    "10 steps equally spaced": lambda low, high: np.linspace(low, high, 10, axis=-1),
}
#: A range gives a rate if at least this share of its fits lands in the published 95% interval.
LEAST_CHANCE = 0.05
#: The ends of the ranges that there are to each halving. A range spans at least one halving.
_DENSITY = 4
_DRAWS = 1000


@dataclass(frozen=True)
class Ranges:
    """Arrays by (layout, range). The range n runs from `smallest[n]` to `largest[n]`.

    Attributes:
        exact: the rate fitted to the exact errors.
        agrees: whether that lies in the published interval.
        low, high: the central 90% of the rates fitted with noise.
        chance: the share of those that land in the published interval; 0 if none is published.
    """

    smallest: Array
    largest: Array
    exact: Array
    agrees: NDArray[np.bool_]
    low: Array
    high: Array
    chance: Array


def method_name(method: str) -> str:
    """The paper's own methods go by the paper's names."""
    names = {own: f"Algorithm {number}" for number, own in ALGORITHMS.items()}
    names[f"{ALGORITHMS[2]}-uncorrected"] = "Algorithm 2, uncorrected"
    return names.get(method, method)


def fitted_slopes(steps: Array, errors: Array) -> Array:
    """Of log|error| against log h, by unweighted least squares along the last axis."""
    centred = np.log(steps) - np.log(steps).mean(axis=-1, keepdims=True)
    gains = centred / np.sum(centred**2, axis=-1, keepdims=True)
    return np.sum(gains * np.log(np.abs(errors) + 1e-300), axis=-1)


@functools.lru_cache(maxsize=8)
def _ranges(
    steps: tuple[float, ...], errors: tuple[float, ...], noise: float, rate: float, spread: float
) -> Ranges:
    from scipy.interpolate import CubicSpline

    # The error is smooth in h, and unlike its logarithm it may change sign.
    curve = CubicSpline(steps, errors)
    ends = np.geomspace(steps[0], steps[-1], 1 + round(_DENSITY * math.log2(steps[-1] / steps[0])))
    smallest, largest = (ends[which] for which in np.triu_indices(len(ends), _DENSITY))
    columns = []
    for layout in LAYOUTS.values():
        grid = layout(smallest, largest)[:, None]
        # Every range takes the same draws, so that the picture is smooth.
        draws = np.random.default_rng(0).standard_normal((_DRAWS, grid.shape[-1]))
        fits = fitted_slopes(grid, curve(grid) + noise * draws)
        exact = fitted_slopes(grid, curve(grid))[:, 0]
        agrees, landed = (np.abs(found - rate) <= NORMAL_95 * spread for found in (exact, fits))
        band = np.quantile(fits, [0.05, 0.95], axis=1)
        columns.append((exact, agrees, *band, landed.mean(axis=1)))
    return Ranges(smallest, largest, *map(np.array, zip(*columns, strict=True)))


def all_ranges(
    curve: pd.DataFrame, reference: float, variance: float, published: tuple[float, float]
) -> Ranges | None:
    """From one method's rows of `exact`, with the noise of the paper's number of trajectories.

    `published` is a rate and its standard error, or NaN. Without a curve there are no ranges.
    """
    curve = curve[np.isfinite(curve["horizon"])].sort_values("step", kind="stable")
    steps, errors = curve["step"], curve["exact"] - reference
    if len(curve) < 4 or steps.max() < 4 * steps.min() or not math.isfinite(reference + variance):
        return None
    return _ranges(tuple(steps), tuple(errors), math.sqrt(variance / PAPER_SAMPLES), *published)


def joint_chance(first: Ranges, second: Ranges) -> Array | None:
    """That both published rates come out of one range, if the two have independent noise."""
    return first.chance * second.chance if np.array_equal(first.largest, second.largest) else None
