"""Picks the sums over pairs that go by neighbour lists, and predicts what they cost."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.engine.cutoffs import COLUMN, ROW, Cutoff, Metric, Test, tail_of
from linresp.engine.fields import Fields, Inseparable, largest_cutoff
from linresp.engine.nests import Job
from linresp.engine.program import Program
from linresp.engine.quads import CHUNK
from linresp.expressions.algebra import nodes, symbols_in
from linresp.expressions.arrays import At, Loops, Place, Shape, Total, indices_in, shape_of
from linresp.expressions.entrywise import leaves, reindexed, varying
from linresp.expressions.numeric import count_trips, evaluate, extent

#: A loop this short runs over the axes of space, and is written out.
_SHORT_LOOP = 4
#: Lists never pay for fewer particles, so smaller models are not even analysed.
_FEWEST_PARTICLES = 64
#: The skin that a liquid settles on, as a share of the cutoff.
_TYPICAL_SKIN = 0.25
#: Without a box the density is unknown: this many neighbours are assumed, as in a liquid.
_OPEN_NEIGHBOURS = 40
#: Measured costs, in operations: of a typical term, of fetching a listed pair and handing out its
#: term, and of a particle's packing with its share of the rebuilds.
_TYPICAL_TERM, _PER_SLOT, _PER_PARTICLE = 30, 15, 250


@dataclass(frozen=True)
class PairSum:
    """A job as the constant `far`, plus terms in ROW and COLUMN that are 0 beyond a cutoff."""

    job: Job
    far: sp.Expr
    targets: tuple[tuple[Place, sp.Expr], ...]


@dataclass(frozen=True)
class PairNest:
    """Sums over the same pairs of `count` particles, which share a list.

    `slots` is the expected length of that list, with its padding.
    """

    loops: Loops
    count: int
    metric: Metric
    cutoff: Cutoff
    sums: tuple[PairSum, ...]
    slots: float = math.inf

    def operations(self, term: int) -> int:
        """The expected cost, given that of one pair's terms."""
        return round(self.slots * (term + _PER_SLOT) + self.count * _PER_PARTICLE)


def _over_two_loops(job: Job) -> Job | None:
    """The job with its short loops written out, if that leaves ROW and COLUMN."""
    short = {
        own: range(start, stop)
        for own, start, stop in job.loops
        if start.is_Integer and stop.is_Integer and stop - start <= _SHORT_LOOP
    }
    long = [loop for loop in job.loops if loop[0] not in short]
    if len(long) != 2 or not indices_in(sp.Tuple(*long)).isdisjoint(short):
        return None
    renamed, targets = {long[0][0]: ROW, long[1][0]: COLUMN}, []
    for trip in itertools.product(*short.values()):
        indices = renamed | dict(zip(short, map(sp.Integer, trip), strict=True))
        for place, term in job.targets:
            targets.append((tuple(reindexed(i, indices) for i in place), reindexed(term, indices)))
    loops = tuple(tuple(reindexed(part, renamed) for part in loop) for loop in long)
    return replace(job, loops=loops, targets=tuple(targets))


def _count_particles(loops: Loops) -> int:
    """One more than the largest index, or 0 unless the columns end at constants or at ROW + one."""
    (_, first, stop), (_, *bounds) = loops
    if not all(bound.is_Integer or (bound - ROW).is_Integer for bound in bounds):
        return 0
    lowest, highest = bounds[0].subs(ROW, first), bounds[1].subs(ROW, stop - 1)
    return int(max(stop, highest)) if min(first, lowest) >= 0 else 0


def _exists_for_all(place: Place, shape: Shape, count: int) -> bool:
    """Whether the place has at most one index, and lies in the array for every particle."""
    if len(indices_in(sp.Tuple(*place))) > 1:
        return False
    particles = ((ROW, sp.S.Zero, sp.Integer(count)),)
    spans = (extent(reindexed(i, {COLUMN: ROW}), particles) for i in place)
    return all(low >= 0 and high <= size for (low, high), size in zip(spans, shape, strict=True))


