"""`interp(x, xs, ys)`: its expression, its derivatives in a table, and tests for its kinks.

It is linear in `ys`. So whatever moves an entry stays outside the lookup, as the factor of another
one, and a `Polyline` holds only numbers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Set

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import (
    ExpressionError,
    choose,
    compare,
    nodes,
    symbols_in,
    with_arguments,
)
from linresp.expressions.arrays import (
    At,
    Loops,
    Polyline,
    Table,
    Total,
    described,
    exact,
    index,
    shape_of,
    size_of,
    whole,
)
from linresp.expressions.entrywise import inner_sum, varying
from linresp.expressions.numeric import Interp, InterpSlope, Lookup

Array = NDArray[np.float64]
#: A bound on the rounding of a place in single precision, relative to the largest point.
_ROUNDING = 1e-6


def _numbers(table: Table) -> sp.Expr:
    """The table with each formula replaced by its present value."""
    values = [(place, exact(table.values[place])) for place in table.formulas]
    return table.symbol + Total(table.values.shape, (), values)


def _search_radius(points: Array) -> int:
    """How many places an interval may lie from where even spacing would put it."""
    even, spacing = np.linspace(points[0], points[-1], len(points), retstep=True)
    stray = np.abs(points - even).max() + _ROUNDING * np.abs(points).max()
    return math.ceil(min(len(points), stray / spacing + 0.5))


def interpolation(x: sp.Expr, xs: Table, ys: Table) -> sp.Expr:
    """The function of x that joins the points by lines, and is constant outside them."""
    points = xs.values
    if points.ndim > 1 or points.size < 2 or points.shape != ys.values.shape:
        raise ExpressionError(
            "needs two lists of equal length for interp, with two or more entries, but "
            f"{xs.name!r} has {described(points.shape)}, and {ys.name!r} has "
            f"{described(ys.values.shape)}"
        )
    for k in np.flatnonzero(points[1:] <= points[:-1])[:1]:
        raise ExpressionError(
            f"needs the points of interp to increase, but {xs.name}[{k}] is {points[k]:.15g} and "
            f"{xs.name}[{k + 1}] is {points[k + 1]:.15g}; sort them, and give each once"
        )
    if xs.is_varied:
        raise ExpressionError(
            f"gives interp the points {xs.name!r}, which a forcing cannot vary; shift or scale the "
            "first argument instead, as in interp((x - a)/L, ...)"
        )

    def through(values: sp.Expr) -> sp.Expr:
        return Interp(x, Polyline(_numbers(xs), values, sp.Integer(_search_radius(points))))

    terms = [through(_numbers(ys))]
    for place, formula in ys.formulas.items():
        unit = Total(points.shape, (), [(place, sp.S.One)])
        terms.append((formula - exact(ys.values[place])) * through(unit))
    if ys.offset != 0:
        push, direction = sorted(ys.offset.args, key=shape_of)
        terms.append(push * through(direction))
    return sp.Add(*terms)


def _through(node: Lookup, value: Callable[[sp.Symbol], sp.Expr]) -> Polyline:
    """The node's curve with other values, given as a function of each point's number."""
    xs, _, radius = node.args[1].args
    loops, place = whole(shape_of(xs))
    return Polyline(xs, Total(shape_of(xs), loops, [(place, value(*place))]), radius)


def _as_sum(node: Lookup, loops: Loops) -> sp.Expr:
    """A lookup inside these loops, as the sum of each value times its weight."""
    x, ys = node.args[0], node.args[1].ys
    own, place = whole(shape_of(x))
    k, numbered = index(len(own or loops)), _through(node, lambda k: k)
    lead = Interp(x := At(x, *place), numbered) - k
    weight = 1 - sp.Abs(lead, evaluate=False)
    if isinstance(node, InterpSlope):
        weight = InterpSlope(x, numbered) * (2 * compare(lead, "<", sp.S.Zero) - 1)
    is_beside = compare(lead, ">=", sp.S.NegativeOne) * compare(lead, "<", sp.S.One)
    term, each = At(ys, k) * choose(is_beside, weight, sp.S.Zero), (k, 0, size_of(ys))
    if own:
        return Total(shape_of(node), (*own, each), [(place, term)])
    return inner_sum(term, loops, (sp.sympify(each),))


def lookups_as_sums(expression: sp.Expr, tables: Set[sp.Symbol]) -> sp.Expr:
    """The expression with each lookup in one of these tables written as a sum over its entries."""
    varies = varying(
        {n for n in nodes(expression) if isinstance(n, Polyline) and tables & symbols_in(n)}
    )

    @functools.cache
    def walk(node: sp.Expr, loops: Loops) -> sp.Expr:
        if not varies(node):
            return node
        if isinstance(node, Total):
            return node.mapped(lambda term: walk(term, node.loops))
        node = with_arguments(node, lambda part: walk(part, () if shape_of(part) else loops))
        return _as_sum(node, loops) if isinstance(node, Lookup) and varies(node.args[1]) else node

    return walk(expression, ())


def kink_tests(node: Lookup) -> list[sp.Expr]:
    """Two functions whose signs change at the node's kinks, and nowhere else."""
    zigzag = InterpSlope(node.args[0], _through(node, lambda k: sp.Mod(k, 2)))
    return [zigzag, -zigzag]
