"""Vectors of lanes: their types, their transposes, and what their instructions cost.

The vectors are explicit, so nothing depends on an auto-vectoriser.

A quad holds four fields of one particle, and a transpose turns quads into a vector for each field.
With eight short loads, that is several times faster than a gather for each field.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from llvmlite import ir

from linresp.engine.values import FLOAT, REALS, WORD, Cell, Value

QUAD = 4
#: The particles in one transpose, and so the multiple to which a list's rows are padded.
CHUNK = 8
#: The steps from quads to fields, by the width of a float. A place has the bits abc of its particle
#: and xy of its field. Each step takes at most one instruction a register, on AVX2 and on AVX-512.
_LAYOUTS = {64: ("abcxy", "acbxy", "aybxc", "xyabc"), 32: ("abcxy", "bcaxy", "bxayc", "xyabc")}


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
    """A vector for each field of some quads, or a quad for each lane of four fields."""
    flat, size = joined(rows), len(rows)
    layouts = _LAYOUTS[flat.bits]
    for old, new in itertools.pairwise(layouts[::-1] if size == QUAD else layouts):
        places = np.arange(flat.type.count).reshape([-1 if bit == "a" else 2 for bit in old])
        flat = _shuffled(flat, flat, np.einsum(f"{old}->{new}", places).ravel().tolist())
        if new == layouts[2]:
            # LLVM would merge the steps, and then need more shuffles than these.
            flat = flat.intrinsic("arithmetic.fence")
    return [_shuffled(flat, flat, range(k, k + size)) for k in range(0, flat.type.count, size)]
