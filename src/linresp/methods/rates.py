"""How fast a drift acts at given states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.model import Model

Array = NDArray[np.float64]
_ITERATIONS = 8


def local_rates(model: Model, field: Sequence[sp.Expr], states: Array, nudges: Array) -> Array:
    """The spectral radius of the field's gradient, by power iteration on differences."""
    values = model.evaluate_field(field, states)
    direction = np.random.default_rng(0).standard_normal(states.shape)
    growth = np.ones(states.shape[1])
    with np.errstate(all="ignore"):
        for iteration in range(_ITERATIONS):
            direction /= np.linalg.norm(direction, axis=0)
            direction = (model.evaluate_field(field, states + nudges * direction) - values) / nudges
            if iteration >= _ITERATIONS // 2:
                growth *= np.linalg.norm(direction, axis=0)
    return np.nan_to_num(growth, posinf=0) ** (2 / _ITERATIONS)


def rates_at(model: Model, field: Sequence[sp.Expr], states: Array) -> Array:
    """The field's fastest rate at each of the states, which also give the variables' scales."""
    nudges = 1e-6 * (states.std(axis=1, keepdims=True) + 1e-3 * np.abs(states)) + 1e-150
    return local_rates(model, field, states, nudges)
