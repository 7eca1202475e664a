"""Values together with their rounding error, so that "is it zero?" has an answer at any scale.

An expression is evaluated once plainly, and a few more times with each operation disturbed by a
relative amount well above double precision. A value smaller than the effect is rounding.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine.totals import evaluate
from linresp.expressions.algebra import JUMPS
from linresp.expressions.arrays import At, Total, shape_of
from linresp.expressions.numeric import OPERATIONS, Walk, Wrap, as_double

Array = NDArray[np.float64]

_DISTURBANCE = 1e-12
_REPEATS = 4
_MARGIN = 4


def evaluate_with_error(
    expression: sp.Expr, values: Mapping[sp.Symbol, Any], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The value, and a generous bound on its rounding error, both of the given shape.

    An array's own axes come before that shape. A loop counts as one operation.
    """
    points, shape = shape, shape_of(expression) + shape
    generator = np.random.default_rng(0)
    known: dict[sp.Basic, Any] = {sp.true: True, sp.false: False}

    def disturbed(value: Any) -> Any:
        shifts = generator.normal(0, _DISTURBANCE, (1 + _REPEATS,) + (1,) * len(shape))
        shifts[0] = 0
        return value * (1 + shifts)

    def plain(value: Any) -> Any:
        return value[0] if np.ndim(value) > len(shape) else value

    def compute(node: sp.Basic) -> Any:
        if isinstance(node, At | Total):
            entries = evaluate([node], values, points)
            # Its terms may cancel, so its error goes with a typical entry as well as its own.
            typical = np.mean(np.abs(entries), axis=0)
            return disturbed(entries.reshape(shape_of(node) + points)) + (
                disturbed(typical) - typical
            )
        if node.is_Symbol:
            return Walk(values, points).value(node, {})
        if not node.args:
            return as_double(node)
        arguments = [walk(argument) for argument in node.args]
        if node.is_Pow:
            # A negative base needs its exponent to stay a whole number.
            return disturbed(np.power(arguments[0], plain(arguments[1])))
        if not isinstance(node, sp.Expr) or node.is_Piecewise:
            return OPERATIONS[type(node)](*arguments)
        if isinstance(node, JUMPS):
            # A disturbance must not tip an exact tie, as in floor(x) == 1.
            value = OPERATIONS[type(node)](*map(plain, arguments))
            if isinstance(node, sp.Mod | Wrap):
                return value + (disturbed(arguments[0]) - plain(arguments[0]))
            return value
        if node.is_Mul:
            return disturbed(OPERATIONS[sp.Mul](*arguments))
        return OPERATIONS[type(node)](*map(disturbed, arguments))

    def walk(node: sp.Basic) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    with np.errstate(all="ignore"):
        results = np.broadcast_to(disturbed(walk(expression)), (1 + _REPEATS, *shape))
        error = np.fmax.reduce(np.abs(results - results[0]), axis=0, initial=0)
    # Below the smallest normal numbers, relative accuracy is lost.
    return results[0], _MARGIN * error + 1e-305
