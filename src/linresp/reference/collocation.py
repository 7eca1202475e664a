"""The stationary problem on a Fourier grid, for up to three variables."""

from __future__ import annotations

import functools

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.model import Model
from linresp.reference.box import first_grid
from linresp.reference.explicit import explicit_means, where_known
from linresp.reference.fokker_planck import FokkerPlanck
from linresp.reference.grid import Array, Grid, regrid, require_smooth_coefficients
from linresp.reference.projection import doubled, integrate, multiply, project
from linresp.reference.refinement import TOLERANCE, Level, Quantity, refine
from linresp.reference.result import Stationary
from linresp.reference.scales import fast_response, rounding_error, spread
from linresp.reference.shear import Shear
from linresp.transforms.shear import in_sheared_variables, sheared

#: Dimension → the largest grid.
MOST_NODES = {1: 1500, 2: 70_000, 3: 300_000}


def _solve_on(model: Model, observables: list[sp.Expr], grid: Grid) -> Level:
    operator, points = FokkerPlanck(model, grid), grid.points
    law, solve = operator.invert()
    shifts = solve(-np.array([operator.apply_change(f, law) for f in model.forcings]))
    wide = project(model, observables, doubled(grid), "the observables")
    projected = regrid(wide, doubled(grid), grid)
    mean, mean_error = integrate(projected, law)
    response, response_error = integrate(projected, shifts)
    # The adjoint of the Poisson equation: unlike θ̂, its solution decays on the real line.
    sources = multiply(wide.mean(axis=0) - mean[:, None], law, grid)
    relaxed = solve(-sources)
    variance, variance_error = (2 * part.diagonal() for part in integrate(projected, relaxed))
    size = spread(model, observables, points, law)
    moved = np.abs(shifts).sum(axis=1) + fast_response(model, points, law, grid.spacings)
    variance_scale = size * np.abs(relaxed).sum(axis=1) + 1e-6 * size**2

    def average(function: sp.Expr, what: str) -> tuple[Array, Array, Array]:
        value, error = integrate(project(model, [function], grid, what), law)
        return value[0], spread(model, [function], points, law)[0], error[0]

    quantities = {
        "mean": Quantity(mean, size, mean_error),
        "response": Quantity(response, np.outer(size, moved), response_error),
        "variance": Quantity(variance, variance_scale, variance_error, optional=True),
        **explicit_means(model, average),
    }
    measures = np.vstack([law, shifts / moved[:, None]])
    return Level(grid, measures, quantities, rounding_error(operator.norm, sources, relaxed))


def _weight_variance(model: Model, rate: sp.Expr, level: Level) -> float:
    try:
        value, error = integrate(project(model, [rate], level.grid, "U"), level.measures[0])
    except InputError:
        return np.nan
    # Where σ vanishes and F does not, the integral diverges and the shifted grids disagree.
    return value[0] if error[0] <= 1e-2 * value[0] else np.nan


def _collocate(
    model: Model, observables: list[sp.Expr], rates: list[sp.Expr], grid: Grid
) -> Stationary:
    solve = functools.partial(_solve_on, model, observables)
    causes = "the law may be too sharp, metastable, not confined or without a smooth density"
    level = refine(solve, grid, MOST_NODES[model.dimension], causes)
    response, direct, variance = (level.quantities[k] for k in ("response", "direct", "variance"))
    settled = variance.error <= 1e-3 * variance.value + TOLERANCE * variance.scale
    return Stationary(
        response=response.value + direct.value,
        response_error=response.error + direct.error,
        mean=level.quantities["mean"].value,
        mean_error=level.quantities["mean"].doubt,
        asymptotic_variance=np.where(settled, variance.value, np.nan),
        weight_variance=np.array([_weight_variance(model, rate, level) for rate in rates]),
        axes=tuple(axis.nodes for axis in level.grid.axes),
        density=level.measures[0].reshape(level.grid.shape) / level.grid.cell,
        direct=direct.value,
        unsaid=where_known(level.quantities["unsaid"]),
    )


def solve_by_collocation(
    model: Model, observables: list[sp.Expr], rates: list[sp.Expr]
) -> Stationary:
    """`rates` holds |U|² for each forcing."""
    require_smooth_coefficients(model, "With several variables or vanishing noise, the reference")
    shear = Shear.find(model)
    if shear is None:
        return _collocate(model, observables, rates, first_grid(model))
    change = (model, 1 - shear.driven, shear.offset)
    other, function = sheared(*change), in_sheared_variables(*change)
    observables, rates = (list(map(function, group)) for group in (observables, rates))
    return shear.restore(_collocate(other, observables, rates, first_grid(other, shear.bounds())))
