"""Evaluate SymPy expressions with NumPy, by walking the tree: no code is generated or run."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.floor import Above, Floored


def _fold(operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *arguments: functools.reduce(operation, arguments)


def _piecewise(*branches: tuple[Any, Any]) -> Any:
    result = np.nan
    for value, condition in reversed(branches):
        result = np.where(condition, value, result)  # type: ignore[assignment]
    return result


#: Every kind of node that a model may hold. The kernel compiles the same set.
OPERATIONS: dict[type, Callable[..., Any]] = {
    sp.Add: _fold(operator.add),
    sp.Mul: _fold(operator.mul),
    sp.Pow: np.power,
    sp.sin: np.sin,
    sp.cos: np.cos,
    sp.tan: np.tan,
    sp.cot: lambda x: 1 / np.tan(x),
    sp.asin: np.arcsin,
    sp.acos: np.arccos,
    sp.atan: np.arctan,
    sp.atan2: np.arctan2,
    sp.sinh: np.sinh,
    sp.cosh: np.cosh,
    sp.tanh: np.tanh,
    sp.asinh: np.arcsinh,
    sp.acosh: np.arccosh,
    sp.atanh: np.arctanh,
    sp.exp: np.exp,
    sp.log: np.log,
    sp.erf: np.vectorize(math.erf, otypes=[float]),
    sp.erfc: np.vectorize(math.erfc, otypes=[float]),
    sp.Abs: np.abs,
    sp.sign: np.sign,
    sp.floor: np.floor,
    sp.ceiling: np.ceil,
    sp.Mod: np.mod,
    sp.Heaviside: np.heaviside,
    sp.Min: _fold(np.minimum),
    sp.Max: _fold(np.maximum),
    Floored: np.maximum,
    Above: lambda x, level: np.greater(x, level) * 1.0,
    sp.Piecewise: _piecewise,
    sp.functions.elementary.piecewise.ExprCondPair: lambda value, condition: (value, condition),
    sp.StrictLessThan: np.less,
    sp.LessThan: np.less_equal,
    sp.StrictGreaterThan: np.greater,
    sp.GreaterThan: np.greater_equal,
    sp.Equality: np.equal,
    sp.Unequality: np.not_equal,
    sp.And: _fold(np.logical_and),
    sp.Or: _fold(np.logical_or),
    sp.Not: np.logical_not,
}


def evaluate(
    expressions: Sequence[sp.Expr], values: Mapping[sp.Symbol, Any], shape: tuple[int, ...] = ()
) -> NDArray[np.float64]:
    """The expressions' values, broadcast to `shape` and stacked. An undefined value is NaN."""
    known: dict[sp.Basic, Any] = {
        symbol: np.asarray(value, dtype=float) for symbol, value in values.items()
    }
    known |= {sp.true: True, sp.false: False}

    def walk(node: sp.Basic) -> Any:
        if node not in known:
            if node.args:
                known[node] = OPERATIONS[type(node)](*map(walk, node.args))
            else:
                known[node] = np.float64(math.nan if node in (sp.I, sp.zoo) else node)
        return known[node]

    result = np.empty((len(expressions), *shape))
    with np.errstate(all="ignore"):
        for row, expression in enumerate(expressions):
            result[row] = walk(expression)
    return result
