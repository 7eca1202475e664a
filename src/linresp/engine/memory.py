"""Where a kernel keeps its arrays, its constants and its values from step to step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import sympy as sp
from llvmlite import ir

from linresp.engine.scalars import DOUBLE, Scalar, Table
from linresp.engine.vector import Cell, Value, Vectors, bytes_in, for_range, index
from linresp.expressions.arrays import Loops, Place, Shape, Total, indices_in, shape_of, size_of
from linresp.expressions.arrays import index as loop_index
from linresp.expressions.entrywise import reindexed
from linresp.expressions.numeric import extent

_PAGE = 4096
#: Arrays start this far apart within a page, so that like entries use different cache sets.
_STAGGER = 576

#: Gives an entry, by its number. A scalar has the one entry 0.
Reader = Callable[[Value], Value]


class Heap:
    """Hands out arrays of lanes from one block of memory, which is 0 when the kernel starts."""

    def __init__(self, builder: ir.IRBuilder, pointer: Value) -> None:
        self._builder, self._pointer = builder, pointer
        self.size = self._count = 0

    def allocate(self, v: Vectors, entries: int) -> Value:
        return self._reserve(entries * bytes_in(v.real))

    def table(self, kind: ir.Type, entries: int) -> Table:
        return Table(self._builder, self._reserve(entries * bytes_in(kind)), kind)

    def tables(self, kind: ir.Type, entries: int, count: int) -> Callable[[Scalar | int], Table]:
        """Several tables, by their number."""
        spacing = entries + (_STAGGER // bytes_in(kind) - entries) % (_PAGE // bytes_in(kind))
        table = self.table(kind, count * spacing)
        return lambda number: table.shifted(number * spacing)

    def _reserve(self, length: int) -> Value:
        self._count += 1
        if length >= _PAGE:
            self.size += (self._count * _STAGGER - self.size) % _PAGE
        start, self.size = self.size, self.size + -(-length // 64) * 64
        return self._builder.gep(self._pointer, [index(start)], source_etype=ir.IntType(8))


@dataclass(frozen=True)
class Trip:
    """Some loops, and the present value of each index."""

    loops: Loops
    indices: Mapping[sp.Symbol, Value]


OUTSIDE = Trip((), {})


class Constants:
    """The table of all that Python works out beforehand, once in each precision.

    What depends on indices takes one slot for each of their values.
    """

    def __init__(self, builder: ir.IRBuilder, doubles: Value, singles: Value) -> None:
        self._builder, self._tables = builder, {64: doubles, 32: singles}
        self._doubles = Table(builder, doubles, DOUBLE)
        self.slots: dict[sp.Expr, int] = {}
        self._size = 0

    def _slot(self, expression: sp.Expr, trip: Trip) -> Value:
        held, position = (
            [loop for loop in trip.loops if loop[0] in indices_in(expression)],
            index(0),
        )
        if held:
            spans = {i: extent(i, trip.loops) for i, _, _ in held}
            shape = tuple(high - low for low, high in spans.values())
            place = tuple(i - low for i, (low, _) in spans.items())
            position = self.offset(place, shape, trip)
            fresh = {i: loop_index(depth) for depth, i in enumerate(spans)}
            loops = [(fresh[i], *span) for i, span in spans.items()]
            target = ([reindexed(i, fresh) for i in place], reindexed(expression, fresh))
            expression = Total(
                shape, trip.loops if len(held) == len(trip.loops) else loops, [target]
            )
        return self._builder.add(position, index(self.first_slot(expression)))

    def first_slot(self, expression: sp.Expr) -> int:
        if expression not in self.slots:
            self.slots[expression] = self._size
            self._size += size_of(expression)
        return self.slots[expression]

    def load(self, v: Vectors, slot: Value) -> Value:
        """One slot in every lane."""
        return v.broadcast(self._builder.load(v.at(self._tables[v.bits], slot), typ=v.scalar))

    def value(self, v: Vectors, expression: sp.Expr, trip: Trip = OUTSIDE) -> Value:
        """The expression in every lane."""
        if not indices_in(expression):
            return self.load(v, self.first_slot(expression))
        return self.load(v, self._slot(expression, trip))

    def entry(self, v: Vectors, values: sp.Expr, entry: Value) -> Value:
        """An array's entry in every lane. A scalar stands for an array full of it."""
        first = index(self.first_slot(values))
        return self.load(v, self._builder.add(entry, first) if shape_of(values) else first)

    def scalar(self, expression: sp.Expr) -> Scalar:
        """The expression as one double."""
        return self._doubles[self.first_slot(expression)]

    def whole_number(self, slot: Value) -> Value:
        """One slot as an index."""
        return self._doubles[Scalar(self._builder, slot)].whole().value

    def integer(self, expression: sp.Expr, trip: Trip) -> Value:
        """An index: by arithmetic if it is linear in the loops' own, and else from the table."""
        builder, terms = self._builder, expression.as_coefficients_dict()
        if not all(c.is_Integer and (t == 1 or t in trip.indices) for t, c in terms.items()):
            return self.whole_number(self._slot(expression, trip))
        result = index(int(terms.get(sp.S.One, 0)))
        for i in filter(terms.__contains__, trip.indices):
            result = builder.add(builder.mul(trip.indices[i], index(int(terms[i]))), result)
        return result

    def offset(self, place: Place, shape: Shape, trip: Trip) -> Value:
        """The entry's number, with the last axis running fastest."""
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        return self.integer(sp.Add(*(i * n for i, n in zip(place, strides, strict=True))), trip)