def _far_total(job: Job, values: Sequence[sp.Expr]) -> sp.Expr:
    """The job's result if all pairs were far apart."""
    if not job.shape and not indices_in(sp.Tuple(*values)):
        return count_trips(job.loops) * sp.Add(*values)
    return Total(job.shape, job.loops, zip((p for p, _ in job.targets), values, strict=True))


def _as_pairs(job: Job, varies: Test) -> PairNest | None:
    """The job as a nest of its own, if a list can serve it."""
    paired = _over_two_loops(job)
    if paired is None or (count := _count_particles(paired.loops)) < _FEWEST_PARTICLES:
        return None
    terms = [term for _, term in paired.targets]
    places = [(place, job.shape) for place, _ in paired.targets]
    places += [(n.place, shape_of(n.array)) for n in leaves(*terms) if isinstance(n, At)]
    tail = tail_of(terms, varies)
    if tail is None or not all(_exists_for_all(*place, count) for place in places):
        return None
    try:
        Fields(varies).separated(sp.Tuple(*terms, *tail.cutoff.squares, *tail.cutoff.scales))
    except Inseparable:
        return None
    near = zip(paired.targets, tail.values, strict=True)
    targets = tuple((place, term - far) for (place, term), far in near)
    pair_sum = PairSum(job, _far_total(paired, tail.values), targets)
    return PairNest(paired.loops, count, tail.metric, tail.cutoff, (pair_sum,))


def _expected_slots(nest: PairNest, expected: Mapping[sp.Symbol, Any]) -> float:
    """The length of the list, if the particles are spread evenly."""
    periods = [axis.period for axis in nest.metric.axes if axis.period is not None]
    constants = symbols_in(*periods, *nest.cutoff.squares, *nest.cutoff.scales)
    values = {s: expected.get(s, np.zeros(shape_of(s))) for s in constants}
    reach = (1 + _TYPICAL_SKIN) * largest_cutoff(nest.cutoff, nest.count, values)
    lengths, dimension = np.abs(evaluate(periods, values)), len(nest.metric.axes)
    if not (math.isfinite(reach) and np.all(lengths > 0)):
        return math.inf
    share = _OPEN_NEIGHBOURS / nest.count
    if len(periods) == dimension:
        unit_ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
        share = unit_ball * float(np.prod(reach / lengths))
    return min(1, share) * count_trips(nest.loops) + count_trips(nest.loops[:1]) * CHUNK / 2


def listed_nests(
    jobs: Iterable[Job], varies: Test, expected: Mapping[sp.Symbol, Any]
) -> list[PairNest]:
    """Those of the jobs that lists make faster, at the expected values of the constants."""
    nests: dict[tuple[Loops, Metric], PairNest] = {}
    for nest in filter(None, (_as_pairs(job, varies) for job in jobs)):
        if other := nests.get((nest.loops, nest.metric)):
            nest = replace(other, cutoff=other.cutoff | nest.cutoff, sums=other.sums + nest.sums)
        nest = replace(nest, slots=_expected_slots(nest, expected))
        all_pairs = _TYPICAL_TERM * count_trips(nest.loops)
        if math.isfinite(nest.slots) and nest.operations(_TYPICAL_TERM) < all_pairs:
            nests[nest.loops, nest.metric] = nest
    return list(nests.values())


def has_lists(program: Program, expected: Mapping[sp.Symbol, Any]) -> bool:
    """Whether some sum in the program's step goes by a list."""
    updates = {variable.symbol: variable.update for variable in program.variables}
    varies = varying({*updates, *program.normals, *program.signs})
    totals = (n for n in nodes(*updates.values(), *program.sums) if isinstance(n, Total))
    jobs = (Job(t, shape_of(t), t.loops, tuple(t.targets), assigns=False) for t in totals)
    return any(listed_nests([job], varies, expected) for job in jobs)
