"""A Verlet list for each trajectory, and the rule for rebuilding it.

A list holds the pairs within the cutoff plus a skin. It stays valid until the two largest
displacements since it was built add up to the skin. Its pairs are in the loops' own order, so
the skin and the times of the rebuilds change no bit of a sum, and can follow the cost.

A list that outgrows its memory is built and used a part at a time, at every step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import sympy as sp
from llvmlite import ir

from linresp.engine.cells import MAX_SCAN, Grid
from linresp.engine.memory import Constants, Heap
from linresp.engine.pairs import PairNest
from linresp.engine.quads import CHUNK
from linresp.engine.scalars import DOUBLE, WORD, Local, Scalar, Table
from linresp.engine.slots import Stored
from linresp.engine.vector import Cell, Value, Vectors, while_loop
from linresp.expressions.pair_sums import column_bounds

#: Room for this many listed pairs a particle, or ten times a liquid's. Unused pages cost nothing.
_ROOM = 256
#: The skin as a share of the cutoff: at first, at least and at most, and its factor of change.
_FIRST_SKIN, _THINNEST, _THICKEST, _SKIN_CHANGE = 0.25, 0.02, 1.0, 1.1
#: Measured costs of a rebuild, in listed pairs: of testing a candidate, and of sorting a particle.
_CANDIDATE_COST, _SORTING_COST = 0.1, 40.0
#: A wrapped difference is off by fewer than this many roundings of the largest coordinate.
_ROUNDINGS = 16


class _State:
    """What a lane's list keeps from step to step. The kernel starts with all of it 0."""

    SKIN, ALLOWANCE, AGE, CHUNKS, PAIRS, COST, SIZE = range(7)


@dataclass(frozen=True)
class Chunks:
    """`count` chunks, each one index in `rows` and CHUNK labels in `columns`."""

    count: Scalar
    rows: Table
    columns: Table


