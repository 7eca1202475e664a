"""Turns an array into the formula for one of its entries or for all of them, and back."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import (
    ExpressionError,
    Test,
    outermost,
    power,
    rebuilt,
    rewriting,
    symbols_in,
    totals_in,
    with_arguments,
)
from linresp.expressions.arrays import (
    At,
    Loops,
    Place,
    Polyline,
    Shape,
    Total,
    exact,
    holds_arrays,
    index,
    indices_in,
    is_leaf,
    is_table,
    shape_of,
    whole,
)
from linresp.expressions.numeric import along_loops, count_trips, extent

_Trip = tuple[int, ...]


def varying(symbols: Set[sp.Expr]) -> Test:
    """A test of whether an expression holds one of the symbols."""

    @functools.cache
    def varies(node: sp.Basic) -> bool:
        return node in symbols or any(map(varies, node.args))

    return varies


def leaves(*expressions: sp.Basic) -> Iterator[sp.Expr]:
    """The symbols, entries and totals that the expressions are made of, without looking inside."""
    return (leaf for leaf in outermost(is_leaf, *expressions) if not isinstance(leaf, Polyline))


def with_leaves(expression: sp.Expr, replace: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """The expression with each of its `leaves` replaced."""
    return rewriting(is_leaf, replace)(expression)


def entry(values: sp.Expr, place: Place) -> sp.Expr:
    """Write one entry of an array as a formula in the entries of symbols and of sums."""

    def pick(leaf: sp.Expr) -> sp.Expr:
        if isinstance(leaf, Total) and leaf.is_formula and any(map(shape_of, symbols_in(leaf))):
            own, term = leaf.targets[0]
            return reindexed(opened(term), dict(zip(own, place, strict=True)))
        return At(leaf, *place)

    return with_leaves(values, pick)


def opened(term: sp.Expr) -> sp.Expr:
    """The term with every `At` taken as an `entry`."""
    return with_leaves(term, lambda n: entry(n.array, n.place) if isinstance(n, At) else n)


def reindexed(term: Any, indices: Mapping[sp.Symbol, sp.Expr]) -> Any:
    """The term, or each term in nested tuples, with its free indices replaced."""
    if isinstance(term, tuple):
        return tuple(reindexed(part, indices) for part in term)
    return rewriting(lambda n: n in indices or not indices_in(n), lambda n: indices.get(n, n))(term)


def renumbered(loops: Loops, terms: Any) -> tuple[Loops, Any]:
    """Some loops out of a nest and terms in them, with the indices numbered from 0 again."""
    return reindexed((loops, terms), {loop[0]: index(depth) for depth, loop in enumerate(loops)})


def moving_loops(term: sp.Basic, loops: Loops) -> Loops:
    """The loops that the term depends on, also through the bounds of inner ones."""
    held = indices_in(term)
    for loop in reversed(loops):
        if loop[0] in held:
            held |= indices_in(sp.Tuple(*loop))
    return tuple(loop for loop in loops if loop[0] in held)


def bounding_box(kept: Loops, loops: Loops) -> tuple[Loops, Shape, Place]:
    """Fixed bounds that cover some loops of a nest, their shape, and a trip's place in it."""
    box = tuple((i, *map(sp.Integer, extent(i, loops))) for i, _, _ in kept)
    return box, tuple(int(high - low) for _, low, high in box), tuple(i - low for i, low, _ in box)


def inner_sum(term: sp.Expr, loops: Loops, inner: Loops) -> sp.Expr:
    """A sum over loops that lie inside others, as an entry of the array of its values."""
    outer = moving_loops(sp.Tuple(term, *inner), loops)
    _, shape, place = bounding_box(outer, loops)
    nest, target = renumbered(outer + inner, (place, term))
    return At(Total(shape, nest, [target]), *place)


def _is_fixed(node: sp.Expr) -> bool:
    """Whether an expression holds no arrays but tables."""
    return all(is_table(symbol) or not shape_of(symbol) for symbol in symbols_in(node))


def _is_data(node: sp.Expr) -> bool:
    """Whether an expression holds tables, and no other arrays."""
    return _is_fixed(node) and any(map(is_table, symbols_in(node)))


