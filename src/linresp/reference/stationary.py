"""The SDE's own stationary response: which solver takes a model, and at what cost."""

from __future__ import annotations

import math

from linresp.errors import InputError, RunError
from linresp.expressions.entrywise import count_terms
from linresp.model import Model
from linresp.reference.gridded import require_a_grid, solve_on_a_grid
from linresp.reference.lyapunov import (
    MOST_VARIABLES,
    count_variables,
    is_linear,
    predicted_seconds,
    solve_linear,
)
from linresp.reference.result import Stationary

#: A grid needs the loops written out, and SymPy then takes about this long over each term.
_SECONDS_A_TERM = 0.02


def _fits_a_grid(model: Model) -> bool:
    try:
        require_a_grid(model)
    except InputError:
        return False
    return True


def solver_seconds(model: Model) -> float:
    """The least time that a solver takes, or infinity if there is none for this kind of model."""
    if _fits_a_grid(model):
        return _SECONDS_A_TERM * count_terms(*model.expressions())
    if is_linear(model) and count_variables(model) <= MOST_VARIABLES:
        return predicted_seconds(model)
    return math.inf


def solve_stationary(model: Model) -> Stationary:
    """The SDE's own means and responses, for a small or a linear model.

    A grid comes first, since it also gives the density.
    """
    if is_linear(model) and not _fits_a_grid(model):
        return solve_linear(model)
    try:
        return solve_on_a_grid(model)
    except (InputError, RunError) as refusal:
        if not is_linear(model):
            raise
        try:
            return solve_linear(model)
        except (InputError, RunError):
            raise refusal from None
