"""A Verlet list for each trajectory, built from a grid of cells, and the rule for rebuilding it.

A cell is at least twice as wide as the reach, and each particle is a candidate in the two cells
along each axis that it is nearest to. So a particle's neighbours are all candidates in its own
cell, where they stand in the order of their indices. A small box is one cell.

A coordinate becomes a 32-bit fraction of its period, so that differences wrap by themselves. An
open axis is folded too, which can only bring particles nearer.

A list holds the pairs within the cutoff plus a skin. It stays valid until some particle has moved
by half the skin. Its pairs are in the loops' own order, so the skin and the times of the rebuilds
change no bit of a sum, and can follow the cost.

A list that outgrows its memory is built and used a part at a time, at every step.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from llvmlite import ir

from linresp.engine.elementary import wrap
from linresp.engine.memory import ConstantTable, Heap
from linresp.engine.nests import PairNest
from linresp.engine.values import (
    BYTE,
    DOUBLE,
    FLOAT,
    INDEX,
    POINTER,
    WORD,
    Buffer,
    Cell,
    Value,
    counting,
    when,
    while_loop,
)
from linresp.engine.vector import CHUNK, Vectors, word_vector
from linresp.expressions.pair_sums import column_bounds

#: The most candidates that are tested at once. Each cell ends in that many that never pass.
_MAX_SCAN = 16
_NO_PARTICLE = 2**31 - 1
_FRACTION_BITS = 32
#: Finer cells than this would cost more to set up than they save.
_PARTICLES_PER_CELL = 4
#: With two cells along an axis, each would hold all particles.
_FEWEST_CELLS = 3
#: An open axis is cut off this many reaches away, where a double still resolves the margin.
_FARTHEST = 1e8
#: Added to the reach for the rounding of the test: shares of the reach, and of each period.
_MARGIN, _RESOLUTION = 1e-5, 2.0**-30

#: Room for this many listed pairs a particle, or ten times a liquid's. Unused pages cost nothing.
_ROOM = 256
#: The chunks before a list, which stay 0, and those after it, which are padding.
_SPARE = 2
#: The skin as a share of the cutoff: at first, at least and at most, and its factor of change.
_FIRST_SKIN, _THINNEST, _THICKEST, _SKIN_CHANGE = 0.25, 0.02, 1.0, 1.1
#: Measured costs of a rebuild, in listed pairs: of testing a candidate, and of sorting a particle.
_CANDIDATE_COST, _SORTING_COST = 0.1, 40.0
#: A wrapped difference is off by fewer than this many roundings of the largest coordinate.
_ROUNDINGS = 16


def _compress(words: Value, keep: Value) -> tuple[Value, Value]:
    """The kept words, moved to the front, and their number."""
    builder, module, lanes = words.builder, words.builder.module, range(words.type.count)
    bits = keep.like(builder.bitcast(keep.raw, ir.IntType(len(lanes)))).to(WORD)
    count = bits.intrinsic("ctpop").to(INDEX)
    if len(lanes) == _MAX_SCAN:
        return words.intrinsic("experimental.vector.compress", keep, words), count
    # Without AVX-512 there is no such instruction, so a table gives the order for each mask.
    if "orders" not in module.globals:
        masks = range(2 ** len(lanes))
        orders = bytearray(k for m in masks for k in sorted(lanes, key=lambda k: ~m >> k & 1))
        kind = ir.ArrayType(BYTE, len(orders))
        table = ir.GlobalVariable(module, kind, "orders")
        table.initializer, table.global_constant = kind(orders), True
        table.linkage, table.type = "private", POINTER
    table = Buffer(builder, module.globals["orders"], BYTE)
    order, moved = table.get(bits.to(INDEX) * len(lanes), len(lanes)).to(WORD), words
    for lane in lanes:
        moved = moved.apply("insert_element", words.lane(order.lane(lane)), WORD(lane))
    return moved, count


class _CellAxis:
    """The cells along one axis."""

    def __init__(self, period: Value | None, reach: Value, most: int) -> None:
        self._farthest = reach * _FARTHEST if period is None else None
        self.period = reach * ((2 + _MARGIN) * most) if period is None else period
        self._inverse = 1.0 / self.period
        fitting = (self.period / (reach * 2)).clamp(1, most).to(INDEX)
        self.cells = (fitting >= _FEWEST_CELLS).select(fitting, 1)

    def fraction(self, x: Value) -> Value:
        if self._farthest is not None:
            x = x.clamp(-self._farthest, self._farthest)
        turns = x * self._inverse
        return ((turns - turns.intrinsic("rint")) * 2**_FRACTION_BITS).to(INDEX)

    def own_cell(self, fraction: Value) -> Value:
        return fraction * self.cells >> _FRACTION_BITS

    def nearest_cells(self, fraction: Value) -> tuple[Value, Value]:
        upper = fraction * self.cells + 2 ** (_FRACTION_BITS - 1) >> _FRACTION_BITS
        return (upper > 0).select(upper, self.cells) - 1, (upper < self.cells).select(upper, 0)


class _CellGrid:
    """The cells of `count` particles. A particle is known by its label, `stride` × its index.

    A period of None is an open axis. `scanned` counts the candidates that were tested.
    """

    def __init__(
        self,
        v: Vectors,
        heap: Heap,
        count: int,
        stride: int,
        periods: Sequence[Value | None],
        reach: Value,
    ) -> None:
        self._v, self._count, self._stride = v, count, stride
        most = math.ceil((count / _PARTICLES_PER_CELL) ** (1 / len(periods)))
        reach = reach * (1 + _MARGIN)
        for period in filter(None, periods):
            reach += period * _RESOLUTION
        self._axes = [_CellAxis(period, reach, most) for period in periods]
        self._units = [axis.period / reach * 2.0**-_FRACTION_BITS for axis in self._axes]
        cells = most ** len(periods)
        room = 2 ** len(periods) * count + _MAX_SCAN * cells

        table = functools.partial(heap.buffer, WORD)
        self._starts, self._ends, self._labels = table(cells), table(cells), table(room)
        self._fractions = [table(count) for _ in periods]
        self._candidates = [table(room) for _ in periods]
        self.scanned = Cell(v.builder)

    def _nearest_cells(self, particle: Value) -> Iterator[Value]:
        """Each cell in which the particle is a candidate. A `for` writes its body out for each."""
        axes = self._axes
        pairs = [a.nearest_cells(t[particle]) for a, t in zip(axes, self._fractions, strict=True)]

        def descend(depth: int, cell: Any) -> Iterator[Value]:
            if depth == len(axes):
                yield cell
                return
            cells, (lower, upper) = axes[depth].cells, pairs[depth]
            first = cell * cells
            yield from descend(depth + 1, first + lower)
            with when(cells > 1):
                yield from descend(depth + 1, first + upper)

        return descend(0, 0)

    def fill(self, position: Callable[[Value], Sequence[Value]]) -> None:
        """Sort the particles, whose coordinates must be finite, into the cells."""
        v, builder, ends = self._v, self._v.builder, self._ends
        cells = math.prod(axis.cells for axis in self._axes)
        with counting(builder, cells) as cell:
            ends[cell] = 0
        with counting(builder, self._count) as particle:
            for axis, table, x in zip(self._axes, self._fractions, position(particle), strict=True):
                table[particle] = axis.fraction(x)
            for cell in self._nearest_cells(particle):
                ends[cell] += 1
        start = Cell(builder)
        with counting(builder, cells) as cell:
            end = start.get() + ends[cell]
            self._starts[cell] = ends[cell] = start.get()
            self._labels[end] = v.broadcast(end.like(_NO_PARTICLE))
            start.set(end + v.lanes)
        with counting(builder, self._count) as particle:
            fractions = [table[particle] for table in self._fractions]
            for cell in self._nearest_cells(particle):
                place = ends[cell]
                ends[cell] = place + 1
                self._labels[place] = particle * self._stride
                for table, fraction in zip(self._candidates, fractions, strict=True):
                    table[place] = fraction

    def search(self, particle: Value, start: Value, stop: Value, found: Buffer) -> Value:
        """Write the labels of its neighbours in start ≤ j < stop, in order, and count them.

        Up to a vector of entries after those is overwritten too.
        """
        v, builder, labels = self._v, self._v.builder, self._labels
        fractions, cell = [table[particle] for table in self._fractions], Value(builder, 0)
        for axis, fraction in zip(self._axes, fractions, strict=True):
            cell = cell * axis.cells + axis.own_cell(fraction)
        low, high = start * self._stride, stop * self._stride
        place, count = Cell(builder, self._starts[cell]), Cell(builder)
        with while_loop(builder, lambda: labels[place.get() + (v.lanes - 1)] < low):
            place.add(v.lanes)
        first = place.get()
        own, units = list(map(v.broadcast, fractions)), list(map(v.broadcast, self._units))
        lowest, highest = v.broadcast(low), v.broadcast(high)
        last_label = Cell(builder)
        with while_loop(builder, lambda: last_label.get() < high):
            square: Any = None
            for table, fraction, unit in zip(self._candidates, own, units, strict=True):
                along = (table.get(place.get(), v.lanes) - fraction).to(FLOAT) * unit
                square = along * along if square is None else along.fma(along, square)
            these = labels.get(place.get(), v.lanes)
            keep = (these >= lowest) & (these < highest) & ~(square > 1.0)
            found[count.get()], number = _compress(these, keep)
            count.add(number)
            last_label.set(labels[place.get() + (v.lanes - 1)])
            place.add(v.lanes)
        self.scanned.add(place.get() - first)
        return count.get()


class _State:
    """What a lane's list keeps from step to step. The kernel starts with all of it 0."""

    SKIN, ALLOWANCE, AGE, CHUNKS, PAIRS, COST, SIZE = range(7)


