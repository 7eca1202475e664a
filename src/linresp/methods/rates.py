"""How fast a drift acts at given states: its Jacobian, and that matrix's spectral radius."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from linresp.engine.totals import evaluate
from linresp.expressions.arrays import like
from linresp.expressions.differential import differential
from linresp.expressions.numeric import split_rows
from linresp.methods.calculus import by_symbol
from linresp.model import Model
from linresp.model.named_noises import noise_draws
from linresp.properties.domain import Array

_ITERATIONS = 8
#: The columns of a Jacobian that are held in memory at once, for each state.
_DIRECTIONS = 256


@np.errstate(all="ignore")
def local_rates(model: Model, field: Sequence[sp.Expr], states: Array, nudges: Array) -> Array:
    """The spectral radius of the field's gradient, by power iteration on differences."""
    values = model.evaluate_field(field, states)
    direction = np.random.default_rng(0).standard_normal(states.shape)
    growths = []
    for _ in range(_ITERATIONS):
        direction /= np.linalg.norm(direction, axis=0)
        direction = (model.evaluate_field(field, states + nudges * direction) - values) / nudges
        growths.append(np.linalg.norm(direction, axis=0))
    growth = np.prod(growths[_ITERATIONS // 2 :], axis=0)
    return np.nan_to_num(growth, posinf=0) ** (2 / _ITERATIONS)


def rates_at(
    model: Model, field: Sequence[sp.Expr], states: Array, typical: Array | None = None
) -> Array:
    """The field's fastest rate at each of the states. They, or `typical` ones, give the scales."""
    spreads = (states if typical is None else typical).std(axis=1, keepdims=True)
    nudges = 1e-6 * (spreads + 1e-3 * np.abs(states)) + 1e-150
    return local_rates(model, field, states, nudges)


class Slopes:
    """The derivatives of some functions of the state along any directions, exact to rounding."""

    def __init__(self, model: Model, functions: Sequence[sp.Expr]) -> None:
        self._model = model
        self._tangent = [like(x, f"direction{i}") for i, x in enumerate(model.state)]
        along = differential(by_symbol(model, self._tangent))
        self.formulas = list(map(along, functions))

    def at(self, points: Array, directions: Array, more: Mapping[sp.Symbol, Array]) -> Array:
        """The slopes as (entry, point, direction). `more` gives those of further symbols."""
        model, count = self._model, points.shape[1]
        values = {**model.parameter_values, **noise_draws(model.shared_noises, (count, 1)), **more}
        values |= split_rows(model.state, points[..., None])
        found = []
        for block in np.array_split(directions[:, None], 1 + directions.shape[1] // _DIRECTIONS, 2):
            values |= split_rows(self._tangent, block)
            found.append(evaluate(self.formulas, values, (count, block.shape[-1])))
        return np.concatenate(found, axis=-1)


def mean_jacobian(model: Model, rows: Sequence[int], states: Array) -> Array:
    """The drift's Jacobian among these entries of the state, averaged over the states."""
    slopes, units = Slopes(model, model.drift), np.equal.outer(range(model.dimension), rows) * 1.0
    return model.spread(slopes.formulas, slopes.at(states, units, {}).mean(axis=1))[rows]