class NeighbourLists:
    """The lists of one nest. A column is given by its label, which is `stride` × its index.

    Padding points to the CHUNK particles after the last. `scan` is for the rebuilds' vectors.
    """

    def __init__(
        self,
        v: Vectors,
        scan: Vectors,
        heap: Heap,
        constants: Constants,
        nest: PairNest,
        cutoff: sp.Symbol,
        stride: int,
    ) -> None:
        self._v, self._scan, self._heap, self._constants = v, scan, heap, constants
        self._nest, self._cutoff, self._stride = nest, cutoff, stride
        self._periods = [axis.period for axis in nest.metric.axes]
        self._built_at = Stored(v, heap.allocate(v, nest.count * len(self._periods)))
        # The two largest squared displacements, and the largest coordinate in periods.
        self._largest, self._second, self._turns = (Cell(v.builder, v.number(0.0)) for _ in "123")
        # 0 while every coordinate is finite, and NaN otherwise.
        self._fault = Cell(v.builder, v.number(0.0))

    def watch(self, particle: Scalar, coordinates: Sequence[Value]) -> None:
        """Note how far a particle has moved, in all lanes at once."""
        v, square = self._v, self._v.number(0.0)

        def larger(a: Value, b: Value) -> Value:
            return v.select(v.compare(">", a, b), a, b)

        turns = []
        for axis, (x, period) in enumerate(zip(coordinates, self._periods, strict=True)):
            moved = v.sub(x, self._built_at.get((particle * len(coordinates) + axis).value))
            if period is not None:
                inverse, opposite = (self._constants.value(v, c) for c in (1 / period, -period))
                moved = v.wrap(moved, inverse, opposite)
                turns.append(v.intrinsic("fabs", v.mul(x, inverse)))
            square = v.fma(moved, moved, square)
            self._fault.set(v.fma(x, 0.0, self._fault.get()))
        for value in turns:
            self._turns.set(larger(value, self._turns.get()))
        largest = self._largest.get()
        runner_up = v.select(v.compare("<", square, largest), square, largest)
        self._second.set(larger(runner_up, self._second.get()))
        self._largest.set(larger(square, largest))

    def _rounding(self) -> Value:
        """A bound on the error of a wrapped difference in each lane, in periods."""
        v = self._v
        epsilon = _ROUNDINGS * float(np.finfo(f"float{v.bits}").eps)
        return v.add(v.fma(self._turns.get(), epsilon, epsilon), self._fault.get())

    def is_sound(self) -> Value:
        """In each lane, whether the coordinates are finite and still have a place in the box."""
        return self._v.compare("<", self._rounding(), 1.0)

    @contextmanager
    def chunks(
        self, lane: Scalar, position: Callable[[Scalar], Sequence[Scalar]]
    ) -> Iterator[Chunks]:
        """Run the body on a sound lane's list, or on each part of it, after all were watched."""
        v, builder, nest = self._v, self._v.builder, self._nest
        room = -(-nest.count * min(_ROOM, nest.count + CHUNK) // CHUNK)
        # A row is begun while there is room, and may be as long as all the particles.
        size = room + nest.count // CHUNK + 2 * MAX_SCAN

        def own(kind: ir.Type, entries: int) -> Table:
            return self._heap.tables(kind, entries, v.lanes)(lane)

        def in_lane(vector: Value) -> Scalar:
            return Scalar(builder, builder.extract_element(vector, lane.value))

        state = own(DOUBLE, _State.SIZE)
        rows, columns = own(WORD, size), own(WORD, size * CHUNK)
        periods = [p if p is None else self._constants.scalar(sp.Abs(p)) for p in self._periods]
        rounding = in_lane(self._rounding()) * sum(filter(None, periods), Scalar(builder, 0.0))
        first, second = (in_lane(c.get()).intrinsic("sqrt") for c in (self._largest, self._second))
        is_stale = builder.not_(first + second + rounding < state[_State.ALLOWANCE])

        cutoff, skin = self._constants.scalar(self._cutoff), self._next_skin(state)
        reach = cutoff * (skin + 1) + rounding
        grid = Grid(self._scan, self._heap, nest.count, self._stride, periods, reach)
        with builder.if_then(is_stale):
            grid.fill(lambda particle: self._remembered(lane, particle, position(particle)))
            state[_State.SKIN], state[_State.ALLOWANCE] = skin, skin * cutoff
            state[_State.AGE] = state[_State.PAIRS] = 0.0
        state[_State.AGE] += 1

        _, start, stop = nest.loops[0]
        row = Local(Scalar(builder, int(start)))
        with while_loop(builder, lambda: row.get() < int(stop)):
            with builder.if_else(is_stale) as (rebuild, reuse):
                with rebuild:
                    self._build(grid, row, room, state, rows, columns)
                    with builder.if_then(row.get() < int(stop)):
                        state[_State.ALLOWANCE] = 0.0
                with reuse:
                    row.set(Scalar(builder, int(stop)))
            yield Chunks(state[_State.CHUNKS].whole(), rows, columns)

    def _remembered(
        self, lane: Scalar, particle: Scalar, position: Sequence[Scalar]
    ) -> Sequence[Scalar]:
        """The position, which is kept to measure displacements from."""
        table = Table(self._v.builder, self._built_at.pointer, self._v.scalar)
        for axis, x in enumerate(position):
            table[(particle * len(position) + axis) * self._v.lanes + lane] = x
        return position

    def _next_skin(self, state: Table) -> Scalar:
        """Thicker if that saves more in rebuilds than it adds in pairs, and thinner otherwise.

        A list lives in proportion to its skin, and grows as the reach to the power of the axes.
        """
        builder, skin = self._v.builder, state[_State.SKIN]
        added = state[_State.PAIRS] * len(self._periods) * skin / (skin + 1)
        pays = state[_State.COST] > added * state[_State.AGE]
        had_room = state[_State.ALLOWANCE] > 0
        changed = (skin * _SKIN_CHANGE).where(builder.and_(pays, had_room), skin / _SKIN_CHANGE)
        return changed.clamp(_THINNEST, _THICKEST).where(skin > 0, _FIRST_SKIN)

    def _build(
        self, grid: Grid, row: Local, room: int, state: Table, rows: Table, columns: Table
    ) -> None:
        """List the rows from `row` on, until they or the room run out."""
        builder, scan, count = self._v.builder, self._scan, self._nest.count
        _, _, stop = self._nest.loops[0]
        labels = [(count + k) * self._stride for k in range(CHUNK)]
        padding = ir.Constant(ir.VectorType(WORD, CHUNK), labels)
        chunks, pairs = Local(Scalar(builder, 0)), Local(Scalar(builder, 0))
        with while_loop(builder, lambda: builder.and_(row.get() < int(stop), chunks.get() < room)):
            i, written = row.get(), Local(chunks.get())
            low, high = (i * slope + offset for slope, offset in column_bounds(self._nest.loops))
            free = columns.shifted(chunks.get() * CHUNK)
            found = grid.search(i, low, high, free)
            free.store(found, padding)
            pairs.add(found)
            chunks.add(found.groups_of(CHUNK))
            # One store nearly always does, and is made regardless so that no branch is missed.
            rows.store(written.get(), i.spread(scan))
            with while_loop(builder, lambda: written.get() + scan.lanes < chunks.get()):
                written.add(scan.lanes)
                rows.store(written.get(), i.spread(scan))
            row.add(1)
        # One more chunk, of padding alone, for a loop that takes them two at a time.
        rows[chunks.get()] = count
        columns.store(chunks.get() * CHUNK, padding)
        state[_State.CHUNKS], state[_State.PAIRS] = chunks.get().real(), pairs.get().real()
        state[_State.COST] = grid.scanned.get().real() * _CANDIDATE_COST + count * _SORTING_COST
