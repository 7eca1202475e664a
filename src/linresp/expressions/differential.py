"""Derivatives by one walk through the expression, which is far faster than SymPy's `diff`.

They hold almost everywhere: a jump counts for nothing, so the caller must rule it out.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import sympy as sp

from linresp.expressions.algebra import JUMPS, KINKS, in_branches, nodes, rebuilt
from linresp.expressions.arrays import At, Total

FLAT = (sp.sign, sp.floor, sp.ceiling, sp.Heaviside)
_ZERO = sp.S.Zero
#: Lost in the rounding of a radicand in any units, yet its inverse and its logarithm are finite.
TINY = sp.Rational(1, 10**150)


def is_guarded(radicand: sp.Expr) -> bool:
    """Whether it holds a kink or a jump, as max(x, 0) does, and so may be 0 over a whole region."""
    return any(isinstance(node, JUMPS + KINKS) for node in nodes(radicand))


def is_guarded_root(node: sp.Basic) -> bool:
    """As √max(x, 0), for whose slope the plain chain rule gives 0/0 where x < 0."""
    return bool(node.is_Pow and not node.exp.is_Integer and is_guarded(node.base))


def _extremum_slope(node: sp.Expr, which: int) -> sp.Expr:
    others = [a for i, a in enumerate(node.args) if i != which]
    rival = others[0] if len(others) == 1 else node.func(*others, evaluate=False)
    lead = node.args[which] - rival
    return sp.Heaviside(lead if isinstance(node, sp.Max) else -lead, sp.S.Half, evaluate=False)


def slope(node: sp.Expr, which: int) -> sp.Expr:
    """The derivative of a node in one of its arguments."""
    arguments = node.args
    if node.is_Mul:
        return sp.Mul(*arguments[:which], *arguments[which + 1 :])
    if node.is_Pow:
        base, exponent = arguments
        base += TINY if is_guarded_root(node) else 0
        return node * sp.log(base) if which else exponent * base ** (exponent - 1)
    if isinstance(node, sp.Max | sp.Min):
        return _extremum_slope(node, which)
    if isinstance(node, sp.Abs):
        return sp.sign(arguments[0], evaluate=False)
    if isinstance(node, sp.Mod):
        return -sp.floor(arguments[0] / arguments[1], evaluate=False) if which else sp.S.One
    return node.fdiff(which + 1)


def differential(changes: Mapping[sp.Symbol, sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """The map from f to Σ ∂f/∂s · changes[s]. It remembers the parts that it has seen."""
    known: dict[sp.Basic, sp.Expr] = dict(changes)

    def compute(node: sp.Expr) -> sp.Expr:
        if not node.args or isinstance(node, FLAT):
            return _ZERO
        if isinstance(node, At):
            return At(walk(node.array), *node.place)
        if isinstance(node, Total):
            return node.mapped(walk)
        if node.is_Add:
            return sp.Add(*(change for change in map(walk, node.args) if change is not _ZERO))
        if node.is_Piecewise:
            return in_branches(node, walk)
        moved = enumerate(map(walk, node.args))
        return sp.Add(*(slope(node, i) * change for i, change in moved if change is not _ZERO))

    def walk(node: sp.Expr) -> sp.Expr:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    return walk


def partial(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """∂expression/∂symbol."""
    return differential({symbol: sp.S.One})(expression)


def substitution(values: Mapping[sp.Basic, sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """Like `xreplace`, but a shared part is rebuilt once, and non-smooth ones stay unevaluated."""
    known: dict[sp.Basic, sp.Basic] = dict(values)

    def walk(node: sp.Expr) -> sp.Expr:
        if node not in known:
            known[node] = rebuilt(node, tuple(map(walk, node.args)))
        return known[node]

    return walk
