"""Emits expressions that may hold arrays: first their loop nests, then the scalars.

Divisions and roots are the slowest part of a loop over pairs, so its terms may be regrouped first.
With b = r², a shifted force such as 2/b⁷ − 1/b⁴ + c/√b becomes (2/b⁶ − 1/b³ + c√b)/b.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import sympy as sp

from linresp.engine.lowering import Lowering
from linresp.engine.memory import OUTSIDE, ConstantTable, EntryReader, Heap, Stored, Trip
from linresp.engine.nests import Job, PairNest, Planner, listed_nests
from linresp.engine.pair_loops import Listing, PairLoop
from linresp.engine.values import Cell, Value, counting
from linresp.engine.vector import Vectors, operations
from linresp.expressions.algebra import outermost, with_arguments
from linresp.expressions.arrays import At, Place, Shape, indices_in, shape_of
from linresp.expressions.differential import TINY, substitution
from linresp.expressions.entrywise import leaves, varying
from linresp.expressions.numeric import count_trips
from linresp.expressions.pair_sums import ROW, each_particle, in_row, side_of

_Targets = list[tuple[Job, Place, sp.Expr]]
_RunningSums = dict[tuple[Job, Place], Cell]


def _order(node: sp.Expr, base: sp.Expr) -> sp.Rational:
    """The order of the pole where the base is 0, as far as sums and products show it."""
    if node.is_Pow and node.base == base and node.exp.is_Rational:
        return -node.exp
    if node.is_Add or node.is_Mul:
        orders = [_order(part, base) for part in node.args]
        return max(orders) if node.is_Add else sum(orders)
    return sp.S.Zero


def _times(node: sp.Expr, power: sp.Expr, base: sp.Expr) -> sp.Expr:
    """Multiply a node by a power, which goes into the factor that has the pole."""
    if node.is_Add:
        return sp.Add(*(_times(term, power, base) for term in node.args))
    if not node.is_Mul:
        return node * power
    *others, strongest = sorted(node.args, key=lambda factor: _order(factor, base))
    return sp.Mul(*others, _times(strongest, power, base))


def _inverse_roots(node: sp.Expr) -> list[sp.Expr]:
    """The inverse square roots in two indices that sums and products lead to."""
    if node.is_Add or node.is_Mul:
        return [root for part in node.args for root in _inverse_roots(part)]
    is_root = node.is_Pow and node.exp.is_Rational and node.exp.q == 2 and node.exp < 0
    return [node] if is_root and len(indices_in(node)) > 1 else []


def _factored(total: sp.Expr) -> sp.Expr:
    """The sum, with a whole power taken out if it has a stronger pole than its roots'."""
    for root in _inverse_roots(total):
        base = root.base - TINY if TINY in sp.Add.make_args(root.base) else root.base
        order = _order(total, base)
        if order.is_Integer and order > -root.exp:
            # Where the guard would act, the pole leaves the sum without a value anyway.
            terms = sp.Add.make_args(substitution({base + TINY: base})(total))
            power = base ** sp.ceiling(-root.exp)
            singular = [term for term in terms if _order(term, base) > 0]
            rest = sp.Add(*(term for term in terms if term not in singular))
            return rest + _times(sp.Add(*singular), power, base) / power
    return total


@functools.lru_cache(maxsize=2**12)
def _with_poles_factored(node: sp.Expr) -> sp.Expr:
    """Regroup a loop's term around its poles. The arrays that it reads stay as they are."""
    if len(indices_in(node)) < 2 or isinstance(node, At):
        return node
    if node.is_Add and (factored := _factored(node)) != node:
        return factored
    return with_arguments(node, _with_poles_factored)


def _regrouped(job: Job) -> Job:
    return replace(job, targets=tuple((p, _with_poles_factored(term)) for p, term in job.targets))


