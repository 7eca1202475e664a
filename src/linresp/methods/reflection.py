"""What a step does at a wall: the part of it that lies beyond is mirrored.

With noise on the variable this is the symmetrised scheme, of weak order 1 whatever the step's own
order. The new state is a function of the same normals, so every weight stays what it was. A wall
moves no variable but its own, also where noises are correlated.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import sympy as sp

from linresp.expressions.algebra import choose, compare
from linresp.methods.step import Scheme
from linresp.model import Model
from linresp.model.sde import FAR, Walls


def _inside(x: sp.Expr, walls: Walls) -> tuple[sp.Expr, sp.Expr]:
    """The place between the walls, and −1 if it took an odd number of reflections or else 1."""
    (lower, upper), stopped, sign = walls.places, x, sp.S.One
    if lower != -FAR and upper != FAR:
        # Whole round trips go first, which leaves one reflection at most.
        trip = 2 * (upper - lower)
        x -= trip * sp.floor((x - (lower + upper) / 2) / trip + sp.S.Half, evaluate=False)
    mirrored = x
    for wall, missing, beyond, nearer in ((lower, -FAR, "<", sp.Max), (upper, FAR, ">", sp.Min)):
        if wall != missing:
            stopped = nearer(stopped, wall, evaluate=False)
            mirrored = nearer(mirrored, 2 * wall - x, evaluate=False)
            sign -= 2 * compare(x, beyond, wall)
    return choose(walls.stops, stopped, mirrored), sign


def reflected(
    model: Model, ends: Mapping[sp.Symbol, sp.Expr], variables: Iterable[int] | None = None
) -> dict[sp.Symbol, sp.Expr]:
    """The ends of a move, once these variables, or by default all, have met their walls.

    A position that bounces reverses its momentum, and a variable that stops stays at the wall.
    """
    result = dict(ends)
    for i in model.walls if variables is None else variables:
        x, walls = model.state[i], model.walls[i]
        result[x], sign = _inside(ends[x], walls)
        if walls.momentum is not None:
            result[model.state[walls.momentum]] *= choose(walls.bounces, sign, sp.S.One)
    return result


def left_to_reflect(model: Model, scheme: Scheme) -> list[int]:
    """The variables that are reflected only after the step, which limits its order to 1."""
    return [i for i, walls in model.walls.items() if not (scheme.bounces and walls.bounces == 1)]
