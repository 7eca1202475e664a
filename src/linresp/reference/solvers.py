"""Which solver takes a model, and at what cost."""

from __future__ import annotations

import math

from linresp.errors import InputError, RunError
from linresp.model import Model
from linresp.reference.lyapunov import (
    MOST_VARIABLES,
    count_variables,
    is_linear,
    predicted_seconds,
    solve_linear,
)
from linresp.reference.result import Stationary
from linresp.reference.stationary import solve_stationary as solve_on_a_grid


def _fits_a_grid(model: Model) -> bool:
    return model.dimension <= 2 or (model.dimension == 3 and None not in model.periods)


def solver_seconds(model: Model) -> float:
    """The least time that a solver takes, or infinity if there is none for this kind of model."""
    if _fits_a_grid(model):
        return 0.0
    if is_linear(model) and count_variables(model) <= MOST_VARIABLES:
        return predicted_seconds(model)
    return math.inf


def solve_stationary(model: Model) -> Stationary:
    """The SDE's own means and responses, for a small or a linear model.

    A grid comes first, since it also gives the density.
    """
    try:
        return solve_on_a_grid(model)
    except (InputError, RunError):
        if not is_linear(model):
            raise
    return solve_linear(model)
