"""Reflecting walls: what is stored of them, and where they stand."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.arrays import size_of
from linresp.expressions.numeric import evaluate

#: Stands for no wall, so that the entries of an array share one formula. It fits single precision.
FAR = sp.Integer(10**37)
#: A `Variation.moved_jump`: the motion changes abruptly at a wall, as it does at a jump.
MOVES_A_WALL = "moves a wall"


@dataclass(frozen=True)
class Walls:
    """The walls of one symbol of the state, in terms of the parameters.

    Attributes:
        momentum: the index of the symbol that changes sign at a wall, if this one bounces.
    """

    lower: sp.Expr
    upper: sp.Expr
    momentum: int | None = None

    def rewritten(self, rule: Callable[[sp.Expr], sp.Expr]) -> Walls:
        """With the rule applied to both places."""
        return replace(self, lower=rule(self.lower), upper=rule(self.upper))


def places(walls: Mapping[int, Walls]) -> tuple[sp.Expr, ...]:
    """The expressions for all the walls."""
    return tuple(place for own in walls.values() for place in (own.lower, own.upper))


def limits(
    state: Sequence[sp.Symbol], walls: Mapping[int, Walls], values: Mapping[sp.Symbol, float]
) -> NDArray[np.float64]:
    """The lower and the upper wall of each entry, as (2, d). A missing one is infinite."""
    sizes = list(map(size_of, state))
    found = np.repeat([[-np.inf], [np.inf]], sum(sizes), axis=1)
    for i, own in walls.items():
        first = sum(sizes[:i])
        for row, place in zip(found, (own.lower, own.upper), strict=True):
            row[first : first + sizes[i]] = evaluate([place], values)
    return np.where(np.abs(found) >= float(FAR), np.copysign(np.inf, found), found)
