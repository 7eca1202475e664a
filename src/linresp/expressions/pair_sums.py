"""Recognises a `Total` as a sum over pairs of particles, of which only the near ones count.

The cutoff follows from the term's structure alone. Each comparison, minimum or maximum that a large
distance decides is replaced by its outcome there, and what is left must be constant.

The near terms are then written in fields, each of which belongs to one particle.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import Test, factored, margins, with_arguments
from linresp.expressions.arrays import (
    At,
    Loops,
    Place,
    Shape,
    Total,
    index,
    indices_in,
    is_leaf,
    shape_of,
    whole,
)
from linresp.expressions.entrywise import folded, leaves, reindexed
from linresp.expressions.numeric import TURNING, Wrap, count_trips, evaluate, extent

#: The indices of the outer and of the inner loop over particles.
ROW, COLUMN = index(0), index(1)
#: A particle goes into 2^axes cells, which stops paying in more dimensions than these.
_MAX_AXES = 3
#: Above the rounding of single precision, so that a term's own comparison decides at its cutoff.
_MARGIN = 1e-5
#: A loop this short runs over the axes of space, and is written out.
_SHORT_LOOP = 4
#: A search for neighbours never pays for fewer particles, so their sums are not even analysed.
_FEWEST_PARTICLES = 64

_Targets = tuple[tuple[Place, sp.Expr], ...]
_Limits = frozenset[tuple[sp.Expr, sp.Expr]]


@dataclass(frozen=True)
class Cutoff:
    """A bound on a Euclidean distance between the particles ROW and COLUMN.

    Attributes:
        periods: each coordinate of the particle ROW → its period, if the nearest image is taken.
        square: the squared distance, as the term spells it.
        limits: constants (level, scale), which may depend on the indices. The bound's square is
            the largest level, provided that all scales are positive.
    """

    periods: Mapping[sp.Expr, sp.Expr | None]
    square: sp.Expr
    limits: _Limits


def _widest(cutoffs: Sequence[Cutoff]) -> Cutoff:
    return replace(cutoffs[0], limits=frozenset().union(*(own.limits for own in cutoffs)))


def _nearest_image(difference: sp.Expr) -> tuple[sp.Expr, sp.Expr | None]:
    """Find d and L in wrap(d, L), in d − L floor(d/L + ½), or in mod(d + L/2, L) − L/2."""
    if isinstance(difference, Wrap):
        return difference.args
    for term in sp.Add.make_args(difference):
        rest = difference - term
        if isinstance(term, sp.Mod) and rest == -term.args[1] / 2:
            return term.args[0] + rest, term.args[1]
        for factor in sp.Mul.make_args(term):
            if isinstance(factor, sp.floor):
                period = -term / factor
                if factor.args[0] == rest / period + sp.S.Half:
                    return rest, period
    return difference, None


def _axis(square: sp.Expr, varies: Test) -> tuple[sp.Expr, sp.Expr | None] | None:
    """The coordinate and its period, if this is the square of the particles' difference in one."""
    base, exponent = square.as_base_exp()
    difference, period = _nearest_image(base)
    if exponent != 2 or (period is not None and (varies(period) or indices_in(period))):
        return None
    other = sp.Add(*(part for part in sp.Add.make_args(difference) if COLUMN in indices_in(part)))
    own = difference - other
    if indices_in(own) != {ROW} or reindexed(own, {ROW: COLUMN}) != -other:
        return None
    return (-own if own.could_extract_minus_sign() else own), period


def _crossing(expression: sp.Expr, varies: Test) -> tuple[Cutoff, bool] | None:
    """The cutoff beyond which an expression keeps one sign, and whether that is positive.

    The expression must be a constant plus a multiple of r², or of a positive power of such a sum.
    """
    moving, fixed = sp.sift(sp.Add.make_args(expression), varies, binary=True)
    terms = [factored(term, varies) for term in moving]
    if len({scale for _, scale in terms}) != 1:
        return None
    scale, rests = terms[0][1], [rest for rest, _ in terms]
    # A parameter is taken to be positive. If it turns out not to be, the cutoff is infinite.
    rises = not scale.could_extract_minus_sign()
    assumed, level = scale if rises else -scale, -sp.Add(*fixed) / scale
    periods = dict(axis for rest in rests if (axis := _axis(rest, varies)))
    if len(rests) == len(periods) <= _MAX_AXES:
        return Cutoff(periods, sp.Add(*rests), frozenset([(level, assumed)])), rises
    base, exponent = rests[0].as_base_exp()
    if len(rests) > 1 or not (base.is_Add and exponent.is_Number and exponent > 0):
        return None
    match _crossing(base - sp.Abs(level, evaluate=False) ** (1 / exponent), varies):
        case inner, True:
            return replace(inner, limits=inner.limits | {(sp.S.Zero, assumed)}), rises
    return None