class Stored:
    """An array of lanes in memory."""

    def __init__(self, v: Vectors, pointer: Value) -> None:
        self.v, self.pointer = v, pointer

    def get(self, entry: Value) -> Value:
        return self.v.load(self.pointer, self.v.builder.mul(entry, index(self.v.lanes)))

    def set(self, entry: Value, value: Value) -> None:
        offset = self.v.builder.mul(entry, index(self.v.lanes))
        self.v.store(self.v.convert(value), self.pointer, offset)

    def add(self, entry: Value, value: Value) -> None:
        self.set(entry, self.v.add(self.get(entry), value))


class Accumulator(Stored):
    """An array that adds up what is written to it."""

    def set(self, entry: Value, value: Value) -> None:
        super().set(entry, self.v.add(self.get(entry), self.v.convert(value)))


class Totals:
    """One sum along the path, in double precision: a scalar in a cell, or an array in memory."""

    def __init__(self, wide: Vectors, heap: Heap, node: sp.Expr) -> None:
        self.size = size_of(node)
        self.stored = Stored(wide, heap.allocate(wide, self.size)) if shape_of(node) else None
        self.cell = Cell(wide.builder, wide.number(0.0))

    def get(self, entry: Value) -> Value:
        return self.stored.get(entry) if self.stored else self.cell.get()

    def set(self, entry: Value, value: Value) -> None:
        if self.stored:
            self.stored.set(entry, value)
        else:
            self.cell.set(value)


@contextmanager
def each_entry(builder: ir.IRBuilder, count: int) -> Iterator[Value]:
    """Repeat the body for each entry. A scalar needs no loop."""
    if count == 1:
        yield index(0)
        return
    with for_range(builder, index(0), index(count)) as entry:
        yield entry


class Slot:
    """A value that each step replaces. An array has two places, which take turns."""

    def __init__(self, v: Vectors, heap: Heap, node: sp.Expr) -> None:
        self.v, self.shape, self.size = v, shape_of(node), size_of(node)
        values = [heap.allocate(v, self.size) for _ in "12"] if self.shape else [v.number(0.0)]
        self.cells = [Cell(v.builder, value) for value in values]

    def stored(self, which: int = 0) -> Stored:
        return Stored(self.v, self.cells[which].get())

    def source(self) -> Reader:
        """Valid until the places change over."""
        return self.stored().get if self.shape else lambda entry: self.cells[0].get()

    def change(self, function: Callable[[Value, Value], Value]) -> None:
        """Replace each entry by a function of its number and its value."""
        with each_entry(self.v.builder, self.size) as entry:
            value = function(entry, self.source()(entry))
            if self.shape:
                self.stored().set(entry, value)
            else:
                self.cells[0].set(value)

    def wrap(self, period: sp.Expr, constants: Constants) -> None:
        """Move each entry to its image nearest 0. In an array, a period of 0 means none."""
        v, inverse = self.v, 1 / period
        if shape_of(period):
            inverse = sp.Piecewise((inverse, period > 0), (0, True))

        def wrapped(entry: Value, x: Value) -> Value:
            return v.wrap(x, constants.entry(v, inverse, entry), constants.entry(v, -period, entry))

        self.change(wrapped)
