"""Arrays and loops written out, as one scalar expression for each entry."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import ExpressionError, nodes, power, rebuilt
from linresp.expressions.arrays import (
    At,
    Shape,
    Total,
    holds_arrays,
    indices_in,
    is_table,
    shape_of,
)
from linresp.expressions.numeric import along_loops, count_trips
from linresp.expressions.tables import exact

Trip = tuple[int, ...]


def count_terms(*expressions: sp.Expr) -> int:
    """How many terms the loops stand for."""
    totals = (node for node in nodes(*expressions) if isinstance(node, Total))
    return sum(count_trips(total.loops) * len(total.targets) for total in totals)


def _folded(node: sp.Expr, arguments: tuple[sp.Expr, ...]) -> sp.Expr:
    """Comparisons of indices are settled, so that what they switch off is gone."""
    if all(argument.is_Rational for argument in arguments):
        return node.func(*arguments)
    if node.is_Piecewise:
        first = next(pair for pair in arguments if pair.cond is not sp.false)
        if first.cond is sp.true:
            return first.expr
    return rebuilt(node, arguments)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """SymPy would try to factorise a long decimal under a root."""
    try:
        return power(base, exponent)
    except ExpressionError:
        return sp.Pow(base, exponent, evaluate=False)


def expansion(
    entries: Mapping[sp.Symbol, Sequence[sp.Expr]], values: Mapping[sp.Symbol, Any]
) -> Callable[[sp.Expr, Shape], list[sp.Expr]]:
    """The map from an expression and its shape to its entries, given those of each symbol.

    A table's entries become the numbers that it has among the `values`.
    """
    has_tables = any(map(is_table, values))

    @functools.cache
    def total(node: Total) -> list[sp.Expr]:
        shape, indices = shape_of(node), [i for i, _, _ in node.loops]
        terms: list[list[sp.Expr]] = [[] for _ in range(math.prod(shape))]
        for block in along_loops(indices, node.loops):
            for trip in map(tuple, block.T.astype(int).tolist()):
                for place, term in node.targets:
                    terms[position(place, shape, trip)].append(walk(term, 0, trip))
        return [sp.Add(*own) for own in terms]

    def position(place: Sequence[sp.Expr], shape: Shape, trip: Trip) -> int:
        return int(np.ravel_multi_index([int(walk(i, 0, trip)) for i in place], shape))

    def walk(node: sp.Expr, at: int, trip: Trip) -> sp.Expr:
        return compute(node, at if shape_of(node) else 0, trip if indices_in(node) else ())

    @functools.cache
    def compute(node: sp.Expr, at: int, trip: Trip) -> sp.Expr:
        if isinstance(node, Total):
            return total(node)[at]
        if isinstance(node, At):
            return walk(node.array, position(node.place, shape_of(node.array), trip), ())
        if is_table(node):
            return exact(values[node].flat[at])
        if node.is_Symbol:
            return sp.Integer(trip[int(node.name[1:])]) if trip else entries.get(node, [node])[at]
        if not node.args:
            return node
        arguments = tuple(walk(part, at, trip) for part in node.args)
        if has_tables and node.is_Pow and arguments != node.args:
            return _power(*arguments)
        return (_folded if trip or holds_arrays(node) else rebuilt)(node, arguments)

    return lambda expression, shape: [walk(expression, at, ()) for at in range(math.prod(shape))]
