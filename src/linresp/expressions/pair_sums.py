"""Recognises a `Total` as a sum over pairs of particles, of which only the near ones count.

The cutoff follows from the term's structure alone. Each comparison, minimum or maximum that a large
distance decides is replaced by its outcome there, and what is left must be constant.

The near terms are then written in fields, each of which belongs to one particle.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import Test, factored, with_arguments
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


@dataclass(frozen=True)
class Axis:
    """A coordinate of the particle ROW, and its period if the nearest image is taken."""

    coordinate: sp.Expr
    period: sp.Expr | None


@dataclass(frozen=True)
class Metric:
    """A Euclidean distance between the particles ROW and COLUMN, however it is spelt."""

    key: frozenset[Axis]
    axes: tuple[Axis, ...] = field(compare=False)
    square: sp.Expr = field(compare=False)


@dataclass(frozen=True)
class Cutoff:
    """A cutoff whose square is the largest of `squares`, provided that all `scales` are positive.

    Both are constants, which may depend on the indices.
    """

    squares: frozenset[sp.Expr]
    scales: frozenset[sp.Expr]

    def __or__(self, other: Cutoff) -> Cutoff:
        return Cutoff(self.squares | other.squares, self.scales | other.scales)


@dataclass(frozen=True)
class _Crossing:
    """The cutoff beyond which an expression keeps one sign, and that sign."""

    metric: Metric
    cutoff: Cutoff
    is_positive: bool


def _nearest_image(difference: sp.Expr) -> tuple[sp.Expr, sp.Expr | None]:
    """Find d and L in wrap(d, L), in d − L floor(d/L + ½), or in mod(d + L/2, L) − L/2."""
    if isinstance(difference, Wrap):
        return difference.args[0], difference.args[1]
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


def _axis(square: sp.Expr, varies: Test) -> Axis | None:
    """The axis, if this is the square of the two particles' difference along one."""
    base, exponent = square.as_base_exp()
    difference, period = _nearest_image(base)
    if exponent != 2 or (period is not None and (varies(period) or indices_in(period))):
        return None
    other = sp.Add(*(part for part in sp.Add.make_args(difference) if COLUMN in indices_in(part)))
    own = difference - other
    if indices_in(own) != {ROW} or reindexed(own, {ROW: COLUMN}) != -other:
        return None
    return Axis(-own if own.could_extract_minus_sign() else own, period)


def _metric(squares: Sequence[sp.Expr], varies: Test) -> Metric | None:
    axes = tuple(axis for square in squares if (axis := _axis(square, varies)))
    if not len(squares) == len(set(axes)) <= _MAX_AXES:
        return None
    return Metric(frozenset(axes), axes, sp.Add(*squares))


def _crossing(expression: sp.Expr, varies: Test) -> _Crossing | None:
    """Where a constant plus a multiple of r², or of a positive power of such a sum, is 0."""
    moving, fixed = sp.sift(sp.Add.make_args(expression), varies, binary=True)
    terms = [factored(term, varies) for term in moving]
    if len({scale for _, scale in terms}) != 1:
        return None
    scale, rests = terms[0][1], [rest for rest, _ in terms]
    # A parameter is taken to be positive. If it turns out not to be, the cutoff is infinite.
    rises = not scale.could_extract_minus_sign()
    assumed, level = frozenset([scale if rises else -scale]), -sp.Add(*fixed) / scale
    if metric := _metric(rests, varies):
        return _Crossing(metric, Cutoff(frozenset([level]), assumed), rises)
    base, exponent = rests[0].as_base_exp()
    if len(rests) > 1 or not (base.is_Add and exponent.is_Number and exponent > 0):
        return None
    inner = _crossing(base - sp.Abs(level, evaluate=False) ** (1 / exponent), varies)
    if inner is None or not inner.is_positive:
        return None
    return _Crossing(inner.metric, inner.cutoff | Cutoff(frozenset(), assumed), rises)


def _tail_of(terms: Sequence[sp.Expr], varies: Test) -> tuple[Metric, Cutoff, list[sp.Expr]] | None:
    """A cutoff and the terms' constant values beyond it, if they have any.

    The metric is that of the first comparison which has one.
    """
    found: list[_Crossing] = []

    def outcome(excess: sp.Expr, if_positive: sp.Expr, otherwise: sp.Expr) -> sp.Expr | None:
        crossing = _crossing(excess, varies)
        if crossing is None or (found and crossing.metric != found[0].metric):
            return None
        found.append(crossing)
        return if_positive if crossing.is_positive else otherwise

    @functools.cache
    def far(node: sp.Basic) -> sp.Basic:
        if is_leaf(node) or not varies(node):
            return node
        node, value = folded(node, tuple(map(far, node.args))), None
        if isinstance(node, sp.Heaviside):
            value = outcome(node.args[0], sp.S.One, sp.S.Zero)
        elif isinstance(node, sp.Max | sp.Min) and len(node.args) == 2:
            a, b = node.args
            value = outcome(a - b if isinstance(node, sp.Max) else b - a, a, b)
        elif isinstance(node, sp.Piecewise):
            branches = {pair.expr for pair in node.args if pair.cond is not sp.false}
            value = branches.pop() if len(branches) == 1 else None
        return node if value is None else value

    values = list(map(far, terms))
    if not found or any(map(varies, values)):
        return None
    cutoff = functools.reduce(Cutoff.__or__, (crossing.cutoff for crossing in found))
    return found[0].metric, cutoff, values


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
            return sp.Mul(
                scale, field_symbol(COLUMN if COLUMN in indices_in(node) else ROW, number)
            )
        if node.is_Pow and indices_in(node.exp) and not self._varies(node.exp):
            # The kernel's power of a negative base, as in (−1)^(i + j), would be NaN.
            if not (self._is_fixed(node.base) and node.exp.is_Add):
                raise _Inseparable
            return sp.Mul(*(self.separated(node.base**part) for part in node.exp.args))
        if isinstance(node, At) or (not self._varies(node) and _turns_on_rounding(node)):
            raise _Inseparable
        return with_arguments(node, self.separated)


