"""Gradients and Laplacians in the entries of arrays, by going backwards through each loop once.

The gradient of a sum over pairs is then one loop over the same pairs, which gives each force to
both of its particles.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

from linresp.expressions.algebra import (
    ExpressionError,
    Test,
    compare,
    in_branches,
    is_whole_power,
    nodes,
    tree_size,
)
from linresp.expressions.arrays import (
    At,
    Loops,
    Place,
    Total,
    index,
    indices_in,
    is_leaf,
    shape_of,
    source_of,
    summed,
    whole,
)
from linresp.expressions.differential import FLAT, differential, slope
from linresp.expressions.entrywise import entry, filled, opened, varying
from linresp.expressions.interpolation import lookups_as_sums
from linresp.expressions.numeric import Wrap, count_trips, extent

#: A Jacobian is kept whole if it has few terms, or if it only adds the axes of space to a sum.
_MOST_TRIPS, _SHORT_AXIS = 100_000, 4


class TooEntangled(ExpressionError):
    """The derivative needs the whole Jacobian of a large array that is itself a sum."""

    def __init__(self) -> None:
        super().__init__("differentiates, entry by entry, a function of a sum that has an index")


@functools.lru_cache(maxsize=2**12)
def _is_finite(node: sp.Basic) -> bool:
    """Whether the expression and its slopes have values everywhere."""
    if is_leaf(node) or not node.args:
        return True
    if is_whole_power(node) or isinstance(node, Wrap):
        return _is_finite(node.args[0])
    return isinstance(node, sp.Add | sp.Mul) and all(map(_is_finite, node.args))


def _finite_parts(node: sp.Basic, varies: Test) -> Iterator[sp.Expr]:
    parts = [pair.expr for pair in node.args] if node.is_Piecewise else node.args
    for part in filter(varies, parts):
        yield from [part] if _is_finite(part) else _finite_parts(part, varies)


def _backwards(received: Mapping[sp.Expr, list[sp.Expr]]) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Each node that has seeds, and their sum. It may hand some on to its parts, which follow."""
    for node in sorted(nodes(*received), key=tree_size, reverse=True):
        if node in received:
            yield node, sp.Add(*received[node])


def slopes(term: sp.Expr, varies: Test, seed: sp.Expr = sp.S.One) -> dict[sp.Expr, sp.Expr]:
    """Differentiate a term: seed·∂term/∂leaf, for each symbol, entry and total that varies."""
    received, found = defaultdict(list, {term: [seed]} if varies(term) else {}), {}
    for node, total in _backwards(received):
        if is_leaf(node):
            found[node] = total
        elif node.is_Piecewise:
            # A branch that is not taken may have no value, so its slopes stay inside the choice.
            parts = dict.fromkeys(_finite_parts(node, varies), sp.S.Zero)
            for part in parts:
                received[part].append(total * differential(parts | {part: sp.S.One})(node))
        elif not isinstance(node, FLAT):
            for k, part in enumerate(node.args):
                if varies(part):
                    received[part].append(total * slope(node, k))
    return found


def pullback(
    seeds: Sequence[tuple[sp.Expr, sp.Expr]], symbols: Sequence[sp.Symbol], merges: bool = True
) -> dict[sp.Symbol, sp.Expr]:
    """The gradient in each symbol of Σ expression·seed over these pairs. No seed holds one.

    If it `merges`, a part that is used in several places is gone through once, with all its seeds.
    """
    wanted = set(symbols)
    varies, received = varying(wanted), defaultdict(list)

    def send(node: sp.Expr, seed: sp.Expr) -> None:
        if merges or node in wanted:
            received[node].append(seed)
        else:
            pull(node, seed)

    def through_terms(loops: Loops, terms: list[tuple[sp.Expr, sp.Expr]]) -> None:
        targets = defaultdict(list)
        for term, seed in terms:
            for leaf, value in slopes(term, varies, seed).items():
                targets[source_of(leaf)].append((leaf.place if isinstance(leaf, At) else (), value))
        for source, own in targets.items():
            send(source, Total(shape_of(source), loops, own))

    def pull(node: sp.Expr, seed: sp.Expr) -> None:
        if isinstance(node, Total):
            through_terms(node.loops, [(t, At(seed, *place)) for place, t in node.targets])
        elif shape := shape_of(node):
            for leaf, value in slopes(node, varies, seed).items():
                send(leaf, value if shape_of(leaf) else summed(value, shape))
        else:
            through_terms((), [(node, seed)])

    seeds = [(lookups_as_sums(f, wanted), seed) for f, seed in seeds]
    # Scalars share their parts, so they go back as one sum.
    through_terms((), [(sp.Add(*(f * seed for f, seed in seeds if not shape_of(f))), sp.S.One)])
    for node, seed in seeds:
        if shape_of(node):
            send(node, seed)
    for node, seed in _backwards(received):
        if node not in wanted:
            pull(node, seed)
    return {symbol: sp.Add(*received[symbol]) for symbol in symbols}


