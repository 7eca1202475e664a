"""The stationary problem on a Fourier grid, for up to three variables.

Under dx = (f(x) + cu) dt the law of (x, u) is a ridge along f + cu = 0, which sharpens where f is
steep. In x and w = u + f(x)/c it is a round hill, and the same volume element holds.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.differential import derivative, substitution
from linresp.model import Model
from linresp.reference.box import first_grid
from linresp.reference.closure import balanced_intervals
from linresp.reference.fokker_planck import FokkerPlanck
from linresp.reference.grid import Array, Axis, Grid, regrid, require_smooth_coefficients
from linresp.reference.projection import (
    doubled,
    explicit_means,
    integrate,
    multiply,
    project,
    where_known,
)
from linresp.reference.refinement import (
    TOLERANCE,
    Level,
    Quantity,
    fast_response,
    refine,
    rounding_error,
    spread,
)
from linresp.reference.result import Stationary
from linresp.transforms.shear import in_sheared_variables, sheared

#: The most nodes along u in the returned density.
_MOST_NODES = 20_000

#: Dimension → the largest grid.
MOST_NODES = {1: 1500, 2: 70_000, 3: 300_000}


@dataclass(frozen=True)
class Shear:
    """w = u + offset(x), where x is the variable `driven` and u the other."""

    model: Model
    driven: int
    offset: sp.Expr

    @classmethod
    def find(cls, model: Model) -> Shear | None:
        """The shear, if x has no noise and follows a u that takes no notice of x."""
        if model.periods != (None, None):
            return None
        for i, (x, u) in enumerate([model.state, model.state[::-1]]):
            changes = [e for v in model.variations.values() if v.noise for e in v.noise[i].values()]
            gain = derivative(model.drift[i], u)
            if (
                all(map(model.vanishes, [*model.diffusion[i], *changes]))
                and not sp.Tuple(model.drift[1 - i], *model.diffusion[1 - i]).has(x)
                and not (model.depends_on_state(gain) or model.vanishes(gain))
            ):
                return cls(model, i, substitution({u: sp.S.Zero})(model.drift[i]) / gain)
        return None

    def _offsets(self, positions: Array) -> Array:
        return np.asarray(self.model.evaluate([self.offset], np.array([positions, positions]))[0])

    def bounds(self) -> Array:
        """Ends for each variable. x goes no further than the largest likely u can hold it."""
        i, bounds = self.driven, np.array([[-np.inf, np.inf]] * 2)
        with np.errstate(all="ignore"):
            ends = balanced_intervals(self.model)
        if ends is not None:
            positions = ends[i].mean() + np.ptp(ends[i]) * np.linspace(-2, 2, 4001)
            needed = -self._offsets(positions)
            held = np.flatnonzero((ends[1 - i, 0] < needed) & (needed < ends[1 - i, 1]))
            if held.size:
                edges = np.r_[-np.inf, positions, np.inf]
                bounds[i] = edges[held[0]], edges[held[-1] + 2]
        return bounds

    def restore(self, result: Stationary) -> Stationary:
        """The result with its density in x and u, at the spacing that w had if that fits."""
        i = self.driven
        x, w, density = result.axes[i], result.axes[1 - i], np.moveaxis(result.density, i, 0)
        spacing, offsets = w[1] - w[0], self._offsets(x)
        held = (w - offsets[:, None])[density > max(1e-10 * density.max(), -10 * density.min())]
        stride = math.ceil(np.ptp(held) / spacing / _MOST_NODES)
        u = np.arange(held.min(), held.max() + spacing, stride * spacing)
        # Each row moves by whole nodes, and by a remainder that is a phase in Fourier space.
        whole, remainder = np.divmod(u[0] + offsets - w[0], spacing)
        frequencies = Axis(0.0, spacing * len(w), len(w), periodic=False).frequencies
        rows = np.fft.ifft(np.fft.fft(density) * np.exp(1j * np.outer(remainder, frequencies))).real
        columns = np.clip(whole[:, None] + stride * np.arange(len(u)), -1, len(w)).astype(int)
        density = np.take_along_axis(np.pad(rows, [(0, 0), (0, 1)]), columns, axis=1)
        return replace(result, axes=(u, x) if i else (x, u), density=np.moveaxis(density, 0, i))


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
