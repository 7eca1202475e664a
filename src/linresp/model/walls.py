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
        stops: 1 for the entries that stay at a wall, and 0 for those that are mirrored.
        bounces: 1 for the entries whose momentum changes sign too, and 0 for the others.
        momentum: the index of the symbol that holds those momenta.
    """

    lower: sp.Expr
    upper: sp.Expr
    rule: sp.Expr = sp.S.Zero
    stops: sp.Expr = sp.S.Zero
    bounces: sp.Expr = sp.S.Zero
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
