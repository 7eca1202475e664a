"""Emits a nest of sums over pairs by its neighbour lists.

Trajectories have different neighbours, so here they leave their lanes. Each particle's fields are
packed into a record. Then one trajectory at a time runs through its list, with a pair in each
lane. Last, each particle's sums go back into lanes.

A row's terms are added one by one in the order of the columns, and a column's in the order of the
rows. A listed pair beyond the cutoff adds exactly 0. So a sum depends on the state alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import sympy as sp

from linresp.engine.lowering import Lowering
from linresp.engine.memory import Vectors
from linresp.engine.neighbours import Displacements, NeighbourList
from linresp.engine.nests import Listing
from linresp.engine.statements import counting, local, when
from linresp.engine.values import BYTE, Buffer, Index, Value
from linresp.engine.vector import CHUNK, QUAD, broadcast, operations, transposed
from linresp.expressions.algebra import Test
from linresp.expressions.entrywise import varying
from linresp.expressions.pair_sums import COLUMN, ROW, Fields, PairSum, field_symbol, side_of


def _in_quads(items: Sequence[Any]) -> list[Sequence[Any]]:
    return [items[first : first + QUAD] for first in range(0, len(items), QUAD)]


def _by_lane(four: Sequence[Value]) -> list[Value]:
    """A quad for each lane of up to four vectors, filled up with 0."""
    return transposed([*four, *[four[0].like(0.0)] * (QUAD - len(four))])


class PairLoop:
    """Emits one nest: `pack` each particle's `fields`, `run`, and `unpack` each one's sums."""

    def __init__(self, v: Vectors, listing: Listing, nest: PairSum, varies: Test) -> None:
        self._v, self._nest, self._cutoff = v, nest, listing.cutoff_of(nest)
        self._pairs, self._scan = v.resized(CHUNK, v.bits), v.resized(listing.scan_lanes, 32)
        # A term and its opposite are computed once, and their signs wait until they are unpacked.
        sides: dict[sp.Expr, set[sp.Symbol]] = {}
        for place, term in nest.targets:
            sides.setdefault(-term if -term in sides else term, set()).add(side_of(place))
        self._terms = sorted(sides, key=lambda term: COLUMN not in sides[term])
        fields = Fields(varies, nest.cutoff.periods)
        self._square, *self._formulas = map(fields.separated, (nest.cutoff.square, *self._terms))
        self.fields = list(fields.numbers)

        # A record holds the fields and then the sums by columns, which a pair needs together.
        self._first_sum = QUAD * len(_in_quads(self.fields))
        self._quads = {
            ROW: len(_in_quads(self._terms)),
            COLUMN: len(_in_quads([term for term in sides if COLUMN in sides[term]])),
        }
        self._record = self._first_sum + QUAD * self._quads[COLUMN]
        self._row_record = QUAD * self._quads[ROW]
        self._records = v.lane_buffers(v.scalar, (nest.count + CHUNK) * self._record)
        self._row_sums = v.lane_buffers(v.scalar, (nest.count + CHUNK) * self._row_record)
        self._displacements = Displacements(v, nest)

    def _sums(self, side: sp.Symbol, lane: Index, particle: Value) -> Buffer:
        if side == ROW:
            return self._row_sums(lane).shifted(particle * self._row_record)
        return self._records(lane).shifted(particle * self._record + self._first_sum)

    def pack(self, particle: Value, values: Sequence[Value]) -> None:
        """Put a particle's fields into its records, and clear its sums."""
        zero = self._v.resized(QUAD, self._v.bits).zero
        self._displacements.watch(particle, values)
        quads = zip(*map(_by_lane, _in_quads(values)), strict=True)
        for lane, own in enumerate(quads):
            record = self._records(lane).shifted(particle * self._record)
            for number, quad in enumerate(own):
                record[QUAD * number] = quad
            for side, count in self._quads.items():
                for number in range(count):
                    self._sums(side, lane, particle)[QUAD * number] = zero

    def run(self) -> int:
        """Add up the listed pairs in each sound lane. Gives the operations in one pair's terms."""
        nest, stride = self._nest, self._record * self._v.bits // 8
        is_sound = self._displacements.is_sound().select(self._v.zero.like(1.0), 0.0)
        with counting(self._v.lanes) as lane:
            records = self._records(lane)
            # The padding is at no distance that passes the cutoff.
            for spare in range(nest.count, nest.count + CHUNK):
                records[spare * self._record] = math.nan
            with when(is_sound.lane(lane) > 0):
                neighbours = NeighbourList(self._v, lane, nest, stride)
                with neighbours.parts(self._scan, self._displacements, self._cutoff, records):
                    cost = self._add_pairs(lane, neighbours)
        return cost

    def _lowering(self, row: Buffer, columns: Sequence[Buffer]) -> Lowering:
        """A lowering of the terms, with a lane for each of the columns' records."""
        fields = {}
        for first in range(0, self._first_sum, QUAD):
            for k, column in enumerate(transposed([c.get(first, QUAD) for c in columns]), first):
                fields[field_symbol(COLUMN, k)] = column
                fields[field_symbol(ROW, k)] = broadcast(row.get(k), CHUNK)
        varies = varying(fields.keys())
        return Lowering(self._pairs, varies, fields.get, self._formulas, whole_powers=True)

    def _hand_out(self, terms: Sequence[Value], row: Buffer, columns: Sequence[Buffer]) -> None:
        """Add a chunk's terms to the sums of its row and of its columns."""
        for number, four in enumerate(_in_quads(terms)):
            quads, place = _by_lane(four), QUAD * number
            row[place] = sum(quads, row.get(place, QUAD))
            if number < self._quads[COLUMN]:
                place += self._first_sum
                for record, quad in zip(columns, quads, strict=True):
                    record[place] = record.get(place, QUAD) + quad

    def _add_pairs(self, lane: Value, chunks: NeighbourList) -> int:
        """The hot loop. Gives the operations in one pair's terms.

        From a pair's records to its sums is too long a chain for the core to overlap its trips. So
        a trip takes one chunk's distances, the terms of the last, and the sums of the one before.
        """
        v, records = self._pairs, self._records(lane)
        differences = (square.as_base_exp()[0] for square in sp.Add.make_args(self._square))
        # The first two trips have no terms to hand out, and add 0.
        distances = {d: local(v.zero.like(math.nan)) for d in (*differences, self._square)}
        terms = [local(v.zero) for _ in self._formulas]

        def columns(chunk: Value) -> list[Buffer]:
            return [records.shifted(chunks.columns[chunk * CHUNK + k], BYTE) for k in range(CHUNK)]

        with counting(chunks.count + 2) as trip:
            newest, last = (
                self._lowering(records.shifted(chunks.rows[chunk] * self._record), columns(chunk))
                for chunk in (trip, trip - 1)
            )
            ready = [cell.get() for cell in terms]
            is_near = distances[self._square] <= v.constant(self._cutoff**2)
            for part, cell in distances.items():
                last.assume(part, cell.get())
                cell.set(newest.value(part))
            for formula, cell in zip(self._formulas, terms, strict=True):
                cell.set(is_near.select(last.value(formula), 0.0))
            cost = operations()
            self._hand_out(ready, self._sums(ROW, lane, chunks.rows[trip - 2]), columns(trip - 2))
        return cost

    def unpack(self, particle: Value) -> dict[tuple[sp.Symbol, sp.Expr], Value]:
        """The particle's sum for each (side, term), which is NaN in a lane that has diverged."""
        v, is_sound, sums = self._v, self._displacements.is_sound(), {}
        for side, count in self._quads.items():
            tables = [self._sums(side, lane, particle) for lane in range(v.lanes)]
            for number, terms in enumerate(_in_quads(self._terms)[:count]):
                found = transposed([table.get(QUAD * number, QUAD) for table in tables])
                for term, total in zip(terms, found, strict=False):
                    sums[side, term] = is_sound.select(total, math.nan)
                    sums[side, -term] = -sums[side, term]
        return sums
