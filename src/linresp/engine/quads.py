"""Moves between vectors of one field and quads, which hold four fields of one particle.

Eight short loads and a transpose are several times faster than a gather for each field.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from llvmlite import ir

from linresp.engine.vector import Value

QUAD = 4
#: The particles in one transpose, and so the multiple to which a list's rows are padded.
CHUNK = 8

# Each of these is one instruction on AVX-512, and the first two undo themselves.
_EVEN, _ODD = (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15)
_EVEN_PAIRS, _ODD_PAIRS = (0, 1, 4, 5, 8, 9, 12, 13), (2, 3, 6, 7, 10, 11, 14, 15)
_LOW_PAIRS, _HIGH_PAIRS = (0, 1, 8, 9, 2, 3, 10, 11), (4, 5, 12, 13, 6, 7, 14, 15)
#: The quads that share a register.
_PARTNERS = ((0, 2), (1, 3), (4, 6), (5, 7))


def _shuffled(builder: ir.IRBuilder, a: Value, b: Value, order: Iterable[int]) -> Value:
    places = list(order)
    return builder.shuffle_vector(
        a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    )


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
    padded = [*fields, *[ir.Constant(fields[0].type, None)] * (QUAD - len(fields))]
    quads = []
    for x, y, z, w in zip(*(_pieces(builder, field, CHUNK) for field in padded), strict=True):
        for half in (_LOW_PAIRS, _HIGH_PAIRS):
            mixed = _shuffled(builder, x, z, half), _shuffled(builder, y, w, half)
            even, odd = (
                _pieces(builder, _shuffled(builder, *mixed, o), QUAD) for o in (_EVEN, _ODD)
            )
            quads += [even[0], odd[0], even[1], odd[1]]
    return quads
