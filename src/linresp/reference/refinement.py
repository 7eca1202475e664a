"""Refine a grid, axis by axis, until two solutions in a row agree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from linresp.reference.grid import FourierAxis, FourierGrid, odd
from linresp.reference.numerics import Array
from linresp.reference.result import Quantity, UnsolvedError, compare

#: Errors relative to a quantity's natural size: the aim, and the most that is ever returned.
TOLERANCE = 1e-9
ACCEPTABLE = 1e-5
#: A solution counts only if its highest modes, and its mass at the ends of a cut, are this small.
_RESOLVED = 1e-4
_CONTAINED = 1e-10
#: On a larger grid one more level costs seconds, so the aim is 100 times looser.
_COSTLY_NODES = 2000
#: In two variables, past this it costs several, and the aim is looser by 10 again.
_LARGE_NODES = 10_000
_MOST_WIDENINGS = 6
_MOST_LEVELS = 24


@dataclass(frozen=True)
class GridSolution:
    """The solution on one grid.

    Attributes:
        measures: masses of total size about 1, the law first. The grid must resolve them.
        rounding: the relative error that rounding may have caused.
        transients: further masses that a cut must hold, but that need not be smooth.
        sharp: the axes along which the transients start from a point.
    """

    grid: FourierGrid
    measures: Array
    quantities: dict[str, Quantity]
    rounding: float
    transients: tuple[Array, ...] = ()
    sharp: tuple[int, ...] = ()


def _tails(level: GridSolution) -> list[float]:
    """The largest Fourier coefficient among the highest modes of each axis."""
    grid = level.grid
    spectrum = np.abs([np.fft.fftn(row.reshape(grid.shape)) for row in level.measures])
    return [spectrum.compress(axis.pitches >= 0.8, i).max() for i, axis in enumerate(grid.axes, 1)]


def _widenings(level: GridSolution, index: int, tail: float) -> Array:
    """The share of its length by which to move each end of a cut; 0 where no mass reaches it."""
    axis = level.grid.axes[index]
    if axis.periodic:
        return np.zeros(2)
    others = tuple(i + 1 for i in range(len(level.grid.axes)) if i != index)
    # A sharp start leaves ripples, so its mass is held to a looser limit.
    measures = np.vstack([level.measures, *(masses / 1000 for masses in level.transients)])
    marginals = measures.reshape(-1, *level.grid.shape).sum(axis=others) * axis.size

    def at_ends(rows: Array) -> Array:
        largest = np.abs(rows).max(axis=0, initial=0)
        return np.array([largest[:2].min(), largest[-2:].min()])

    # Widening for a ripple would steepen the walls, and so make more ripples. Real mass stands
    # clear of the ripples, and a change of the law lies only where the law does.
    ripple = -10 * marginals[0].min()
    if tail > _RESOLVED:
        ripple = max(ripple, min(tail * axis.size, 1) / 3)
    real = at_ends(marginals[:1]) > max(ripple, _CONTAINED / 1e4)
    ends = np.where(real, at_ends(marginals), at_ends(marginals[len(level.measures) :]))
    # Extrapolate the decay so far, as if it were between Gaussian and exponential.
    depths = -np.log(np.clip(ends, 1e-300, 0.5))
    shares = np.clip(0.35 * (-np.log(_CONTAINED / 1000) / depths - 1), 0.03, 0.3)
    # Ripples from the highest modes are not mass.
    return np.where(ends > max(_CONTAINED, min(tail, 0.05)), shares, 0.0)


def _growths(level: GridSolution, tails: list[float], change: float) -> list[float]:
    """The factor by which to refine each axis."""
    worst = max(tails)
    if worst < min(change, 1e-5) / 100:
        # The measures look resolved, so the fault is in the start or in the coefficients.
        growth = 1.4 if level.grid.size < _LARGE_NODES else 1.2
        return [growth if i in level.sharp or not level.sharp else 1 for i in range(len(tails))]
    return [1 if tail < max(worst / 100, 1e-12) else 1.2 if tail < 1e-5 else 1.4 for tail in tails]


def _next_axis(axis: FourierAxis, growth: float, widenings: Array) -> FourierAxis:
    # Every axis and every cut changes a little, so that no error is common to two levels.
    below, above = (0.0 if axis.periodic else max(share, 0.015) for share in widenings)
    stretch = 1 + below + above
    size = odd(max(axis.size + 2, axis.size * max(growth, stretch)))
    return FourierAxis(axis.lower - below * axis.length, axis.length * stretch, size, axis.periodic)


def _is_settled(grid: FourierGrid, change: float, optional: float) -> bool:
    """Whether the changes are too small for another level to be worth its time."""
    if grid.size <= _COSTLY_NODES:
        return max(change, optional / 100) < TOLERANCE
    is_large = grid.size > _LARGE_NODES and len(grid.axes) == 2
    return change < (1000 if is_large else 100) * TOLERANCE


def refine(
    solve: Callable[[FourierGrid], GridSolution], grid: FourierGrid, most_nodes: int, causes: str
) -> GridSolution:
    """The converged solution, with errors. Otherwise a RunError, which ends with `causes`."""
    previous, best, best_change = None, None, ACCEPTABLE
    widened, reason = 0, f"the limit is {most_nodes}"
    is_torus = all(axis.periodic for axis in grid.axes)
    for _ in range(_MOST_LEVELS):
        if grid.size > most_nodes:
            break
        try:
            level = solve(grid)
        except UnsolvedError as error:
            reason = str(error)
            break
        tails, change = _tails(level), 0.0
        widenings = [_widenings(level, i, max(tails)) for i in range(len(tails))]
        if np.any(widenings):
            widened += 1
            if widened > _MOST_WIDENINGS:
                reason = "mass still reaches the ends of the interval"
                break
        elif previous is not None:
            cut = 0 if is_torus else _CONTAINED
            found, change, optional = compare(level.quantities, previous, level.rounding + cut)
            compared = replace(level, quantities=found)
            if max(tails) >= _RESOLVED:
                # At a large step the law can be singular, while its smooth averages still converge.
                if is_torus and max(change, optional, level.rounding) < TOLERANCE:
                    return compared
            elif not level.rounding < 10 * ACCEPTABLE:
                reason = "relaxation is too slow to resolve in double precision"
                break
            elif _is_settled(grid, change, optional):
                return compared
            elif change < max(best_change, TOLERANCE):
                best, best_change = compared, change
            change = max(change, optional / 100)
        previous = level.quantities
        growths = _growths(level, tails, change)
        grid = FourierGrid(tuple(map(_next_axis, grid.axes, growths, widenings)))
    if best is None:
        raise UnsolvedError(
            f"The reference solver did not converge at {grid} nodes ({reason}): {causes}."
        )
    return best


def rounding_error(norm: float, sources: Array, solutions: Array) -> float:
    """The relative error left by rounding: the operator's norm times the slowest relaxation time.

    Each solution is the inverse operator applied to a source (θ − μθ)p.
    """
    times = np.abs(solutions).sum(axis=1) / (np.abs(sources).sum(axis=1) + 1e-300)
    return float(np.finfo(float).eps * norm * times.max())
