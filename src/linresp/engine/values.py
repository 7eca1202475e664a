"""A thin layer on llvmlite's builder: run-time values with Python's operators, memory and loops.

No fast-math flag is set: the only liberty taken is the fused multiply-add that `fma` asks for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

from llvmlite import ir

#: A number, or a whole number, that is known either at run time or already.
Operand: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"
BYTE, WORD, INDEX = ir.IntType(8), ir.IntType(32), ir.IntType(64)
FLOAT, DOUBLE, POINTER = ir.FloatType(), ir.DoubleType(), ir.PointerType()
#: The floating-point types, by their bits.
REALS = {32: FLOAT, 64: DOUBLE}


class _Splat(ir.Constant):
    """A constant vector in LLVM's short form; llvmlite would spell out every lane."""

    def __init__(self, kind: ir.VectorType, number: float) -> None:
        self.type, self.constant = kind, kind.element(number)

    def get_reference(self) -> str:
        return f"splat ({self.constant})"


def _element(kind: ir.Type) -> ir.Type:
    return getattr(kind, "element", kind)


def _bits(kind: ir.Type) -> int:
    return int(_element(kind).intrinsic_name[1:])


def declare(
    module: ir.Module, name: str, types: Sequence[ir.Type], result: ir.Type | None = None
) -> ir.Function:
    """The function of that name, which by default returns the type of its first argument."""
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(result or types[0], types), name)
    return module.globals[name]


def _operator(whole: str, real: str = "") -> Callable[[Value, Operand], Value]:
    return lambda self, other: self.apply(whole if self.is_whole else real, other)


def _comparison(relation: str) -> Callable[[Value, Operand], Value]:
    return lambda self, other: self.compare(relation, other)


class Value:
    """An integer, a float, a condition or a vector of these. Each operation emits its instruction.

    `raw` is llvmlite's own value. A Python number in its place becomes a constant of the type
    `kind`, or else a 64-bit integer. As an operand, it takes the other operand's type.
    """

    def __init__(self, builder: ir.IRBuilder, raw: Any, kind: ir.Type = INDEX) -> None:
        if isinstance(raw, int | float):
            raw = _Splat(kind, raw) if isinstance(kind, ir.VectorType) else kind(raw)
        self.builder, self.raw = builder, getattr(raw, "raw", raw)
        self.type = self.raw.type
        self.is_whole = isinstance(_element(self.type), ir.IntType)

    @property
    def bits(self) -> int:
        """The width of one lane."""
        return _bits(self.type)

    def like(self, other: Any) -> Value:
        """The other as a value. A Python number takes this one's type."""
        return Value(self.builder, other, self.type)

    def _with(self, others: Sequence[Any]) -> list[Any]:
        return [self.like(operand).raw for operand in (self, *others)]

    def apply(self, operation: str, *others: Any) -> Value:
        """Emit the builder's operation of that name."""
        return self.like(getattr(self.builder, operation)(*self._with(others)))

    def call(self, name: str, *others: Operand) -> Value:
        """Call a function whose result has this value's type."""
        arguments = self._with(others)
        function = declare(self.builder.module, name, [a.type for a in arguments])
        return self.like(self.builder.call(function, arguments))

    def intrinsic(self, name: str, *others: Operand) -> Value:
        """Call one of LLVM's own functions."""
        lanes = f"v{self.type.count}" if isinstance(self.type, ir.VectorType) else ""
        return self.call(f"llvm.{name}.{lanes}{_element(self.type).intrinsic_name}", *others)

    def compare(self, relation: str, other: Operand) -> Value:
        """A condition, which is false for NaN."""
        compare = self.builder.icmp_signed if self.is_whole else self.builder.fcmp_ordered
        return self.like(compare(relation, *self._with([other])))

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __truediv__ = _operator("sub", "fsub"), _operator("udiv", "fdiv")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("ashr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")

    def __rtruediv__(self, other: float) -> Value:
        return self.like(other) / self

    def __neg__(self) -> Value:
        return self.apply("fneg")

    def __invert__(self) -> Value:
        return self.apply("not_")

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    def fma(self, factor: Operand, addend: Operand) -> Value:
        """Multiply by a factor and add, in one instruction where the machine has it."""
        return self.intrinsic("fmuladd", factor, addend)

    def select(self, inside: Operand, outside: Operand) -> Value:
        """Take `inside` where this condition holds, and else `outside`. One must be a `Value`."""
        typed = next(value for value in (inside, outside) if isinstance(value, Value))
        return self.apply("select", typed.like(inside), typed.like(outside))

    def at_least(self, low: Operand) -> Value:
        """The larger of the two. A NaN of its own stays."""
        return (self < low).select(low, self)

    def at_most(self, high: Operand) -> Value:
        """The smaller of the two. A NaN of its own stays."""
        return (self > high).select(high, self)

    def clamp(self, low: Operand, high: Operand) -> Value:
        """The nearest value in an interval. NaN becomes `low`."""
        return (self > low).select(self, low).at_most(high)

    def lane(self, which: Index) -> Value:
        """One lane of a vector."""
        return self.apply("extract_element", Value(self.builder, which))

    def cast(self, operation: str, kind: ir.Type) -> Value:
        """Emit the builder's cast of that name, to this type in each lane."""
        if isinstance(self.type, ir.VectorType):
            kind = ir.VectorType(kind, self.type.count)
        return self.like(getattr(self.builder, operation)(self.raw, kind))

    def to(self, kind: ir.Type) -> Value:
        """Convert to another type. An integer is widened as if it had no sign."""
        if self.is_whole != isinstance(kind, ir.IntType):
            return self.cast("sitofp" if self.is_whole else "fptosi", kind)
        narrow, widen = ("trunc", "zext") if self.is_whole else ("fptrunc", "fpext")
        return self.cast(widen if _bits(kind) > self.bits else narrow, kind)

    def reinterpreted(self) -> Value:
        """A float's bits as an integer, or an integer's as a float."""
        return self.cast("bitcast", REALS[self.bits] if self.is_whole else ir.IntType(self.bits))


