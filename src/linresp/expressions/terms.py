"""Expressions as sums of terms, whose constants show what cancels."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Set

import sympy as sp

#: A sum, as the constant that multiplies each product of varying factors.
Terms = dict[sp.Expr, sp.Expr]

#: A product is multiplied out only up to this many terms, and a power up to this exponent.
_MOST_TERMS, _HIGHEST_POWER = 2000, 6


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
