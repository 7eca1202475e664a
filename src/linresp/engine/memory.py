"""Where a kernel keeps its arrays, its constants and its values from step to step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp
from llvmlite import ir

from linresp.engine.statements import allocate, counting, local
from linresp.engine.values import BYTE, INDEX, REALS, Buffer, Index, Operand, Value
from linresp.engine.vector import broadcast, bytes_in
from linresp.expressions.arrays import Place, Shape, Total, indices_in, shape_of, size_of
from linresp.expressions.entrywise import bounding_box, renumbered
from linresp.expressions.numeric import is_linear

_PAGE = 4096
#: Arrays start this far apart within a page, so that like entries use different cache sets.
_STAGGER = 576

#: Gives an entry, by its number. A scalar has the one entry 0.
EntryReader = Callable[[Index], Value]
#: Each loop, the outermost first → the present value of its index.
Trip = Mapping[tuple[sp.Expr, ...], Value]
OUTSIDE: Trip = {}


class Heap:
    """Hands out arrays from one block of memory, which is 0 when the kernel starts."""

    def __init__(self, pointer: Value) -> None:
        self._pointer = pointer
        self.size = self._count = 0

    def buffer(self, kind: ir.Type, entries: int) -> Buffer:
        length = entries * bytes_in(kind)
        self._count += 1
        if length >= _PAGE:
            self.size += (self._count * _STAGGER - self.size) % _PAGE
        start, self.size = self.size, self.size + length + -length % 64
        return Buffer(self._pointer, kind).shifted(start, BYTE)


class ConstantTable:
    """The table of all that Python works out beforehand, once in each precision.

    What depends on indices takes one slot for each of their values.
    """

    def __init__(self, doubles: Value, singles: Value) -> None:
        self._tables = {64: doubles, 32: singles}
        self.slots: dict[sp.Expr, int] = {}
        self._size = 0

    def scalar(
        self, expression: sp.Expr, trip: Trip = OUTSIDE, entry: Index = 0, bits: int = 64
    ) -> Value:
        """The expression on this trip, or an array's entry. A scalar is an array full of it."""
        if held := tuple(loop for loop in trip if loop[0] in indices_in(expression)):
            box, shape, place = bounding_box(held, tuple(trip))
            entry = self.offset(place, shape, trip)
            nest, target = renumbered(held if held == tuple(trip) else box, (place, expression))
            expression = Total(shape, nest, [target])
        if expression not in self.slots:
            self.slots[expression] = self._size
            self._size += size_of(expression)
        slot = self.slots[expression] + (entry if shape_of(expression) else 0)
        return Buffer(self._tables[bits], REALS[bits]).get(slot)

    def integer(self, expression: sp.Expr, trip: Trip) -> Value:
        """An index: by arithmetic if it is linear in the loops' own, and else from the table."""
        if not is_linear(expression):
            return self.scalar(expression, trip).to(INDEX)
        terms = expression.as_coefficients_dict()
        moving = (value * int(terms[i]) for (i, *_), value in trip.items() if i in terms)
        return sum(moving, Value(int(terms.get(sp.S.One, 0))))

    def offset(self, place: Place, shape: Shape, trip: Trip) -> Value:
        """The entry's number, with the last axis running fastest."""
        terms = (i * math.prod(shape[axis + 1 :]) for axis, i in enumerate(place))
        return self.integer(sp.Add(*terms), trip)


class Vectors:
    """Makes vectors of `lanes` floats of `bits` bits, and arrays of them, in a kernel's memory."""

    def __init__(self, lanes: int, bits: int, heap: Heap, constants: ConstantTable) -> None:
        self.lanes, self.bits, self.heap, self.constants = lanes, bits, heap, constants
        self.scalar, self.real = REALS[bits], ir.VectorType(REALS[bits], lanes)
        self.zero = Value(0.0, self.real)

    def resized(self, lanes: int, bits: int) -> Vectors:
        """Other vectors in the same kernel."""
        return Vectors(lanes, bits, self.heap, self.constants)

    def constant(self, expression: sp.Expr, trip: Trip = OUTSIDE, entry: Index = 0) -> Value:
        """A number from the table of constants, in every lane or at each lane's own entry."""
        found = self.constants.scalar(expression, trip, entry, self.bits)
        return found if found.lanes else broadcast(found, self.lanes)

    def array(self, shape: Shape) -> Stored:
        """A scalar goes on the stack instead, so that it can stay in registers. It starts unset."""
        size = math.prod(shape)
        pointer = self.heap.buffer(self.real, size).pointer if shape else allocate(self.real)
        return Stored(self, pointer, *shape)

    def lane_buffers(self, kind: ir.Type, entries: int = 1) -> Callable[[Index], Buffer]:
        """A buffer for each lane, by its number."""
        buffer = self.heap.buffer(kind, self.lanes * entries)
        return lambda lane: buffer.shifted(lane * entries)


class Stored(Buffer):
    """An array, each of whose entries has a number in every lane."""

    def __init__(self, v: Vectors, pointer: Any, *shape: Any) -> None:
        super().__init__(pointer, v.real)
        self.v, self.shape, self.size = v, shape, math.prod(shape)

    def add(self, entry: Index, value: Value) -> None:
        Buffer.__setitem__(self, entry, self.get(entry) + value.to(self.v.scalar))

    def fill(self, read: Callable[[Index], Operand]) -> None:
        with counting(self.size) as entry:
            self[entry] = read(entry)

    def clear(self) -> None:
        self.fill(lambda entry: 0.0)


class Accumulator(Stored):
    """An array that adds up what is written to it."""

    def __setitem__(self, entry: Index, value: Any) -> None:
        self.add(entry, value)


class Slot(Stored):
    """An array that each step replaces by the `following` one. Two places take turns."""

    def __init__(self, v: Vectors, shape: Shape) -> None:
        first, second = (local(v.array(shape).pointer) for _ in range(2))
        super().__init__(v, first, *shape)
        self.following = Stored(v, second, *shape)

    def swap(self) -> None:
        spent = self.pointer.get()
        self.pointer.set(self.following.pointer)
        self.following.pointer.set(spent)
