"""Solves a linear model for its stationary means and responses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.model import Model
from linresp.model.graph import variables_in
from linresp.model.quantities import consecutive
from linresp.reference.columns import Cells, explicit_slopes, weight_rate
from linresp.reference.grid import Array
from linresp.reference.lyapunov.linearity import (
    MOST_VARIABLES,
    count_variables,
    degrees,
    is_linear,
    relevant_variables,
)
from linresp.reference.lyapunov.moments import MomentEquations, require_in_range
from linresp.reference.lyapunov.numbers import Sparse
from linresp.reference.lyapunov.reduction import relaxing_part
from linresp.reference.lyapunov.rounding import Operator, Rounding, Uncertain
from linresp.reference.lyapunov.system import LinearSystem, Quadratics, read_system
from linresp.reference.result import Marginals, Stationary

#: Each row takes a Lyapunov solve, and U is found symbolically. These keep both below a second.
_MOST_FOR_VARIANCE, _MOST_ROWS = 100, 200
#: The variances are not refined, and are given only if one solve yields three digits.
_MOST_SOLVE_ERROR = 1e-3


def _multiplied_out(left: Sparse, right: Sparse) -> Sparse:
    """The coefficient of uᵢvⱼ in each row's product, in column i·n + j."""
    terms = right.take(left.rows).scaled(left.entries)
    columns = left.columns[terms.rows] * right.width + terms.columns
    return replace(terms, width=left.width * right.width, columns=columns).sent(
        left.rows, left.height
    )


class _QuadraticMeans:
    """Means of quadratics. For (l·u)(r·v) it is the product of the means, plus lᵀCr.

    C is the covariance of u and v, and has that shape. It leaves out their last entry if that is 1.
    """

    def __init__(self, functions: Quadratics, shape: tuple[int, int], rounding: Rounding) -> None:
        weights = functions.weights
        self._weights = Operator(weights, rounding)
        self._left, self._right = (Operator(f, rounding) for f in (functions.left, functions.right))
        left, right = functions.left.between(0, shape[0]), functions.right.between(0, shape[1])
        # A product of short sums is multiplied out. One of long sums costs less as a row of LC.
        is_long = left.lengths * right.lengths > max(shape)
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        of_short, of_long = (weights.transposed.take(k).transposed for k in (short, long))
        monomials = _multiplied_out(left.take(short), right.take(short))
        self._monomials = Operator(of_short @ monomials, rounding)
        self._long_weights = Operator(of_long, rounding)
        self._long_left = Operator(left.take(long), rounding)
        self._long_right = rounding.dense(right.take(long))

    def of_covariance(self, covariance: Uncertain) -> Uncertain:
        """The part that comes from the covariance."""
        products = (self._long_left @ covariance) * self._long_right
        long = self._long_weights @ products.mapped(lambda terms: terms.sum(axis=1))
        return self._monomials @ covariance.mapped(np.ravel) + long

    def of_means(self, left: Uncertain, right: Uncertain) -> Uncertain:
        """The part that comes from the means of u and v."""
        return self._weights @ ((self._left @ left) * (self._right @ right))


def _hessians(system: LinearSystem, rounding: Rounding, count: int) -> Iterator[Uncertain]:
    """The second derivatives in (x, 1) of the first functions."""
    for row in range(count):
        yield rounding.product(*system.functions.factors(row)).plus_transpose()


def _by_columns(
    system: LinearSystem, state: MomentEquations, averages: _QuadraticMeans
) -> Iterator[Uncertain]:
    """Each column's responses, from the derivative of the moments."""
    mean = state.moments.mean
    for column in range(system.changes.drift.weights.height):
        change = state.derivative(system.changes.dynamics(column))
        moved = averages.of_means(change.mean, mean) + averages.of_means(mean, change.mean)
        yield moved + averages.of_covariance(change.covariance)


def _by_rows(system: LinearSystem, state: MomentEquations, count: int) -> Iterator[Uncertain]:
    """Each observable's responses, from its adjoint solution."""
    size, rounding = system.size, state.rounding
    drift = _QuadraticMeans(system.changes.drift, (size, size), rounding)
    noise = _QuadraticMeans(system.changes.noise, (size, system.own.noise.width), rounding)
    for mean, with_state, with_noise in state.adjoints(_hessians(system, rounding, count)):
        pushed = drift.of_means(mean, state.moments.mean) + drift.of_covariance(with_state)
        yield pushed + noise.of_covariance(with_noise)


