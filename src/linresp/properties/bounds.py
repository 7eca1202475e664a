"""Interval arithmetic: a quick proof that 2 + cos(x) has no zero spares a search for one."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.arrays import At, Total, indices_in, shape_of
from linresp.expressions.floor import Floored
from linresp.expressions.numeric import evaluate
from linresp.properties.domain import Domain

#: The least and the greatest value. They may be arrays, with an interval for each of some points.
Interval = tuple[Any, Any]

_ANYTHING = (-math.inf, math.inf)
_RANGES: dict[type, Interval] = {
    **dict.fromkeys((sp.sin, sp.cos, sp.tanh, sp.erf, sp.sign), (-1.0, 1.0)),
    **dict.fromkeys((sp.exp, sp.Abs), (0.0, math.inf)),
    sp.cosh: (1.0, math.inf),
    sp.atan: (-math.pi / 2, math.pi / 2),
}
#: Keeps rounding from lifting 0.1 + 0.2 − 0.3 cos(x) off zero.
_MARGIN = 1e-9


def _times(left: Interval, right: Interval) -> Interval:
    corners = [np.where((a != 0) & (b != 0), a * b, 0.0) for a in left for b in right]
    return functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)


def _hull(interval: Interval) -> Interval:
    """One interval that holds those of all the entries."""
    return np.min(interval[0]), np.max(interval[1])


def _power(base: Interval, exponent: float) -> Interval:
    low, high = base
    if exponent % 2 == 0:
        low, high = np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
    ends = [np.power(np.abs(end), exponent, dtype=float) for end in (low, high)]
    least, greatest = np.minimum(*ends), np.maximum(*ends)
    return np.where(low < 0, -math.inf, least), np.where(low < 0, math.inf, greatest)


def excludes_zero(expression: sp.Expr, known: Callable[[sp.Expr], Any]) -> Any:
    """Where the expression certainly is not zero. `known` gives a part's value, or else None."""

    @functools.cache
    def bounds(node: sp.Expr) -> Interval:
        if (value := float(node) if node.is_Number else known(node)) is not None:
            low, high = (np.where(np.isfinite(value), value, end) for end in _ANYTHING)
            return low, high
        if node.is_Add:
            lows, highs = zip(*map(bounds, node.args), strict=True)
            return (
                sum(lows) - _MARGIN * sum(map(abs, lows)),
                sum(highs) + _MARGIN * sum(map(abs, highs)),
            )
        if isinstance(node, Floored):
            return bounds(node.args[1])[0], math.inf
        if node.is_Mul:
            return functools.reduce(_times, map(bounds, node.args))
        if node.is_Pow and node.exp.is_Number:
            return _power(bounds(node.base), float(node.exp))
        if isinstance(node, At):
            return _hull(bounds(node.array))
        if isinstance(node, Total):
            # Each entry is so many terms.
            ones = (Total(shape_of(node), node.loops, [(p, sp.S.One)]) for p, _ in node.targets)
            counts = (evaluate([one], {}).reshape(shape_of(node)) for one in ones)
            terms = (_hull(bounds(term)) for _, term in node.targets)
            lows, highs = zip(*map(_times, ((n, n) for n in counts), terms), strict=True)
            return sum(lows), sum(highs)
        if node.is_Piecewise and len(node.args) == 2 and isinstance(node.args[0].cond, sp.Gt):
            (inside, condition), (outside, _) = node.args
            (least, most), yes, no = map(bounds, (condition.lhs, inside, outside))
            return tuple(
                np.where(least > 0.5, a, np.where(most < 0.5, b, either(a, b)))
                for a, b, either in zip(yes, no, (np.minimum, np.maximum), strict=True)
            )
        return _RANGES.get(type(node), _ANYTHING)

    with np.errstate(all="ignore"):
        low, high = bounds(expression)
        return (low > 0) | (high < 0)


def keeps_its_sign(domain: Domain, expression: sp.Expr, apart_from: Any = False) -> bool:
    """True if all entries but those certainly stay away from zero. False proves nothing."""

    def constant(node: sp.Expr) -> Any:
        if domain.holds_state(node) or indices_in(node):
            return None
        values = domain.entries(node, domain.centre)
        return values.reshape(shape_of(node))

    return bool(np.all(np.ravel(excludes_zero(expression, constant)) | apart_from))
