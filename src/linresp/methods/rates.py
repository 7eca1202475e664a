"""How fast a drift acts at given states."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.arrays import like
from linresp.expressions.differential import differential
from linresp.expressions.numeric import evaluate, split_rows
from linresp.model import Model

Array = NDArray[np.float64]
_ITERATIONS = 8
#: The columns of a Jacobian that are held in memory at once, for each state.
_DIRECTIONS = 256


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


def rates_at(
    model: Model, field: Sequence[sp.Expr], states: Array, typical: Array | None = None
) -> Array:
    """The field's fastest rate at each of the states. They, or `typical` ones, give the scales."""
    spreads = (states if typical is None else typical).std(axis=1, keepdims=True)
    nudges = 1e-6 * (spreads + 1e-3 * np.abs(states)) + 1e-150
    return local_rates(model, field, states, nudges)


def mean_jacobian(model: Model, rows: Sequence[int], states: Array) -> Array:
    """∇b among these entries of the state, averaged over the states. It is exact to rounding."""
    tangent = [like(x, f"direction{i}") for i, x in enumerate(model.state)]
    slopes = list(map(differential(dict(zip(model.state, tangent, strict=True))), model.drift))
    values = {**model.parameter_values, **split_rows(model.state, states[:, None])}
    columns = []
    for block in np.array_split(rows, math.ceil(len(rows) / _DIRECTIONS)):
        units = (np.arange(model.dimension)[:, None] == block)[..., None] * 1.0
        found = evaluate(slopes, values | split_rows(tangent, units), (len(block), states.shape[1]))
        columns.append(model.spread(slopes, found)[rows].mean(axis=-1))
    return np.hstack(columns)
