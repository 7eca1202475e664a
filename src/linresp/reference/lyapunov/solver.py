"""Solves a linear model for its stationary means and responses."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.model import Model
from linresp.model.graph import variables_in
from linresp.model.quantities import consecutive
from linresp.reference.columns import Cells, explicit_slopes, weight_rate
from linresp.reference.lyapunov.linearity import degrees, relevant_variables, require_solvable
from linresp.reference.lyapunov.moments import MomentEquations, require_in_range
from linresp.reference.lyapunov.numbers import Sparse
from linresp.reference.lyapunov.reduction import relaxing_part
from linresp.reference.lyapunov.rounding import Operator, Uncertain, times
from linresp.reference.lyapunov.system import LinearSystem, Quadratics, read_system
from linresp.reference.numerics import Array
from linresp.reference.result import Marginals, Stationary

#: Each row takes a Lyapunov solve, and U is found symbolically. These keep both below a second.
_MOST_FOR_VARIANCE, _MOST_ROWS = 100, 200
#: The variances are not refined, and are given only if one solve yields three digits.
_MOST_SOLVE_ERROR = 1e-3


def _multiplied_out(left: Sparse, right: Sparse) -> Sparse:
    """The coefficient of uᵢvⱼ in each row's product, in column i·n + j."""
    terms = right[left.rows].scaled(left.entries)
    columns = left.columns[terms.rows] * right.width + terms.columns
    return replace(terms, width=left.width * right.width, columns=columns).sent(
        left.rows, left.height
    )


class _QuadraticMeans:
    """Means of quadratics. For (l·u)(r·v) it is the product of the means, plus lᵀCr.

    The means end with the entry that is 1, and the covariance C of u and v leaves that entry out.
    """

    def __init__(self, functions: Quadratics, state: MomentEquations) -> None:
        size, rounding, factors = state.size, state.rounding, (functions.left, functions.right)
        self._weights = Operator(functions.weights, rounding)
        self._left, self._right = (Operator(f.between(0, size + 1), rounding) for f in factors)
        left, right = (f.at_columns(np.setdiff1d(np.arange(f.width), size)) for f in factors)
        # A product of two long sums is not multiplied out. Its lᵀC becomes one more row of C.
        is_long = left.lengths * right.lengths > right.width
        short, long = left.terms(~is_long[left.rows]), np.flatnonzero(is_long)
        self._long = Operator(left[long], rounding)
        left = Sparse.stacked([short.transposed, Sparse.selection(long, left.height)], left.height)
        self._monomials = Operator(_multiplied_out(left.transposed, right), rounding)

    def at(self, covariance: Uncertain, *means: tuple[Uncertain, Uncertain]) -> Uncertain:
        """The functions' means, from C and the means of u and v. A derivative has two pairs."""
        entries = np.hstack([covariance, self._long @ covariance]).reshape(len(covariance), -1)
        products = sum(times(self._left @ u, self._right @ v) for u, v in means)
        return self._weights @ (self._monomials @ entries + products)


def _hessians(system: LinearSystem, state: MomentEquations, count: int) -> Iterator[Uncertain]:
    """The second derivatives in (x, 1) of the first functions."""
    for row in range(count):
        form = state.rounding.product(*system.functions.factors(row))
        yield form + form.mT


def _responses(
    system: LinearSystem, state: MomentEquations, averages: _QuadraticMeans, count: int
) -> Uncertain:
    """The first functions' responses, by a solve for each of them or for each column."""
    columns = system.changes.weights.height
    if count < columns:
        pushes = _QuadraticMeans(system.changes, state)
        adjoints = state.adjoints(_hessians(system, state, count))
        return np.stack([pushes.at(c, (mean, state.mean)) for mean, c in adjoints], axis=1)
    changes = (state.derivative(system.changes.matrix(column)) for column in range(columns))
    found = [averages.at(c, (mean, state.mean), (state.mean, mean)) for mean, c in changes]
    return np.stack(found, axis=2)[:, :count]


def _asymptotic_variances(system: LinearSystem, state: MomentEquations, count: int) -> Array:
    """Twice the integral of the autocovariance, for that many rows from the first on.

    With y = x − m and θ = g·y + yᵀHy/2 + constant, the autocovariance is gᵀe^{At}Cg +
    tr(H e^{At} CHC e^{Aᵀt})/2, by Isserlis's theorem.
    """
    variances, is_rough = np.full(count, np.nan), state.solve_error > _MOST_SOLVE_ERROR
    if system.size > _MOST_FOR_VARIANCE or count > _MOST_ROWS or is_rough:
        return variances
    mean, covariance = state.mean[0].astype(float), state.covariance[0].astype(float)
    for row, hessian in enumerate(_hessians(system, state, count)):
        form = hessian[0, :-1].astype(float)
        slope, curvature = form @ mean, form[:, :-1]
        linear = slope @ state.schur.solve(covariance @ slope)
        quadratic = np.sum(curvature * state.schur.solve(covariance @ curvature @ covariance))
        variances[row] = max(2 * linear + quadratic, 0)
    return variances


def _marginals(model: Model, system: LinearSystem, state: MomentEquations) -> Marginals:
    """The scales of the law. A variable that was set aside counts as staying at its start."""
    means, variances = model.start_points()[:, 0].copy(), np.zeros(model.dimension)
    kept = np.isin(model.state_names, system.names)
    means[kept], variances[kept] = state.mean[0, :-1], state.covariance[0].diagonal()
    time = max(-1 / state.schur.triangle.diagonal(), default=1.0)
    return Marginals(means, np.abs(variances) ** 0.5, time)


def _wanted(model: Model) -> Iterator[Cells]:
    """The functions whose means make up a result. The observables come first."""
    for name, function in model.observables.items():
        yield Cells("mean", name, function, model.observable_rows[name], range(1))
    yield from explicit_slopes(model)
    if model.dimension <= _MOST_FOR_VARIANCE:
        for label, columns in model.forcing_columns.items():
            yield Cells("weight", label, weight_rate(model, label), range(1), columns)


@np.errstate(all="ignore")
def solve_linear(model: Model) -> Stationary:
    """The exact means and responses of a model that `is_linear`, with their rounding errors.

    A parameter in `initial` must have been through `reduced`. Raises InputError for a model that
    is too large or has no steady state, and RunError where rounding hides whether it has one.
    """
    require_solvable(model)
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
    averages = _QuadraticMeans(system.functions, state)
    means = state.rounding.with_error(averages.at(state.covariance, (state.mean, state.mean)))
    means[0, system.is_lost] = np.nan
    tables: dict[str, Array] = defaultdict(lambda: np.zeros((2, count, len(model.columns))))
    tables["weight"] += np.nan
    for cells, own in zip(wanted, consecutive(sizes), strict=True):
        tables[cells.kind][:, cells.rows, cells.columns] = means[:, own]
    responses = state.rounding.with_error(_responses(system, state, averages, count))
    response, response_error = responses + tables["direct"]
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