def _asymptotic_variances(system: LinearSystem, state: MomentEquations, count: int) -> Array:
    """Twice the integral of the autocovariance, for that many rows from the first on.

    With y = x − m and θ = g·y + yᵀHy/2 + constant, the autocovariance is gᵀe^{At}Cg +
    tr(H e^{At} CHC e^{Aᵀt})/2, by Isserlis's theorem.
    """
    variances, is_rough = np.full(count, np.nan), state.solve_error > _MOST_SOLVE_ERROR
    if system.size > _MOST_FOR_VARIANCE or count > _MOST_ROWS or is_rough:
        return variances
    mean = state.moments.mean.value.astype(float)
    covariance = state.moments.covariance.value.astype(float)
    for row, hessian in enumerate(_hessians(system, state.rounding, count)):
        form = hessian.value[:-1].astype(float)
        slope, curvature = form @ mean, form[:, :-1]
        linear = slope @ state.schur.solve(covariance @ slope)
        quadratic = np.sum(curvature * state.schur.solve(covariance @ curvature @ covariance))
        variances[row] = max(2 * linear + quadratic, 0)
    return variances


def _marginals(model: Model, system: LinearSystem, state: MomentEquations) -> Marginals:
    """The scales of the law. A variable that was set aside counts as staying at its start."""
    means, variances = model.start_points()[:, 0].copy(), np.zeros(model.dimension)
    kept, moments = np.isin(model.state_names, system.names), state.moments
    means[kept], variances[kept] = moments.mean.value[:-1], moments.covariance.value.diagonal()
    times = -1 / state.schur.triangle.diagonal()
    return Marginals(means, np.abs(variances) ** 0.5, max(times, default=1.0))


def _wanted(model: Model) -> Iterator[Cells]:
    """The functions whose means make up a result. The observables come first."""
    for name, function in model.observables.items():
        yield Cells("mean", name, function, model.observable_rows[name], range(1))
    yield from explicit_slopes(model)
    if model.dimension <= _MOST_FOR_VARIANCE:
        for label, columns in model.forcing_columns.items():
            yield Cells("weight", label, weight_rate(model, label), range(1), columns)


def _require_solvable(model: Model) -> None:
    if not is_linear(model):
        raise InputError(
            "The solver for linear models needs an affine drift and forcings, constant noise, no "
            "walls or periods, and observables of degree two at most; use `linresp estimate`."
        )
    if (count := count_variables(model)) > MOST_VARIABLES:
        raise InputError(
            f"The solver for linear models takes up to {MOST_VARIABLES:,} variables, but this "
            f"model has {count:,}; use `linresp estimate`."
        )


@np.errstate(all="ignore")
def solve_linear(model: Model) -> Stationary:
    """The exact means and responses of a model that `is_linear`, with their rounding errors.

    A parameter in `initial` must have been through `reduced`. Raises InputError for a model that
    is too large or has no steady state, and RunError where rounding hides whether it has one.
    """
    _require_solvable(model)
    wanted, count = list(_wanted(model)), len(model.observable_names)
    degree, relevant = degrees(model, model.index), set(relevant_variables(model))
    # A function that nobody asked for is NaN if it is beyond the solver.
    functions = [
        f if degree(f) <= 2 and variables_in(model, f) <= relevant else sp.nan
        for f in (cells.function for cells in wanted)
    ]
    sizes = [len(cells.rows) * len(cells.columns) for cells in wanted]
    is_required = [cells.kind in ("mean", "direct") for cells in wanted]
    system = relaxing_part(read_system(model, functions, sizes, is_required))
    state = MomentEquations(system.own)
    averages = _QuadraticMeans(system.functions, (system.size,) * 2, state.rounding)

    def with_error(found: Uncertain) -> Array:
        return np.array([found.value.astype(float), state.rounding.error(found)])

    mean, covariance = state.moments.mean, state.moments.covariance
    means = with_error(averages.of_means(mean, mean) + averages.of_covariance(covariance))
    means[0, system.is_lost] = np.nan
    tables = {k: np.zeros((2, count, len(model.columns))) for k in ("direct", "unsaid", "weight")}
    tables["weight"] += np.nan
    for cells, own in list(zip(wanted, consecutive(sizes), strict=True))[len(model.observables) :]:
        tables[cells.kind][:, cells.rows, cells.columns] = means[:, own]
    if count < len(model.columns):
        responses = np.stack(list(map(with_error, _by_rows(system, state, count))), axis=1)
    else:
        responses = np.stack(list(map(with_error, _by_columns(system, state, averages))), axis=2)
    response, response_error = responses[:, :count] + tables["direct"]
    require_in_range(response_error, means[1, :count])
    return Stationary(
        response=response,
        response_error=response_error,
        mean=means[0, :count],
        mean_error=means[1, :count],
        asymptotic_variance=_asymptotic_variances(system, state, count),
        weight_variance=tables["weight"][0, 0],
        axes=(),
        density=np.zeros(0),
        direct=tables["direct"][0],
        unsaid=tables["unsaid"][0],
        marginals=_marginals(model, system, state),
    )