def largest_cutoff(cutoff: Cutoff, count: int, values: Mapping[sp.Symbol, Any]) -> float:
    """A little more than any pair's cutoff, among `count` particles. It is infinite if unknown."""
    fields = Fields(lambda node: False)
    formulas = [fields.separated(part) for part in (*cutoff.squares, *cutoff.scales)]
    tables = [Total((count,), each_particle(count), [((ROW,), f)]) for f in fields.numbers]
    # Particles with equal fields are one species, and most models have few.
    species = np.unique(evaluate(tables, values).reshape(-1, count), axis=1)
    columns, largest = {field_symbol(COLUMN, n): value for n, value in enumerate(species)}, 0.0
    for own in species.T:
        row = {field_symbol(ROW, n): value for n, value in enumerate(own)}
        found = evaluate(formulas, {**values, **row, **columns}, species.shape[1:])
        squares, scales = np.split(found, [len(cutoff.squares)])
        if np.isnan(squares).any() or not np.all(scales > 0):
            return np.inf
        largest = max(largest, squares.max())
    return float(np.sqrt(largest)) * (1 + _MARGIN)


@dataclass(frozen=True)
class PairSum:
    """The constant `far`, plus `targets` that are 0 beyond the cutoff.

    The loops are over ROW and COLUMN, which number `count` particles. Each place holds at most one
    of the two, and each term can be written in `Fields`.
    """

    loops: Loops
    count: int
    metric: Metric
    cutoff: Cutoff
    far: sp.Expr
    targets: _Targets


def side_of(place: Place) -> sp.Symbol:
    """The particle that collects a term for this place. A fixed place is summed by rows."""
    return COLUMN if COLUMN in indices_in(sp.Tuple(*place)) else ROW


def in_row(place: Place) -> Place:
    """The place, for the particle ROW."""
    return reindexed(place, {COLUMN: ROW})


def column_bounds(loops: Loops) -> list[tuple[int, int]]:
    """The start and the stop of the columns, each as (slope, offset) in ROW."""
    return [(int(bound.coeff(ROW)), int(bound.subs(ROW, 0))) for bound in loops[1][1:]]


def _over_two_loops(loops: Loops, targets: _Targets) -> tuple[Loops, _Targets] | None:
    """Write a sum's short loops out, if that leaves ROW and COLUMN."""
    short = {
        own: range(start, stop)
        for own, start, stop in loops
        if start.is_Integer and stop.is_Integer and stop - start <= _SHORT_LOOP
    }
    long = tuple(loop for loop in loops if loop[0] not in short)
    if len(long) != 2 or not indices_in(sp.Tuple(*long)).isdisjoint(short):
        return None
    renamed, written = {long[0][0]: ROW, long[1][0]: COLUMN}, ()
    for trip in itertools.product(*short.values()):
        written += reindexed(
            targets, renamed | dict(zip(short, map(sp.Integer, trip), strict=True))
        )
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


def as_pair_sum(
    shape: Shape, loops: Loops, targets: Sequence[tuple[Place, sp.Expr]], varies: Test
) -> PairSum | None:
    """Total(shape, loops, targets) as a sum over near pairs, if its structure shows that."""
    paired = _over_two_loops(loops, tuple(targets))
    if paired is None or (count := _count_particles(paired[0])) < _FEWEST_PARTICLES:
        return None
    loops, (places, terms) = paired[0], zip(*paired[1], strict=True)
    entries = [(place, shape) for place in places]
    entries += [(n.place, shape_of(n.array)) for n in leaves(*terms) if isinstance(n, At)]
    tail = _tail_of(terms, varies)
    if tail is None or not all(_exists_for_all(*entry, count) for entry in entries):
        return None
    metric, cutoff, tails = tail
    try:
        Fields(varies).separated(sp.Tuple(*terms, *cutoff.squares, *cutoff.scales))
    except _Inseparable:
        return None
    if shape or any(map(indices_in, tails)):
        far = Total(shape, loops, zip(places, tails, strict=True))
    else:
        far = count_trips(loops) * sp.Add(*tails)
    near = tuple((p, term - value) for p, term, value in zip(places, terms, tails, strict=True))
    return PairSum(loops, count, metric, cutoff, far, near)
