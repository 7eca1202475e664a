"""The values of some free indices at which an expression's entries exist."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.expressions.algebra import ExpressionError
from linresp.expressions.arrays import index, indices_in
from linresp.expressions.numeric import along_loops, count_trips, extent
from linresp.expressions.scope import MAX_TRIPS, Access, Scope


def _moved_by(access: Access) -> frozenset[sp.Symbol]:
    """The indices that move the entry, also through the bounds of a sum."""
    held = indices_in(access.index)
    for loop in reversed(access.loops):
        held |= indices_in(sp.Tuple(*loop)) if loop[0] in held else frozenset()
    return held


def index_ranges(
    scope: Scope, names: Sequence[str], read: Callable[[Scope], object]
) -> list[range]:
    """For each name, from 0 on. An index that wraps goes once round its axis."""
    accesses: list[Access] = []
    trial = replace(scope, accesses=accesses, shared=replace(scope.shared, uses={}))
    for name in names:
        trial = trial.inside(name, 0, 1)
    read(trial)
    outer, stops = [index(depth) for depth in range(len(names))], []
    for name, own in zip(names, outer, strict=True):
        moved = [access for access in accesses if own in _moved_by(access)]
        if not moved:
            raise ExpressionError(f"has no array whose index holds {name}, to give it a range")
        stops.append(max(a.size - min(0, extent(a.index, a.loops)[0]) for a in moved))
    box = tuple((i, sp.S.Zero, sp.Integer(stop)) for i, stop in zip(outer, stops, strict=True))
    nests = {access: box + access.loops[len(box) :] for access in accesses}
    if max(map(count_trips, (box, *nests.values()))) > MAX_TRIPS:
        raise ExpressionError(f"has more terms than the limit of {MAX_TRIPS:,}")
    exists = np.ones(stops, dtype=bool)
    for access, loops in nests.items():
        if _moved_by(access).isdisjoint(outer):
            continue
        for guard, value, *trip in along_loops([access.guard, access.index, *outer], loops):
            is_wrong = (guard != 0) & ~(
                (value >= 0) & (value < access.size) & (value == value.round())
            )
            exists[tuple(i[is_wrong].astype(int) for i in trip)] = False
    if not exists.any():
        raise ExpressionError(f"has an index out of range at every {' and '.join(names)}")
    ranges = [range(own.min(), own.max() + 1) for own in np.nonzero(exists)]
    if not exists[np.ix_(*ranges)].all():
        raise ExpressionError(
            f"has its indices in range only for some {' and '.join(names)} between the least and "
            "the greatest; fill the gaps with where(condition, ..., 0)"
        )
    return ranges
