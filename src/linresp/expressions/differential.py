"""Derivatives by one walk through the expression, which is far faster than SymPy's `diff`.

They hold almost everywhere: a jump counts for nothing, so the caller must rule it out.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import sympy as sp

from linresp.expressions.algebra import (
    PIECED,
    in_branches,
    moves_a_jump,
    nodes,
    rewriting,
    symbols_in,
)
from linresp.expressions.arrays import At, Polyline, Total, holds_arrays
from linresp.expressions.numeric import InterpSlope

FLAT = (sp.sign, sp.floor, sp.ceiling, sp.Heaviside, InterpSlope)
#: Lost in the rounding of a radicand in any units, yet its inverse and its logarithm are finite.
TINY = sp.Rational(1, 10**150)


def is_guarded(radicand: sp.Expr) -> bool:
    """Whether an expression has a kink or a jump, as max(x, 0) has, and so may be 0 on a region."""
    return any(isinstance(node, PIECED) for node in nodes(radicand))


def is_guarded_root(node: sp.Basic) -> bool:
    """Whether a node is like √max(x, 0), whose slope by the chain rule is 0/0 where x < 0."""
    return bool(node.is_Pow and not node.exp.is_Integer and is_guarded(node.base))


def _extremum_slope(node: sp.Expr, which: int) -> sp.Expr:
    own = node.args[which]
    lead = own - node.func(*(other for other in node.args if other != own), evaluate=False)
    return sp.Heaviside(lead if isinstance(node, sp.Max) else -lead, sp.S.Half, evaluate=False)


def slope(node: sp.Expr, which: int, guards: bool = False) -> sp.Expr:
    """The derivative of a node in one of its arguments.

    With `guards`, that of any power has a value where the base is 0. Where the base is negative,
    the power is taken to keep its sign as the exponent changes.
    """
    arguments = node.args
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*arguments[:which], *arguments[which + 1 :])
    if node.is_Pow:
        base, exponent = arguments
        if guards and which:
            return node * sp.log(base**2 + TINY) / 2
        # An exponent such as n - 2, left by earlier slopes, may be 0 where the base is too.
        is_lowered = exponent.is_Add and exponent.as_coeff_Add()[0] < 0
        if is_lowered or is_guarded_root(node) or (guards and not exponent.is_Integer):
            base += TINY
        return node * sp.log(base) if which else exponent * base ** (exponent - 1)
    if isinstance(node, sp.Max | sp.Min):
        return _extremum_slope(node, which)
    if isinstance(node, sp.Abs):
        return sp.sign(arguments[0], evaluate=False)
    if isinstance(node, sp.Mod):
        return -sp.floor(arguments[0] / arguments[1], evaluate=False) if which else sp.S.One
    return node.fdiff(which + 1)


def differential(
    changes: Mapping[sp.Symbol, sp.Expr], guards: bool = False
) -> Callable[[sp.Expr], sp.Expr]:
    """The map from f to Σ ∂f/∂s · changes[s]. It remembers the parts that it has seen."""
    changes = dict(changes)

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        if node in changes:
            return changes[node]
        if not node.args or isinstance(node, FLAT):
            return sp.S.Zero
        if isinstance(node, At | Total):
            return node.mapped(walk)
        if node.is_Piecewise:
            return in_branches(node, walk)
        moved = enumerate(map(walk, node.args))
        return sp.Add(*(slope(node, i, guards) * d for i, d in moved if d is not sp.S.Zero))

    return walk


def partial(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The partial derivative in one symbol."""
    return differential({symbol: sp.S.One})(expression)


def _suits_sympy(expression: sp.Expr, symbol: sp.Symbol) -> bool:
    """Whether SymPy's `diff` is right.

    It knows no arrays, tables or guards, gives a jump a delta function, and rewrites conditions.
    """
    parts = list(nodes(expression))
    conditions = nodes(*(pair.cond for node in parts if node.is_Piecewise for pair in node.args))
    return not (
        holds_arrays(expression)
        or moves_a_jump(expression, {symbol})
        or any(isinstance(node, Polyline) or is_guarded_root(node) for node in parts)
        or any(node.is_Piecewise for node in conditions)
    )


def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative, in SymPy's tidier form where that is right: x^n/x is joined to x^(n−1).

    A model's digest holds this form of a parameter's forcing, so `partial` cannot replace it.
    """
    if not _suits_sympy(expression, symbol):
        return partial(expression, symbol)
    terms = [term for term in sp.Add.make_args(expression) if symbol in symbols_in(term)]
    result = sp.Add(*(term.diff(symbol) for term in terms))
    if any(node.is_Pow and not node.exp.is_Number for node in nodes(result)):
        return sp.powsimp(result, combine="exp", deep=True)
    return result


def substitution(values: Mapping[sp.Basic, sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """The map that puts in these values. Unlike `xreplace`, it evaluates no jump or kink."""
    values = dict(values)
    return rewriting(values.__contains__, values.__getitem__)
