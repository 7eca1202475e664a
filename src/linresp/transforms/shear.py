"""The change of variables w = u + offset(x), in which w keeps the symbol of u."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from linresp.expressions.differential import substitution
from linresp.methods.calculus import along, by_symbol
from linresp.model import Model
from linresp.model.sde import Vector


def sheared(model: Model, u: int, offset: sp.Expr) -> Model:
    """The model with the offset added to the variable that has the index u.

    The offset may hold only other variables that have no noise, so Itô's formula adds no term. It
    is held fixed as a parameter varies.
    """
    new = [x + offset if i == u else x for x, i in model.index.items()]

    def pushed_forward(field: Vector) -> Vector:
        return tuple(along(model, field, w) for w in new)

    if start := model.start_formulas:
        start = tuple(map(substitution(by_symbol(model, start)), new))
    variations = {k: replace(v, drift=pushed_forward(v.drift)) for k, v in model.variations.items()}
    other = model.altered(
        drift=pushed_forward(model.drift), variations=variations, start_formulas=start
    )
    return other.rewritten(substitution({model.state[u]: model.state[u] - offset}))
