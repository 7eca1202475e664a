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
from typing import Any

import numpy as np
import sympy as sp

from linresp.engine.elementary import wrap
from linresp.engine.memory import Vectors
from linresp.engine.statements import Cell, counting, local, when, while_loop
from linresp.engine.values import BYTE, DOUBLE, FLOAT, INDEX, WORD, Buffer, Value
from linresp.engine.vector import CHUNK, broadcast, compressed, word_vector
from linresp.expressions.pair_sums import PairSum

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


class _CellAxis:
    """The cells along one axis, and the coordinates on it of the particles and the candidates."""

    def __init__(
        self, period: Value | None, reach: Value, most: int, fractions: Buffer, candidates: Buffer
    ) -> None:
        self.fractions, self.candidates = fractions, candidates
        self._farthest = None if period else reach * _FARTHEST
        period = period or reach * ((2 + _MARGIN) * most)
        self._inverse = 1.0 / period
        #: The last bit of a fraction, in reaches.
        self.unit = (period / reach * 2.0**-_FRACTION_BITS).to(FLOAT)
        fitting = (period / (reach * 2)).clamp(1, most).to(INDEX)
        self.cells = (fitting >= _FEWEST_CELLS).select(fitting, 1)

    def place(self, particle: Value, x: Value) -> None:
        if self._farthest:
            x = x.clamp(-self._farthest, self._farthest)
        turns = x * self._inverse
        self.fractions[particle] = ((turns - turns.intrinsic("rint")) * 2**_FRACTION_BITS).to(INDEX)

    def own_cell(self, particle: Value) -> Value:
        return self.fractions[particle] * self.cells >> _FRACTION_BITS

    def nearest_cells(self, particle: Value) -> tuple[Value, Value]:
        upper = self.fractions[particle] * self.cells + 2 ** (_FRACTION_BITS - 1) >> _FRACTION_BITS
        return (upper > 0).select(upper, self.cells) - 1, (upper < self.cells).select(upper, 0)


def _corners(choices: list[tuple[Value, Value, Value]], cell: Any = 0) -> Iterator[Value]:
    """Each cell, from every axis's count and its two choices. A `for` writes out each body."""
    if not choices:
        yield cell
        return
    (cells, lower, upper), *others = choices
    yield from _corners(others, cell * cells + lower)
    with when(cells > 1):
        yield from _corners(others, cell * cells + upper)