def _tail_of(terms: Sequence[sp.Expr], varies: Test) -> tuple[Cutoff, list[sp.Expr]] | None:
    """A cutoff and the terms' constant values beyond it, if they have any.

    The distance is that of the first comparison which has one.
    """
    found: list[Cutoff] = []

    def outcome(node: sp.Expr) -> sp.Expr:
        match _crossing(margins(node)[0], varies):
            case cutoff, is_positive if not found or cutoff.periods == found[0].periods:
                found.append(cutoff)
                if isinstance(node, sp.Heaviside):
                    return sp.Integer(is_positive)
                return node.args[0 if is_positive == isinstance(node, sp.Max) else 1]
        return node

    @functools.cache
    def far(node: sp.Basic) -> sp.Basic:
        if is_leaf(node) or not varies(node):
            return node
        node = folded(node, tuple(map(far, node.args)))
        if isinstance(node, sp.Heaviside | sp.Max | sp.Min) and len(node.args) == 2:
            return outcome(node)
        if node.is_Piecewise:
            branches = {pair.expr for pair in node.args if pair.cond is not sp.false}
            return branches.pop() if len(branches) == 1 else node
        return node

    values = list(map(far, terms))
    return (_widest(found), values) if found and not any(map(varies, values)) else None


class _Inseparable(Exception):
    """A term reads a table in both indices, or a power or a jump that only NumPy can take."""


def each_particle(count: int) -> Loops:
    """The loop of ROW over all particles."""
    return whole((count,))[0]


def field_symbol(side: sp.Symbol, number: int) -> sp.Symbol:
    """Stands for a field of the particle ROW or COLUMN."""
    return sp.Symbol(f"field {number} of {side}", real=True)


def _turns_on_rounding(node: sp.Basic) -> bool:
    """Whether rounding may tip a jump, as in floor((i − j)/49). A division by 2 is exact."""
    parts = node.args if isinstance(node, TURNING) else ()
    terms = (term for part in parts for term in sp.Add.make_args(part) if indices_in(term))
    return any(term.as_numer_denom()[1] not in (1, 2) for term in terms)


class Fields:
    """Writes a pair's terms in fields, which are functions of one particle, numbered as met."""

    def __init__(self, varies: Test, first: Iterable[sp.Expr] = ()) -> None:
        self.numbers = {expression: number for number, expression in enumerate(first)}
        self._varies = varies
        self.separated = functools.cache(self._separated)

    def _is_fixed(self, node: sp.Basic) -> bool:
        return not (indices_in(node) or self._varies(node))

    def _separated(self, node: sp.Basic) -> sp.Expr:
        """Put a `field_symbol` in place of each largest part that has one index."""
        if self._is_fixed(node):
            return node
        if isinstance(node, sp.Expr) and len(indices_in(node)) < 2:
            # Without their constant factors, x[i] and −x[j] are one field.
            scale, rest = factored(node, self._is_fixed)
            number = self.numbers.setdefault(reindexed(rest, {COLUMN: ROW}), len(self.numbers))
            return sp.Mul(scale, field_symbol(side_of((node,)), number))
        if node.is_Pow and indices_in(node.exp) and not self._varies(node.exp):
            # The kernel's power of a negative base, as in (−1)^(i + j), would be NaN.
            if not (self._is_fixed(node.base) and node.exp.is_Add):
                raise _Inseparable
            return sp.Mul(*(self.separated(node.base**part) for part in node.exp.args))
        if isinstance(node, At) or (not self._varies(node) and _turns_on_rounding(node)):
            raise _Inseparable
        return with_arguments(node, self.separated)


