"""Vectors of lanes: their types, their transposes, and what their instructions cost.

The vectors are explicit, so nothing depends on an auto-vectoriser.

A quad holds four fields of one particle, and a transpose turns quads into a vector for each field.
With eight short loads, that is several times faster than a gather for each field.
"""

from __future__ import annotations

from collections.abc import Sequence

from llvmlite import ir

from linresp.engine.values import FLOAT, REALS, WORD, Cell, Value

QUAD = 4
#: The particles in one transpose, and so the multiple to which a list's rows are padded.
CHUNK = 8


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


def transposed(rows: Sequence[Value]) -> list[Value]:
    """A vector for each lane of the rows. LLVM finds the shuffles that suit the machine."""
    flat, width = joined(rows), rows[0].type.count
    return [_shuffled(flat, flat, range(lane, flat.type.count, width)) for lane in range(width)]
