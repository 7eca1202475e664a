"""Where a kernel keeps its arrays, its constants and its values from step to step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp
from llvmlite import ir

from linresp.engine.values import (
    BYTE,
    DOUBLE,
    FLOAT,
    INDEX,
    Buffer,
    Cell,
    Index,
    Operand,
    Value,
    allocate,
    counting,
)
from linresp.engine.vector import Vectors, bytes_in
from linresp.expressions.arrays import Loops, Place, Shape, Total, indices_in, shape_of, size_of
from linresp.expressions.entrywise import bounding_box, renumbered
from linresp.expressions.numeric import is_linear

_PAGE = 4096
#: Arrays start this far apart within a page, so that like entries use different cache sets.
_STAGGER = 576

#: Gives an entry, by its number. A scalar has the one entry 0.
EntryReader = Callable[[Index], Value]


class Stored(Buffer):
    """An array of `size` entries, each of which has a number in every lane."""

    def __init__(self, v: Vectors, pointer: Any, size: Index = 0) -> None:
        super().__init__(v.builder, pointer, v.real)
        self.v, self.size = v, size

    def add(self, entry: Index, value: Value) -> None:
        self[entry] = self.get(entry) + value

    def fill(self, read: Callable[[Index], Operand]) -> None:
        with counting(self.builder, self.size) as entry:
            self[entry] = read(entry)

    def clear(self) -> None:
        self.fill(lambda entry: 0.0)


class Accumulator(Stored):
    """An array that adds up what is written to it."""

    def __setitem__(self, entry: Index, value: Any) -> None:
        super().__setitem__(entry, self.get(entry) + value.to(self.v.scalar))


class Heap:
    """Hands out arrays from one block of memory, which is 0 when the kernel starts."""

    def __init__(self, builder: ir.IRBuilder, pointer: Any) -> None:
        self._builder, self._pointer = builder, pointer
        self.size = self._count = 0

    def buffer(self, kind: ir.Type, entries: int) -> Buffer:
        length = entries * bytes_in(kind)
        self._count += 1
        if length >= _PAGE:
            self.size += (self._count * _STAGGER - self.size) % _PAGE
        start, self.size = self.size, self.size + -(-length // 64) * 64
        return Buffer(self._builder, self._pointer, kind).shifted(start, BYTE)

    def buffers(self, kind: ir.Type, entries: int, count: int) -> Callable[[Index], Buffer]:
        """Several buffers, by their number."""
        buffer = self.buffer(kind, count * entries)
        return lambda number: buffer.shifted(number * entries)

    def array(self, v: Vectors, shape: Shape) -> Stored:
        """A scalar goes on the stack instead, so that it can stay in registers. It starts unset."""
        size = math.prod(shape)
        pointer = self.buffer(v.real, size).pointer if shape else allocate(self._builder, v.real)
        return Stored(v, pointer, size)


class Slot:
    """A value that each step replaces. An array has two places, which take turns."""

    def __init__(self, v: Vectors, heap: Heap, shape: Shape) -> None:
        self.shape, self._first = shape, heap.array(v, shape)
        places = (self._first, heap.array(v, shape)) if shape else ()
        self._turns = [Cell(v.builder, place.pointer) for place in places]

    def place(self, which: int = 0) -> Stored:
        """The present value, or with 1 an array's next one. It is valid until the next `swap`."""
        first = self._first
        return Stored(first.v, self._turns[which].get().raw, first.size) if self.shape else first

    def swap(self) -> None:
        for cell, pointer in zip(self._turns, [c.get() for c in self._turns[::-1]], strict=True):
            cell.set(pointer)


@dataclass(frozen=True)
class Trip:
    """Some loops, and the present value of each index."""

    loops: Loops
    indices: Mapping[sp.Symbol, Value]


OUTSIDE = Trip((), {})


class ConstantTable:
    """The table of all that Python works out beforehand, once in each precision.

    What depends on indices takes one slot for each of their values.
    """

    def __init__(self, builder: ir.IRBuilder, doubles: Any, singles: Any) -> None:
        self._builder = builder
        self._tables = {64: Buffer(builder, doubles, DOUBLE), 32: Buffer(builder, singles, FLOAT)}
        self.slots: dict[sp.Expr, int] = {}
        self._size = 0

    def scalar(
        self, expression: sp.Expr, trip: Trip = OUTSIDE, entry: Index = 0, bits: int = 64
    ) -> Value:
        """The expression on this trip, or an array's entry. A scalar is an array full of it."""
        if held := tuple(loop for loop in trip.loops if loop[0] in indices_in(expression)):
            box, shape, place = bounding_box(held, trip.loops)
            entry = self.offset(place, shape, trip)
            nest, target = renumbered(held if held == trip.loops else box, (place, expression))
            expression = Total(shape, nest, [target])
        if expression not in self.slots:
            self.slots[expression] = self._size
            self._size += size_of(expression)
        slot = self.slots[expression] + (entry if shape_of(expression) else 0)
        return self._tables[bits].get(slot)

    def value(
        self, v: Vectors, expression: sp.Expr, trip: Trip = OUTSIDE, entry: Index = 0
    ) -> Value:
        """The `scalar`, in every lane."""
        return v.broadcast(self.scalar(expression, trip, entry, v.bits))

    def integer(self, expression: sp.Expr, trip: Trip) -> Value:
        """An index: by arithmetic if it is linear in the loops' own, and else from the table."""
        if not is_linear(expression):
            return self.scalar(expression, trip).to(INDEX)
        terms = expression.as_coefficients_dict()
        moving = (value * int(terms[i]) for i, value in trip.indices.items() if i in terms)
        return sum(moving, Value(self._builder, int(terms.get(sp.S.One, 0))))

    def offset(self, place: Place, shape: Shape, trip: Trip) -> Value:
        """The entry's number, with the last axis running fastest."""
        terms = (i * math.prod(shape[axis + 1 :]) for axis, i in enumerate(place))
        return self.integer(sp.Add(*terms), trip)
