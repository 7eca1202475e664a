"""Plans the loops: which nests compute the arrays and sums, and which go by neighbour lists.

Each array that is read by place is computed once and stored. Loops over the same range share one
nest where their order allows, and so share whatever they have in common.
"""

from __future__ import annotations

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from linresp.engine.program import Program
from linresp.engine.vector import CHUNK
from linresp.expressions.algebra import Test, symbols_in, totals_in, with_arguments
from linresp.expressions.arrays import (
    At,
    Loops,
    Place,
    Shape,
    Total,
    is_leaf,
    shape_of,
    source_of,
    whole,
)
from linresp.expressions.entrywise import leaves, varying, with_leaves
from linresp.expressions.numeric import count_trips, evaluate
from linresp.expressions.pair_sums import Metric, PairSum, as_pair_sum, largest_cutoff
from linresp.expressions.sharing import shared_calls

#: The skin that a liquid settles on, as a share of the cutoff.
_TYPICAL_SKIN = 0.25
#: Without a box the density is unknown: this many neighbours are assumed, as in a liquid.
_OPEN_NEIGHBOURS = 40
#: Measured costs, in operations: of a typical term, of fetching a listed pair and handing out its
#: term, and of a particle's packing with its share of the rebuilds.
_TYPICAL_TERM, _PER_SLOT, _PER_PARTICLE = 36, 21, 600


@dataclass(frozen=True, eq=False)
class Job:
    """The terms that make up `result`. With `assigns`, each entry gets exactly one."""

    result: sp.Basic
    shape: Shape
    loops: Loops
    targets: tuple[tuple[Place, sp.Expr], ...]
    assigns: bool


class Planner:
    """Finds the jobs for all that the scalars need, and for each of the arrays under its key.

    `given` holds what is at hand, and `varies` tells constants apart.
    """

    def __init__(
        self,
        given: Collection[sp.Expr],
        varies: Test,
        scalars: Sequence[sp.Expr],
        arrays: Mapping[sp.Basic, tuple[sp.Expr, Shape]],
    ) -> None:
        self._given, self._varies, self._stored = given, varies, set(arrays)
        self._jobs: dict[sp.Basic, Job] = {}
        self._needs: dict[sp.Basic, set[sp.Basic]] = {}
        totals = totals_in(*scalars, *(values for values, _ in arrays.values()))
        for total in totals:
            entries = (n for n in leaves(*total.terms) if isinstance(n, At))
            self._stored |= {n.array for n in entries if not _is_whole(n, total.loops)}
        self._shared = shared_calls(t for t in totals if t not in given and varies(t))
        for key, (values, shape) in arrays.items():
            self._add(key, values, shape)
        self._require(*scalars)

    def _entry(self, values: sp.Expr, place: Place, is_root: bool = False) -> sp.Expr:
        if not shape_of(values):
            return values
        is_constant = isinstance(values, sp.Expr) and not self._varies(values)
        if is_leaf(values) or is_constant or (values in self._stored and not is_root):
            return At(values, *place)
        return with_arguments(values, lambda part: self._entry(part, place))

    def _add(self, key: sp.Basic, values: sp.Expr, shape: Shape) -> None:
        if key in self._jobs:
            return
        if isinstance(values, Total) and key == values:
            loops = values.loops

            def inlined(leaf: sp.Expr) -> sp.Expr:
                return self._entry(leaf.array, leaf.place) if _is_whole(leaf, loops) else leaf

            terms = ((place, self._shared(values, term)) for place, term in values.targets)
            targets = tuple((place, with_leaves(term, inlined)) for place, term in terms)
        else:
            loops, place = whole(shape)
            term = self._entry(values, place, key == values)
            # A matrix that is only summed along the path is too large to be stored first.
            is_summed = key.is_Dummy and len(shape) > 1
            targets = ((place, with_leaves(term, self._in_place) if is_summed else term),)
        assigns = bool(shape) and [(loops, place) for place, _ in targets] == [whole(shape)]
        self._needs[key] = self._require(*(term for _, term in targets))
        self._jobs[key] = Job(key, shape, loops, targets, assigns)

    def _in_place(self, leaf: sp.Expr) -> sp.Expr:
        """The formula for an entry of a total that has one, and is not at hand otherwise."""
        total = source_of(leaf)
        if not isinstance(total, Total) or total in self._stored or total in self._given:
            return leaf
        (place, term), *others = total.targets
        is_entrywise = _is_whole(leaf, total.loops) and place == leaf.place and not others
        return self._shared(total, term) if is_entrywise else leaf

    def _require(self, *terms: sp.Expr) -> set[sp.Basic]:
        sources = map(source_of, leaves(*terms))
        needs = [s for s in sources if s.args and s not in self._given and self._varies(s)]
        for source in needs:
            self._add(source, source, shape_of(source))
        return set(needs)

    def nests(self) -> Iterator[list[Job]]:
        """The jobs of each nest, after those whose results they need."""
        pending = dict(self._jobs)
        while pending:
            ready, waiting = defaultdict(list), set()
            for key, job in pending.items():
                if self._needs[key].isdisjoint(pending):
                    ready[job.loops].append(job)
                else:
                    waiting.add(job.loops)
            # A nest waits for company as long as there is something cheaper to do.
            nest = ready[min(ready, key=lambda loops: (loops in waiting, count_trips(loops)))]
            for job in nest:
                del pending[job.result]
            yield nest


