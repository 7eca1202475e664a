"""Rewrites a pair force so that one division serves all of its powers of the distance.

With b = r², a shifted force such as 2/b⁷ − 1/b⁴ + c/√b becomes (2/b⁶ − 1/b³ + c√b)/b. Divisions and
roots are the slowest part of such a loop.
"""

from __future__ import annotations

import functools

import sympy as sp

from linresp.expressions.algebra import rebuilt
from linresp.expressions.arrays import At, indices_in
from linresp.expressions.differential import TINY, substitution


def _order(node: sp.Expr, base: sp.Expr) -> sp.Rational:
    """Of the pole where the base is 0, as far as sums and products show it."""
    if node.is_Pow and node.base == base and node.exp.is_Rational:
        return -node.exp
    if node.is_Add or node.is_Mul:
        orders = [_order(part, base) for part in node.args]
        return max(orders) if node.is_Add else sum(orders)
    return sp.S.Zero


def _times(node: sp.Expr, power: sp.Expr, base: sp.Expr) -> sp.Expr:
    """node·power, taken into the factor that has the pole."""
    if node.is_Add:
        return sp.Add(*(_times(term, power, base) for term in node.args))
    if not node.is_Mul:
        return node * power
    *others, strongest = sorted(node.args, key=lambda factor: _order(factor, base))
    return sp.Mul(*others, _times(strongest, power, base))


def _inverse_roots(node: sp.Expr) -> list[sp.Expr]:
    """Those in two indices that sums and products lead to."""
    if node.is_Add or node.is_Mul:
        return [root for part in node.args for root in _inverse_roots(part)]
    is_root = node.is_Pow and node.exp.is_Rational and node.exp.q == 2 and node.exp < 0
    return [node] if is_root and len(indices_in(node)) > 1 else []


def _factored(total: sp.Expr) -> sp.Expr:
    """The sum, with a whole power taken out if it has a stronger pole than its roots'."""
    for root in _inverse_roots(total):
        base = root.base - TINY if TINY in sp.Add.make_args(root.base) else root.base
        order = _order(total, base)
        if order.is_Integer and order > -root.exp:
            # Where the guard would act, the pole leaves the sum without a value anyway.
            terms = sp.Add.make_args(substitution({base + TINY: base})(total))
            power = base ** sp.ceiling(-root.exp)
            singular = [term for term in terms if _order(term, base) > 0]
            rest = sp.Add(*(term for term in terms if term not in singular))
            return rest + _times(sp.Add(*singular), power, base) / power
    return total


@functools.lru_cache(maxsize=2**12)
def with_poles_factored(node: sp.Expr) -> sp.Expr:
    """The same term of a loop. The arrays that it reads stay as they are."""
    if len(indices_in(node)) < 2 or isinstance(node, At):
        return node
    if node.is_Add and (factored := _factored(node)) != node:
        return factored
    return rebuilt(node, tuple(map(with_poles_factored, node.args)))
