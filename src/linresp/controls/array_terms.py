"""The sums of like terms of a model that keeps its arrays.

Any function may join the basis, so the ends of a chain are not followed exactly: each term of the
bulk is summed over all the places where it fits.
"""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from linresp.expressions.arrays import At, Total, index, indices_in, shape_of
from linresp.expressions.entrywise import leaves, opened, reindexed, with_leaves


def _unwrapped(place: sp.Expr) -> sp.Expr:
    """Away from its seam, a ring is a chain."""
    return place.args[0] if isinstance(place, sp.Mod) else place


def _in_bulk(leaf: sp.Expr) -> sp.Expr:
    """An entry of a total, as the terms that reach it far from the ends."""
    if not isinstance(leaf, At):
        return leaf
    place = [_unwrapped(i) for i in leaf.place]
    if not isinstance(leaf.array, Total) or not any(map(shape_of, leaf.array.free_symbols)):
        return At(leaf.array, *place)
    terms = []
    for target, term in leaf.array.targets:
        solved = {
            i: wanted - (_unwrapped(given) - i)
            for given, wanted in zip(target, place, strict=True)
            for i in indices_in(given)
            if (_unwrapped(given) - i).is_Integer
        }
        if solved and len(solved) == len(leaf.array.loops):
            terms.append(reindexed(bulk(term), solved))
    return sp.Add(*terms)


def bulk(term: sp.Expr) -> sp.Expr:
    """The term in the entries of the state alone."""
    return with_leaves(opened(term), _in_bulk)


def summands(function: sp.Expr) -> Iterator[sp.Expr]:
    """What each sum in a scalar adds up, and each entry that it reads by itself."""
    for leaf in leaves(function):
        yield from (bulk(t) for _, t in leaf.targets) if isinstance(leaf, Total) else [bulk(leaf)]


def summed_where_it_fits(term: sp.Expr) -> sp.Expr | None:
    """The same for a term and all its shifts. None if an index is not a shifted loop's."""
    entries = [leaf for leaf in leaves(term) if isinstance(leaf, At)]
    loops, moves = [], {}
    for depth, i in enumerate(sorted(indices_in(term), key=str)):
        axes = (pair for at in entries for pair in zip(at.place, shape_of(at.array), strict=True))
        spans = [(place - i, size) for place, size in axes if i in indices_in(place)]
        if not spans or not all(shift.is_Integer for shift, _ in spans):
            return None
        least = min(shift for shift, _ in spans)
        moves[i] = index(depth) - least
        loops.append((index(depth), 0, min(size - shift + least for shift, size in spans)))
    if any(stop <= 0 for _, _, stop in loops):
        return None
    return Total((), loops, [((), reindexed(term, moves).as_coeff_Mul()[1])])
