"""Interval arithmetic: a quick proof that 2 + cos(x) has no zero spares a search for one."""

from __future__ import annotations

import functools
import math

import numpy as np
import sympy as sp

from linresp.expressions.arrays import indices_in, shape_of
from linresp.expressions.floor import Floored
from linresp.properties.domain import Domain

Interval = tuple[float, float]

_ANYTHING = (-math.inf, math.inf)
_RANGES: dict[type, Interval] = {
    **dict.fromkeys((sp.sin, sp.cos, sp.tanh, sp.erf, sp.sign), (-1.0, 1.0)),
    **dict.fromkeys((sp.exp, sp.Abs), (0.0, math.inf)),
    sp.cosh: (1.0, math.inf),
    sp.atan: (-math.pi / 2, math.pi / 2),
}


def _times(left: Interval, right: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def _power(base: Interval, exponent: float) -> Interval:
    low, high = base
    if exponent % 2 == 0:
        low, high = max(low, -high, 0), max(-low, high)
    if low < 0:
        return _ANYTHING
    with np.errstate(all="ignore"):
        ends = np.power([abs(low), high], exponent, dtype=float)
    return float(ends.min()), float(ends.max())


def keeps_its_sign(domain: Domain, expression: sp.Expr) -> bool:
    """True if the expression certainly stays away from zero. False proves nothing."""

    @functools.cache
    def bounds(node: sp.Expr) -> Interval:
        if not domain.variables(node):
            if shape_of(node) or indices_in(node):
                return _ANYTHING
            value = float(node if node.is_Number else domain.value(node, domain.centre))
            return (value, value) if math.isfinite(value) else _ANYTHING
        if node.is_Add:
            lows, highs = zip(*map(bounds, node.args), strict=True)
            # The margin keeps rounding from lifting 0.1 + 0.2 − 0.3 cos(x) off zero.
            return (
                sum(lows) - 1e-9 * sum(map(abs, lows)),
                sum(highs) + 1e-9 * sum(map(abs, highs)),
            )
        if isinstance(node, Floored):
            return bounds(node.args[1])[0], math.inf
        if node.is_Mul:
            return functools.reduce(_times, map(bounds, node.args))
        if node.is_Pow and node.exp.is_Number:
            return _power(bounds(node.base), float(node.exp))
        return _RANGES.get(type(node), _ANYTHING)

    low, high = bounds(expression)
    return low > 0 or high < 0
