"""Run-time scalars with Python's operators, for the bookkeeping around the vector loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from llvmlite import ir

from linresp.engine.vector import INDEX, Cell, Value, Vectors, declare, for_range

WORD, DOUBLE = ir.IntType(32), ir.DoubleType()


def _arithmetic(whole: str, real: str) -> Callable[[Scalar, Scalar | float], Scalar]:
    def apply(self: Scalar, other: Scalar | float) -> Scalar:
        operation = getattr(self.builder, whole if self.value.type == INDEX else real)
        return Scalar(self.builder, operation(self.value, self.like(other)))

    return apply


def _comparison(relation: str) -> Callable[[Scalar, Scalar | float], Value]:
    def apply(self: Scalar, other: Scalar | float) -> Value:
        builder = self.builder
        compare = builder.icmp_signed if self.value.type == INDEX else builder.fcmp_ordered
        return compare(relation, self.value, self.like(other))

    return apply


class Scalar:
    """A 64-bit integer or a double. A comparison gives a condition, which is false for NaN."""

    def __init__(self, builder: ir.IRBuilder, value: Value) -> None:
        if isinstance(value, int | float):
            value = ir.Constant(INDEX if isinstance(value, int) else DOUBLE, value)
        elif value.type == WORD:
            value = builder.zext(value, INDEX)
        elif value.type == ir.FloatType():
            value = builder.fpext(value, DOUBLE)
        self.builder, self.value = builder, value

    def like(self, other: Scalar | float) -> Value:
        """The other's value, or a constant of this one's type."""
        if isinstance(other, Scalar):
            return other.value
        return ir.Constant(self.value.type, other if self.value.type == INDEX else float(other))

    __add__, __sub__ = _arithmetic("add", "fadd"), _arithmetic("sub", "fsub")
    __mul__, __truediv__ = _arithmetic("mul", "fmul"), _arithmetic("udiv", "fdiv")
    __rshift__, __and__ = _arithmetic("ashr", ""), _arithmetic("and_", "")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")

    def where(self, condition: Value, otherwise: Scalar | float) -> Scalar:
        return Scalar(
            self.builder, self.builder.select(condition, self.value, self.like(otherwise))
        )

    def clamp(self, low: Scalar | float, high: Scalar | float) -> Scalar:
        """NaN becomes `low`."""
        raised = self.where(self > low, low)
        return raised.where(raised < high, high)

    def groups_of(self, size: int) -> Scalar:
        """How many it takes to hold this many things."""
        return (self + (size - 1)) / size

    def intrinsic(self, name: str) -> Scalar:
        """One of LLVM's operations on a double."""
        function = declare(self.builder.module, f"llvm.{name}.f64", [DOUBLE])
        return Scalar(self.builder, self.builder.call(function, [self.value]))

    def whole(self) -> Scalar:
        """A double, rounded towards 0."""
        return Scalar(self.builder, self.builder.fptosi(self.value, INDEX))

    def real(self) -> Scalar:
        """An integer as a double."""
        return Scalar(self.builder, self.builder.sitofp(self.value, DOUBLE))

    def narrowed(self, kind: ir.Type) -> Value:
        """The value in a type of its own kind, which may be shorter."""
        cast = self.builder.trunc if self.value.type == INDEX else self.builder.fptrunc
        return cast(self.value, kind)

    def spread(self, v: Vectors) -> Value:
        """The value in every lane."""
        return v.broadcast(self.narrowed(v.word.element if self.value.type == INDEX else v.scalar))


class Local:
    """A scalar that can be assigned to."""

    def __init__(self, start: Scalar) -> None:
        self._builder, self._cell = start.builder, Cell(start.builder, start.value)

    def get(self) -> Scalar:
        return Scalar(self._builder, self._cell.get())

    def set(self, value: Scalar) -> None:
        self._cell.set(value.value)

    def add(self, change: Scalar | float) -> None:
        self.set(self.get() + change)


class Table:
    """Scalars of one type in memory."""

    def __init__(self, builder: ir.IRBuilder, pointer: Value, kind: ir.Type) -> None:
        self._builder, self.pointer, self._kind = builder, pointer, kind

    def address(self, place: Scalar | int) -> Value:
        offset = Scalar(self._builder, 0).like(place)
        return self._builder.gep(self.pointer, [offset], source_etype=self._kind)

    def shifted(self, place: Scalar | int) -> Table:
        """The table from that place on."""
        return Table(self._builder, self.address(place), self._kind)

    def shifted_by_bytes(self, length: Scalar) -> Table:
        pointer = self._builder.gep(self.pointer, [length.value], source_etype=ir.IntType(8))
        return Table(self._builder, pointer, self._kind)

    def __getitem__(self, place: Scalar | int) -> Scalar:
        return Scalar(self._builder, self._builder.load(self.address(place), typ=self._kind))

    def __setitem__(self, place: Scalar | int, value: Scalar | float) -> None:
        scalar = value if isinstance(value, Scalar) else Scalar(self._builder, value)
        self._builder.store(scalar.narrowed(self._kind), self.address(place))

    def add(self, place: Scalar | int, change: Scalar | float) -> None:
        self[place] += change

    def load(self, place: Scalar | int, count: int) -> Value:
        """A vector of neighbouring entries."""
        kind = ir.VectorType(self._kind, count)
        return self._builder.load(self.address(place), typ=kind, align=4)

    def store(self, place: Scalar | int, vector: Value) -> None:
        self._builder.store(vector, self.address(place), align=4)


@contextmanager
def counting(builder: ir.IRBuilder, stop: Scalar | int) -> Iterator[Scalar]:
    """Repeat the body for 0 ≤ i < stop."""
    zero = Scalar(builder, 0)
    with for_range(builder, zero.value, zero.like(stop)) as current:
        yield Scalar(builder, current)
