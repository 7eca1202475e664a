"""How each SymPy function, other than sums, products, powers and sines, becomes vector code."""

from __future__ import annotations

import functools
from collections.abc import Callable

import sympy as sp

from linresp.engine import elementary
from linresp.engine.vector import Value, Vectors
from linresp.expressions.floor import Above, Floored

Emitter = Callable[..., Value]


def _intrinsic(name: str) -> Emitter:
    return lambda v, x: v.intrinsic(name, x)


def _scalar(name: str) -> Emitter:
    return lambda v, *arguments: elementary.lane_by_lane(v, name, *arguments)


def _relation(relation: str) -> Emitter:
    return lambda v, a, b: v.compare(relation, a, b)


def _extremum(name: str) -> Emitter:
    return lambda v, *values: functools.reduce(functools.partial(v.intrinsic, name), values)


def _logical(name: str) -> Emitter:
    return lambda v, *conditions: functools.reduce(getattr(v.builder, name), conditions)


def _by_sign(v: Vectors, x: Value, negative: Value, zero: Value, positive: Value) -> Value:
    rest = v.select(v.compare("==", x, 0.0), zero, x)  # x is NaN here, and stays so.
    rest = v.select(v.compare("<", x, 0.0), negative, rest)
    return v.select(v.compare(">", x, 0.0), positive, rest)


def _modulo(v: Vectors, x: Value, divisor: Value) -> Value:
    return v.fma(v.intrinsic("floor", v.div(x, divisor)), v.neg(divisor), x)


FUNCTIONS: dict[type, Emitter] = {
    sp.exp: elementary.exp,
    sp.log: elementary.log,
    sp.tanh: elementary.tanh,
    sp.cosh: elementary.cosh,
    sp.sinh: lambda v, x: v.mul(elementary.tanh(v, x), elementary.cosh(v, x)),
    sp.Abs: _intrinsic("fabs"),
    sp.floor: _intrinsic("floor"),
    sp.ceiling: _intrinsic("ceil"),
    sp.Mod: _modulo,
    sp.sign: lambda v, x: _by_sign(v, x, -1.0, 0.0, 1.0),
    sp.Heaviside: lambda v, x, at_zero: _by_sign(v, x, 0.0, at_zero, 1.0),
    sp.Min: _extremum("minimum"),
    sp.Max: _extremum("maximum"),
    Floored: lambda v, x, level: v.select(v.compare("<", x, level), level, x),
    Above: lambda v, x, level: v.select(v.compare(">", x, level), 1.0, 0.0),
    sp.And: _logical("and_"),
    sp.Or: _logical("or_"),
    sp.Not: lambda v, condition: v.builder.not_(condition),
    **{kind: _relation(kind.rel_op) for kind in (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne)},
    **{
        getattr(sp, name): _scalar(name)
        for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "erf", "erfc")
    },
}
