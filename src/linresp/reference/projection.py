"""Integrals of functions that need not be smooth, against measures that are.

A function is sampled on a much finer grid and cut to the modes that a measure holds. The dot
product with the measure's masses is then the fine grid's integral, without Gibbs error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.model import Model
from linresp.reference.grid import Array, Axis, Grid, finite_values, regrid, resample

#: Each function is sampled on this many shifted grids. Their spread is the quadrature error.
SHIFTS = 5
_SMOOTH_POINTS = 2**13
_ROUGH_POINTS = 2**19


def split_constant(model: Model, function: sp.Expr) -> tuple[float, sp.Expr]:
    """The additive constant and the rest. A large constant would only cost digits."""
    constant, rest = function.as_independent(*model.state, as_Add=True)
    return float(model.evaluate([constant], np.zeros(model.dimension)[:, None])[0, 0]), rest


def _fine_axes(model: Model, function: sp.Expr, grid: Grid) -> list[Axis]:
    from scipy.fft import next_fast_len

    used = [function.has(x) for x in model.state]
    budget = _SMOOTH_POINTS if model.is_smooth(function) else _ROUGH_POINTS
    size = budget ** (1 / max(1, sum(used)))
    # Unequal sizes keep a diagonal jump from lining up with the nodes.
    sizes = [
        next_fast_len(int(max(size * (1 + i / 13), 1.25 * axis.size))) if used[i] else 1
        for i, axis in enumerate(grid.axes)
    ]
    return [
        Axis(axis.lower, axis.length, n, True) for axis, n in zip(grid.axes, sizes, strict=True)
    ]


def project(model: Model, functions: Sequence[sp.Expr], grid: Grid, what: str) -> Array:
    """The functions' low modes at the grid's nodes, with shape (SHIFTS, functions, size)."""
    result = np.empty((SHIFTS, len(functions), grid.size))
    for row, function in enumerate(functions):
        axes = _fine_axes(model, function, grid)
        for shift in range(SHIFTS):
            # Each axis meets every offset once, each in a different order.
            offsets = [(shift * (i + 1) % SHIFTS + 0.5) / SHIFTS for i in range(len(axes))]
            fine = Grid(
                tuple(
                    replace(axis, lower=axis.lower + offset * axis.length / axis.size)
                    for axis, offset in zip(axes, offsets, strict=True)
                )
            )
            values = finite_values(model, [function], fine.points, what).reshape(fine.shape)
            for i in np.argsort(fine.shape, kind="stable")[::-1]:
                values = resample(values, int(i), fine.axes[i], grid.axes[i])
            result[shift, row] = values.ravel()
    return result


def doubled(grid: Grid) -> Grid:
    """The grid on which a product with a measure on `grid` has no aliasing."""
    return Grid(tuple(replace(axis, size=2 * axis.size - 1) for axis in grid.axes))


def multiply(functions: Array, masses: Array, grid: Grid) -> Array:
    """The masses of function × measure, for functions that were projected on `doubled(grid)`."""
    return regrid(functions * regrid(masses, grid, doubled(grid)), doubled(grid), grid)


def integrate(functions: Array, masses: Array) -> tuple[Array, Array]:
    """Integrals [function, ...] of projected functions against masses [..., node], and errors."""
    integrals = np.tensordot(functions, masses, axes=(-1, -1))
    return integrals.mean(axis=0), np.ptp(integrals, axis=0)
