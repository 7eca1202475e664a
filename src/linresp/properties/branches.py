"""Every branch of a formula, also those that no point reaches.

A formula that is analytic, and zero at generic points, is zero everywhere. A switch, a kink or a
function that has faded to a constant breaks that argument, as in max(x − 50, 0). So each of these
is set free to take either branch at any point, and the argument holds for every combination.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np
import sympy as sp

from linresp.expressions.algebra import KINKS, rebuilt
from linresp.expressions.differential import FLAT
from linresp.properties.rounding import Array

_FADING = (sp.exp, sp.tanh, sp.erf, sp.erfc, sp.cosh, sp.sinh)
#: Beyond this argument erf is within 1e-8 of its limit, and the others are on their way.
_FADED = 4.0
#: All combinations of up to 8 choices are tried, and as many at random of more.
_COMBINATIONS = 256
#: What a freed function without branches may gain: any number that no model singles out.
_SHIFT = sp.Rational(7071, 9973)


def may_hide(node: sp.Basic, values: Callable[[sp.Expr], Array]) -> bool:
    """Whether the node could do something elsewhere that it does not show at some points."""
    if isinstance(node, _FADING):
        return bool(np.mean(np.abs(values(node.args[0])) < _FADED) < 0.5)
    return isinstance(node, FLAT + KINKS)


def margins(node: sp.Expr) -> list[sp.Expr]:
    """The functions whose signs select the branch of a comparison, a sign or a kink."""
    if isinstance(node, sp.Max | sp.Min):
        return [a - b for a, b in itertools.combinations(node.args, 2)]
    return [node.args[0]]


def freed(
    formulas: Sequence[sp.Expr], free: Collection[sp.Basic], kept: Collection[sp.Basic] = ()
) -> tuple[list[sp.Expr], dict[sp.Symbol, Array]]:
    """The formulas with a choice of 0 or 1 for each free node, and the choices, as columns.

    The nodes in `kept` stay exactly as they are.
    """
    choices: list[sp.Symbol] = []

    def either(first: sp.Expr, second: sp.Expr) -> sp.Expr:
        choices.append(choice := sp.Symbol(f"branch{len(choices)}", real=True))
        return choice * first + (1 - choice) * second

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        if node in kept:
            return node
        if node in free and isinstance(node, sp.Heaviside | sp.sign):
            return either(sp.S.One, -sp.S.One if isinstance(node, sp.sign) else sp.S.Zero)
        arguments = tuple(map(walk, node.args))
        if node not in free:
            return rebuilt(node, arguments)
        if isinstance(node, sp.Abs):
            return either(sp.S.One, -sp.S.One) * arguments[0]
        if isinstance(node, KINKS):
            return functools.reduce(either, arguments)
        return rebuilt(node, arguments) + either(_SHIFT, sp.S.Zero)

    results = list(map(walk, formulas))
    if 2 ** len(choices) <= _COMBINATIONS:
        table = np.array(list(itertools.product((0.0, 1.0), repeat=len(choices))))
    else:
        # Each row has its own odds, so that "all hold" and "none holds" both come up.
        odds = np.linspace(0, 1, _COMBINATIONS)[:, None]
        table = 1.0 * (np.random.default_rng(0).random((_COMBINATIONS, len(choices))) < odds)
    return results, {choice: table[:, [k]] for k, choice in enumerate(choices)}


def shape_with(choices: dict[sp.Symbol, Array], points: int) -> tuple[int, int]:
    """(combinations, points)."""
    return max(map(len, choices.values()), default=1), points
