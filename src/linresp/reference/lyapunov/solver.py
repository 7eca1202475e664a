"""From a linear model to its stationary means and responses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import size_of
from linresp.model import Model
from linresp.model.graph import variables_in
from linresp.model.quantities import consecutive
from linresp.reference.grid import Array
from linresp.reference.lyapunov.linearity import (
    MOST_VARIABLES,
    count_variables,
    degrees,
    is_linear,
    relevant_variables,
)
from linresp.reference.lyapunov.moments import GaussianMoments, MomentEquations, require_in_range
from linresp.reference.lyapunov.numbers import Sparse
from linresp.reference.lyapunov.reduction import relaxing_part
from linresp.reference.lyapunov.rounding import Operator, Rounding, Uncertain
from linresp.reference.lyapunov.system import Quadratics, WantedFunction, read_system
from linresp.reference.result import Stationary, weight_rate

#: Each row takes a Lyapunov solve, and U is found symbolically. These keep both below a second.
_MOST_FOR_VARIANCE, _MOST_ROWS = 100, 200
#: The variances are not refined, and are given only if one solve yields three digits.
_MOST_SOLVE_ERROR = 1e-3


def _multiplied_out(left: Sparse, right: Sparse) -> Sparse:
    """The coefficient of xᵢxⱼ in each row's product, in column i·n + j."""
    terms = right.take(left.rows).scaled(left.entries)
    columns = left.columns[terms.rows] * right.width + terms.columns
    return replace(terms, width=right.width**2, columns=columns).sent(left.rows, left.height)


class _QuadraticMeans:
    """Means of quadratics. For (l·z)(r·z) it is the product of the means, plus lᵀCr."""

    def __init__(self, functions: Quadratics, rounding: Rounding) -> None:
        weights, size = functions.weights, functions.left.width - 1
        self._weights = Operator(weights, rounding)
        self._left, self._right = (Operator(f, rounding) for f in (functions.left, functions.right))
        left, right = functions.left.between(0, size), functions.right.between(0, size)
        # A product of short sums is multiplied out. One of long sums costs less as a row of LC.
        is_long = left.lengths * right.lengths > size
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        of_short, of_long = (weights.transposed.take(k).transposed for k in (short, long))
        monomials = _multiplied_out(left.take(short), right.take(short))
        self._monomials = Operator(of_short @ monomials, rounding)
        self._long_weights = Operator(of_long, rounding)
        self._long_left = Operator(left.take(long), rounding)
        self._long_right = rounding.dense(right.take(long))

    def _fluctuations(self, covariance: Uncertain) -> Uncertain:
        products = (self._long_left @ covariance) * self._long_right
        long = self._long_weights @ products.mapped(lambda terms: terms.sum(axis=1))
        return self._monomials @ covariance.mapped(np.ravel) + long

    def _products(self, first: GaussianMoments, second: GaussianMoments) -> Uncertain:
        return (self._left @ first.mean) * (self._right @ second.mean)

    def means(self, moments: GaussianMoments) -> Uncertain:
        products = self._products(moments, moments)
        return self._weights @ products + self._fluctuations(moments.covariance)

    def responses(self, moments: GaussianMoments, change: GaussianMoments) -> Uncertain:
        """The derivative of `means`, from that of the moments."""
        products = self._products(change, moments) + self._products(moments, change)
        return self._weights @ products + self._fluctuations(change.covariance)


def _asymptotic_variances(state: MomentEquations, functions: Quadratics, count: int) -> Array:
    """Twice the integral of the autocovariance, for that many rows from the first on.

    With y = x − m and θ = g·y + yᵀQy + constant, the autocovariance is gᵀe^{At}Cg +
    2 tr(Q e^{At} CQC e^{Aᵀt}), by Isserlis's theorem.
    """
    variances, size = np.full(count, np.nan), functions.left.width - 1
    if size > _MOST_FOR_VARIANCE or count > _MOST_ROWS or state.solve_error > _MOST_SOLVE_ERROR:
        return variances
    mean = state.moments.mean.value.astype(float)
    covariance = state.moments.covariance.value.astype(float)
    weights, left, right = (
        part.filled(part.entries.value.astype(float))
        for part in (functions.weights, functions.left, functions.right)
    )
    for row in range(count):
        form = (left.T.multiply(weights[[row]]) @ right).toarray()
        form = (form + form.T) / 2
        slope, curvature = 2 * form[:size] @ mean, form[:size, :size]
        linear = slope @ state.schur.solve(covariance @ slope)
        quadratic = np.sum(curvature * state.schur.solve(covariance @ curvature @ covariance))
        variances[row] = max(2 * linear + 4 * quadratic, 0)
    return variances


class _Wanted:
    """The functions whose means make up a result. The observables come first."""

    def __init__(self, model: Model) -> None:
        self._model, self._degree = model, degrees(model, model.index)
        self._relevant = set(relevant_variables(model))
        self._functions = {
            ("observable", name, ""): WantedFunction(f, size_of(f))
            for name, f in model.observables.items()
        }
        for label, variation in model.variations.items():
            for name, slope in variation.direct.items():
                size = len(model.observable_rows[name])
                self._functions["direct", name, label] = WantedFunction(slope, size)
            for name, slope in variation.unsaid.items():
                self._offer(("unsaid", name, label), slope, len(model.observable_rows[name]))
            rate = weight_rate(model, label) if model.dimension <= _MOST_FOR_VARIANCE else sp.nan
            self._offer(("weight", "", label), rate, 1)
        self.functions = list(self._functions.values())
        rows = consecutive(function.size for function in self.functions)
        self._rows = dict(zip(self._functions, rows, strict=True))

    def _offer(self, key: tuple[str, str, str], function: sp.Expr, size: int) -> None:
        """Add one that nobody asked for, and that is NaN if it is beyond the solver."""
        is_known = self._degree(function) <= 2
        is_known &= variables_in(self._model, function) <= self._relevant
        self._functions[key] = WantedFunction(
            function if is_known else sp.nan, size, is_optional=True
        )

    def table(self, kind: str, means: Array) -> Array:
        """`direct` or `unsaid` as [observable, forcing], from the means of all the functions."""
        model = self._model
        table = np.zeros((len(model.observable_names), len(model.variations)))
        for j, label in enumerate(model.variations):
            for name, rows in model.observable_rows.items():
                if (kind, name, label) in self._rows:
                    table[rows, j] = means[self._rows[kind, name, label]]
        return table

    def weight_variances(self, means: Array) -> Array:
        return means[[self._rows["weight", "", label][0] for label in self._model.variations]]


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
    wanted, count = _Wanted(model), len(model.observable_names)
    system = relaxing_part(read_system(model, wanted.functions))
    state = MomentEquations(system.own)
    averages = _QuadraticMeans(system.functions, state.rounding)
    found = averages.means(state.moments)
    means = np.where(system.is_lost, np.nan, found.value.astype(float))
    errors = state.rounding.error(found)
    direct, response_error = wanted.table("direct", means), wanted.table("direct", errors)
    response = direct.copy()
    for j, change in enumerate(system.changes.values()):
        found = averages.responses(state.moments, state.derivative(change))
        response[:, j] += found.value[:count]
        response_error[:, j] += state.rounding.error(found)[:count]
    require_in_range(response_error, errors[:count])
    return Stationary(
        response=response,
        response_error=response_error,
        mean=means[:count],
        mean_error=errors[:count],
        asymptotic_variance=_asymptotic_variances(state, system.functions, count),
        weight_variance=wanted.weight_variances(means),
        axes=(),
        density=np.zeros(0),
        direct=direct,
        unsaid=wanted.table("unsaid", means),
    )