@dataclass(frozen=True)
class Chunks:
    """A list of `count` chunks, each one index in `rows` and CHUNK labels in `columns`.

    Two more may be read at either end.
    """

    count: Value
    rows: Buffer
    columns: Buffer


class NeighbourLists:
    """The lists of one nest. A column is given by its label, which is `stride` × its index.

    Padding points to the CHUNK particles after the last. `scan` is for the rebuilds' vectors.
    """

    def __init__(
        self,
        v: Vectors,
        scan: Vectors,
        heap: Heap,
        constants: ConstantTable,
        nest: PairNest,
        cutoff: sp.Symbol,
        stride: int,
    ) -> None:
        self._v, self._scan, self._heap, self._constants = v, scan, heap, constants
        self._nest, self._cutoff, self._stride = nest, cutoff, stride
        self._periods = [axis.period for axis in nest.metric.axes]
        self._built_at = heap.array(v, (nest.count, len(self._periods)))
        # The largest squared displacement, and the largest coordinate in periods. That is NaN once
        # any coordinate is not finite.
        self._largest, self._turns = v.cell(), v.cell()

    def watch(self, particle: Value, coordinates: Sequence[Value]) -> None:
        """Note how far a particle has moved, in all lanes at once."""
        v, square = self._v, self._v.number(0.0)
        for axis, (x, period) in enumerate(zip(coordinates, self._periods, strict=True)):
            moved = x - self._built_at.get(particle * len(coordinates) + axis)
            if period is not None:
                inverse, opposite = (self._constants.value(v, c) for c in (1 / period, -period))
                moved = wrap(moved, inverse, opposite)
                self._turns.set(self._turns.get().at_least(abs(x * inverse)))
            square = moved.fma(moved, square)
            self._turns.set(x.fma(0.0, self._turns.get()))
        self._largest.set(self._largest.get().at_least(square))

    def _rounding(self) -> Value:
        """A bound on the error of a wrapped difference in each lane, in periods."""
        epsilon = _ROUNDINGS * float(np.finfo(f"float{self._v.bits}").eps)
        return self._turns.get().fma(epsilon, epsilon)

    def is_sound(self) -> Value:
        """Whether each lane's coordinates are finite and still have a place in the box."""
        return self._rounding() < 1.0

    @contextmanager
    def chunks(self, lane: Value, position: Callable[[Value], Sequence[Value]]) -> Iterator[Chunks]:
        """Run the body on a sound lane's list, or on each part of it, after all were watched."""
        v, builder, nest = self._v, self._v.builder, self._nest
        room = nest.count * min(_ROOM, nest.count + CHUNK) // CHUNK
        # A row is begun while there is room, and may be as long as all the particles.
        size = room + nest.count // CHUNK + 2 * _MAX_SCAN

        def own(kind: ir.Type, entries: int) -> Buffer:
            return self._heap.buffers(kind, entries, v.lanes)(lane)

        state = own(DOUBLE, _State.SIZE)
        rows, columns = (own(WORD, size * n).shifted(_SPARE * n) for n in (1, CHUNK))
        periods = [p if p is None else self._constants.scalar(sp.Abs(p)) for p in self._periods]
        rounding = self._rounding().lane(lane).to(DOUBLE) * sum(filter(None, periods))
        moved = self._largest.get().lane(lane).to(DOUBLE).intrinsic("sqrt")
        is_stale = ~(2 * moved + rounding < state[_State.ALLOWANCE])

        cutoff, skin = self._constants.scalar(self._cutoff), self._next_skin(state)
        reach = cutoff * (skin + 1) + rounding
        grid = _CellGrid(self._scan, self._heap, nest.count, self._stride, periods, reach)
        with when(is_stale):
            grid.fill(lambda particle: self._remembered(lane, particle, position(particle)))
            state[_State.SKIN], state[_State.ALLOWANCE] = skin, skin * cutoff
            state[_State.AGE] = 0.0
        state[_State.AGE] += 1

        start, stop = map(int, nest.loops[0][1:])
        row = Cell(builder, start)
        with while_loop(builder, lambda: row.get() < stop):
            with builder.if_else(is_stale.raw) as (rebuild, reuse):
                with rebuild:
                    self._build(grid, row, stop, room, state, rows, columns)
                    with when(row.get() < stop):
                        state[_State.ALLOWANCE] = 0.0
                with reuse:
                    row.set(stop)
            yield Chunks(state[_State.CHUNKS].to(INDEX), rows, columns)

    def _remembered(
        self, lane: Value, particle: Value, position: Sequence[Value]
    ) -> Sequence[Value]:
        """Keep the position to measure displacements from, and return it."""
        table = Buffer(self._v.builder, self._built_at.pointer, self._v.scalar)
        for axis, x in enumerate(position):
            table[(particle * len(position) + axis) * self._v.lanes + lane] = x
        return position

    def _next_skin(self, state: Buffer) -> Value:
        """The next list's skin: thicker if that saves more in rebuilds than it adds in pairs.

        A list lives in proportion to its skin, and grows as the reach to the power of the axes.
        """
        skin = state[_State.SKIN]
        added = state[_State.PAIRS] * len(self._periods) * skin / (skin + 1)
        pays = state[_State.COST] > added * state[_State.AGE]
        had_room = state[_State.ALLOWANCE] > 0
        changed = (pays & had_room).select(skin * _SKIN_CHANGE, skin / _SKIN_CHANGE)
        return (skin > 0).select(changed.clamp(_THINNEST, _THICKEST), _FIRST_SKIN)

    def _build(
        self,
        grid: _CellGrid,
        row: Cell,
        stop: int,
        room: int,
        state: Buffer,
        rows: Buffer,
        columns: Buffer,
    ) -> None:
        """List the rows from `row` on, until they or the room run out."""
        builder, count = self._v.builder, self._nest.count
        padding = word_vector([(count + k) * self._stride for k in range(CHUNK)])
        chunks, pairs = Cell(builder), Cell(builder)
        with while_loop(builder, lambda: (row.get() < stop) & (chunks.get() < room)):
            i, first = row.get(), chunks.get()
            low, high = (i * slope + offset for slope, offset in column_bounds(self._nest.loops))
            free = columns.shifted(first * CHUNK)
            found = grid.search(i, low, high, free)
            free[found] = padding
            pairs.add(found)
            chunks.add((found + (CHUNK - 1)) / CHUNK)
            with counting(builder, chunks.get(), first) as chunk:
                rows[chunk] = i
            row.add(1)
        with counting(builder, chunks.get() + _SPARE, chunks.get()) as spare:
            rows[spare], columns[spare * CHUNK] = count, padding
        state[_State.CHUNKS], state[_State.PAIRS] = chunks.get(), pairs.get()
        state[_State.COST] = grid.scanned.get().to(DOUBLE) * _CANDIDATE_COST + count * _SORTING_COST
