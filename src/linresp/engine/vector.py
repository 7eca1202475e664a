"""A thin layer on llvmlite's builder: arithmetic on vectors of lanes, and their transposes.

The vectors are explicit, so nothing depends on an auto-vectoriser. No fast-math flag is set: the
only liberty taken is the fused multiply-add that `fma` asks for.

A transpose turns quads, which hold four fields of one particle, into a vector for each field.
With eight short loads, that is several times faster than a gather for each field.
"""

from __future__ import annotations

from collections.abc import Sequence

from llvmlite import ir

from linresp.engine.scalars import DOUBLE, FLOAT, INDEX, WORD, Scalar, Value, declare

QUAD = 4
#: The particles in one transpose, and so the multiple to which a list's rows are padded.
CHUNK = 8
# Each of these is one instruction on AVX-512, and the first two undo themselves.
_EVEN, _ODD = (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15)
_EVEN_PAIRS, _ODD_PAIRS = (0, 1, 4, 5, 8, 9, 12, 13), (2, 3, 6, 7, 10, 11, 14, 15)
_LOW_PAIRS, _HIGH_PAIRS = (0, 1, 8, 9, 2, 3, 10, 11), (4, 5, 12, 13, 6, 7, 14, 15)
#: The quads that share a register.
_PARTNERS = ((0, 2), (1, 3), (4, 6), (5, 7))


class _Splat(ir.Constant):
    """A constant vector in LLVM's short form; llvmlite would spell out every lane."""

    def __init__(self, kind: ir.VectorType, value: float) -> None:
        self.type, self.constant = kind, kind.element(value)

    def get_reference(self) -> str:
        return f"splat ({self.constant})"


class Vectors:
    """Operations on `lanes` floats, or integers, of `bits` bits. Python numbers are broadcast."""

    def __init__(self, builder: ir.IRBuilder, lanes: int, bits: int) -> None:
        self.builder, self.lanes, self.bits = builder, lanes, bits
        self.scalar = DOUBLE if bits == 64 else FLOAT
        self.real = ir.VectorType(self.scalar, lanes)
        self.word = ir.VectorType(ir.IntType(bits), lanes)
        self.mantissa_bits = 52 if bits == 64 else 23

    def number(self, value: Value) -> Value:
        """The value itself, or a vector full of it."""
        return _Splat(self.real, float(value)) if isinstance(value, int | float) else value

    def integer(self, value: Value) -> Value:
        """Like `number`, for integer lanes."""
        return _Splat(self.word, value % 2**self.bits) if isinstance(value, int) else value

    def broadcast(self, scalar: Scalar) -> Value:
        """A run-time scalar in every lane."""
        kind = self.word if scalar.value.type == INDEX else self.real
        empty = kind(ir.Undefined)
        first = self.builder.insert_element(empty, scalar.narrowed(kind.element), WORD(0))
        return self.builder.shuffle_vector(first, empty, ir.VectorType(WORD, self.lanes)(None))

    def convert(self, value: Value) -> Value:
        """A number, or a vector of floats of either width, in this width."""
        cast = self.builder.fpext if self.bits == 64 else self.builder.fptrunc
        return cast(self.number(value), self.real)

    def add(self, a: Value, b: Value) -> Value:
        return self.builder.fadd(self.number(a), self.number(b))

    def sub(self, a: Value, b: Value) -> Value:
        return self.builder.fsub(self.number(a), self.number(b))

    def mul(self, a: Value, b: Value) -> Value:
        return self.builder.fmul(self.number(a), self.number(b))

    def div(self, a: Value, b: Value) -> Value:
        return self.builder.fdiv(self.number(a), self.number(b))

    def neg(self, a: Value) -> Value:
        return self.builder.fneg(a)

    def fma(self, a: Value, b: Value, c: Value) -> Value:
        """ab + c."""
        return self.intrinsic("fmuladd", a, b, c)

    def wrap(self, x: Value, inverse: Value, opposite: Value) -> Value:
        """The image of x nearest to 0, given 1/period and −period."""
        return self.fma(self.intrinsic("rint", self.mul(x, inverse)), opposite, x)

    def polynomial(self, x: Value, coefficients: Sequence[float]) -> Value:
        """Horner's rule; the lowest power comes first."""
        result: Value = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            result = self.fma(result, x, coefficient)
        return result

    def compare(self, relation: str, a: Value, b: Value) -> Value:
        return self.builder.fcmp_ordered(relation, self.number(a), self.number(b))

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        return self.builder.select(condition, self.number(a), self.number(b))

    def clamp(self, x: Value, low: float, high: float) -> Value:
        """Limit x to an interval. A NaN stays."""
        x = self.select(self.compare("<", x, low), low, x)
        return self.select(self.compare(">", x, high), high, x)

    def intrinsic(self, name: str, *arguments: Value) -> Value:
        """One of LLVM's operations on floats."""
        values = [self.number(argument) for argument in arguments]
        return self._call(f"llvm.{name}.v{self.lanes}f{self.bits}", values)

    def as_words(self, x: Value) -> Value:
        return self.builder.bitcast(x, self.word)

    def as_reals(self, words: Value) -> Value:
        return self.builder.bitcast(words, self.real)

    def bitwise(self, operation: str, a: Value, b: Value) -> Value:
        """The builder's integer operation of that name: add, xor, shl and so on."""
        return getattr(self.builder, operation)(self.integer(a), self.integer(b))

    def rotate(self, words: Value, count: int) -> Value:
        """Rotate each lane's bits to the left."""
        name = f"llvm.fshl.v{self.lanes}i{self.bits}"
        return self._call(name, [words, words, self.integer(count)])

    def flip_sign(self, x: Value, sign_bit: Value) -> Value:
        return self.as_reals(self.bitwise("xor", self.as_words(x), sign_bit))

    def _call(self, name: str, arguments: Sequence[Value]) -> Value:
        function = declare(self.builder.module, name, [a.type for a in arguments])
        return self.builder.call(function, arguments)


