"""Finds the particles within reach of one, in one trajectory, from a grid of cells.

A cell is at least twice as wide as the reach, and each particle is a candidate in the two cells
along each axis that it is nearest to. So a particle's neighbours are all candidates in its own
cell, where they stand in the order of their indices. A small box is one cell.

A coordinate becomes a 32-bit fraction of its period, so that differences wrap by themselves. An
open axis is folded too, which can only bring particles nearer.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

from llvmlite import ir

from linresp.engine.memory import Heap
from linresp.engine.scalars import WORD, Local, Scalar, Table, counting
from linresp.engine.vector import Value, Vectors, declare, while_loop

#: The most candidates that are tested at once. Each cell ends in that many that never pass.
MAX_SCAN = 16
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


def _compress(v: Vectors, words: Value, keep: Value) -> tuple[Value, Scalar]:
    """The kept words, moved to the front, and their number."""
    builder, module = v.builder, v.builder.module
    bits = builder.zext(builder.bitcast(keep, ir.IntType(v.lanes)), WORD)
    count = Scalar(builder, builder.ctpop(bits))
    if v.lanes == MAX_SCAN:
        name = f"llvm.experimental.vector.compress.v{v.lanes}i32"
        compress = declare(module, name, [v.word, keep.type, v.word])
        return builder.call(compress, [words, keep, words]), count
    # Without AVX-512 there is no such instruction, so a table gives the order for each mask.
    if "orders" not in module.globals:
        masks, lanes = range(2**v.lanes), range(v.lanes)
        orders = bytearray(k for m in masks for k in sorted(lanes, key=lambda k: ~m >> k & 1))
        kind = ir.ArrayType(ir.IntType(8), len(orders))
        table = ir.GlobalVariable(module, kind, "orders")
        table.initializer, table.global_constant = ir.Constant(kind, orders), True
        table.linkage, table.type = "private", ir.PointerType()
    table = Table(builder, module.globals["orders"], ir.IntType(8))
    order = builder.zext(table.load(Scalar(builder, bits) * v.lanes, v.lanes), v.word)
    moved = words
    for lane in map(WORD, range(v.lanes)):
        word = builder.extract_element(words, builder.extract_element(order, lane))
        moved = builder.insert_element(moved, word, lane)
    return moved, count


class _Axis:
    """The cells along one axis."""

    def __init__(self, period: Scalar | None, reach: Scalar, most: int) -> None:
        self._farthest = reach * _FARTHEST if period is None else None
        self.period = reach * ((2 + _MARGIN) * most) if period is None else period
        self._inverse = Scalar(reach.builder, 1.0) / self.period
        fitting = (self.period / (reach * 2)).clamp(1, most).whole()
        self.cells = fitting.where(fitting >= _FEWEST_CELLS, 1)

    def fraction(self, x: Scalar) -> Scalar:
        if self._farthest is not None:
            x = x.clamp(self._farthest * -1, self._farthest)
        turns = x * self._inverse
        return ((turns - turns.intrinsic("rint")) * 2**_FRACTION_BITS).whole()

    def own_cell(self, fraction: Scalar) -> Scalar:
        return fraction * self.cells >> _FRACTION_BITS

    def nearest_cells(self, fraction: Scalar) -> tuple[Scalar, Scalar]:
        upper = fraction * self.cells + 2 ** (_FRACTION_BITS - 1) >> _FRACTION_BITS
        return upper.where(upper > 0, self.cells) - 1, upper.where(upper < self.cells, 0)


class Grid:
    """The cells of `count` particles. A particle is known by its label, `stride` × its index.

    A period of None is an open axis. `scanned` counts the candidates that were tested.
    """

    def __init__(
        self,
        v: Vectors,
        heap: Heap,
        count: int,
        stride: int,
        periods: Sequence[Scalar | None],
        reach: Scalar,
    ) -> None:
        self._v, self._count, self._stride = v, count, stride
        most = math.ceil((count / _PARTICLES_PER_CELL) ** (1 / len(periods)))
        reach = reach * (1 + _MARGIN)
        for period in (p for p in periods if p is not None):
            reach = reach + period * _RESOLUTION
        self._axes = [_Axis(period, reach, most) for period in periods]
        self._units = [axis.period / reach * 2.0**-_FRACTION_BITS for axis in self._axes]
        cells = most ** len(periods)
        room = 2 ** len(periods) * count + MAX_SCAN * cells

        table = functools.partial(heap.table, WORD)
        self._starts, self._ends, self._labels = table(cells), table(cells), table(room)
        self._fractions = [table(count) for _ in periods]
        self._candidates = [table(room) for _ in periods]
        self.scanned = Local(Scalar(v.builder, 0))

    def _in_nearest_cells(self, particle: Scalar, visit: Callable[[Scalar], None]) -> None:
        builder, axes = self._v.builder, self._axes
        pairs = [a.nearest_cells(t[particle]) for a, t in zip(axes, self._fractions, strict=True)]

        def descend(depth: int, cell: Scalar) -> None:
            if depth == len(axes):
                visit(cell)
                return
            cells, (lower, upper) = axes[depth].cells, pairs[depth]
            first = cell * cells
            descend(depth + 1, first + lower)
            with builder.if_then(cells > 1):
                descend(depth + 1, first + upper)

        descend(0, Scalar(builder, 0))

    def fill(self, position: Callable[[Scalar], Sequence[Scalar]]) -> None:
        """Sort the particles, whose coordinates must be finite, into the cells."""
        v, builder, ends = self._v, self._v.builder, self._ends
        cells = math.prod((axis.cells for axis in self._axes), start=Scalar(builder, 1))
        with counting(builder, cells) as cell:
            ends[cell] = 0
        with counting(builder, self._count) as particle:
            for axis, table, x in zip(self._axes, self._fractions, position(particle), strict=True):
                table[particle] = axis.fraction(x)
            self._in_nearest_cells(particle, lambda cell: ends.add(cell, 1))
        start = Local(Scalar(builder, 0))
        with counting(builder, cells) as cell:
            end = start.get() + ends[cell]
            self._starts[cell] = ends[cell] = start.get()
            self._labels.store(end, v.integer(_NO_PARTICLE))
            start.set(end + v.lanes)
        with counting(builder, self._count) as particle:
            fractions = [table[particle] for table in self._fractions]

            def append(cell: Scalar) -> None:
                place = ends[cell]
                ends[cell] = place + 1
                self._labels[place] = particle * self._stride
                for table, fraction in zip(self._candidates, fractions, strict=True):
                    table[place] = fraction

            self._in_nearest_cells(particle, append)

    def search(self, particle: Scalar, start: Scalar, stop: Scalar, found: Table) -> Scalar:
        """Write the labels of its neighbours in start ≤ j < stop, in order, and count them.

        Up to MAX_SCAN entries after those are overwritten too.
        """
        v, builder, labels = self._v, self._v.builder, self._labels
        fractions, cell = [table[particle] for table in self._fractions], Scalar(builder, 0)
        for axis, fraction in zip(self._axes, fractions, strict=True):
            cell = cell * axis.cells + axis.own_cell(fraction)
        low, high = start * self._stride, stop * self._stride
        place, count = Local(self._starts[cell]), Local(Scalar(builder, 0))
        with while_loop(builder, lambda: labels[place.get() + (v.lanes - 1)] < low):
            place.add(v.lanes)
        first = place.get()
        own, units = [f.spread(v) for f in fractions], [unit.spread(v) for unit in self._units]
        lowest, highest = low.spread(v), high.spread(v)
        last_label = Local(Scalar(builder, 0))
        with while_loop(builder, lambda: last_label.get() < high):
            square = None
            for table, fraction, unit in zip(self._candidates, own, units, strict=True):
                difference = builder.sub(table.load(place.get(), v.lanes), fraction)
                along = v.mul(builder.sitofp(difference, v.real), unit)
                square = v.mul(along, along) if square is None else v.fma(along, along, square)
            these = labels.load(place.get(), v.lanes)
            is_wanted = builder.and_(
                builder.icmp_signed(">=", these, lowest), builder.icmp_signed("<", these, highest)
            )
            keep = builder.and_(is_wanted, builder.not_(v.compare(">", square, 1.0)))
            kept, number = _compress(v, these, keep)
            found.store(count.get(), kept)
            count.add(number)
            last_label.set(labels[place.get() + (v.lanes - 1)])
            place.add(v.lanes)
        self.scanned.add(place.get() - first)
        return count.get()