def allocate(builder: ir.IRBuilder, kind: ir.Type) -> Any:
    """Stack memory, aligned to a cache line."""
    with builder.goto_entry_block():
        pointer = builder.alloca(kind)
    pointer.align, pointer.type = 64, POINTER
    return pointer


class Cell:
    """A mutable local. LLVM keeps it in registers where it can."""

    def __init__(self, builder: ir.IRBuilder, start: Any = 0) -> None:
        self._start = Value(builder, start)
        self._builder, self._pointer = builder, allocate(builder, self._start.type)
        self.set(start)

    def get(self) -> Value:
        return self._start.like(self._builder.load(self._pointer, typ=self._start.type))

    def set(self, value: Operand) -> None:
        self._builder.store(self._start.like(value).raw, self._pointer)

    def add(self, change: Operand) -> None:
        self.set(self.get() + change)


class Buffer:
    """Entries of one type in memory. Indexing widens a scalar to 64 bits, and `get` does not."""

    def __init__(self, builder: ir.IRBuilder, pointer: Any, kind: ir.Type) -> None:
        self.builder, self.pointer, self._kind = builder, pointer, kind

    def _address(self, place: Index, unit: ir.Type | None = None) -> Any:
        offset = Value(self.builder, place).raw
        return self.builder.gep(self.pointer, [offset], source_etype=unit or self._kind)

    def shifted(self, place: Index, unit: ir.Type | None = None) -> Buffer:
        """The buffer from that place on, which may be counted in another unit."""
        return Buffer(self.builder, self._address(place, unit), self._kind)

    def get(self, place: Index = 0, count: int = 0) -> Value:
        """Load an entry, `count` neighbouring ones, or one from each lane's own place."""
        if isinstance(place, Value) and isinstance(place.type, ir.VectorType):
            return self._gathered(place)
        kind = ir.VectorType(self._kind, count) if count else self._kind
        return Value(self.builder, self.builder.load(self._address(place), typ=kind, align=4))

    def _gathered(self, places: Value) -> Value:
        lanes, addresses = places.type.count, self._address(places)
        addresses.type, kind = ir.VectorType(POINTER, lanes), ir.VectorType(self._kind, lanes)
        name = f"llvm.masked.gather.v{lanes}{self._kind.intrinsic_name}.v{lanes}p0"
        # The alignment, the lanes that are wanted, and the value of the others.
        arguments = [addresses, WORD(4), _Splat(ir.VectorType(ir.IntType(1), lanes), 1), kind(None)]
        function = declare(self.builder.module, name, [a.type for a in arguments], kind)
        return Value(self.builder, self.builder.call(function, arguments))

    def __getitem__(self, place: Index) -> Value:
        value = self.get(place)
        return value.to(INDEX if value.is_whole else DOUBLE)

    def __setitem__(self, place: Index, value: Operand) -> None:
        """Store one entry, or a vector of neighbouring ones, in the buffer's own width."""
        narrowed = Value(self.builder, value, self._kind).to(_element(self._kind))
        self.builder.store(narrowed.raw, self._address(place), align=4)


def when(condition: Value, likely: bool | None = None) -> AbstractContextManager[None]:
    """Run the body if the condition holds."""
    return condition.builder.if_then(condition.raw, likely)


@contextmanager
def while_loop(builder: ir.IRBuilder, condition: Callable[[], Value]) -> Iterator[None]:
    """Repeat the body while the condition holds."""
    test, body, end = map(builder.append_basic_block, ("test", "body", "end"))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().raw, body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test)
    builder.position_at_end(end)


@contextmanager
def counting(builder: ir.IRBuilder, stop: Index, start: Index = 0) -> Iterator[Value]:
    """Repeat the body for start ≤ i < stop. A count of 1 that is known already needs no loop."""
    if (start, stop) == (0, 1):
        yield Value(builder, 0)
        return
    counter = Cell(builder, start)
    with while_loop(builder, lambda: counter.get() < stop):
        current = counter.get()
        yield current
        counter.set(builder.add(current.raw, INDEX(1), flags=["nsw"]))
