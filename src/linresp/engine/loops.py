"""Emits expressions that may hold arrays: first their loop nests, then the scalars.

With b = r², a shifted force such as 2/b⁷ − 1/b⁴ + c/√b becomes (2/b⁶ − 1/b³ + c√b)/b. Divisions and
roots are the slowest part of such a loop.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import sympy as sp

from linresp.engine.lowering import Lowering
from linresp.engine.memory import Constants, Heap, Reader, Stored, Trip, each_entry
from linresp.engine.nests import Job, Planner
from linresp.engine.pair_loops import Listing, PairLoop
from linresp.engine.pairs import PairNest, listed_nests
from linresp.engine.scalars import counting
from linresp.engine.vector import Cell, Value, Vectors, for_range, index, operations
from linresp.expressions.algebra import rebuilt
from linresp.expressions.arrays import At, Place, Shape, indices_in, shape_of
from linresp.expressions.cutoffs import ROW
from linresp.expressions.differential import TINY, substitution
from linresp.expressions.entrywise import leaves, varying
from linresp.expressions.numeric import count_trips
from linresp.expressions.pair_sums import each_particle, in_row, side_of


def _order(node: sp.Expr, base: sp.Expr) -> sp.Rational:
    """Of the pole where the base is 0, as far as sums and products show it."""
    if node.is_Pow and node.base == base and node.exp.is_Rational:
        return -node.exp
    if node.is_Add or node.is_Mul:
        orders = [_order(part, base) for part in node.args]
        return max(orders) if node.is_Add else sum(orders)
    return sp.S.Zero


def _times(node: sp.Expr, power: sp.Expr, base: sp.Expr) -> sp.Expr:
    """node·power, taken into the factor that has the pole."""
    if node.is_Add:
        return sp.Add(*(_times(term, power, base) for term in node.args))
    if not node.is_Mul:
        return node * power
    *others, strongest = sorted(node.args, key=lambda factor: _order(factor, base))
    return sp.Mul(*others, _times(strongest, power, base))


def _inverse_roots(node: sp.Expr) -> list[sp.Expr]:
    """Those in two indices that sums and products lead to."""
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
def with_poles_factored(node: sp.Expr) -> sp.Expr:
    """The same term of a loop. The arrays that it reads stay as they are."""
    if len(indices_in(node)) < 2 or isinstance(node, At):
        return node
    if node.is_Add and (factored := _factored(node)) != node:
        return factored
    return rebuilt(node, tuple(map(with_poles_factored, node.args)))


def _regrouped(job: Job) -> Job:
    return replace(job, targets=tuple((p, with_poles_factored(term)) for p, term in job.targets))


class Emitter:
    """Computes `scalars`, and writes each of `arrays` to its place.

    `sources` gives all that varies. Afterwards `lowering` gives the scalars, and `operations`
    counts the work inside the loops. Without a `listing`, sums over pairs visit all of them.
    """

    def __init__(
        self,
        v: Vectors,
        heap: Heap,
        constants: Constants,
        sources: Mapping[sp.Expr, Reader],
        scalars: Sequence[sp.Expr],
        arrays: Sequence[tuple[sp.Expr, Shape, Stored]],
        listing: Listing | None = None,
        regroups: bool = False,
    ) -> None:
        self._v, self._heap, self._constants, self._regroups = v, heap, constants, regroups
        self._sources, self._varies = dict(sources), varying(sources.keys())
        self._inputs: dict[sp.Expr, Callable[[], Value]] = {
            node: functools.partial(self._read, node, index(0))
            for node in sources
            if not shape_of(node)
        }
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

    def _read(self, node: sp.Expr, entry: Value) -> Value:
        return self._v.convert(self._sources[node](entry))

    def _load(self, node: At, trip: Trip) -> Value:
        offset = self._constants.offset(node.place, shape_of(node.array), trip)
        return self._read(node.array, offset)

    def _parts(self, terms: Sequence[sp.Expr], moving: frozenset[sp.Symbol]) -> list[sp.Expr]:
        """The varying entries in the terms, and the largest parts that hold none of `moving`."""
        found: dict[sp.Basic, bool] = {}

        def visit(node: sp.Basic) -> None:
            if node not in found and self._varies(node):
                is_still = isinstance(node, sp.Expr) and moving.isdisjoint(indices_in(node))
                found[node] = is_still or isinstance(node, At)
                for part in () if found[node] else node.args:
                    visit(part)

        for term in terms:
            visit(term)
        return [node for node, is_part in found.items() if is_part]

    def _entries(self, *terms: sp.Expr) -> None:
        """Let the scalars read entries at fixed places."""
        for leaf in filter(self._varies, leaves(*terms)):
            if isinstance(leaf, At) and not indices_in(leaf):
                self._inputs[leaf] = functools.partial(self._load, leaf, Trip((), {}))

    def _lowering(self, terms: Sequence[sp.Expr], trip: Trip) -> Lowering:
        """For terms that hold only the indices of the loops entered so far."""
        parts = self._parts(terms, frozenset(list(trip.indices)[-1:]))
        inputs = {
            part: functools.partial(self._known.__getitem__, part)
            if part in self._known
            else functools.partial(self._load, part, trip)
            for part in parts
        }
        constant = functools.partial(self._constants.value, self._v, trip=trip)
        return Lowering(self._v, inputs, constant, terms, self._regroups and len(trip.loops) > 1)

    def _begin(self, starts: Mapping[Job, sp.Expr]) -> dict[Job, Cell]:
        """Give each job's result a place, which starts as a constant. A scalar's is a cell."""
        v, cells = self._v, {}

        def constant(start: sp.Expr, entry: Value) -> Value:
            return v.number(0.0) if start == 0 else self._constants.entry(v, start, entry)

        for job, start in starts.items():
            if not job.shape:
                cells[job] = Cell(v.builder, constant(start, index(0)))
                self._inputs[job.result] = cells[job].get
                continue
            if job.result not in self._places:
                self._places[job.result] = Stored(v, self._heap.allocate(v, math.prod(job.shape)))
            self._sources[job.result] = self._places[job.result].get
            if not job.assigns:
                with each_entry(v.builder, math.prod(job.shape)) as entry:
                    self._places[job.result].set(entry, constant(start, entry))
        return cells

    def _listed_nest(self, nest: PairNest, listing: Listing) -> None:
        """Pack each particle's fields, add up the listed pairs, and put the sums in place."""
        v, builder = self._v, self._v.builder
        cells = self._begin({job: pair_sum.far for job, pair_sum in nest.sums.items()})
        loop = PairLoop(v, self._heap, self._constants, listing, nest, self._varies)
        particles = each_particle(nest.count)
        parts = self._parts(loop.fields, frozenset([ROW]))
        still = [part for part in parts if not indices_in(part)]
        self._entries(*still)
        self._known = {part: self.lowering.value(part) for part in still}
        with counting(builder, nest.count) as particle:
            lowering = self._lowering(loop.fields, Trip(particles, {ROW: particle.value}))
            loop.pack(particle, [lowering.value(field) for field in loop.fields])
        self.operations += loop.run()
        with counting(builder, nest.count) as particle:
            sums, trip = loop.unpack(particle), Trip(particles, {ROW: particle.value})
            for job, pair_sum in nest.sums.items():
                for place, term in pair_sum.targets:
                    total = sums[side_of(place), term]
                    if job in cells:
                        cells[job].set(v.add(cells[job].get(), total))
                        continue
                    entry = self._constants.offset(in_row(place), job.shape, trip)
                    self._places[job.result].add(entry, total)

    def _nest(self, jobs: list[Job]) -> None:
        builder, loops = self._v.builder, jobs[0].loops
        cells = self._begin(dict.fromkeys(jobs, sp.S.Zero))
        # Each part is computed in the outermost loop that has all of its indices.
        levels = [[term for job in jobs for _, term in job.targets]]
        for own, _, _ in reversed(loops):
            parts = self._parts(levels[0], frozenset([own]))
            levels.insert(0, [part for part in parts if own not in indices_in(part)])
        self._entries(*levels[0])
        lowering, trip = self.lowering, Trip((), {})
        sums: dict[tuple[Job, Place], Cell] = {}
        with ExitStack() as stack:
            for depth, (own, start, stop) in enumerate(loops):
                self._known = {part: lowering.value(part) for part in levels[depth]}
                if depth == len(loops) - 1:
                    stack.enter_context(self._running_sums(jobs, own, trip, sums))
                bounds = [self._constants.integer(bound, trip) for bound in (start, stop)]
                current = stack.enter_context(for_range(builder, *bounds))
                trip = Trip(loops[: depth + 1], {**trip.indices, own: current})
                lowering = self._lowering(levels[depth + 1], trip)
            sums |= {(job, ()): cell for job, cell in cells.items()}
            self._body(jobs, lowering, trip, sums)
            self.operations += (
                count_trips(loops) * operations(builder.block.instructions) * bool(loops)
            )

    @contextmanager
    def _running_sums(
        self, jobs: list[Job], inner: sp.Symbol, trip: Trip, sums: dict[tuple[Job, Place], Cell]
    ) -> Iterator[None]:
        """A place that the innermost loop does not move is summed in a register."""
        v = self._v
        own = {
            (job, place): Cell(v.builder, v.number(0.0))
            for job in jobs
            for place, _ in job.targets
            if place and inner not in indices_in(sp.Tuple(*place))
        }
        sums |= own
        yield
        for (job, place), cell in own.items():
            self._places[job.result].add(self._constants.offset(place, job.shape, trip), cell.get())

    def _body(
        self, jobs: list[Job], lowering: Lowering, trip: Trip, sums: dict[tuple[Job, Place], Cell]
    ) -> None:
        targets = [(job, place, term) for job in jobs for place, term in job.targets]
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
            stored.set(entry, lowering.add_to(start, forms[term]))
