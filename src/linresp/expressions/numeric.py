"""Evaluate SymPy expressions with NumPy, by walking the tree: no code is generated or run."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.functions.elementary import piecewise

from linresp.expressions.arrays import (
    At,
    Loops,
    Polyline,
    Total,
    indices_in,
    is_table,
    shape_of,
    size_of,
)

#: The most numbers in one block of a loop's trips.
_BLOCK = 2**15
#: Nodes that jump where arithmetic on whole numbers may land exactly, and its relative error.
TURNING = (sp.floor, sp.ceiling, sp.Mod, sp.sign, sp.Heaviside, sp.Rel)
_ROUNDING = 1e-14


class Floored(sp.Function):
    """A function that is kept above a positive level: max(x, level)."""

    is_positive = is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        above = Above(*self.args)
        return above if argindex == 1 else 1 - above


class Above(sp.Function):
    """The slope of a `Floored`: 1 where x > level, and 0 elsewhere."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Wrap(sp.Function):
    """Wrap(d, L): the image of d nearest to 0, for the period L."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        distance, period = self.args
        return sp.S.One if argindex == 1 else (self - distance) / period


class Lookup(sp.Function):
    """Lookup(x, curve): a function that is read from a table."""

    is_real = True


class Interp(Lookup):
    """The curve's points joined by lines, and constant outside them."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return InterpSlope(*self.args)


class InterpSlope(Lookup):
    """The slope of an `Interp`, just to the right of x."""


class ExprCondPair(piecewise.ExprCondPair):
    """A branch that stays as it is given. SymPy's own folds a condition that holds a choice.

    The name is SymPy's, since a model's digest holds it.
    """

    def __new__(cls, value: Any, condition: Any) -> Any:
        return sp.Basic.__new__(cls, sp.sympify(value), sp.sympify(condition))


class Piecewise(sp.Piecewise):
    """A choice whose conditions may hold other choices, which SymPy's own would try to rewrite."""

    def __new__(cls, *branches: Any, **options: Any) -> Any:
        given = cls.of(branches)
        if any(pair.cond.has(sp.Piecewise) for pair in given.atoms(piecewise.ExprCondPair)):
            return given
        tidied = sp.Piecewise(*branches, **options)
        return cls.of(tidied.args) if tidied.is_Piecewise else tidied

    @classmethod
    def of(cls, branches: Iterable[Any]) -> sp.Expr:
        """The choice among these (value, condition) pairs, exactly as they are."""
        return sp.Basic.__new__(cls, *itertools.starmap(ExprCondPair, branches))


