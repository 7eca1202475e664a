"""From a linear model to its stationary means and responses."""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import size_of
from linresp.model import Model
from linresp.model.graph import variables_in
from linresp.model.quantities import consecutive
from linresp.reference.grid import Array
from linresp.reference.lyapunov.averages import Averages
from linresp.reference.lyapunov.cost import MOST_VARIABLES, count_variables
from linresp.reference.lyapunov.linearity import degrees, is_linear, relevant_variables
from linresp.reference.lyapunov.moments import SteadyState, require_in_range
from linresp.reference.lyapunov.reduction import relaxing_part
from linresp.reference.lyapunov.system import Function, read_system
from linresp.reference.lyapunov.variances import asymptotic_variances, weight_rate
from linresp.reference.result import Stationary


class _Wanted:
    """The functions whose means make up a result. The observables come first."""

    def __init__(self, model: Model) -> None:
        self._model, self._degree = model, degrees(model, model.index)
        self._relevant = set(relevant_variables(model))
        self._functions = {
            ("observable", name, ""): Function(f, size_of(f))
            for name, f in model.observables.items()
        }
        for label, variation in model.variations.items():
            for name, slope in variation.direct.items():
                size = len(model.observable_rows[name])
                self._functions["direct", name, label] = Function(slope, size)
            for name, slope in variation.unsaid.items():
                self._offer(("unsaid", name, label), slope, len(model.observable_rows[name]))
            self._offer(("weight", "", label), weight_rate(model, label), 1)
        self.functions = list(self._functions.values())
        rows = consecutive(function.size for function in self.functions)
        self._rows = dict(zip(self._functions, rows, strict=True))

    def _offer(self, key: tuple[str, str, str], function: sp.Expr, size: int) -> None:
        """Add one that nobody asked for, and that is NaN if it is beyond the solver."""
        is_known = self._degree(function) <= 2
        is_known &= variables_in(self._model, function) <= self._relevant
        self._functions[key] = Function(function if is_known else sp.nan, size, is_optional=True)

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
    state = SteadyState(system.own)
    averages = Averages(system.functions, state.rounding)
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
        asymptotic_variance=asymptotic_variances(state, system.functions, count),
        weight_variance=wanted.weight_variances(means),
        axes=(),
        density=np.zeros(0),
        direct=direct,
        unsaid=wanted.table("unsaid", means),
    )