def bytes_in(kind: ir.Type) -> int:
    """Bytes enough for a value of this type."""
    if isinstance(kind, ir.ArrayType | ir.VectorType):
        return kind.count * bytes_in(kind.element)
    return 4 if kind in (FLOAT, WORD) else 8


def operations(instructions: Sequence[Value]) -> int:
    """What the instructions cost, in multiplications."""
    total = 0
    for one in instructions:
        name = one.callee.name if isinstance(one, ir.CallInstr) else one.opname
        if name.startswith("lanes."):
            total += 300
        elif name == "fdiv" or name.startswith("llvm.sqrt"):
            total += 8
        else:
            total += name.startswith("llvm.") or name in ("fadd", "fsub", "fmul", "select", "xor")
    return total


def word_vector(numbers: Sequence[int]) -> Value:
    """A constant vector of 32-bit integers."""
    return ir.VectorType(WORD, len(numbers))(list(numbers))


def _shuffled(builder: ir.IRBuilder, a: Value, b: Value, order: Sequence[int]) -> Value:
    return builder.shuffle_vector(a, b, word_vector(order))


def joined(builder: ir.IRBuilder, parts: Sequence[Value]) -> Value:
    """Vectors end to end. Their number is a power of two."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    low, high = joined(builder, parts[:middle]), joined(builder, parts[middle:])
    return _shuffled(builder, low, high, range(2 * low.type.count))


def _pieces(builder: ir.IRBuilder, vector: Value, size: int) -> list[Value]:
    starts = range(0, vector.type.count, size)
    return [_shuffled(builder, vector, vector, range(first, first + size)) for first in starts]


def to_fields(builder: ir.IRBuilder, quads: Sequence[Value]) -> list[Value]:
    """Four vectors with a lane for each quad."""
    chunks = []
    for first in range(0, len(quads), CHUNK):
        a, b, c, d = (joined(builder, [quads[first + k] for k in pair]) for pair in _PARTNERS)
        mixed = [(_shuffled(builder, a, b, o), _shuffled(builder, c, d, o)) for o in (_EVEN, _ODD)]
        chunks.append([_shuffled(builder, *m, o) for o in (_EVEN_PAIRS, _ODD_PAIRS) for m in mixed])
    return [joined(builder, parts) for parts in zip(*chunks, strict=True)]


def to_quads(builder: ir.IRBuilder, fields: Sequence[Value]) -> list[Value]:
    """A quad for each lane of up to four vectors. Fields that are not given are 0."""
    padded = [*fields, *[fields[0].type(None)] * (QUAD - len(fields))]
    quads = []
    for x, y, z, w in zip(*(_pieces(builder, field, CHUNK) for field in padded), strict=True):
        for half in (_LOW_PAIRS, _HIGH_PAIRS):
            mixed = _shuffled(builder, x, z, half), _shuffled(builder, y, w, half)
            even, odd = (
                _pieces(builder, _shuffled(builder, *mixed, o), QUAD) for o in (_EVEN, _ODD)
            )
            quads += [even[0], odd[0], even[1], odd[1]]
    return quads
