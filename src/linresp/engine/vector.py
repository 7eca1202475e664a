"""Vectors of lanes: their types, their transposes, and what their instructions cost.

The vectors are explicit, so nothing depends on an auto-vectoriser.

A transpose turns quads, which hold four fields of one particle, into a vector for each field.
With eight short loads, that is several times faster than a gather for each field.
"""

from __future__ import annotations

from collections.abc import Sequence

from llvmlite import ir

from linresp.engine.values import (
    FLOAT,
    REALS,
    WORD,
    Cell,
    Value,
)

QUAD = 4
#: The particles in one transpose, and so the multiple to which a list's rows are padded.
CHUNK = 8
# Each of these is one instruction on AVX-512, and the first two undo themselves.
_EVEN, _ODD = (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15)
_EVEN_PAIRS, _ODD_PAIRS = (0, 1, 4, 5, 8, 9, 12, 13), (2, 3, 6, 7, 10, 11, 14, 15)
_LOW_PAIRS, _HIGH_PAIRS = (0, 1, 8, 9, 2, 3, 10, 11), (4, 5, 12, 13, 6, 7, 14, 15)
#: The quads that share a register.
_PARTNERS = ((0, 2), (1, 3), (4, 6), (5, 7))


class Vectors:
    """Makes vectors of `lanes` floats of `bits` bits."""

    def __init__(self, builder: ir.IRBuilder, lanes: int, bits: int) -> None:
        self.builder, self.lanes, self.bits, self.scalar = builder, lanes, bits, REALS[bits]
        self.real = ir.VectorType(self.scalar, lanes)

    def number(self, value: float) -> Value:
        """A constant in every lane."""
        return Value(self.builder, value, self.real)

    def cell(self) -> Cell:
        """A mutable vector that starts at 0."""
        return Cell(self.builder, self.number(0.0))

    def broadcast(self, scalar: Value) -> Value:
        """A run-time float or integer in every lane, in this width. A vector stays as it is."""
        if isinstance(scalar.type, ir.VectorType):
            return scalar
        scalar = scalar.to(ir.IntType(self.bits) if scalar.is_whole else self.scalar)
        empty = Value(self.builder, ir.VectorType(scalar.type, self.lanes)(ir.Undefined))
        return _shuffled(empty.apply("insert_element", scalar, WORD(0)), empty, [0] * self.lanes)


def bytes_in(kind: ir.Type) -> int:
    """Bytes enough for a value of this type."""
    if isinstance(kind, ir.ArrayType | ir.VectorType):
        return kind.count * bytes_in(kind.element)
    return 4 if kind in (FLOAT, WORD) else 8


def operations(instructions: Sequence[ir.Instruction]) -> int:
    """What the instructions cost, in multiplications."""
    total = 0
    for one in instructions:
        name = one.callee.name if isinstance(one, ir.CallInstr) else one.opname
        if name.startswith("lanes."):
            total += 300
        elif name == "fdiv" or name.startswith(("llvm.sqrt", "llvm.masked.gather")):
            total += 8
        else:
            total += name.startswith("llvm.") or name in ("fadd", "fsub", "fmul", "select", "xor")
    return total


def word_vector(numbers: Sequence[int]) -> ir.Constant:
    """A constant vector of 32-bit integers. One of zeros takes LLVM's short form."""
    return ir.VectorType(WORD, len(numbers))(list(numbers) if any(numbers) else None)


def _shuffled(a: Value, b: Value, order: Sequence[int]) -> Value:
    return a.apply("shuffle_vector", b, word_vector(order))


def joined(parts: Sequence[Value]) -> Value:
    """Vectors end to end. Their number is a power of two."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    low, high = joined(parts[:middle]), joined(parts[middle:])
    return _shuffled(low, high, range(2 * low.type.count))


def _pieces(vector: Value, size: int) -> list[Value]:
    starts = range(0, vector.type.count, size)
    return [_shuffled(vector, vector, range(first, first + size)) for first in starts]


def to_fields(quads: Sequence[Value]) -> list[Value]:
    """Four vectors with a lane for each quad."""
    chunks = []
    for first in range(0, len(quads), CHUNK):
        a, b, c, d = (joined([quads[first + k] for k in pair]) for pair in _PARTNERS)
        mixed = [(_shuffled(a, b, o), _shuffled(c, d, o)) for o in (_EVEN, _ODD)]
        chunks.append([_shuffled(*m, o) for o in (_EVEN_PAIRS, _ODD_PAIRS) for m in mixed])
    return [joined(parts) for parts in zip(*chunks, strict=True)]


def to_quads(fields: Sequence[Value]) -> list[Value]:
    """A quad for each lane of up to four vectors. Fields that are not given are 0."""
    padded = [*fields, *[fields[0].like(0.0)] * (QUAD - len(fields))]
    quads = []
    for x, y, z, w in zip(*(_pieces(field, CHUNK) for field in padded), strict=True):
        for half in (_LOW_PAIRS, _HIGH_PAIRS):
            mixed = _shuffled(x, z, half), _shuffled(y, w, half)
            even, odd = (_pieces(_shuffled(*mixed, o), QUAD) for o in (_EVEN, _ODD))
            quads += [even[0], odd[0], even[1], odd[1]]
    return quads
