"""Refine a grid, axis by axis, until two solutions in a row agree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from linresp.errors import RunError
from linresp.model import Model
from linresp.reference.grid import Array, Axis, Grid, odd

#: Errors relative to a quantity's natural size: the aim, and the most that is ever returned.
TOLERANCE = 1e-9
ACCEPTABLE = 1e-5
#: A solution counts only if its highest modes, and its mass at the ends of a cut, are this small.
_RESOLVED = 1e-4
_CONTAINED = 1e-10
#: On a larger grid one more level costs seconds, so the aim is 100 times looser.
_COSTLY_NODES = 2000
_MOST_WIDENINGS = 10
_MOST_LEVELS = 24


class UnsolvedError(RunError):
    """One grid gave no solution. An earlier one may still be good enough."""


@dataclass(frozen=True)
class Quantity:
    """Values, their natural size, and the error that comparing two grids would not reveal."""

    value: Array
    scale: Array
    error: Array
    #: Refined for only while that is cheap. The caller must look at its error.
    optional: bool = False


@dataclass(frozen=True)
class Level:
    """The solution on one grid. `measures` have masses of total size about 1, the law first."""

    grid: Grid
    measures: Array
    quantities: dict[str, Quantity]


def _tails(level: Level) -> list[float]:
    """For each axis, the largest Fourier coefficient among its highest modes."""
    grid = level.grid
    axes = range(1, len(grid.axes) + 1)
    spectrum = np.abs(np.fft.fftn(level.measures.reshape(-1, *grid.shape), axes=axes))
    return [
        float(spectrum.compress(np.abs(axis.modes) >= 0.4 * (axis.size - 1), axis=i + 1).max())
        for i, axis in enumerate(grid.axes)
    ]


def _widenings(level: Level, index: int, tail: float) -> list[float]:
    """By what share of its length to move each end of a cut; 0 where the measures are clear of it."""
    axis = level.grid.axes[index]
    if axis.periodic:
        return [0.0, 0.0]
    masses = np.moveaxis(level.measures.reshape(-1, *level.grid.shape), index + 1, 0)
    marginal = np.abs(masses.reshape(axis.size, len(level.measures), -1).sum(axis=2)).max(axis=1)
    ends = np.array([marginal[:2].min(), marginal[-2:].min()]) * axis.size
    # Extrapolate the decay so far, as if it were between Gaussian and exponential.
    depths = -np.log(np.clip(ends, 1e-300, 0.5))
    shares = np.clip(0.35 * (-np.log(_CONTAINED / 1000) / depths - 1), 0.03, 0.3)
    # Ripples from the highest modes are not mass.
    return np.where(ends > max(_CONTAINED, min(tail, 0.05)), shares, 0.0).tolist()


def _next_axis(axis: Axis, tail: float, worst: float, widenings: list[float]) -> Axis:
    growth = 1.0 if tail < max(worst / 100, 1e-12) else 1.2 if tail < 1e-5 else 1.4
    # Every axis and every cut changes a little, so that no error is common to two levels.
    below, above = (0.0 if axis.periodic else max(share, 0.015) for share in widenings)
    stretch = 1 + below + above
    size = odd(max(axis.size + 2, axis.size * max(growth, stretch)))
    return Axis(axis.lower - below * axis.length, axis.length * stretch, size, axis.periodic)


def _compare(level: Level, previous: Level) -> tuple[Level, float, float]:
    """The level with the change added to its errors, and the largest required and optional changes."""
    quantities, changes = {}, np.zeros(2)
    for name, quantity in level.quantities.items():
        earlier = previous.quantities[name]
        change = np.abs(quantity.value - earlier.value)
        rounding = 1e-13 * quantity.scale
        quantities[name] = replace(quantity, error=quantity.error + change + rounding)
        # A finer grid would not reduce the part that is quadrature error.
        excess = (change - quantity.error - earlier.error) / (quantity.scale + 1e-300)
        kind = int(quantity.optional)
        changes[kind] = np.max(excess, initial=changes[kind])
    return replace(level, quantities=quantities), changes[0], changes[1]


def refine(model: Model, solve: Callable[[Grid], Level], grid: Grid, most_nodes: int) -> Level:
    """The converged solution, with errors. Raises RunError rather than return any other."""
    previous, best, best_change = None, None, ACCEPTABLE
    widened = np.zeros(model.dimension, dtype=int)
    reason = f"the limit is {most_nodes}"
    for _ in range(_MOST_LEVELS):
        if grid.size > most_nodes:
            break
        try:
            level = solve(grid)
        except UnsolvedError as error:
            reason = str(error)
            break
        tails = _tails(level)
        spills = [_widenings(level, i, max(tails)) for i in range(model.dimension)]
        widened += np.any(spills, axis=1)
        if widened.max() > _MOST_WIDENINGS:
            raise not_confined(model.state_names[widened.argmax()])
        if previous is not None and max(tails) < _RESOLVED and not np.any(spills):
            compared, change, optional = _compare(level, previous)
            costly = grid.size > _COSTLY_NODES
            if change < 100 * TOLERANCE if costly else max(change, optional / 100) < TOLERANCE:
                return compared
            if change < max(best_change, TOLERANCE):
                best, best_change = compared, change
            elif max(tails) < 1e-13:
                reason = "rounding errors dominate, as they do when relaxation is extremely slow"
                break
        previous = level
        parts = zip(grid.axes, tails, spills, strict=True)
        grid = Grid(tuple(_next_axis(axis, tail, max(tails), ends) for axis, tail, ends in parts))
    if best is None:
        raise RunError(
            f"The reference solver did not converge at a grid of {grid} nodes: {reason}. "
            "The law may be too sharp, not confined, or without a smooth density."
        )
    return best


def not_confined(name: str) -> RunError:
    """The refusal for a variable that no interval holds."""
    return RunError(
        f"No interval holds the law of {name}: there is no stationary law, or its tails are too "
        f"heavy for the reference solver. If {name} is an angle, list it under `periodic`."
    )
