"""Reflecting walls: what is stored of them, and where they stand."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import sympy as sp

#: Stands for no wall, so that the entries of an array share one formula. It fits single precision.
FAR = sp.Integer(10**37)
#: What a model's file may say that a variable without noise does at a wall.
RULES = ("", "bounce", "stop")
#: A `Variation.moved_jump`: the motion changes abruptly at a wall, as it does at a jump.
MOVES_A_WALL = "moves a wall"


@dataclass(frozen=True)
class Walls:
    """The walls of one symbol of the state, in terms of the parameters.

    Attributes:
        rule: what the file says of each entry, as an index into RULES.
        momentum: the index of the symbol that changes sign at a wall, if this one bounces.
    """

    lower: sp.Expr
    upper: sp.Expr
    rule: sp.Expr = sp.S.Zero
    momentum: int | None = None

    @property
    def places(self) -> tuple[sp.Expr, sp.Expr]:
        """The lower wall and the upper one."""
        return self.lower, self.upper

    def rewritten(self, change: Callable[[sp.Expr], sp.Expr]) -> Walls:
        """With the change made to both places."""
        return replace(self, lower=change(self.lower), upper=change(self.upper))


def places(walls: Mapping[int, Walls]) -> tuple[sp.Expr, ...]:
    """The expressions for all the walls."""
    return tuple(place for own in walls.values() for place in own.places)
