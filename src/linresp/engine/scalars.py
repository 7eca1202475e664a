"""Run-time scalars with Python's operators, and the variables, memory and loops that use them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from llvmlite import ir

#: One of llvmlite's values.
Value = Any
#: A whole number that is known either at run time or already.
Index: TypeAlias = "Scalar | int"
BYTE, WORD, INDEX = ir.IntType(8), ir.IntType(32), ir.IntType(64)
FLOAT, DOUBLE, POINTER = ir.FloatType(), ir.DoubleType(), ir.PointerType()


def declare(module: ir.Module, name: str, types: Sequence[ir.Type]) -> ir.Function:
    """The function of that name, which returns the type of its first argument."""
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(types[0], types), name)
    return module.globals[name]


def unwrapped(value: Value) -> Value:
    """A `Scalar` or a Python number, as one of llvmlite's values."""
    if isinstance(value, int | float):
        return (INDEX if isinstance(value, int) else DOUBLE)(value)
    return value.value if isinstance(value, Scalar) else value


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
        value = unwrapped(value)
        if value.type == WORD:
            value = builder.zext(value, INDEX)
        elif value.type == FLOAT:
            value = builder.fpext(value, DOUBLE)
        self.builder, self.value = builder, value

    def like(self, other: Scalar | float) -> Value:
        """The other's value, or a constant of this one's type."""
        return other.value if isinstance(other, Scalar) else self.value.type(other)

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __truediv__ = _arithmetic("sub", "fsub"), _arithmetic("udiv", "fdiv")
    __rshift__, __and__ = _arithmetic("ashr", ""), _arithmetic("and_", "")
    __lt__, __gt__, __ge__ = _comparison("<"), _comparison(">"), _comparison(">=")

    def where(self, condition: Value, otherwise: Scalar | float) -> Scalar:
        return Scalar(
            self.builder, self.builder.select(condition, self.value, self.like(otherwise))
        )

    def at_most(self, high: Scalar | float) -> Scalar:
        return self.where(self < high, high)

    def clamp(self, low: Scalar | float, high: Scalar | float) -> Scalar:
        """Limit it to an interval. NaN becomes `low`."""
        return self.where(self > low, low).at_most(high)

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


def allocate(builder: ir.IRBuilder, kind: ir.Type) -> Value:
    """Stack memory, aligned to a cache line."""
    with builder.goto_entry_block():
        pointer = builder.alloca(kind)
    pointer.align, pointer.type = 64, POINTER
    return pointer


class Cell:
    """A mutable local of any type. LLVM keeps it in registers where it can."""

    def __init__(self, builder: ir.IRBuilder, value: Value = 0) -> None:
        self._builder, self._type = builder, unwrapped(value).type
        self._pointer = allocate(builder, self._type)
        self.set(value)

    def get(self) -> Value:
        return self._builder.load(self._pointer, typ=self._type)

    def set(self, value: Value) -> None:
        self._builder.store(unwrapped(value), self._pointer)


class Local(Cell):
    """A cell that holds a `Scalar`."""

    def get(self) -> Scalar:
        return Scalar(self._builder, super().get())

    def add(self, change: Scalar | float) -> None:
        self.set(self.get() + change)


class Buffer:
    """Scalars of one type in memory."""

    def __init__(self, builder: ir.IRBuilder, pointer: Value, kind: ir.Type) -> None:
        self._builder, self.pointer, self._kind = builder, pointer, kind

    def _address(self, place: Index, unit: ir.Type | None = None) -> Value:
        return self._builder.gep(self.pointer, [unwrapped(place)], source_etype=unit or self._kind)

    def shifted(self, place: Index, unit: ir.Type | None = None) -> Buffer:
        """The buffer from that place on, which may be counted in another unit."""
        return Buffer(self._builder, self._address(place, unit), self._kind)

    def __getitem__(self, place: Index) -> Scalar:
        return Scalar(self._builder, self._builder.load(self._address(place), typ=self._kind))

    def __setitem__(self, place: Index, value: Scalar | float) -> None:
        self._builder.store(Scalar(self._builder, value).narrowed(self._kind), self._address(place))

    def load(self, place: Index, count: int) -> Value:
        """A vector of neighbouring entries."""
        kind = ir.VectorType(self._kind, count)
        return self._builder.load(self._address(place), typ=kind, align=4)

    def store(self, place: Index, vector: Value) -> None:
        self._builder.store(vector, self._address(place), align=4)


@contextmanager
def while_loop(builder: ir.IRBuilder, condition: Callable[[], Value]) -> Iterator[None]:
    """Repeat the body while the condition holds."""
    test, body, end = map(builder.append_basic_block, ("test", "body", "end"))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition(), body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test)
    builder.position_at_end(end)


@contextmanager
def counting(builder: ir.IRBuilder, stop: Index, start: Index = 0) -> Iterator[Scalar]:
    """Repeat the body for start ≤ i < stop. A count of 1 that is known already needs no loop."""
    if (start, stop) == (0, 1):
        yield Scalar(builder, 0)
        return
    counter = Local(builder, start)
    with while_loop(builder, lambda: counter.get() < stop):
        current = counter.get()
        yield current
        counter.set(builder.add(current.value, INDEX(1), flags=["nsw"]))
