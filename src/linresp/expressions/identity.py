"""Whether a sum of fractions is 0 identically, by exact arithmetic modulo a large prime.

A rational function of degree n that is not 0 vanishes at a random point with probability n/2¹²⁷
(Schwartz and Zippel). Any other function counts as a new unknown for each value of its arguments,
so a switch is never taken to be off, however far away it lies.
"""

from __future__ import annotations

import functools
import math
import random
from collections.abc import Hashable, Iterable

import sympy as sp

_PRIME = 2**127 - 1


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