def largest_cutoff(limits: _Limits, count: int, values: Mapping[sp.Symbol, Any]) -> float:
    """A little more than any pair's cutoff, among `count` particles. It is infinite if unknown."""
    fields = Fields(lambda node: False)
    formulas = [fields.separated(part) for limit in limits for part in limit]
    tables = [Total((count,), each_particle(count), [((ROW,), f)]) for f in fields.numbers]
    # Particles with equal fields are one species, and most models have few.
    species = np.unique(evaluate(tables, values).reshape(-1, count), axis=1)
    columns, largest = {field_symbol(COLUMN, n): value for n, value in enumerate(species)}, 0.0
    for own in species.T:
        row = {field_symbol(ROW, n): value for n, value in enumerate(own)}
        found = evaluate(formulas, {**values, **row, **columns}, species.shape[1:])
        levels, scales = found[::2], found[1::2]
        if np.isnan(levels).any() or not np.all(scales > 0):
            return np.inf
        largest = max(largest, levels.max())
    return float(np.sqrt(largest)) * (1 + _MARGIN)


@dataclass(frozen=True)
class PairSum:
    """The constant `far`, plus `targets` that are 0 beyond the cutoff.

    The loops are over ROW and COLUMN, which number `count` particles. Each place holds at most one
    of the two, and each term can be written in `Fields`.
    """

    loops: Loops
    count: int
    cutoff: Cutoff
    far: sp.Expr
    targets: _Targets


def joined(*sums: PairSum) -> PairSum:
    """The targets of some sums over the same pairs, within a cutoff that serves them all."""
    targets = tuple(target for own in sums for target in own.targets)
    return replace(sums[0], cutoff=_widest([own.cutoff for own in sums]), targets=targets)


def side_of(place: Place) -> sp.Symbol:
    """The particle that collects a term for this place. A fixed place is summed by rows."""
    return COLUMN if COLUMN in indices_in(sp.Tuple(*place)) else ROW


def in_row(place: Place) -> Place:
    """The place, for the particle ROW."""
    return reindexed(place, {COLUMN: ROW})


def _over_two_loops(loops: Loops, targets: _Targets) -> tuple[Loops, _Targets] | None:
    """Write a sum's short loops out, if that leaves ROW and COLUMN."""
    short = {
        own: sp.Range(start, stop)
        for own, start, stop in loops
        if start.is_Integer and stop.is_Integer and stop - start <= _SHORT_LOOP
    }
    long = tuple(loop for loop in loops if loop[0] not in short)
    if len(long) != 2 or not indices_in(sp.Tuple(*long)).isdisjoint(short):
        return None
    renamed, written = {long[0][0]: ROW, long[1][0]: COLUMN}, ()
    for trip in itertools.product(*short.values()):
        written += reindexed(targets, renamed | dict(zip(short, trip, strict=True)))
    return reindexed(long, renamed), written


def _count_particles(loops: Loops) -> int:
    """The number of particles, or 0 unless each bound is a number, or ROW + a number."""
    (_, first, stop), (_, *bounds) = loops
    if not all(b.is_Integer or (b - ROW).is_Integer for b in (first, stop, *bounds)):
        return 0
    lowest, highest = bounds[0].subs(ROW, first), bounds[1].subs(ROW, stop - 1)
    return int(max(stop, highest)) if min(first, lowest) >= 0 else 0


def _exists_for_all(place: Place, shape: Shape, count: int) -> bool:
    """Whether the place has at most one index, and lies in the array for every particle."""
    if len(indices_in(sp.Tuple(*place))) > 1:
        return False
    spans = (extent(i, each_particle(count)) for i in in_row(place))
    return all(low >= 0 and high <= size for (low, high), size in zip(spans, shape, strict=True))


def as_pair_sum(total: Total, varies: Test) -> PairSum | None:
    """The total as a sum over near pairs, if its structure shows that."""
    shape, paired = shape_of(total), _over_two_loops(total.loops, tuple(total.targets))
    if paired is None or (count := _count_particles(paired[0])) < _FEWEST_PARTICLES:
        return None
    loops, (places, terms) = paired[0], zip(*paired[1], strict=True)
    entries = [(place, shape) for place in places]
    entries += [(n.place, shape_of(n.array)) for n in leaves(*terms) if isinstance(n, At)]
    tail = _tail_of(terms, varies)
    if tail is None or not all(_exists_for_all(*entry, count) for entry in entries):
        return None
    cutoff, tails = tail
    try:
        Fields(varies).separated(sp.Tuple(*terms, *cutoff.limits))
    except _Inseparable:
        return None
    if shape or any(map(indices_in, tails)):
        far = Total(shape, loops, zip(places, tails, strict=True))
    else:
        far = count_trips(loops) * sp.Add(*tails)
    near = tuple((p, term - value) for p, term, value in zip(places, terms, tails, strict=True))
    return PairSum(loops, count, cutoff, far, near)
