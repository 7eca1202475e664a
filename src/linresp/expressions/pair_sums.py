"""Recognises a `Total` as a sum over pairs of particles, of which only the near ones count."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import rebuilt
from linresp.expressions.arrays import At, Loops, Place, Shape, Total, indices_in, shape_of, whole
from linresp.expressions.cutoffs import COLUMN, ROW, Cutoff, Metric, Test, tail_of
from linresp.expressions.entrywise import leaves, reindexed
from linresp.expressions.numeric import TURNING, count_trips, evaluate, extent

#: The most pairs of species whose cutoffs NumPy works out at once.
_BLOCK = 2**18
#: Above the rounding of single precision, so that a term's own comparison decides at its cutoff.
_MARGIN = 1e-5

Targets = tuple[tuple[Place, sp.Expr], ...]
#: A loop this short runs over the axes of space, and is written out.
_SHORT_LOOP = 4
#: A search for neighbours never pays for fewer particles, so their sums are not even analysed.
_FEWEST_PARTICLES = 64


class Inseparable(Exception):
    """A term reads a table in both indices, or a power or a jump that only NumPy can take."""


def each_particle(count: int) -> Loops:
    """The loop of ROW over all particles."""
    return whole((count,))[0]


def field_symbol(side: sp.Symbol, number: int) -> sp.Symbol:
    """Stands for a field of the particle ROW or COLUMN."""
    return sp.Symbol(f"field {number} of {side}", real=True)


def _turns_on_rounding(node: sp.Basic) -> bool:
    """As floor((i − j)/49) does. A division by 2 is exact."""
    parts = node.args if isinstance(node, TURNING) else ()
    terms = (term for part in parts for term in sp.Add.make_args(part) if indices_in(term))
    return any(term.as_numer_denom()[1] not in (1, 2) for term in terms)


class Fields:
    """Numbers the fields as it meets them, each as an expression in ROW."""

    def __init__(self, varies: Test, first: Iterable[sp.Expr] = ()) -> None:
        self.numbers = {expression: number for number, expression in enumerate(first)}
        self._varies = varies
        self.separated = functools.cache(self._separated)

    def _is_fixed(self, node: sp.Basic) -> bool:
        return not (indices_in(node) or self._varies(node))

    def _separated(self, node: sp.Basic) -> sp.Expr:
        """The same value, with a `field_symbol` for each largest part that has one index."""
        if self._is_fixed(node):
            return node
        if isinstance(node, sp.Expr) and len(indices_in(node)) < 2:
            # Without their constant factors, x[i] and −x[j] are one field.
            factors = sp.Mul.make_args(node)
            own = reindexed(sp.Mul(*(f for f in factors if not self._is_fixed(f))), {COLUMN: ROW})
            number = self.numbers.setdefault(own, len(self.numbers))
            side = COLUMN if COLUMN in indices_in(node) else ROW
            return sp.Mul(*filter(self._is_fixed, factors), field_symbol(side, number))
        if node.is_Pow and indices_in(node.exp) and not self._varies(node.exp):
            # The kernel's power of a negative base, as in (−1)^(i + j), would be NaN.
            if not (self._is_fixed(node.base) and node.exp.is_Add):
                raise Inseparable
            return sp.Mul(*(self.separated(node.base**part) for part in node.exp.args))
        if isinstance(node, At) or (not self._varies(node) and _turns_on_rounding(node)):
            raise Inseparable
        return rebuilt(node, tuple(map(self.separated, node.args)))


def largest_cutoff(cutoff: Cutoff, count: int, values: Mapping[sp.Symbol, Any]) -> float:
    """A little more than any pair's cutoff, among `count` particles. It is infinite if unknown."""
    fields = Fields(lambda node: False)
    formulas = [fields.separated(part) for part in (*cutoff.squares, *cutoff.scales)]
    tables = [Total((count,), each_particle(count), [((ROW,), f)]) for f in fields.numbers]
    # Particles with equal fields are one species, and most models have few.
    species = np.zeros((0, 1))
    if tables:
        species = np.unique(evaluate(tables, values).reshape(-1, count), axis=1)
    largest, kinds = 0.0, species.shape[1]
    for rows in np.array_split(species, min(kinds, -(-(kinds**2) // _BLOCK)), axis=1):
        given = dict(values)
        for number, (row, column) in enumerate(zip(rows, species, strict=True)):
            given |= {field_symbol(ROW, number): row[:, None], field_symbol(COLUMN, number): column}
        found = evaluate(formulas, given, (rows.shape[1], kinds))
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
    targets: Targets


def side_of(place: Place) -> sp.Symbol:
    """The particle that collects a term for this place. A fixed place is summed by rows."""
    return COLUMN if COLUMN in indices_in(sp.Tuple(*place)) else ROW


def in_row(place: Place) -> Place:
    """The place, for the particle ROW."""
    return tuple(reindexed(i, {COLUMN: ROW}) for i in place)


def column_bounds(loops: Loops) -> list[tuple[int, int]]:
    """The start and the stop of the columns, each as (slope, offset) in ROW."""
    return [(int(bound.coeff(ROW)), int(bound.subs(ROW, 0))) for bound in loops[1][1:]]


def _over_two_loops(loops: Loops, targets: Targets) -> tuple[Loops, Targets] | None:
    """The same sum with its short loops written out, if that leaves ROW and COLUMN."""
    short = {
        own: range(start, stop)
        for own, start, stop in loops
        if start.is_Integer and stop.is_Integer and stop - start <= _SHORT_LOOP
    }
    long = [loop for loop in loops if loop[0] not in short]
    if len(long) != 2 or not indices_in(sp.Tuple(*long)).isdisjoint(short):
        return None
    renamed, written = {long[0][0]: ROW, long[1][0]: COLUMN}, []
    for trip in itertools.product(*short.values()):
        indices = renamed | dict(zip(short, map(sp.Integer, trip), strict=True))
        for place, term in targets:
            written.append((tuple(reindexed(i, indices) for i in place), reindexed(term, indices)))
    return tuple(tuple(reindexed(part, renamed) for part in loop) for loop in long), tuple(written)


def _count_particles(loops: Loops) -> int:
    """One more than the largest index, or 0 unless each bound is a number, or ROW + a number."""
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


def _constant_total(shape: Shape, loops: Loops, targets: Targets) -> sp.Expr:
    terms = [term for _, term in targets]
    if not shape and not indices_in(sp.Tuple(*terms)):
        return count_trips(loops) * sp.Add(*terms)
    return Total(shape, loops, targets)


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
    tail = tail_of(terms, varies)
    if tail is None or not all(_exists_for_all(*entry, count) for entry in entries):
        return None
    try:
        Fields(varies).separated(sp.Tuple(*terms, *tail.cutoff.squares, *tail.cutoff.scales))
    except Inseparable:
        return None
    far = _constant_total(shape, loops, tuple(zip(places, tail.values, strict=True)))
    near = tuple(
        (p, term - value) for p, term, value in zip(places, terms, tail.values, strict=True)
    )
    return PairSum(loops, count, tail.metric, tail.cutoff, far, near)
