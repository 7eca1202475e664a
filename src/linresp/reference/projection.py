"""Integrals of functions that need not be smooth, against measures that are.

A function is sampled on a much finer grid and cut to the modes that a measure holds. The dot
product with the measure's masses is then the fine grid's integral, without Gibbs error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError, RunError
from linresp.model import Model
from linresp.reference.grid import Array, Axis, Grid, finite_values, regrid, resample
from linresp.reference.refinement import Quantity

#: Each function is sampled on this many shifted grids. Their spread is the quadrature error.
SHIFTS = 5
_SMOOTH_POINTS = 2**13
_ROUGH_POINTS = 2**19

#: A function's mean, its natural size and its error. It raises where there is none.
Average = Callable[[sp.Expr, str], tuple[Array, Array, Array]]
#: A mean that only serves a warning is given if its relative error is below this.
_ROUGHLY = 1e-3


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


def explicit_means(
    model: Model, average: Average, leading: tuple[int, ...] = ()
) -> dict[str, Quantity]:
    """`direct` and `unsaid`, each [*leading, observable, forcing].

    Nobody asked for `unsaid`, so where it fails its error is infinite, and nothing is refused.
    """
    tables = np.zeros((2, 3, *leading, len(model.observables), len(model.variations)))
    for j, (forcing, variation) in enumerate(model.variations.items()):
        for i, name in enumerate(model.observables):
            asked = name in variation.direct
            slope = variation.direct[name] if asked else variation.unsaid.get(name)
            if slope is None:
                continue
            value, scale, error = tables[0 if asked else 1]
            constant, rest = split_constant(model, slope)
            what = f"the derivative of observable {name!r} under forcing {forcing!r}"
            try:
                if not np.isfinite(constant):
                    raise InputError(f"The reference solver needs {what}, which is not finite.")
                value[..., i, j], scale[..., i, j], error[..., i, j] = average(rest, what)
            except (InputError, RunError):
                if asked:
                    raise
                error[..., i, j] = np.inf
            else:
                value[..., i, j] += constant
                scale[..., i, j] += 1e-3 * abs(constant)
                error[..., i, j] += 1e-15 * abs(constant)
    direct, unsaid = (Quantity(*table) for table in tables)
    return {"direct": direct, "unsaid": replace(unsaid, optional=True)}


def where_known(unsaid: Quantity) -> Array:
    """The values, with NaN in place of those that did not settle."""
    return np.where(unsaid.error <= _ROUGHLY * unsaid.scale, unsaid.value, np.nan)
