"""The two factors of CLR's limiting variance, for models that are small enough."""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import summed
from linresp.methods.euler import girsanov_field
from linresp.model import Model
from linresp.reference.grid import Array
from linresp.reference.lyapunov.moments import SteadyState
from linresp.reference.lyapunov.quadratics import Quadratics

#: Each row takes a Lyapunov solve, and U is found symbolically. These keep both below a second.
_MOST_VARIABLES, _MOST_ROWS = 100, 200
#: The variances are not refined, and are given only if one solve yields three digits.
_MOST_SOLVE_ERROR = 1e-3


def weight_rate(model: Model, forcing: str) -> sp.Expr:
    """|U|², or NaN where the noise cannot imitate the forcing or the model is large."""
    if model.dimension > _MOST_VARIABLES:
        return sp.nan
    try:
        squares = [u**2 for u in girsanov_field(model, forcing)]
    except InputError:
        return sp.nan
    return sp.Add(*(map(summed, squares, model.shapes) if model.has_arrays else squares))


def asymptotic_variances(state: SteadyState, functions: Quadratics, count: int) -> Array:
    """Twice the integral of the autocovariance, for that many rows from the first on.

    With y = x − m and θ = g·y + yᵀQy + constant, the autocovariance is gᵀe^{At}Cg +
    2 tr(Q e^{At} CQC e^{Aᵀt}), by Isserlis's theorem.
    """
    variances, size = np.full(count, np.nan), functions.left.width - 1
    if size > _MOST_VARIABLES or count > _MOST_ROWS or state.solve_error > _MOST_SOLVE_ERROR:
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
