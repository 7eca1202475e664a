"""Costly functions that loops would compute again and again, kept in an array instead."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import sympy as sp

from linresp.expressions.algebra import is_whole_power, outermost, rewriting, symbols_in, totals_in
from linresp.expressions.arrays import (
    At,
    Loops,
    Total,
    index,
    indices_in,
    is_leaf,
    is_table,
    shape_of,
)
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import bounding_box, inner_sum, leaves, reindexed, with_leaves

_COSTLY = (sp.sin, sp.cos, sp.exp, sp.log, sp.tanh)
_INDEX = index(0)


@functools.lru_cache(maxsize=2**14)
def _depth(node: sp.Basic) -> int:
    """How deeply totals are nested. Those of different depths cannot share a nest."""
    return isinstance(node, Total) + max(map(_depth, node.args), default=0)


def _calls(*terms: sp.Expr) -> Iterator[sp.Expr]:
    """The outermost costly functions of an index."""
    parts = outermost(lambda node: is_leaf(node) or isinstance(node, _COSTLY), *terms)
    return (part for part in parts if not is_leaf(part) and indices_in(part))


def _argument(call: sp.Expr) -> sp.Expr:
    return next(_calls(call)).args[0]


@functools.lru_cache(maxsize=2**12)
def _unshifted(total: Total) -> dict[sp.Expr, tuple[sp.Expr, int]]:
    """Each call in one loop → the call moved so that its first entry is the loop's, and how far."""
    found = {}
    for call in _calls(*total.terms):
        places = (i for leaf in leaves(call) if isinstance(leaf, At) for i in leaf.place)
        shifts = [place - _INDEX for place in places if indices_in(place)]
        if shifts and all(shift.is_Integer for shift in shifts):
            found[call] = reindexed(call, {_INDEX: _INDEX - min(shifts)}), int(min(shifts))
    return found


def _out_of_inner_loops(term: sp.Expr, loops: Loops) -> sp.Expr:
    """The term with each costly function of one inner index, as in Σⱼ Wᵢⱼ tanh(xⱼ), stored."""

    def is_repeated(node: sp.Expr) -> bool:
        is_costly = isinstance(node, _COSTLY) or (node.is_Pow and not is_whole_power(node))
        arrays = (symbol for symbol in symbols_in(node) if shape_of(symbol))
        is_inner = is_costly and len(indices_in(node)) == 1 and _INDEX not in indices_in(node)
        return is_inner and not all(map(is_table, arrays))

    def stored(node: sp.Expr) -> sp.Expr:
        return node if is_leaf(node) else inner_sum(node, bounding_box(loops, loops)[0], ())

    return rewriting(lambda node: is_leaf(node) or is_repeated(node), stored)(term)


def shared_calls(totals: Iterable[Total]) -> Callable[[Total, sp.Expr], sp.Expr]:
    """The map from one of the totals and a term of it to that term, with the calls replaced."""
    found = {total: _unshifted(total) for total in totals if len(total.loops) == 1}
    # By argument, since a sine and its cosine are best computed together.
    uses = defaultdict(set)
    for total, calls in found.items():
        _, start, stop = total.loops[0]
        for template, shift in calls.values():
            uses[_argument(template)].add((start + shift, stop + shift, _depth(total)))

    def shared(total: Total, term: sp.Expr) -> sp.Expr:
        kept = {leaf: leaf for leaf in leaves(term)}
        for call, (template, shift) in found.get(total, {}).items():
            if len(own := uses[_argument(template)]) > 1:
                start, stop = min(use[0] for use in own), max(use[1] for use in own)
                stored = Total((stop,), [(_INDEX, start, stop)], [((_INDEX,), template)])
                # The loop that is itself that array has to compute it.
                kept[call] = call if stored == total else At(stored, _INDEX + shift)
        return _out_of_inner_loops(substitution(kept)(term), total.loops)

    return shared


@functools.lru_cache(maxsize=64)
def with_shared_calls(*expressions: sp.Expr) -> list[sp.Expr]:
    """The expressions, with the `shared_calls` replaced in all their loops."""
    shared = shared_calls(totals_in(*expressions))

    def in_terms(total: Total) -> sp.Expr:
        return total.mapped(lambda term: with_leaves(shared(total, term), walk))

    walk = rewriting(lambda node: isinstance(node, Total), in_terms)
    return list(map(walk, expressions))