class Emitter:
    """Computes `scalars`, and writes each of `arrays` to its place.

    `sources` gives all that varies. Afterwards `lowering` gives the scalars, and `operations`
    counts the work inside the loops. Without a `listing`, sums over pairs visit all of them.
    """

    def __init__(
        self,
        v: Vectors,
        heap: Heap,
        constants: ConstantTable,
        sources: Mapping[sp.Expr, EntryReader],
        scalars: Sequence[sp.Expr],
        arrays: Sequence[tuple[sp.Expr, Shape, Stored]],
        listing: Listing | None = None,
        regroups: bool = False,
    ) -> None:
        self._v, self._heap, self._constants, self._regroups = v, heap, constants, regroups
        self._varies = varying(sources.keys())
        self._sources: dict[sp.Expr, EntryReader] = {}
        self._inputs: dict[sp.Expr, Callable[[], Value]] = {}
        for node, read in sources.items():
            self._provide(node, read)
        self._known: dict[sp.Expr, Value] = {}
        self.operations = 0
        self.lowering = Lowering(v, self._inputs, functools.partial(constants.value, v), scalars)
        self._places: dict[sp.Basic, Stored] = {}
        wanted = {}
        for values, shape, stored in arrays:
            # Where it can, the result stands for the expression in whatever else reads that.
            is_fresh = values not in wanted and values not in sources and self._varies(values)
            is_own = is_fresh and shape_of(values) and not values.is_Mul and stored.v is v
            key = values if is_own else sp.Dummy()
            wanted[key], self._places[key] = (values, shape), stored
        for nest in Planner(sources, self._varies).nests(scalars, wanted):
            jobs = list(map(_regrouped, nest)) if regroups else nest
            if listing is not None:
                for pairs in listed_nests(jobs, self._varies, listing.expected):
                    self._listed_nest(pairs, listing)
                    jobs = [job for job in jobs if job not in pairs.sums]
            if jobs:
                self._nest(jobs)
        self._entries(*scalars)

    def _provide(self, node: sp.Expr, read: EntryReader) -> None:
        self._sources[node] = lambda entry: read(entry).to(self._v.scalar)
        if not shape_of(node):
            self._inputs[node] = lambda: self._sources[node](0)

    def _load(self, node: At, trip: Trip) -> Value:
        offset = self._constants.offset(node.place, shape_of(node.array), trip)
        return self._sources[node.array](offset)

    def _parts(self, terms: Sequence[sp.Expr], moving: frozenset[sp.Symbol]) -> list[sp.Expr]:
        """The varying entries in the terms, and the largest parts that hold none of `moving`."""

        def is_last(node: sp.Basic) -> bool:
            is_still = isinstance(node, sp.Expr) and moving.isdisjoint(indices_in(node))
            return is_still or isinstance(node, At) or not self._varies(node)

        return list(filter(self._varies, outermost(is_last, *terms)))

    def _entries(self, *terms: sp.Expr) -> None:
        """Let the scalars read entries at fixed places."""
        for leaf in filter(self._varies, leaves(*terms)):
            if isinstance(leaf, At) and not indices_in(leaf):
                self._inputs[leaf] = functools.partial(self._load, leaf, OUTSIDE)

    def _lowering(self, terms: Sequence[sp.Expr], trip: Trip) -> Lowering:
        """A lowering for terms that hold only the indices of the loops entered so far."""
        parts = self._parts(terms, frozenset(list(trip.indices)[-1:]))
        inputs = {
            part: functools.partial(self._known.__getitem__, part)
            if part in self._known
            else functools.partial(self._load, part, trip)
            for part in parts
        }
        constant = functools.partial(self._constants.value, self._v, trip=trip)
        return Lowering(self._v, inputs, constant, terms, self._regroups and len(trip.loops) > 1)

    def _begin(self, job: Job, start: sp.Expr = sp.S.Zero) -> None:
        """Give the job's result a place, which starts as a constant."""
        if job.result not in self._places:
            self._places[job.result] = self._heap.array(self._v, job.shape)
        stored = self._places[job.result]
        self._provide(job.result, stored.get)
        if start != 0:
            stored.fill(lambda entry: self._constants.value(self._v, start, entry=entry))
        elif not job.assigns:
            stored.clear()

    def _add(self, job: Job, place: Place, trip: Trip, value: Value) -> None:
        self._places[job.result].add(self._constants.offset(place, job.shape, trip), value)

    def _listed_nest(self, nest: PairNest, listing: Listing) -> None:
        """Pack each particle's fields, add up the listed pairs, and put the sums in place."""
        builder = self._v.builder
        for job, pair_sum in nest.sums.items():
            self._begin(job, pair_sum.far)
        loop = PairLoop(self._v, self._heap, self._constants, listing, nest, self._varies)
        particles = each_particle(nest.count)
        parts = self._parts(loop.fields, frozenset([ROW]))
        still = [part for part in parts if not indices_in(part)]
        self._entries(*still)
        self._known = {part: self.lowering.value(part) for part in still}
        with counting(builder, nest.count) as particle:
            lowering = self._lowering(loop.fields, Trip(particles, {ROW: particle}))
            loop.pack(particle, [lowering.value(field) for field in loop.fields])
        self.operations += loop.run()
        with counting(builder, nest.count) as particle:
            sums, trip = loop.unpack(particle), Trip(particles, {ROW: particle})
            for job, pair_sum in nest.sums.items():
                for place, term in pair_sum.targets:
                    self._add(job, in_row(place), trip, sums[side_of(place), term])

    def _nest(self, jobs: list[Job]) -> None:
        builder, loops = self._v.builder, jobs[0].loops
        for job in jobs:
            self._begin(job)
        targets = [(job, place, term) for job in jobs for place, term in job.targets]
        # Each part is computed in the outermost loop that has all of its indices.
        levels = [[term for _, _, term in targets]]
        for own, _, _ in reversed(loops):
            parts = self._parts(levels[0], frozenset([own]))
            levels.insert(0, [part for part in parts if own not in indices_in(part)])
        self._entries(*levels[0])
        lowering, trip = self.lowering, OUTSIDE
        sums: _RunningSums = {}
        with ExitStack() as stack:
            for depth, (own, start, stop) in enumerate(loops):
                self._known = {part: lowering.value(part) for part in levels[depth]}
                if depth == len(loops) - 1:
                    sums = stack.enter_context(self._running_sums(targets, own, trip))
                first, last = (self._constants.integer(bound, trip) for bound in (start, stop))
                current = stack.enter_context(counting(builder, last, first))
                trip = Trip(loops[: depth + 1], {**trip.indices, own: current})
                lowering = self._lowering(levels[depth + 1], trip)
            self._body(targets, lowering, trip, sums)
            if loops:
                self.operations += count_trips(loops) * operations(builder.block.instructions)

    @contextmanager
    def _running_sums(
        self, targets: _Targets, inner: sp.Symbol, trip: Trip
    ) -> Iterator[_RunningSums]:
        """Sum in a register each place that the innermost loop does not move."""
        sums = {
            (job, place): self._v.cell()
            for job, place, _ in targets
            if place and inner not in indices_in(sp.Tuple(*place))
        }
        yield sums
        for (job, place), cell in sums.items():
            self._add(job, place, trip, cell.get())

    def _body(self, targets: _Targets, lowering: Lowering, trip: Trip, sums: _RunningSums) -> None:
        # A term that goes to several places is computed once, unless it is one multiply-add.
        uses = defaultdict(list)
        for _, _, term in targets:
            uses[frozenset([term, -term])].append(term)
        forms = {term: lowering.form(term) for _, _, term in targets}
        for first, *others in uses.values():
            if others and sum(map(len, forms[first])) > 2:
                for term in (first, *others):
                    forms[term] = lowering.collapsed(first, negated=term != first)
        for job, place, term in targets:
            if cell := sums.get((job, place)):
                cell.set(lowering.add_to(cell.get(), forms[term]))
                continue
            stored, entry = self._places[job.result], self._constants.offset(place, job.shape, trip)
            start = None if job.assigns else stored.get(entry)
            stored[entry] = lowering.add_to(start, forms[term])