def folding(operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """An operation on two arguments, extended to any number of them."""
    return lambda *arguments: functools.reduce(operation, arguments)


def _piecewise(*branches: tuple[Any, Any]) -> Any:
    result = np.nan
    for value, condition in reversed(branches):
        result = np.where(condition, value, result)  # type: ignore[assignment]
    return result


def _slope(x: Any, curve: Any) -> Any:
    xs, ys = curve
    slopes = np.pad(np.diff(ys) / np.diff(xs), 1)
    return np.where(np.isnan(x), x, slopes[np.searchsorted(xs, x, side="right")])


#: The functions that have one name in SymPy and in NumPy.
_NAMESAKES = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "sign", "floor"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
#: The functions of one argument that a model calls by SymPy's name.
ELEMENTARY: dict[type, Callable[..., Any]] = {
    **{getattr(sp, name): getattr(np, name) for name in _NAMESAKES},
    sp.cot: lambda x: 1 / np.tan(x),
    sp.erf: np.vectorize(math.erf, otypes=[float]),
    sp.erfc: np.vectorize(math.erfc, otypes=[float]),
    sp.ceiling: np.ceil,
}
#: Every kind of node that a model may hold. The kernel compiles the same set.
OPERATIONS: dict[type, Callable[..., Any]] = {
    **ELEMENTARY,
    sp.Add: folding(operator.add),
    sp.Mul: folding(operator.mul),
    sp.Pow: np.power,
    sp.atan2: np.atan2,
    sp.Abs: np.abs,
    sp.Mod: np.mod,
    Wrap: lambda x, period: x - period * np.rint(x / period),
    sp.Heaviside: np.heaviside,
    sp.Min: folding(np.minimum),
    sp.Max: folding(np.maximum),
    Interp: lambda x, curve: np.interp(x, *curve),
    InterpSlope: _slope,
    Floored: np.maximum,
    Above: lambda x, level: np.greater(x, level) * 1.0,
    **dict.fromkeys((Piecewise, sp.Piecewise), _piecewise),
    **dict.fromkeys((ExprCondPair, piecewise.ExprCondPair), lambda *pair: pair),
    sp.StrictLessThan: np.less,
    sp.LessThan: np.less_equal,
    sp.StrictGreaterThan: np.greater,
    sp.GreaterThan: np.greater_equal,
    sp.Equality: np.equal,
    sp.Unequality: np.not_equal,
    sp.And: folding(np.logical_and),
    sp.Or: folding(np.logical_or),
    sp.Not: np.logical_not,
}


def _whole_power(base: Any, exponent: int) -> Any:
    """Raise to a power by squaring, which is many times faster than NumPy's power."""
    if exponent < 0:
        return 1 / _whole_power(base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    square = np.square(_whole_power(base, exponent // 2))
    return square * base if exponent % 2 else square


@functools.lru_cache(maxsize=2**15)
def plain_symbols(node: sp.Basic) -> frozenset[sp.Symbol]:
    """The symbols that need a value, which are all but the indices."""
    own = [node] if node.is_Symbol and not indices_in(node) else []
    return frozenset(own).union(*map(plain_symbols, node.args))


class Walk:
    """Evaluates expressions at points of one shape, and remembers their parts.

    An array's own axes come first, and inside a loop so does the axis of its trips.
    """

    def __init__(self, values: Mapping[sp.Symbol, Any], shape: tuple[int, ...]) -> None:
        self.values, self.shape, self.spare = values, shape, (1,) * len(shape)
        self.known: dict[sp.Basic, Any] = {sp.true: True, sp.false: False}

    def value(self, node: sp.Basic, trip: dict[sp.Basic, Any]) -> Any:
        known = trip if trip and indices_in(node) else self.known
        if node not in known:
            known[node] = self.compute(node, trip)
        return known[node]

    def compute(self, node: sp.Basic, trip: dict[sp.Basic, Any]) -> Any:
        if node.is_Symbol:
            value, own = np.asarray(self.values[node], dtype=float), shape_of(node)
            return value.reshape(own + self.spare) if own and value.shape == own else value
        if not node.args:
            return as_double(node)
        if isinstance(node, At):
            return self.value(node.array, {})[self.place(node.place, trip)]
        if isinstance(node, Total):
            return self.total(node)
        if isinstance(node, Polyline):
            lists = (Walk(self.values, ()).value(part, {}) for part in (node.xs, node.ys))
            return np.broadcast_arrays(*lists)
        if trip and node.is_Pow and node.exp.is_Integer:
            return _whole_power(self.value(node.base, trip), int(node.exp))
        arguments = [self.value(part, trip) for part in node.args]
        if isinstance(node, TURNING) and self.is_constant(node):
            arguments[0] = self.snapped(node, trip, *arguments)
        return OPERATIONS[type(node)](*arguments)

    def is_constant(self, node: sp.Basic) -> bool:
        """Whether a node is the same at all points. Indices and tables count as constants."""
        return all(
            np.ndim(self.values[symbol]) <= is_table(symbol) * len(shape_of(symbol))
            for symbol in plain_symbols(node)
        )

    def snapped(self, node: sp.Basic, trip: dict[sp.Basic, Any], x: Any, *others: Any) -> Any:
        """A jump's argument, put on the jump if it is within rounding of it: 49 × (1/49) is 1."""
        size = sum(np.abs(self.value(term, trip)) for term in sp.Add.make_args(node.args[0]))
        if isinstance(node, sp.Mod):
            turn = np.rint(x / others[0]) * others[0]
        elif isinstance(node, sp.floor | sp.ceiling):
            turn = np.rint(x)
        else:
            turn = others[0] if node.is_Relational else 0.0
        is_on_turn = (np.abs(x - turn) < _ROUNDING * size) & (size < np.inf)
        return np.where(is_on_turn, 0.0 if isinstance(node, sp.Mod) else turn, x)

    def place(self, place: Sequence[sp.Expr], trip: dict[sp.Basic, Any]) -> tuple[Any, ...]:
        values = (np.asarray(self.value(i, trip)).astype(int) for i in place)
        return tuple(value.ravel() if value.ndim else value for value in values)

    def total(self, node: Total) -> Any:
        shape, points = shape_of(node), math.prod(self.shape)
        result = np.zeros(shape + self.shape)
        for count, block in _trips(node.loops, max(1, _BLOCK // max(1, points))):
            trip = {i: values.reshape(-1, *self.spare) for i, values in block.items()}
            for place, term in node.targets:
                terms = np.broadcast_to(self.value(term, trip), (count, *self.shape))
                if not shape:
                    result += terms.sum(axis=0)
                    continue
                rows = np.broadcast_to(np.ravel_multi_index(self.place(place, trip), shape), count)
                # A row may come more than once. NumPy is fast at that only along a flat array.
                flat = np.add.outer(rows * points, np.arange(points))
                np.add.at(result.ravel(), flat.ravel(), terms.ravel())
        return result


def _trips(loops: Loops, most: int) -> Iterator[tuple[int, dict[sp.Basic, Any]]]:
    """The indices on every trip, in order, in blocks of at most that many trips."""
    if not loops:
        yield 1, {}
        return
    own, *bounds = loops[-1]
    for count, block in _trips(loops[:-1], most):
        start, stop = _on_trips(bounds, count, block).astype(int)
        ends = np.cumsum(np.maximum(stop - start, 0))
        for first in range(0, ends[-1], most):
            positions = np.arange(first, min(first + most, ends[-1]))
            outer = np.searchsorted(ends, positions, side="right")
            values = (stop[outer] - ends[outer] + positions).astype(float)
            yield len(outer), {i: column[outer] for i, column in block.items()} | {own: values}


@np.errstate(all="ignore")
def _on_trips(
    expressions: Sequence[sp.Expr], count: int, block: dict[sp.Basic, Any], values: Any = None
) -> Any:
    """The expressions on a block of trips, as (expression, trip)."""
    walk, trip = Walk(values or {}, ()), dict(block)
    result = np.empty((len(expressions), count))
    for row, expression in enumerate(expressions):
        result[row] = walk.value(expression, trip)
    return result


def along_loops(
    expressions: Sequence[sp.Expr], loops: Loops, values: Mapping[sp.Symbol, Any] | None = None
) -> Iterator[NDArray[np.float64]]:
    """Functions of the indices and of `values`, as (expression, trip), block after block."""
    return (_on_trips(expressions, *block, values) for block in _trips(loops, _BLOCK))


@functools.lru_cache(maxsize=1024)
def count_trips(loops: Loops) -> int:
    """How often the innermost loop's body runs."""
    if not loops:
        return 1
    lengths = along_loops([loops[-1][2] - loops[-1][1]], loops[:-1])
    return sum(int(np.maximum(block, 0).sum()) for block in lengths)


def is_linear(expression: sp.Expr) -> bool:
    """Whether an expression is a whole number plus whole multiples of indices."""
    terms = expression.as_coefficients_dict().items()
    return all(c.is_Integer and (t == 1 or indices_in(t) == {t}) for t, c in terms)


@functools.lru_cache(maxsize=1024)
def extent(expression: sp.Expr, loops: Loops) -> tuple[int, int]:
    """The least value on any trip that has one, and one more than the greatest."""
    rows: Iterator[NDArray[np.float64]]
    if len(loops) > 1 and is_linear(expression):
        # Then only the innermost loop's first and last trips count, where it has any.
        own, start, stop = loops[-1]
        ends = [stop - start, *(expression.subs(own, end) for end in (start, stop - 1))]
        rows = (block[1:, block[0] > 0] for block in along_loops(ends, loops[:-1]))
    else:
        rows = along_loops([expression], loops)
    blocks = [(v.min(), v.max()) for v in (v[np.isfinite(v)] for v in rows) if v.size]
    return (int(np.min(blocks)), int(np.max(blocks)) + 1) if blocks else (0, 1)


def split_rows(symbols: Sequence[sp.Symbol], rows: Any) -> dict[sp.Symbol, Any]:
    """Each symbol's value, from rows that hold the entries of one after those of another."""
    values, rest = {}, np.asarray(rows)
    for symbol in symbols:
        shape, size = shape_of(symbol), size_of(symbol)
        values[symbol] = rest[:size].reshape(shape + rest.shape[1:]) if shape else rest[0]
        rest = rest[size:]
    return values


@np.errstate(all="ignore")
def evaluate(
    expressions: Sequence[sp.Expr],
    values: Mapping[sp.Symbol, Any],
    shape: tuple[int, ...] = (),
    walker: type[Walk] = Walk,
) -> NDArray[np.float64]:
    """The expressions' values, broadcast to `shape` and stacked. An undefined value is NaN.

    An array takes one row for each entry. Its value is given with its own axes first.
    A `walker` of another class may take a sum in another way.
    """
    walk, row = walker(values, shape), 0
    result = np.empty((size_of(*expressions), *shape))
    for expression in expressions:
        own, size = shape_of(expression), size_of(expression)
        result[row : row + size].reshape(own + shape)[...] = walk.value(expression, {})
        row += size
    return result


def as_double(number: sp.Basic) -> np.float64:
    """A constant's value, or NaN if it is not real."""
    # NumPy's own conversion would swallow a Ctrl-C that arrives during it.
    return np.float64(math.nan if number in (sp.I, sp.zoo) else float(number))
