"""Expressions as sums of terms: what cancels in them, and whether they are 0 identically.

A rational function of degree n that is not 0 vanishes at a random point with probability n/2¹²⁷
(Schwartz and Zippel). Any other function counts as a new unknown for each value of its arguments,
so a switch is never taken to be off, however far away it lies.
"""

from __future__ import annotations

import functools
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Hashable, Iterable, Set

import sympy as sp

#: A sum, as the constant that multiplies each product of varying factors.
Terms = dict[sp.Expr, sp.Expr]
#: A product is multiplied out only up to this many terms, and a power up to this exponent.
_MOST_TERMS, _HIGHEST_POWER = 2000, 6

_PRIME = 2**127 - 1


def _collected(pairs: Iterable[tuple[sp.Expr, sp.Expr]]) -> Terms:
    parts = defaultdict(list)
    for product, constant in pairs:
        # Factors may merge into something with a constant part, as √(2x)·√(2x) does.
        number, rest = product.as_coeff_Mul()
        parts[rest].append(number * constant)
    sums = {product: sp.Add(*constants) for product, constants in parts.items()}
    return {product: constant for product, constant in sums.items() if constant != 0}


class Expander:
    """Multiplies out sums and products, but nothing inside a function, a root or a divisor."""

    def __init__(self, varying: Set[sp.Symbol]) -> None:
        self._varying = varying
        self._varies = functools.cache(self._holds_varying)
        self.terms = functools.cache(self._terms)

    def _holds_varying(self, node: sp.Basic) -> bool:
        return node in self._varying or any(map(self._varies, node.args))

    def _terms(self, node: sp.Expr) -> Terms:
        if not self._varies(node):
            return _collected([(sp.S.One, node)])
        if node.is_Add:
            return _collected(pair for part in node.args for pair in self.terms(part).items())
        factors = node.args if node.is_Mul else ()
        if node.is_Pow and node.exp.is_Integer and 1 < node.exp <= _HIGHEST_POWER:
            factors = (node.base,) * int(node.exp)
        if not factors:
            return {node: sp.S.One}
        result = {sp.S.One: sp.S.One}
        for factor in map(self.terms, factors):
            if len(result) * len(factor) > _MOST_TERMS:
                return {node: sp.S.One}
            pairs = itertools.product(result.items(), factor.items())
            result = _collected((f * g, a * b) for (f, a), (g, b) in pairs)
        return result


def all_cancel(expressions: Iterable[sp.Expr]) -> bool:
    """True if each is 0 for all values of its symbols. False proves nothing."""
    generator = random.Random(0)

    @functools.cache
    def unknown(key: Hashable) -> int:
        return generator.randrange(1, _PRIME)

    @functools.cache
    def residue(node: sp.Basic) -> int:
        if node.is_Rational:
            return int(node.p) * pow(int(node.q), -1, _PRIME) % _PRIME
        if not node.args:
            return unknown(node)
        parts = tuple(map(residue, node.args))
        if node.is_Add or node.is_Mul:
            return (sum(parts) if node.is_Add else math.prod(parts)) % _PRIME
        if node.is_Pow and node.exp.is_Rational:
            root = parts[0] if node.exp.q == 1 else unknown((parts[0], node.exp.q))
            return pow(root, int(node.exp.p), _PRIME)
        return unknown((node.func, parts))

    try:
        return not any(map(residue, expressions))
    except ValueError:  # A divisor is 0.
        return False