def _is_whole(leaf: sp.Expr, loops: Loops) -> bool:
    """Whether the loops read each entry once, so that it need not be stored for them."""
    return isinstance(leaf, At) and (loops, leaf.place) == whole(shape_of(leaf.array))


class PairNest:
    """Sums over the same pairs of `count` particles, which share a list."""

    def __init__(self, sums: dict[Job, PairSum], expected: Mapping[sp.Symbol, Any]) -> None:
        first, *_ = sums.values()
        self.sums, self.loops, self.count, self.metric = (
            sums,
            first.loops,
            first.count,
            first.metric,
        )
        self.periods = [axis.period for axis in first.metric.axes]
        self.cutoff = functools.reduce(operator.or_, (one.cutoff for one in sums.values()))
        self._slots = self._expected_slots(expected)

    def _expected_slots(self, expected: Mapping[sp.Symbol, Any]) -> float:
        """The length of the list with its padding, if the particles are spread evenly."""
        periods = [period for period in self.periods if period is not None]
        constants = symbols_in(*periods, *self.cutoff.squares, *self.cutoff.scales)
        values = {s: expected.get(s, np.zeros(shape_of(s))) for s in constants}
        reach = (1 + _TYPICAL_SKIN) * largest_cutoff(self.cutoff, self.count, values)
        lengths, dimension = np.abs(evaluate(periods, values)), len(self.periods)
        if not (0 < reach < math.inf and np.all(lengths > 0)):
            return math.inf
        share = _OPEN_NEIGHBOURS / self.count
        if len(periods) == dimension:
            unit_ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
            share = unit_ball * float(np.prod(reach / lengths))
        return min(1, share) * count_trips(self.loops) + count_trips(self.loops[:1]) * CHUNK / 2

    def operations(self, term: int) -> float:
        """The expected cost, given that of one pair's terms."""
        return self._slots * (term + _PER_SLOT) + self.count * _PER_PARTICLE


def listed_nests(
    jobs: Iterable[Job], varies: Test, expected: Mapping[sp.Symbol, Any]
) -> list[PairNest]:
    """The jobs that lists make faster, at the expected values of the constants."""
    nests: dict[tuple[Loops, Metric], PairNest] = {}
    for job in jobs:
        if own := as_pair_sum(job.shape, job.loops, job.targets, varies):
            other = nests.get((own.loops, own.metric))
            nest = PairNest((other.sums if other else {}) | {job: own}, expected)
            if nest.operations(_TYPICAL_TERM) < _TYPICAL_TERM * count_trips(own.loops):
                nests[own.loops, own.metric] = nest
    return list(nests.values())


def has_lists(program: Program, expected: Mapping[sp.Symbol, Any]) -> bool:
    """Whether some sum in the program's step goes by a list."""
    updates = {variable.symbol: variable.update for variable in program.variables}
    varies = varying({*updates, *program.normals, *program.signs})
    totals = totals_in(*updates.values(), *program.sums)
    jobs = (Job(t, shape_of(t), t.loops, tuple(t.targets), assigns=False) for t in totals)
    return any(listed_nests([job], varies, expected) for job in jobs)
