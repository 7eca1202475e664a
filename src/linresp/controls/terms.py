"""Basis functions from the model's own formulas, for models of many variables.

Any function may join the basis, so the ends of a chain are not followed exactly: each term of the
bulk is summed over all the places where it fits.

The Poisson solution is near the span of θ, Lθ, L²θ and so on, and much nearer that of their
separate terms. Terms that differ only in their variables share a coefficient, so the basis does not
grow with the length of a chain.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

import sympy as sp

from linresp.controls.family import image
from linresp.expressions.arrays import At, Total, index, indices_in, shape_of
from linresp.expressions.entrywise import has_pairs, leaves, opened, reindexed, with_leaves
from linresp.model import Model
from linresp.model.graph import variables_in

#: The most terms that one product is multiplied out into.
_MOST_TERMS = 400


def _unwrapped(place: sp.Expr) -> sp.Expr:
    """The index without its modulus: away from its seam, a ring is a chain."""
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
            i: wanted - shift
            for given, wanted in zip(target, place, strict=True)
            for i in indices_in(given)
            if (shift := _unwrapped(given) - i).is_Integer
        }
        if solved and len(solved) == len(leaf.array.loops):
            terms.append(reindexed(_bulk(term), solved))
    return sp.Add(*terms)


def _bulk(term: sp.Expr) -> sp.Expr:
    """The term in the entries of the state alone."""
    return with_leaves(opened(term), _in_bulk)


def _summands(function: sp.Expr) -> Iterator[sp.Expr]:
    """What each sum in a scalar adds up, and each entry that it reads by itself."""
    for leaf in leaves(function):
        yield from (_bulk(t) for _, t in leaf.targets) if isinstance(leaf, Total) else [_bulk(leaf)]


def _summed_where_it_fits(term: sp.Expr) -> sp.Expr | None:
    """Sum a term and all its shifts. None if an index is no shifted loop's, or fits nowhere."""
    entries = [leaf for leaf in leaves(term) if isinstance(leaf, At)]
    axes = [pair for at in entries for pair in zip(at.place, shape_of(at.array), strict=True)]
    # The bulk's formula, taken at an end of the array, reaches beyond it.
    if any(place.is_Integer and not 0 <= place < size for place, size in axes):
        return None
    loops, moves = [], {}
    for depth, i in enumerate(sorted(indices_in(term), key=str)):
        spans = [(place - i, size) for place, size in axes if i in indices_in(place)]
        if not spans or not all(shift.is_Integer for shift, _ in spans):
            return None
        least = min(shift for shift, _ in spans)
        moves[i] = index(depth) - least
        loops.append((index(depth), 0, min(size - shift + least for shift, size in spans)))
    if any(stop <= 0 for _, _, stop in loops):
        return None
    return Total((), loops, [((), reindexed(term, moves).as_coeff_Mul()[1])])


def _terms(model: Model, expression: sp.Expr) -> list[sp.Expr]:
    """The expression multiplied out, as far as that stays small. Functions are left whole."""
    if expression.is_Add:
        return [term for part in expression.args for term in _terms(model, part)]
    factors, terms = expression.args, [sp.S.One]
    # Higher powers of a sum would give too many terms.
    if expression.is_Pow and expression.base.is_Add and expression.exp in (2, 3, 4):
        factors = [expression.base] * int(expression.exp)
    elif not expression.is_Mul:
        return [expression]
    for factor in factors:
        parts = _terms(model, factor) if variables_in(model, factor) else [factor]
        if min(len(terms), len(parts)) > 1 and len(terms) * len(parts) > _MOST_TERMS:
            return [expression]
        terms = [term * part for term in terms for part in parts]
    return terms


def _sums_of_terms(model: Model, functions: Iterable[sp.Expr]) -> Iterator[sp.Expr]:
    """Yield the sum of each term over its loops, which stands for all that are like it."""
    for term in (t for f in functions for part in _summands(f) for t in _terms(model, part)):
        factors = (f for f in sp.Mul.make_args(term) if indices_in(f) or variables_in(model, f))
        total = _summed_where_it_fits(sp.Mul(*factors))
        if total is not None and variables_in(model, total):
            yield total


def _like_terms(model: Model, functions: Iterable[sp.Expr]) -> dict[sp.Expr, list[sp.Expr]]:
    """The terms, grouped by their form, each with its weight against the first."""
    if model.has_arrays:
        return {total: [total] for total in _sums_of_terms(model, functions)}
    found: dict[sp.Expr, list[sp.Expr]] = {}
    for function in functions:
        weights: dict[sp.Expr, sp.Expr] = defaultdict(int)
        for term in _terms(model, function):
            weight, varying = term.as_independent(*model.state, as_Add=False)
            weights[varying] += weight
        groups = defaultdict(list)
        for term, weight in weights.items():
            held = [model.state[i] for i in sorted(variables_in(model, term))]
            if held and weight != 0:
                groups[term.xreplace(dict(zip(held, model.state, strict=False)))].append(term)
        for shape, terms in groups.items():
            found.setdefault(shape, [weights[term] / weights[terms[0]] * term for term in terms])
    return found


def generations(model: Model, *, pairs: bool = True) -> Iterator[list[sp.Expr]]:
    """Sums of like terms: those of θ, then the new ones of L applied to those, and so on.

    Sums over `pairs` may be left out.
    """
    seen: dict[sp.Expr, list[sp.Expr]] = {}
    sources = list(model.observables.values())
    for generation in itertools.count():
        fresh = {
            shape: terms
            for shape, terms in _like_terms(model, sources).items()
            if shape not in seen
            and (pairs or not has_pairs(terms[0]))
            and model.is_smooth(terms[0])
        }
        seen |= fresh
        functions = [sp.Add(*terms) for terms in fresh.values()]
        if not functions:
            return
        yield functions
        sources = [image(model, function, None) for function in functions]
        if generation < 2 and not model.has_arrays:
            # Where the drift is not smooth L gives nothing of use, and powers stand in.
            firsts = _like_terms(model, model.observables.values()).values()
            sources += [sp.Add(*(t ** (generation + 2) for t in terms)) for terms in firsts]
