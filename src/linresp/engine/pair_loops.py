"""Emits a nest of sums over pairs by its neighbour lists.

Trajectories have different neighbours, so here they leave their lanes. Each particle's fields are
packed into a record. Then one trajectory at a time runs through its list, with a pair in each
lane. Last, each particle's sums go back into lanes.

A row's terms are added one by one in the order of the columns, and a column's in the order of the
rows. A listed pair beyond the cutoff adds exactly 0. So a sum depends on the state alone.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from linresp.engine.lowering import Lowering
from linresp.engine.memory import ConstantTable, Heap
from linresp.engine.neighbours import Chunks, NeighbourLists
from linresp.engine.nests import PairNest
from linresp.engine.values import BYTE, Buffer, Cell, Index, Value, counting, when
from linresp.engine.vector import CHUNK, QUAD, Vectors, operations, transposed
from linresp.expressions.algebra import Test
from linresp.expressions.pair_sums import COLUMN, ROW, Fields, field_symbol, largest_cutoff, side_of

#: A cutoff is kept between these, so that its square and its inverse are finite doubles.
_SHORTEST, _LONGEST = 1e-100, 1e100


@dataclass
class Listing:
    """What all the listed nests of one kernel share.

    `expected` holds the likely values of constants, and `scan_lanes` the words in a register.
    """

    expected: Mapping[sp.Symbol, Any]
    scan_lanes: int
    cutoffs: dict[sp.Symbol, PairNest] = field(default_factory=dict)

    def cutoff_of(self, nest: PairNest) -> sp.Symbol:
        """A new constant, which `values` gives."""
        symbol = sp.Symbol(f"cutoff {len(self.cutoffs)}", real=True)
        self.cutoffs[symbol] = nest
        return symbol

    def values(self, constants: Mapping[sp.Symbol, Any]) -> dict[sp.Symbol, float]:
        """Each nest's cutoff, for these values of the program's constants."""
        largest = functools.cache(functools.partial(largest_cutoff, values=constants))
        return {
            symbol: float(np.clip(largest(n.cutoff, n.count), _SHORTEST, _LONGEST))
            for symbol, n in self.cutoffs.items()
        }


def _in_quads(items: Sequence[Any]) -> list[Sequence[Any]]:
    return [items[first : first + QUAD] for first in range(0, len(items), QUAD)]


def _by_lane(four: Sequence[Value]) -> list[Value]:
    """A quad for each lane of up to four vectors, filled up with 0."""
    return transposed([*four, *[four[0].like(0.0)] * (QUAD - len(four))])


class PairLoop:
    """Emits one nest: `pack` each particle's `fields`, `run`, and `unpack` each one's sums."""

    def __init__(
        self,
        v: Vectors,
        heap: Heap,
        constants: ConstantTable,
        listing: Listing,
        nest: PairNest,
        varies: Test,
    ) -> None:
        self._v, self._constants, self._nest = v, constants, nest
        self._cutoff = listing.cutoff_of(nest)
        # A term and its opposite are computed once, and their signs wait until they are unpacked.
        sides: dict[sp.Expr, set[sp.Symbol]] = {}
        for pair_sum in nest.sums.values():
            for place, term in pair_sum.targets:
                sides.setdefault(-term if -term in sides else term, set()).add(side_of(place))
        self._terms = sorted(sides, key=lambda term: COLUMN not in sides[term])
        fields = Fields(varies, (axis.coordinate for axis in nest.metric.axes))
        self._square, *self._formulas = map(fields.separated, (nest.metric.square, *self._terms))
        self.fields = list(fields.numbers)

        # A record holds the fields and then the sums by columns, which a pair needs together.
        self._first_sum = QUAD * len(_in_quads(self.fields))
        self._quads = {
            ROW: len(_in_quads(self._terms)),
            COLUMN: len(_in_quads([term for term in sides if COLUMN in sides[term]])),
        }
        self._record = self._first_sum + QUAD * self._quads[COLUMN]
        self._row_record = QUAD * self._quads[ROW]
        self._records, self._row_sums = (
            heap.buffers(v.scalar, (nest.count + CHUNK) * size, v.lanes)
            for size in (self._record, self._row_record)
        )
        self._pairs = Vectors(v.builder, CHUNK, v.bits)
        scan, stride = Vectors(v.builder, listing.scan_lanes, 32), self._record * v.bits // 8
        self._lists = NeighbourLists(v, scan, heap, constants, nest, self._cutoff, stride)

    def _sums(self, side: sp.Symbol, lane: Index, particle: Value) -> Buffer:
        if side == ROW:
            return self._row_sums(lane).shifted(particle * self._row_record)
        return self._records(lane).shifted(particle * self._record + self._first_sum)

    def pack(self, particle: Value, values: Sequence[Value]) -> None:
        """Put a particle's fields into its records, and clear its sums."""
        zero = Vectors(self._v.builder, QUAD, self._v.bits).number(0.0)
        self._lists.watch(particle, values[: len(self._nest.metric.axes)])
        quads = zip(*map(_by_lane, _in_quads(values)), strict=True)
        for lane, own in enumerate(quads):
            record = self._records(lane).shifted(particle * self._record)
            for number, quad in enumerate(own):
                record[QUAD * number] = quad
            for side, count in self._quads.items():
                for number in range(count):
                    self._sums(side, lane, particle)[QUAD * number] = zero

    def run(self) -> int:
        """Add up the listed pairs in each sound lane. Gives the expected count of operations."""
        v, builder, nest = self._v, self._v.builder, self._nest
        is_sound = self._lists.is_sound().select(v.number(1.0), 0.0)
        with counting(builder, v.lanes) as lane:
            records = self._records(lane)

            def position(particle: Value) -> list[Value]:
                return [records[particle * self._record + a] for a in range(len(nest.metric.axes))]

            # The padding is at no distance that passes the cutoff.
            for spare in range(nest.count, nest.count + CHUNK):
                records[spare * self._record] = math.nan
            with when(is_sound.lane(lane) > 0), self._lists.chunks(lane, position) as chunks:
                cost = self._add_pairs(lane, chunks)
        return nest.operations(cost)

    def _lowering(self, row: Buffer, columns: Sequence[Buffer]) -> Lowering:
        """A lowering of the terms, with a lane for each of the columns' records."""
        starts = range(0, self._first_sum, QUAD)
        fields = [f for k in starts for f in transposed([c.get(k, QUAD) for c in columns])]

        def of_row(number: int) -> Value:
            return self._pairs.broadcast(row.get(number))

        inputs = {
            field_symbol(side, number): functools.partial(read, number)
            for side, read in ((ROW, of_row), (COLUMN, fields.__getitem__))
            for number in range(len(self.fields))
        }
        constant = functools.partial(self._constants.value, self._pairs)
        return Lowering(self._pairs, inputs, constant, self._formulas, whole_powers=True)

    def _hand_out(self, terms: Sequence[Value], row: Buffer, columns: Sequence[Buffer]) -> None:
        """Add a chunk's terms to the sums of its row and of its columns."""
        for number, four in enumerate(_in_quads(terms)):
            quads, place = _by_lane(four), QUAD * number
            row[place] = sum(quads, row.get(place, QUAD))
            if number < self._quads[COLUMN]:
                place += self._first_sum
                for record, quad in zip(columns, quads, strict=True):
                    record[place] = record.get(place, QUAD) + quad

    def _add_pairs(self, lane: Value, chunks: Chunks) -> int:
        """The hot loop. Gives the operations in one pair's terms.

        From a pair's records to its sums is too long a chain for the core to overlap its trips. So
        a trip takes one chunk's distances, the terms of the last, and the sums of the one before.
        """
        v, builder, records = self._pairs, self._v.builder, self._records(lane)
        differences = (square.as_base_exp()[0] for square in sp.Add.make_args(self._square))
        # The first two trips have no terms to hand out, and add 0.
        distances = {d: Cell(builder, v.number(math.nan)) for d in (*differences, self._square)}
        terms = [v.cell() for _ in self._formulas]

        def columns(chunk: Value) -> list[Buffer]:
            return [records.shifted(chunks.columns[chunk * CHUNK + k], BYTE) for k in range(CHUNK)]

        with counting(builder, chunks.count + 2) as trip:
            newest, last = (
                self._lowering(records.shifted(chunks.rows[chunk] * self._record), columns(chunk))
                for chunk in (trip, trip - 1)
            )
            ready = [cell.get() for cell in terms]
            is_near = distances[self._square].get() <= self._constants.value(v, self._cutoff**2)
            for part, cell in distances.items():
                last.assume(part, cell.get())
                cell.set(newest.value(part))
            for formula, cell in zip(self._formulas, terms, strict=True):
                cell.set(is_near.select(last.value(formula), 0.0))
            cost = operations(builder.block.instructions)
            self._hand_out(ready, self._sums(ROW, lane, chunks.rows[trip - 2]), columns(trip - 2))
        return cost

    def unpack(self, particle: Value) -> dict[tuple[sp.Symbol, sp.Expr], Value]:
        """The particle's sum for each (side, term), which is NaN in a lane that has diverged."""
        v, is_sound, sums = self._v, self._lists.is_sound(), {}
        for side, count in self._quads.items():
            tables = [self._sums(side, lane, particle) for lane in range(v.lanes)]
            for number, terms in enumerate(_in_quads(self._terms)[:count]):
                found = transposed([table.get(QUAD * number, QUAD) for table in tables])
                for term, total in zip(terms, found, strict=False):
                    sums[side, term] = is_sound.select(total, math.nan)
                    sums[side, -term] = -sums[side, term]
        return sums
