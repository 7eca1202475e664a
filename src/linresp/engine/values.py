"""A thin layer on llvmlite's builder: run-time values with Python's operators, and memory.

Each operation emits its instruction at the end of the function that the thread is `defining`.
No fast-math flag is set: the only liberty taken is the fused multiply-add that `fma` asks for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

from llvmlite import ir

#: A number, or a whole number, that is known either at run time or already.
Operand: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"
BYTE, WORD, INDEX = ir.IntType(8), ir.IntType(32), ir.IntType(64)
FLOAT, DOUBLE, POINTER = ir.FloatType(), ir.DoubleType(), ir.PointerType()
#: The floating-point types, by their bits.
REALS = {32: FLOAT, 64: DOUBLE}

_BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")
#: Gives the builder of the function that is being defined.
builder = _BUILDER.get


@contextmanager
def defining(function: ir.Function) -> Iterator[list[Value]]:
    """Emit into this function's body. It gives the function's arguments."""
    token = _BUILDER.set(ir.IRBuilder(function.append_basic_block("entry")))
    try:
        yield list(map(Value, function.args))
    finally:
        _BUILDER.reset(token)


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


def _raw(operand: Any) -> Any:
    return operand.raw() if isinstance(operand, Value) else operand


def emit(operation: str, *operands: Any, **options: Any) -> Value:
    """Emit the builder's operation of that name."""
    return Value(getattr(builder(), operation)(*map(_raw, operands), **options))


def call(name: str, result: ir.Type, *arguments: Any) -> Value:
    """Call the function of that name, which the first call declares."""
    module = builder().module
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(result, [a.type for a in arguments]), name)
    return emit("call", module.globals[name], list(map(_raw, arguments)))


def _operator(whole: str, real: str = "") -> Callable[[Value, Operand], Value]:
    return lambda self, other: emit(whole if self.is_whole else real, self, self.like(other))


def _comparison(relation: str) -> Callable[[Value, Operand], Value]:
    return lambda self, other: self.compare(relation, other)


class Value:
    """An integer, a float, a condition or a vector of these.

    It wraps llvmlite's own value. A Python number in its place becomes a constant of the type
    `kind`, or else a 64-bit integer. As an operand, it takes the other operand's type.
    """

    def __init__(self, raw: Any, kind: ir.Type = INDEX) -> None:
        if isinstance(raw, int | float):
            raw = _Splat(kind, raw) if isinstance(kind, ir.VectorType) else kind(raw)
        self._raw, self.type = _raw(raw), raw.type

    def raw(self) -> ir.Value:
        """Give llvmlite's own value."""
        return self._raw

    @property
    def is_whole(self) -> bool:
        return isinstance(_element(self.type), ir.IntType)

    @property
    def bits(self) -> int:
        """The width of one lane."""
        return _bits(self.type)

    @property
    def lanes(self) -> int:
        """The number of lanes, which is 0 for a scalar."""
        return getattr(self.type, "count", 0)

    @property
    def suffix(self) -> str:
        """The type as it ends the name of a function for it, such as v8f64."""
        return (f"v{self.lanes}" if self.lanes else "") + _element(self.type).intrinsic_name

    def like(self, other: Any) -> Value:
        """The other as a value. A Python number takes this one's type."""
        return Value(other, self.type)

    def intrinsic(self, name: str, *others: Operand) -> Value:
        """Call one of LLVM's own functions."""
        return call(f"llvm.{name}.{self.suffix}", self.type, self, *map(self.like, others))

    def compare(self, relation: str, other: Operand) -> Value:
        """A condition, which is false for NaN."""
        operation = "icmp_signed" if self.is_whole else "fcmp_ordered"
        return emit(operation, relation, self, self.like(other))

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __truediv__ = _operator("sub", "fsub"), _operator("udiv", "fdiv")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))

    def __rtruediv__(self, other: float) -> Value:
        return self.like(other) / self

    def __neg__(self) -> Value:
        return emit("fneg", self)

    def __invert__(self) -> Value:
        return emit("not_", self)

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    def fma(self, factor: Operand, addend: Operand) -> Value:
        """Multiply by a factor and add, in one instruction where the machine has it."""
        return self.intrinsic("fmuladd", factor, addend)

    def select(self, inside: Operand, outside: Operand) -> Value:
        """Take `inside` where this condition holds, and else `outside`. One must be a `Value`."""
        typed = next(value for value in (inside, outside) if isinstance(value, Value))
        return emit("select", self, typed.like(inside), typed.like(outside))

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
        return emit("extract_element", self, Value(which))

    def assembled(self, scalar: Callable[[int], Value]) -> Value:
        """A vector of this type, from a function that gives each of its lanes."""
        vector = self
        for lane in range(self.lanes):
            vector = emit("insert_element", vector, scalar(lane), WORD(lane))
        return vector

    def cast(self, operation: str, kind: ir.Type) -> Value:
        """Emit the builder's cast of that name, to this type in each lane."""
        return emit(operation, self, ir.VectorType(kind, self.lanes) if self.lanes else kind)

    def to(self, kind: ir.Type) -> Value:
        """Convert to another type. An integer is widened as if it had no sign."""
        if self.is_whole != isinstance(kind, ir.IntType):
            return self.cast("sitofp" if self.is_whole else "fptosi", kind)
        narrow, widen = ("trunc", "zext") if self.is_whole else ("fptrunc", "fpext")
        return self.cast(widen if _bits(kind) > self.bits else narrow, kind)

    def reinterpreted(self) -> Value:
        """A float's bits as an integer, or an integer's as a float."""
        return self.cast("bitcast", REALS[self.bits] if self.is_whole else ir.IntType(self.bits))


class Buffer:
    """Entries of one type in memory. Indexing widens a scalar to 64 bits, and `get` does not."""

    def __init__(self, pointer: Any, kind: ir.Type) -> None:
        self.pointer, self._kind = pointer, kind

    def _address(self, place: Index, unit: ir.Type | None = None) -> Value:
        return emit("gep", self.pointer, [Value(place).raw()], source_etype=unit or self._kind)

    def shifted(self, place: Index, unit: ir.Type | None = None) -> Buffer:
        """The buffer from that place on, which may be counted in another unit."""
        return Buffer(self._address(place, unit), self._kind)

    def get(self, place: Index = 0, count: int = 0) -> Value:
        """Load an entry, `count` numbers from there on, or an entry from each lane's own place."""
        if lanes := Value(place).lanes:
            return self._gathered(place, lanes)
        kind = ir.VectorType(_element(self._kind), count) if count else self._kind
        return emit("load", self._address(place), typ=kind, align=4)

    def _gathered(self, places: Index, lanes: int) -> Value:
        addresses, zeros = self._address(places).raw(), Value(0, ir.VectorType(self._kind, lanes))
        addresses.type = ir.VectorType(POINTER, lanes)
        name = f"llvm.masked.gather.{zeros.suffix}.v{lanes}p0"
        # The alignment, the lanes that are wanted, and the value of the others.
        everywhere = _Splat(ir.VectorType(ir.IntType(1), lanes), 1)
        return call(name, zeros.type, addresses, WORD(4), everywhere, zeros)

    def __getitem__(self, place: Index) -> Value:
        value = self.get(place)
        return value.to(INDEX if value.is_whole else DOUBLE)

    def __setitem__(self, place: Index, value: Operand) -> None:
        """Store one entry, or a vector of numbers from there on, in the buffer's own width."""
        narrowed = Value(value, self._kind).to(_element(self._kind))
        emit("store", narrowed, self._address(place), align=4)