class _CellGrid:
    """The cells of `count` particles. A particle is known by its label, `stride` × its index.

    A period of None is an open axis. `scanned` counts the candidates that were tested.
    """

    def __init__(
        self, v: Vectors, count: int, stride: int, periods: Sequence[Value | None], reach: Value
    ) -> None:
        self._v, self._count, self._stride, self.scanned = v, count, stride, local()
        most = math.ceil((count / _PARTICLES_PER_CELL) ** (1 / len(periods)))
        reach = reach * (1 + _MARGIN)
        for period in filter(None, periods):
            reach += period * _RESOLUTION
        cells, table = most ** len(periods), functools.partial(v.heap.buffer, WORD)
        room = 2 ** len(periods) * count + _MAX_SCAN * cells
        self._starts, self._ends, self._labels = table(cells), table(cells), table(room)
        self._axes = [_CellAxis(p, reach, most, table(count), table(room)) for p in periods]

    def _nearest_cells(self, particle: Value) -> Iterator[Value]:
        """Each cell in which the particle is a candidate."""
        return _corners([(axis.cells, *axis.nearest_cells(particle)) for axis in self._axes])

    def fill(self, position: Callable[[Value], Sequence[Value]]) -> None:
        """Sort the particles, whose coordinates must be finite, into the cells."""
        ends, cells = self._ends, math.prod(axis.cells for axis in self._axes)
        with counting(cells) as cell:
            ends[cell] = 0
        with counting(self._count) as particle:
            for axis, x in zip(self._axes, position(particle), strict=True):
                axis.place(particle, x)
            for cell in self._nearest_cells(particle):
                ends[cell] += 1
        start = local()
        with counting(cells) as cell:
            end = start + ends[cell]
            self._starts[cell] = ends[cell] = start
            self._labels[end] = word_vector([_NO_PARTICLE] * self._v.lanes)
            start.set(end + self._v.lanes)
        with counting(self._count) as particle:
            fractions = {axis: axis.fractions[particle] for axis in self._axes}
            for cell in self._nearest_cells(particle):
                place = ends[cell]
                ends[cell], self._labels[place] = place + 1, particle * self._stride
                for axis, fraction in fractions.items():
                    axis.candidates[place] = fraction

    def search(self, particle: Value, start: Value, stop: Value, found: Buffer) -> Value:
        """Write the labels of its neighbours in start ≤ j < stop, in order, and count them.

        Up to a vector of entries after those is overwritten too.
        """
        lanes, labels, cell = self._v.lanes, self._labels, Value(0)
        for axis in self._axes:
            cell = cell * axis.cells + axis.own_cell(particle)
        low, high = start * self._stride, stop * self._stride
        place, count, last_label = local(self._starts[cell]), local(), local()
        with while_loop(lambda: labels[place + (lanes - 1)] < low):
            place.add(lanes)
        first = place.get()
        own = {axis: broadcast(axis.fractions.get(particle), lanes) for axis in self._axes}
        lowest, highest = (broadcast(label.to(WORD), lanes) for label in (low, high))
        with while_loop(lambda: last_label < high):
            square = self._v.zero
            for axis, fraction in own.items():
                along = (axis.candidates.get(place, lanes) - fraction).to(FLOAT)
                along *= broadcast(axis.unit, lanes)
                square = along.fma(along, square)
            these = labels.get(place, lanes)
            keep = (these >= lowest) & (these < highest) & ~(square > 1.0)
            found[count], number = compressed(these, keep)
            count.add(number)
            last_label.set(labels[place + (lanes - 1)])
            place.add(lanes)
        self.scanned.add(place - first)
        return count


class Displacements:
    """How far the particles have moved since their lists were built, in all lanes at once."""

    def __init__(self, v: Vectors, nest: PairSum) -> None:
        self._v, self._periods = v, nest.cutoff.periods.values()
        self._built_at = v.array((nest.count, len(self._periods)))
        # The largest squared displacement, and the largest coordinate in periods. That is NaN once
        # any coordinate is not finite.
        self.largest, self._turns = local(v.zero), local(v.zero)

    def watch(self, particle: Value, fields: Sequence[Value]) -> None:
        """Note how far a particle has moved. Its first fields are its coordinates."""
        square, turns = self._v.zero, self._turns
        for axis, period in enumerate(self._periods):
            x = fields[axis]
            moved = x - self._built_at.get(particle * len(self._periods) + axis)
            if period is not None:
                inverse, opposite = map(self._v.constant, (1 / period, -period))
                moved = wrap(moved, inverse, opposite)
                turns.set(turns.at_least(abs(x * inverse)))
            square = moved.fma(moved, square)
            turns.set(x.fma(0.0, turns))
        self.largest.set(self.largest.at_least(square))

    def restart(self, lane: Value, particle: Value, record: Buffer) -> list[Value]:
        """Measure one particle's displacement from its present position, and return that."""
        position = [record[axis] for axis in range(len(self._periods))]
        for axis, x in enumerate(position):
            self._built_at.shifted(lane, self._v.scalar)[particle * len(position) + axis] = x
        return position

    def rounding(self) -> Value:
        """A bound on the error of a wrapped difference in each lane, in periods."""
        epsilon = _ROUNDINGS * float(np.finfo(f"float{self._v.bits}").eps)
        return self._turns.fma(epsilon, epsilon)

    def is_sound(self) -> Value:
        """Whether each lane's coordinates are finite and still have a place in the box."""
        return self.rounding() < 1.0


