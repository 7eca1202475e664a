"""The stationary problem on a Fourier grid, for up to three variables."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.expressions.differential import partial, substitution
from linresp.model import Model
from linresp.reference.box import balanced_intervals, first_grid
from linresp.reference.columns import column_terms, fast_response, require_smoothness, spread
from linresp.reference.fokker_planck import FokkerPlanck
from linresp.reference.grid import FourierGrid, integrate, project, regrid
from linresp.reference.numerics import Array
from linresp.reference.refinement import GridSolution, refine, rounding_error
from linresp.reference.result import Quantity, Stationary, explicit_means, stationary_from
from linresp.transforms.shear import sheared

#: The most nodes along u in the returned density.
_MOST_DENSITY_NODES = 20_000

#: Dimension → the largest grid.
MOST_NODES = {1: 1500, 2: 70_000, 3: 300_000}


@dataclass(frozen=True)
class _Shear:
    """The change to w = u + offset(x), where x is the variable `driven` and u the other.

    Under dx = (f(x) + cu) dt the law of (x, u) is a ridge along f + cu = 0, which sharpens where f
    is steep. In x and w = u + f(x)/c it is a round hill, and the same volume element holds.
    """

    model: Model
    driven: int
    offset: sp.Expr

    @classmethod
    def find(cls, model: Model) -> _Shear | None:
        """The shear, if x has no noise and follows a u that takes no notice of x."""
        if model.periods != (None, None):
            return None
        for i, (x, u) in enumerate([model.state, model.state[::-1]]):
            changes = [e for v in model.variations.values() if v.noise for e in v.noise[i].values()]
            gain = partial(model.drift[i], u)
            if (
                all(map(model.vanishes, [*model.diffusion[i], *changes]))
                and not sp.Tuple(model.drift[1 - i], *model.diffusion[1 - i]).has(x)
                and not (model.depends_on_state(gain) or model.vanishes(gain))
            ):
                return cls(model, i, substitution({u: sp.S.Zero})(model.drift[i]) / gain)
        return None

    def _offsets(self, positions: Array) -> Array:
        return self.model.evaluate([self.offset], np.array([positions, positions]))[0]

    def bounds(self) -> Array:
        """Ends for each variable. x goes no further than the largest likely u can hold it."""
        i, bounds = self.driven, self.model.limits.copy()
        if (ends := balanced_intervals(self.model)) is not None:
            positions = ends[i].mean() + np.ptp(ends[i]) * np.linspace(-2, 2, 4001)
            needed = -self._offsets(positions)
            held = np.flatnonzero((ends[1 - i, 0] < needed) & (needed < ends[1 - i, 1]))
            if held.size:
                edges = np.r_[-np.inf, positions, np.inf]
                bounds[:, i] = edges[held[0]], edges[held[-1] + 2]
        return bounds

    def restore(self, result: Stationary) -> Stationary:
        """The result with its density in x and u, at the spacing that w had if that fits."""
        i = self.driven
        x, w, density = result.axes[i], result.axes[1 - i], np.moveaxis(result.density, i, 0)
        spacing, offsets = w[1] - w[0], self._offsets(x)
        held = (w - offsets[:, None])[density > max(1e-10 * density.max(), -10 * density.min())]
        stride = math.ceil(np.ptp(held) / spacing / _MOST_DENSITY_NODES)
        u = np.arange(held.min(), held.max() + spacing, stride * spacing)
        restored = np.zeros((len(x), len(u)))
        for row, values, places in zip(restored, density, u + offsets[:, None], strict=True):
            inside = (w[0] <= places) & (places <= w[-1])
            row[inside] = np.sinc((places[inside, None] - w) / spacing) @ values
        return replace(result, axes=(u, x) if i else (x, u), density=np.moveaxis(restored, 0, i))


def _average(
    model: Model, grid: FourierGrid, law: Array, functions: Sequence[sp.Expr], what: str
) -> Quantity:
    size = spread(model, functions, grid.points, law)
    return Quantity(*integrate(project(model, functions, grid, what), law), size)


def _solve_on(model: Model, grid: FourierGrid) -> GridSolution:
    operator, points = FokkerPlanck(model, grid), grid.points
    observables = list(model.observables.values())
    law, solve = operator.invert()
    # On this grid, the product of θ and the law has no aliasing.
    doubled = FourierGrid(tuple(replace(axis, size=2 * axis.size - 1) for axis in grid.axes))
    wide = project(model, observables, doubled, "the observables")
    projected = regrid(wide, doubled, grid)
    size = spread(model, observables, points, law)
    mean = Quantity(*integrate(projected, law), size)
    # The adjoint of the Poisson equation: unlike θ̂, its solution decays on the real line.
    centred = wide.mean(axis=0) - mean.value[:, None]
    sources = regrid(centred * regrid(law, grid, doubled), doubled, grid)
    relaxed = solve(-sources)
    variance, variance_error = (2 * part.diagonal() for part in integrate(projected, relaxed))
    variance_scale = size * np.abs(relaxed).sum(axis=1) + 1e-6 * size**2

    # One solve for each column, or one for each observable on each shifted grid.
    pushes = -operator.pushed(column_terms(model, points), law).reshape(-1, grid.size)
    fast = fast_response(model, points, law, grid.spacings)
    rows = projected.reshape(-1, grid.size)
    if len(pushes) <= len(rows):
        shifts = solve(pushes / fast[:, None])
        response = integrate(projected, shifts * fast[:, None])
    else:
        # The grid must resolve the changes of the law, and one mixture of them stands for all.
        shifts = solve(np.random.default_rng(0).normal(size=(1, len(fast))) / fast @ pushes)
        poisson = solve(rows - (rows @ law)[:, None], adjoint=True)
        response = integrate(poisson.reshape(projected.shape), pushes)
    moved = 1 + np.abs(shifts).sum(axis=1)
    quantities = {
        "mean": mean,
        "response": Quantity(*response, np.outer(size, moved * fast)),
        "variance": Quantity(variance, variance_error, variance_scale, optional=True),
        **explicit_means(model, functools.partial(_average, model, grid, law)),
    }
    measures = np.vstack([law, shifts / moved[:, None]])
    return GridSolution(grid, measures, quantities, rounding_error(operator.norm, sources, relaxed))


def _collocate(model: Model, bounds: Array) -> Stationary:
    causes = "the law may be too sharp, metastable, not confined or without a smooth density"
    solve = functools.partial(_solve_on, model)
    level = refine(solve, first_grid(model, bounds), MOST_NODES[model.dimension], causes)
    grid, law, variance = level.grid, level.measures[0], level.quantities["variance"]
    # A variance needs digits of its own, unless it is 0.
    variance = replace(variance, scale=variance.value + 1e-6 * variance.scale)
    found = level.quantities | {"variance": variance}
    average = functools.partial(_average, model, grid, law)
    return stationary_from(model, found, average, grid, law / grid.spacings.prod())


def solve_by_collocation(model: Model) -> Stationary:
    """Solve on finer and finer Fourier grids, in sheared variables where the law is a ridge."""
    require_smoothness(model, "With several variables or vanishing noise, the reference")
    if (shear := _Shear.find(model)) is None:
        return _collocate(model, model.limits)
    return shear.restore(_collocate(sheared(model, 1 - shear.driven, shear.offset), shear.bounds()))
