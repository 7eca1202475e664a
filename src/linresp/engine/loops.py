"""Emits expressions that may hold arrays: first their loop nests, then the scalars.

Divisions and roots are the slowest part of a loop over pairs, so its terms may be regrouped first.
With b = r², a shifted force such as 2/b⁷ − 1/b⁴ + c/√b becomes (2/b⁶ − 1/b³ + c√b)/b.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import sympy as sp

from linresp.engine.lowering import Lowering
from linresp.engine.memory import OUTSIDE, EntryReader, Stored, Trip, Vectors
from linresp.engine.nests import Listing, Planner
from linresp.engine.pair_loops import PairLoop
from linresp.engine.statements import Cell, counting, local
from linresp.engine.values import Value
from linresp.engine.vector import operations
from linresp.expressions.algebra import outermost, with_arguments
from linresp.expressions.arrays import At, Place, Total, indices_in, is_leaf, shape_of, source_of
from linresp.expressions.differential import TINY, substitution
from linresp.expressions.entrywise import varying
from linresp.expressions.numeric import count_trips
from linresp.expressions.pair_sums import ROW, PairSum, each_particle, in_row, joined, side_of

_Jobs = dict[Stored, Total]
_RunningSums = dict[tuple[Stored, Place], Cell]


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


class Emitter:
    """Computes `scalars`, and writes each of `arrays` to its place.

    `sources` gives all that varies. Afterwards `lowering` gives the scalars, and `operations`
    counts the work inside the loops. Without a `listing`, sums over pairs visit all of them.
    """

    def __init__(
        self,
        v: Vectors,
        sources: Mapping[sp.Expr, EntryReader],
        scalars: Sequence[sp.Expr],
        arrays: Sequence[tuple[sp.Expr, Stored]],
        listing: Listing | None,
        regroups: bool,
    ) -> None:
        self._v, self._sources, self._regroups = v, dict(sources), regroups
        self._varies, self._offset = varying(sources.keys()), v.constants.offset
        self.operations = 0
        self.lowering = self._lowering(scalars, OUTSIDE, {})
        wanted, places = {}, {}
        for values, stored in arrays:
            # Where it can, the result stands for the expression in whatever else reads that.
            is_fresh = values not in wanted and values not in sources and self._varies(values)
            is_own = is_fresh and shape_of(values) and not values.is_Mul and stored.v is v
            key = values if is_own else sp.Dummy()
            wanted[key], places[key] = (values, stored.shape), stored
        for nest in Planner(sources.keys(), scalars, wanted).nests():
            jobs = {}
            for result, job in nest.items():
                stored = places.get(result) or v.array(shape_of(job))
                self._sources[result] = stored.get
                jobs[stored] = job.with_terms(_with_poles_factored) if regroups else job
            if listing:
                for sums in listing.nests(jobs, self._varies):
                    self._listed_nest(sums, listing)
                    jobs = {stored: job for stored, job in jobs.items() if stored not in sums}
            if jobs:
                self._nest(jobs)

    def _lowering(
        self, terms: Sequence[sp.Expr], trip: Trip, known: Mapping[sp.Expr, Value]
    ) -> Lowering:
        """A lowering for terms on this trip, given the parts that an outer loop has computed."""

        def given(node: sp.Expr) -> Value | None:
            if node in known or not is_leaf(node):
                return known.get(node)
            source = source_of(node)
            entry = self._offset(node.place, shape_of(source), trip) if node != source else 0
            return self._sources[source](entry).to(self._v.scalar)

        whole_powers = self._regroups and len(trip) > 1
        return Lowering(self._v, self._varies, given, terms, trip, whole_powers)

    def _invariants(self, terms: Sequence[sp.Expr], own: sp.Symbol) -> list[sp.Expr]:
        """The largest parts of the terms that vary, but not with this index."""

        def is_last(node: sp.Basic) -> bool:
            return is_leaf(node) or (isinstance(node, sp.Expr) and own not in indices_in(node))

        parts = filter(self._varies, outermost(is_last, *terms))
        return [part for part in parts if own not in indices_in(part)]

    def _add(self, stored: Stored, place: Place, trip: Trip, value: Value) -> None:
        stored.add(self._offset(place, stored.shape, trip), value)

    def _listed_nest(self, sums: Mapping[Stored, PairSum], listing: Listing) -> None:
        """Pack each particle's fields, add up the listed pairs, and put the sums in place."""
        for stored, own in sums.items():
            stored.fill(functools.partial(self._v.constant, own.far, OUTSIDE))
        nest = joined(*sums.values())
        loop, (rows,) = PairLoop(self._v, listing, nest, self._varies), each_particle(nest.count)
        known = {part: self.lowering.value(part) for part in self._invariants(loop.fields, ROW)}
        with counting(nest.count) as particle:
            lowering = self._lowering(loop.fields, {rows: particle}, known)
            loop.pack(particle, list(map(lowering.value, loop.fields)))
        self.operations += round(listing.operations(nest, loop.run()))
        with counting(nest.count) as particle:
            found = loop.unpack(particle)
            for stored, own in sums.items():
                for place, term in own.targets:
                    self._add(stored, in_row(place), {rows: particle}, found[side_of(place), term])

    def _nest(self, jobs: _Jobs) -> None:
        for stored, job in jobs.items():
            if not job.is_formula:
                stored.clear()
        (loops,) = {job.loops for job in jobs.values()}
        # Each part is computed in the outermost loop that has all of its indices.
        levels = [[term for job in jobs.values() for term in job.terms]]
        for own, _, _ in reversed(loops):
            levels.insert(0, self._invariants(levels[0], own))
        lowering, trip = self.lowering, OUTSIDE
        sums: _RunningSums = {}
        with ExitStack() as stack:
            for depth, loop in enumerate(loops):
                known = {part: lowering.value(part) for part in levels[depth]}
                if loop == loops[-1]:
                    sums = stack.enter_context(self._running_sums(jobs, loop[0], trip))
                first, last = (self._v.constants.integer(bound, trip) for bound in loop[1:])
                trip = {**trip, loop: stack.enter_context(counting(last, first))}
                lowering = self._lowering(levels[depth + 1], trip, known)
            self._body(jobs, lowering, trip, sums)
            if loops:
                self.operations += count_trips(loops) * operations()

    @contextmanager
    def _running_sums(self, jobs: _Jobs, inner: sp.Symbol, trip: Trip) -> Iterator[_RunningSums]:
        """Sum in a register each place that the innermost loop does not move."""
        sums = {
            (stored, place): local(self._v.zero)
            for stored, job in jobs.items()
            for place, _ in job.targets
            if place and inner not in indices_in(sp.Tuple(*place))
        }
        yield sums
        for (stored, place), cell in sums.items():
            self._add(stored, place, trip, cell)

    def _body(self, jobs: _Jobs, lowering: Lowering, trip: Trip, sums: _RunningSums) -> None:
        # A term that goes to several places is computed once, unless it is one multiply-add.
        uses, forms = defaultdict(list), {}
        for job in jobs.values():
            for term in job.terms:
                uses[frozenset([term, -term])].append(term)
                forms[term] = lowering.form(term)
        for first, *others in uses.values():
            if others and sum(map(len, forms[first])) > 2:
                for term in (first, *others):
                    forms[term] = lowering.collapsed(first, negated=term != first)
        for stored, job in jobs.items():
            for place, term in job.targets:
                if cell := sums.get((stored, place)):
                    cell.set(lowering.add_to(cell, forms[term]))
                    continue
                entry = self._offset(place, stored.shape, trip)
                start = None if job.is_formula else stored.get(entry)
                stored[entry] = lowering.add_to(start, forms[term])
