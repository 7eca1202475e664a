"""Vectors of lanes: their sizes, their shuffles, and what their instructions cost.

The vectors are explicit, so nothing depends on an auto-vectoriser.

A quad holds four fields of one particle, and a transpose turns quads into a vector for each field.
With eight short loads, that is several times faster than a gather for each field.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from linresp.engine.values import BYTE, FLOAT, INDEX, POINTER, WORD, Buffer, Value, builder, emit

_AVX512_WORDS = 16
QUAD = 4
#: The particles in one transpose, and so the multiple to which a list's rows are padded.
CHUNK = 8
#: The steps from quads to fields, by the width of a float. A place has the bits abc of its particle
#: and xy of its field. Each step takes at most one instruction a register, on AVX2 and on AVX-512.
_LAYOUTS = {64: ("abcxy", "acbxy", "aybxc", "xyabc"), 32: ("abcxy", "bcaxy", "bxayc", "xyabc")}


def broadcast(scalar: Value, lanes: int) -> Value:
    """A run-time float or integer in every lane."""
    empty = ir.VectorType(scalar.type, lanes)(ir.Undefined)
    return _shuffled(emit("insert_element", empty, scalar, WORD(0)), empty, [0] * lanes)


def bytes_in(kind: ir.Type) -> int:
    """Bytes enough for a value of this type."""
    if isinstance(kind, ir.VectorType):
        return kind.count * bytes_in(kind.element)
    return 4 if kind in (FLOAT, WORD) else 8


def operations() -> int:
    """What the instructions of the present block cost, in multiplications."""
    total = 0
    for one in builder().block.instructions:
        name = one.callee.name if isinstance(one, ir.CallInstr) else one.opname
        if name.startswith("lanes."):
            total += 300
        elif name == "fdiv" or name.startswith(("llvm.sqrt", "llvm.masked.gather")):
            total += 8
        else:
            total += name.startswith("llvm.") or name in ("fadd", "fsub", "fmul", "select", "xor")
    return total


def word_vector(numbers: Sequence[int]) -> Value:
    """A constant vector of 32-bit integers. One of zeros takes LLVM's short form."""
    return Value(ir.VectorType(WORD, len(numbers))(list(numbers) if any(numbers) else None))


def _shuffled(a: Value, b: Value, order: Sequence[int]) -> Value:
    return emit("shuffle_vector", a, b, word_vector(order))


def in_tree(combine: Callable[[Value, Value], Value], parts: Sequence[Value]) -> Value:
    """Combine the parts in a balanced tree, whose chain is shortest."""
    if middle := len(parts) // 2:
        return combine(in_tree(combine, parts[:middle]), in_tree(combine, parts[middle:]))
    return parts[0]


def transposed(rows: Sequence[Value]) -> list[Value]:
    """A vector for each field of some quads, or a quad for each lane of four fields."""
    flat, size = in_tree(lambda a, b: _shuffled(a, b, range(2 * a.lanes)), rows), len(rows)
    layouts = _LAYOUTS[flat.bits]
    for old, new in itertools.pairwise(layouts[::-1] if size == QUAD else layouts):
        places = np.arange(flat.lanes).reshape([-1 if bit == "a" else 2 for bit in old])
        flat = _shuffled(flat, flat, np.einsum(f"{old}->{new}", places).ravel().tolist())
        if new == layouts[2]:
            # LLVM would merge the steps, and then need more shuffles than these.
            flat = flat.intrinsic("arithmetic.fence")
    return [_shuffled(flat, flat, range(k, k + size)) for k in range(0, flat.lanes, size)]


def compressed(words: Value, keep: Value) -> tuple[Value, Value]:
    """The kept words, moved to the front, and their number."""
    lanes, module = words.lanes, builder().module
    mask = emit("bitcast", keep, ir.IntType(lanes)).to(INDEX)
    count = mask.intrinsic("ctpop")
    if lanes == _AVX512_WORDS:
        return words.intrinsic("experimental.vector.compress", keep, words), count
    # Without AVX-512 there is no such instruction, so a table gives the order for each mask.
    orders = [k for m in range(2**lanes) for k in sorted(range(lanes), key=lambda k: ~m >> k & 1)]
    kind = ir.ArrayType(BYTE, len(orders))
    table = ir.GlobalVariable(module, kind, module.get_unique_name("orders"))
    table.initializer, table.global_constant = kind(bytearray(orders)), True
    table.linkage, table.type = "private", POINTER
    order = Buffer(table, BYTE).get(mask * lanes, lanes).to(WORD)
    return words.assembled(lambda k: words.lane(order.lane(k))), count