@functools.lru_cache(maxsize=256)
def gradient(function: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The array of a scalar's derivatives in each entry of `symbol`."""
    # A model's digest holds the form that this has without merging.
    return pullback([(function, sp.S.One)], [symbol], merges=False)[symbol]


def _coincide(left: Place, right: Place, loops: Loops) -> sp.Expr:
    """An indicator of the loops' trips on which two places are the same."""
    if left == right:
        return sp.S.One
    same = sp.Mul(*(compare(a, "==", b) for a, b in zip(left, right, strict=True)))
    low, stop = extent(same, loops)
    return same if stop - low == 2 else sp.Integer(low)


def _through_total(leaf: At, symbol: sp.Symbol, place: Place) -> sp.Expr:
    """Differentiate an entry of a `Total` in symbol[place], by its loops over the terms' slopes.

    An axis of the symbol whose index the leaf does not share gets a loop of its own.
    """
    total, shape, sizes = leaf.array, shape_of(leaf.array), shape_of(symbol)
    shared = {i: axis for axis, i in enumerate(leaf.place) if indices_in(i)}
    tied = {
        k: shared[i] for k, i in enumerate(place) if i in shared and shape[shared[i]] <= sizes[k]
    }
    free = [k for k, i in enumerate(place) if k not in tied and indices_in(i)]
    own = {k: index(len(total.loops) + n) for n, k in enumerate(free)}
    loops = (*total.loops, *((own[k], sp.S.Zero, sp.Integer(sizes[k])) for k in free))
    if count_trips(loops) > max(_MOST_TRIPS, _SHORT_AXIS * count_trips(total.loops)):
        raise TooEntangled
    targets = []
    for at, term in total.targets:
        moved = tuple(at[tied[k]] if k in tied else own.get(k, i) for k, i in enumerate(place))
        targets.append(((*at, *own.values()), entry_derivative(term, symbol, moved, loops)))
    jacobian = Total((*shape, *(sizes[k] for k in free)), loops, targets)
    return At(jacobian, *leaf.place, *(place[k] for k in free))


def entry_derivative(term: sp.Expr, symbol: sp.Symbol, place: Place, loops: Loops) -> sp.Expr:
    """Differentiate a term in symbol[place], where both may hold the indices of the loops."""
    if not indices_in(term):
        return At(gradient(term, symbol), *place)
    parts = []
    for leaf, value in slopes(opened(term), varying({symbol})).items():
        if source_of(leaf) == symbol:
            parts.append(value * _coincide(leaf.place, place, loops))
        elif indices_in(leaf):
            parts.append(value * _through_total(leaf, symbol, place))
        else:
            parts.append(value * At(gradient(leaf, symbol), *place))
    return sp.Add(*parts)


def quadratic_mean(form: sp.Expr, variances: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The mean of a scalar or array each of whose terms is of degree 2 in the noises.

    The noises' entries are independent, with mean 0 and the given variances.
    """
    is_random = varying(variances.keys())

    def covariance(left: sp.Expr, right: sp.Expr, loops: Loops) -> sp.Expr:
        parts = []
        for leaf, factor in slopes(opened(left), is_random).items():
            if isinstance(leaf, At) and leaf.array in variances:
                shared = entry_derivative(right, leaf.array, leaf.place, loops)
                parts.append(factor * At(variances[leaf.array], *leaf.place) * shared)
            elif indices_in(leaf):
                raise TooEntangled
            else:
                weights = {noise: v * gradient(leaf, noise) for noise, v in variances.items()}
                parts.append(factor * differential(weights)(right))
        return sp.Add(*parts)

    @functools.cache
    def mean(node: sp.Expr, loops: Loops) -> sp.Expr:
        if not is_random(node):
            return node
        if isinstance(node, Total):
            return node.mapped(lambda term: mean(term, node.loops))
        if isinstance(node, At):
            return At(mean(node.array, ()), *node.place)
        if shape := shape_of(node):
            own, place = whole(shape)
            return filled(shape, own, place, mean(entry(node, place), own))
        if node.is_Add:
            return sp.Add(*(mean(term, loops) for term in node.args))
        if node.is_Piecewise:
            return in_branches(node, lambda branch: mean(branch, loops))
        if node.is_Pow:
            return covariance(node.base, node.base, loops)
        random, fixed = sp.sift(node.args, is_random, binary=True)
        rest = sp.Mul(*fixed)
        if len(random) == 1:
            return rest * mean(random[0], loops)
        try:
            return rest * covariance(random[0], random[1], loops)
        except TooEntangled:
            return rest * covariance(random[1], random[0], loops)

    return mean(form, ())
