"""The values that a kernel keeps from step to step, scalars and arrays alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import sympy as sp
from llvmlite import ir

from linresp.engine.memory import Constants, Heap
from linresp.engine.vector import Cell, Value, Vectors, for_range, index
from linresp.expressions.arrays import shape_of, size_of

#: Gives an entry, by its number. A scalar has the one entry 0.
Reader = Callable[[Value], Value]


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