def filled(shape: Shape, loops: Loops, place: Place, term: sp.Expr) -> sp.Expr:
    """The array with `term` at each place that the loops visit, once, and 0 elsewhere.

    What acts entry by entry stays outside the loop, where −γp can be seen to be a friction.
    """

    def is_own(node: sp.Expr) -> bool:
        is_here = isinstance(node, At) and (shape_of(node.array), node.place) == (shape, place)
        return is_here and not _is_data(node)

    def loop(node: sp.Expr) -> sp.Expr:
        return Total(shape, loops, [(place, node)])

    def in_part(node: sp.Expr) -> sp.Expr:
        own = [factor for factor in sp.Mul.make_args(node) if is_own(factor)]
        return loop(node / own[0]) * own[0].array if own and _is_fixed(node / own[0]) else sp.S.Zero

    def is_entrywise(node: sp.Expr) -> bool:
        return all(is_own(leaf) or _is_fixed(leaf) or not indices_in(leaf) for leaf in leaves(node))

    @functools.cache
    def lift(node: sp.Expr) -> sp.Expr:
        if not indices_in(node):
            return node
        if is_own(node):
            return node.array
        if _is_fixed(node) and isinstance(node, sp.Expr):
            return loop(node)
        if is_entrywise(node):
            return with_arguments(node, lift)
        if node.is_Add or node.is_Mul:
            outside, inside = sp.sift(node.args, is_entrywise, binary=True)
            rest = lift(inside[0]) if len(inside) == 1 else loop(node.func(*inside))
            return node.func(*map(lift, outside), rest)
        return loop(node)

    if (loops, place) == whole(shape):
        return lift(term)
    linear = {part: in_part(part) for part in sp.Add.make_args(term)}
    return sp.Add(*linear.values(), loop(sp.Add(*(p for p, done in linear.items() if done == 0))))


def _nests(*expressions: sp.Expr) -> Iterator[tuple[int, list[At]]]:
    """The depth of each nest of loops that reads entries, and those entries."""
    for total in totals_in(*expressions):
        if entries := [n for n in leaves(*total.terms) if isinstance(n, At) and not _is_data(n)]:
            yield len(total.loops), entries


def has_pairs(*expressions: sp.Expr) -> bool:
    """Whether some loop visits more than the entries of an array."""
    return any(
        depth > max(len(indices_in(entry)) for entry in entries) > 0
        for depth, entries in _nests(*expressions)
    )


def has_scalar_pairs(*expressions: sp.Expr) -> bool:
    """Whether some loop is over pairs of single entries, and not of particles with axes."""
    return any(
        depth > max(len(entry.place) for entry in entries)
        for depth, entries in _nests(*expressions)
    )


def count_terms(*expressions: sp.Expr) -> int:
    """How many terms the loops stand for."""
    return sum(count_trips(total.loops) * len(total.terms) for total in totals_in(*expressions))


def folded(node: sp.Expr, arguments: tuple[sp.Expr, ...]) -> sp.Expr:
    """Rebuild a node and settle comparisons of indices, so that what they switch off is gone."""
    if all(argument.is_Rational for argument in arguments):
        return node.func(*arguments)
    if node.is_Piecewise:
        first = next(pair for pair in arguments if pair.cond is not sp.false)
        if first.cond is sp.true:
            return first.expr
    return rebuilt(node, arguments)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """A power, without SymPy's attempt to factorise a long decimal under a root."""
    try:
        return power(base, exponent)
    except ExpressionError:
        return sp.Pow(base, exponent, evaluate=False)


def expansion(
    entries: Mapping[sp.Symbol, Sequence[sp.Expr]], values: Mapping[sp.Symbol, Any]
) -> Callable[[sp.Expr, Shape], list[sp.Expr]]:
    """The map from an expression and its shape to its entries, given those of each symbol.

    A table's entries become the numbers that it has among the `values`. A direction stays symbolic.
    """
    has_tables = any(map(is_table, values))

    @functools.cache
    def terms_by_entry(node: Total) -> dict[int, list[sp.Expr]]:
        shape, terms = shape_of(node), defaultdict(list)
        for block in along_loops([i for i, _, _ in node.loops], node.loops):
            for trip in map(tuple, block.T.astype(int).tolist()):
                for place, term in node.targets:
                    terms[position(place, shape, trip)].append(walk(term, 0, trip))
        return terms

    def position(place: Sequence[sp.Expr], shape: Shape, trip: _Trip) -> int:
        return int(np.ravel_multi_index([int(walk(i, 0, trip)) for i in place], shape))

    def walk(node: sp.Expr, at: int, trip: _Trip) -> sp.Expr:
        return compute(node, at if shape_of(node) else 0, trip if indices_in(node) else ())

    @functools.cache
    def compute(node: sp.Expr, at: int, trip: _Trip) -> sp.Expr:
        if isinstance(node, Total):
            return sp.Add(*terms_by_entry(node)[at])
        if isinstance(node, At):
            return walk(node.array, position(node.place, shape_of(node.array), trip), ())
        if is_table(node) and "direction" in node.name:
            return At(node, *map(int, np.unravel_index(at, shape_of(node))))
        if is_table(node):
            return exact(values[node].flat[at])
        if node.is_Symbol:
            return sp.Integer(trip[int(node.name[1:])]) if trip else entries.get(node, [node])[at]
        if not node.args or isinstance(node, Polyline):
            return node
        arguments = tuple(walk(part, at, trip) for part in node.args)
        if has_tables and node.is_Pow and arguments != node.args:
            return _power(*arguments)
        return (folded if trip or holds_arrays(node) else rebuilt)(node, arguments)

    return lambda expression, shape: [walk(expression, at, ()) for at in range(math.prod(shape))]
