"""Plans the loops: which nests compute the arrays and sums, and which go by neighbour lists.

Each array that is read by place is computed once and stored. Loops over the same range share one
nest where their order allows, and so share whatever they have in common.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import sympy as sp

from linresp.engine.program import Program
from linresp.engine.vector import CHUNK
from linresp.expressions.algebra import Test, symbols_in, totals_in, with_arguments
from linresp.expressions.arrays import At, Place, Shape, Total, is_leaf, shape_of, source_of, whole
from linresp.expressions.entrywise import leaves, varying, with_leaves
from linresp.expressions.numeric import count_trips, evaluate
from linresp.expressions.pair_sums import PairSum, as_pair_sum, joined, largest_cutoff
from linresp.expressions.sharing import shared_calls

#: The skin that a liquid settles on, as a share of the cutoff.
_TYPICAL_SKIN = 0.25
#: Without a box the density is unknown: this many neighbours are assumed, as in a liquid.
_OPEN_NEIGHBOURS = 40
#: Measured costs, in operations: of a typical term, of fetching a listed pair and handing out its
#: term, and of a particle's packing with its share of the rebuilds.
_TYPICAL_TERM, _PER_SLOT, _PER_PARTICLE = 36, 21, 600
#: A cutoff is kept between these, so that its square and its inverse are finite doubles.
_SHORTEST, _LONGEST = 1e-100, 1e100

_Arrays = Mapping[sp.Basic, tuple[sp.Expr, Shape]]


class Planner:
    """Finds the jobs for all that the scalars need, and for each of the arrays under its key.

    A job is a `Total` whose terms read only what is stored. It is kept under its result.
    `given` holds what is at hand. What depends on none of that is a constant.
    """

    def __init__(self, given: Set[sp.Expr], scalars: Sequence[sp.Expr], arrays: _Arrays) -> None:
        self._given, self._varies, self._stored = given, varying(given), set(arrays)
        self._jobs: dict[sp.Basic, Total] = {}
        self._needs: dict[sp.Basic, set[sp.Basic]] = {}
        totals = totals_in(*scalars, *(values for values, _ in arrays.values()))
        for total in totals:
            entries = (n for n in leaves(*total.terms) if isinstance(n, At))
            self._stored |= {n.array for n in entries if not _is_whole(n, total)}
        self._shared = shared_calls(t for t in totals if t not in given and self._varies(t))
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

            def inlined(leaf: sp.Expr) -> sp.Expr:
                return self._entry(leaf.array, leaf.place) if _is_whole(leaf, values) else leaf

            job = values.with_terms(lambda term: with_leaves(self._shared(values, term), inlined))
        else:
            loops, place = whole(shape)
            term = self._entry(values, place, key == values)
            # A matrix that is only summed along the path is too large to be stored first.
            if key.is_Dummy and len(shape) > 1:
                term = with_leaves(term, self._in_place)
            job = Total.of(shape, loops, [(place, term)])
        self._needs[key] = self._require(*job.terms)
        self._jobs[key] = job

    def _in_place(self, leaf: sp.Expr) -> sp.Expr:
        """The formula for an entry of a total that has one, and is not at hand otherwise."""
        total = source_of(leaf)
        if not isinstance(total, Total) or total in self._stored or total in self._given:
            return leaf
        is_entrywise = total.is_formula and _is_whole(leaf, total)
        return self._shared(total, *total.terms) if is_entrywise else leaf

    def _require(self, *terms: sp.Expr) -> set[sp.Basic]:
        sources = map(source_of, leaves(*terms))
        needs = [s for s in sources if s not in self._given and self._varies(s)]
        for source in needs:
            self._add(source, source, shape_of(source))
        return set(needs)

    def nests(self) -> Iterator[dict[sp.Basic, Total]]:
        """The jobs of each nest, after those whose results they need."""
        pending = dict(self._jobs)
        while pending:
            ready: dict[Any, dict[sp.Basic, Total]] = defaultdict(dict)
            waiting = set()
            for key, job in pending.items():
                if self._needs[key].isdisjoint(pending):
                    ready[job.loops][key] = job
                else:
                    waiting.add(job.loops)
            # A nest waits for company as long as there is something cheaper to do.
            nest = ready[min(ready, key=lambda loops: (loops in waiting, count_trips(loops)))]
            for key in nest:
                del pending[key]
            yield nest


def _is_whole(leaf: sp.Expr, total: Total) -> bool:
    """Whether the total's loops read each entry once, so that it need not be stored for them."""
    return isinstance(leaf, At) and (total.loops, leaf.place) == whole(shape_of(leaf.array))


class Listing:
    """Chooses one kernel's sums that go by lists, and keeps their cutoffs.

    `expected` holds the likely values of constants, and `scan_lanes` the words in a register.
    """

    def __init__(self, expected: Mapping[sp.Symbol, Any], scan_lanes: int) -> None:
        self._expected, self.scan_lanes = expected, scan_lanes
        self.cutoffs: dict[Any, sp.Symbol] = {}

    def operations(self, pairs: PairSum, term: int) -> float:
        """The cost of a list, given that of one pair's terms, with the particles spread evenly."""
        cutoff, count, loops = pairs.cutoff, pairs.count, pairs.loops
        periods = [period for period in cutoff.periods.values() if period is not None]
        constants = symbols_in(sp.Tuple(*periods, *cutoff.limits))
        values = {s: self._expected.get(s, np.zeros(shape_of(s))) for s in constants}
        reach = (1 + _TYPICAL_SKIN) * largest_cutoff(cutoff.limits, count, values)
        lengths, dimension = np.abs(evaluate(periods, values)), len(cutoff.periods)
        if not (0 < reach < math.inf and np.all(lengths > 0)):
            return math.inf
        share = _OPEN_NEIGHBOURS / count
        if len(periods) == dimension:
            unit_ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
            share = unit_ball * float(np.prod(reach / lengths))
        slots = min(1, share) * count_trips(loops) + count_trips(loops[:1]) * CHUNK / 2
        return slots * (term + _PER_SLOT) + count * _PER_PARTICLE

    def nests(self, jobs: Mapping[Any, Total], varies: Test) -> list[dict[Any, PairSum]]:
        """The jobs that lists make faster, in groups that share a list."""
        nests: dict[Any, dict[Any, PairSum]] = {}
        for result, job in jobs.items():
            if own := as_pair_sum(job, varies):
                key = (own.loops, frozenset(own.cutoff.periods.items()))
                nest = nests.get(key, {}) | {result: own}
                cost = self.operations(joined(*nest.values()), _TYPICAL_TERM)
                if cost < _TYPICAL_TERM * count_trips(own.loops):
                    nests[key] = nest
        return list(nests.values())

    def pays_in(self, program: Program) -> bool:
        """Whether some sum in the program's step goes by a list."""
        varies = varying({*program.updates, *program.normals, *program.signs})
        totals = totals_in(*program.updates.values(), *program.sums)
        return any(self.nests({total: total}, varies) for total in totals)

    def cutoff_of(self, pairs: PairSum) -> sp.Symbol:
        """A constant, which `values` gives."""
        symbol = sp.Symbol(f"cutoff {len(self.cutoffs)}", real=True)
        return self.cutoffs.setdefault((pairs.cutoff.limits, pairs.count), symbol)

    def values(self, constants: Mapping[sp.Symbol, Any]) -> dict[sp.Symbol, float]:
        """Each nest's cutoff, for these values of the program's constants."""
        return {
            symbol: np.clip(largest_cutoff(limits, count, constants), _SHORTEST, _LONGEST)
            for (limits, count), symbol in self.cutoffs.items()
        }
