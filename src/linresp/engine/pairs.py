"""Picks the sums over pairs that go by neighbour lists, and predicts what they cost."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.engine.nests import Job
from linresp.engine.program import Program
from linresp.engine.vector import CHUNK
from linresp.expressions.algebra import nodes, symbols_in
from linresp.expressions.arrays import Loops, Total, shape_of
from linresp.expressions.cutoffs import Cutoff, Metric, Test
from linresp.expressions.entrywise import varying
from linresp.expressions.numeric import count_trips, evaluate
from linresp.expressions.pair_sums import PairSum, as_pair_sum, largest_cutoff

#: The skin that a liquid settles on, as a share of the cutoff.
_TYPICAL_SKIN = 0.25
#: Without a box the density is unknown: this many neighbours are assumed, as in a liquid.
_OPEN_NEIGHBOURS = 40
#: Measured costs, in operations: of a typical term, of fetching a listed pair and handing out its
#: term, and of a particle's packing with its share of the rebuilds.
_TYPICAL_TERM, _PER_SLOT, _PER_PARTICLE = 36, 21, 600


@dataclass(frozen=True)
class PairNest:
    """Sums over the same pairs of `count` particles, which share a list.

    `slots` is the expected length of that list, with its padding.
    """

    loops: Loops
    count: int
    metric: Metric
    cutoff: Cutoff
    sums: Mapping[Job, PairSum]
    slots: float = math.inf

    def operations(self, term: int) -> int:
        """The expected cost, given that of one pair's terms."""
        return round(self.slots * (term + _PER_SLOT) + self.count * _PER_PARTICLE)


def _expected_slots(nest: PairNest, expected: Mapping[sp.Symbol, Any]) -> float:
    """The length of the list, if the particles are spread evenly."""
    periods = [axis.period for axis in nest.metric.axes if axis.period is not None]
    constants = symbols_in(*periods, *nest.cutoff.squares, *nest.cutoff.scales)
    values = {s: expected.get(s, np.zeros(shape_of(s))) for s in constants}
    reach = (1 + _TYPICAL_SKIN) * largest_cutoff(nest.cutoff, nest.count, values)
    lengths, dimension = np.abs(evaluate(periods, values)), len(nest.metric.axes)
    if not (0 < reach < math.inf and np.all(lengths > 0)):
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
    for job in jobs:
        if not (own := as_pair_sum(job.shape, job.loops, job.targets, varies)):
            continue
        nest = PairNest(own.loops, own.count, own.metric, own.cutoff, {job: own})
        if other := nests.get((nest.loops, nest.metric)):
            nest = replace(other, cutoff=other.cutoff | nest.cutoff, sums={**other.sums, job: own})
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