class NeighbourList:
    """One lane's list: `count` chunks, each one index in `rows` and CHUNK labels in `columns`.

    Two more may be read at either end. A label is `stride` × a particle's index, which is the
    byte where its record starts. Padding points to the CHUNK particles after the last.
    """

    def __init__(self, v: Vectors, lane: Value, nest: PairSum, stride: int) -> None:
        self._v, self._lane, self._nest, self._stride = v, lane, nest, stride
        self._room = nest.count * min(_ROOM, nest.count + CHUNK) // CHUNK
        # A row is begun while there is room, and may be as long as all the particles.
        size = self._room + nest.count // CHUNK + 2 * _MAX_SCAN
        self.rows, self.columns = (
            v.lane_buffers(WORD, size * n)(lane).shifted(_SPARE * n) for n in (1, CHUNK)
        )
        # These are kept from step to step. The kernel starts with all of them 0.
        self.count, self._pairs, self._age, self._skin, self._allowance, self._cost = (
            Cell(v.lane_buffers(kind)(lane).pointer, kind) for kind in [INDEX] * 3 + [DOUBLE] * 3
        )

    @contextmanager
    def parts(
        self, scan: Vectors, displacements: Displacements, cutoff: sp.Symbol, records: Buffer
    ) -> Iterator[None]:
        """Run the body on the list, or on each part of it, once all particles were watched.

        The lane must be sound. `scan` is for the rebuilds' vectors.
        """
        nest, lane, constant = self._nest, self._lane, self._v.constants.scalar
        periods = [p if p is None else constant(sp.Abs(p)) for p in nest.cutoff.periods.values()]
        rounding = displacements.rounding().lane(lane).to(DOUBLE) * sum(filter(None, periods))
        moved = displacements.largest.lane(lane).to(DOUBLE).intrinsic("sqrt")
        is_stale = ~(2 * moved + rounding < self._allowance)

        skin = self._next_skin()
        reach = constant(cutoff) * (skin + 1) + rounding
        grid = _CellGrid(scan, nest.count, self._stride, periods, reach)
        with when(is_stale):
            grid.fill(
                lambda i: displacements.restart(lane, i, records.shifted(i * self._stride, BYTE))
            )
            self._skin.set(skin)
            self._allowance.set(skin * constant(cutoff))
            self._age.set(0)
        self._age.add(1)

        start, stop = map(int, nest.loops[0][1:])
        row = local(start)
        with while_loop(lambda: row < stop):
            with when(is_stale):
                self._build(grid, row, stop)
            row.set(is_stale.select(row, stop))
            yield

    def _next_skin(self) -> Value:
        """The next list's skin: thicker if that saves more in rebuilds than it adds in pairs.

        A list lives in proportion to its skin, and grows as the reach to the power of the axes.
        """
        skin, had_room, axes = self._skin, self._allowance > 0, len(self._nest.cutoff.periods)
        added = (self._pairs * self._age).to(DOUBLE) * axes * skin / (skin + 1)
        changed = ((self._cost > added) & had_room).select(skin * _SKIN_CHANGE, skin / _SKIN_CHANGE)
        return (skin > 0).select(changed.clamp(_THINNEST, _THICKEST), _FIRST_SKIN)

    def _build(self, grid: _CellGrid, row: Cell, stop: int) -> None:
        """List the rows from `row` on, until they or the room run out."""
        nest, chunks, pairs = self._nest, local(), local()
        rows, (_, *bounds) = nest.loops
        padding = word_vector([(nest.count + k) * self._stride for k in range(CHUNK)])
        with while_loop(lambda: (row < stop) & (chunks < self._room)):
            low, high = (self._v.constants.integer(bound, {rows: row}) for bound in bounds)
            first, free = chunks.get(), self.columns.shifted(chunks * CHUNK)
            found = grid.search(row, low, high, free)
            free[found] = padding
            pairs.add(found)
            chunks.add((found + (CHUNK - 1)) / CHUNK)
            with counting(chunks, first) as chunk:
                self.rows[chunk] = row
            row.add(1)
        with counting(chunks + _SPARE, chunks) as spare:
            self.rows[spare], self.columns[spare * CHUNK] = nest.count, padding
        self.count.set(chunks)
        self._pairs.set(pairs)
        self._cost.set(grid.scanned.to(DOUBLE) * _CANDIDATE_COST + nest.count * _SORTING_COST)
        with when(row < stop):
            self._allowance.set(0.0)
