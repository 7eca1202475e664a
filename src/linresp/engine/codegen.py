"""The kernel's loops, as LLVM code.

for each batch of lanes:              a lane is a trajectory
    for each record:
        while the record is not due:
            refill the noise if it is spent, and wrap periodic variables
            take steps until the noise, the block or the record runs out
            add those steps' sums to totals in double precision
            update the windowed products if a block has ended
        write out the variables, totals and products
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp
from llvmlite import ir

from linresp.engine.elementary import wrap
from linresp.engine.frame import bounded_code
from linresp.engine.loops import Emitter
from linresp.engine.lowering import split_linear
from linresp.engine.memory import Accumulator, ConstantTable, EntryReader, Heap, Slot, Stored
from linresp.engine.noise import NoiseBuffer
from linresp.engine.pair_loops import Listing
from linresp.engine.program import Program, carried_totals
from linresp.engine.values import (
    DOUBLE,
    INDEX,
    POINTER,
    Buffer,
    Cell,
    Index,
    Value,
    counting,
    when,
    while_loop,
)
from linresp.engine.vector import Vectors, operations
from linresp.expressions.arrays import Shape, array, shape_of, size_of

ENTRY_POINT = "simulate"
_OPERATIONS_PER_NORMAL = 12
#: The kernel's arguments, in order. `output` has the shape (records, fields, batches·lanes).
INTEGERS = (
    "key_low",
    "key_high",
    "first",
    "batches",
    "records",
    "block",
    "lags",
    "ring_size",
    "pairs_steps",
)
POINTERS = (
    "doubles",
    "singles",
    "record_steps",
    "lag_blocks",
    "products",
    "ring",
    "workspace",
    "arrays",
    "inputs",
    "output",
    "stop",
)


@dataclass(frozen=True)
class LaneLayout:
    """Lanes in the step's loop and in the noise's loop, and the width of a float in bits."""

    lanes: int
    noise_lanes: int
    bits: int


@dataclass(frozen=True)
class Source:
    """LLVM code, the expressions in its arrays of constants, and the size of its workspace.

    `operations` is about the number of vector instructions in one step, noise included.
    """

    text: str
    constants: tuple[sp.Expr, ...]
    workspace_bytes: int
    array_bytes: int
    operations: int


def _in_sequence(symbols: Sequence[sp.Symbol], read: EntryReader) -> dict[sp.Expr, EntryReader]:
    """Readers for symbols whose entries follow one another."""

    def shifted(first: int) -> EntryReader:
        return lambda entry: read(entry + first)

    firsts = itertools.accumulate(map(size_of, symbols), initial=0)
    return dict(zip(symbols, map(shifted, firsts), strict=False))


class _Writer:
    def __init__(self, program: Program, layout: LaneLayout, listing: Listing | None) -> None:
        self.program, self.listing = program, listing
        kinds = [INDEX] * len(INTEGERS) + [POINTER] * len(POINTERS)
        signature = ir.FunctionType(ir.VoidType(), kinds)
        function = ir.Function(ir.Module("kernel"), signature, ENTRY_POINT)
        self.builder = builder = ir.IRBuilder(function.append_basic_block("entry"))
        start = function.append_basic_block("start")
        builder.branch(start)
        builder.position_at_end(start)
        self.arguments = arguments = SimpleNamespace()
        for name, argument in zip(INTEGERS + POINTERS, function.args, strict=True):
            setattr(arguments, name, Value(builder, argument) if name in INTEGERS else argument)
            if name in POINTERS[:-1]:
                argument.add_attribute("noalias")

        self.v = Vectors(builder, layout.lanes, layout.bits)
        self.wide = wide = Vectors(builder, layout.lanes, 64)
        drawn = size_of(*program.normals) - len(program.silent)
        self.noise = NoiseBuffer(
            builder, layout.lanes, layout.noise_lanes, drawn, len(program.signs)
        )
        self.operations = _OPERATIONS_PER_NORMAL * drawn
        self.constants = ConstantTable(builder, arguments.doubles, arguments.singles)
        self.heap = heap = Heap(builder, arguments.arrays)
        self.next_input = Cell(builder)
        self.carried = carried_totals(program)
        self.updates = {v.symbol: v.update for v in program.variables} | self.carried
        self.slots = {node: Slot(self.v, heap, shape_of(node)) for node in self.updates}
        shapes = list(map(shape_of, program.sums))
        self.totals = [heap.array(wide, shape) for shape in shapes]
        # Each product's first sum as it stood when the block began, and what the block added.
        self.marks, self.in_block = (
            {a: heap.array(wide, shapes[a]) for a in dict(program.products)} for _ in range(2)
        )
        self.products = Stored(wide, arguments.products, arguments.lags * program.product_size)
        # The ring holds each product's second sum as it stood after each of the last blocks.
        self.weights = list(dict.fromkeys(b for _, b in program.products))
        self.ring = Stored(wide, arguments.ring, arguments.ring_size * len(self.weights))

    def assign(
        self,
        v: Vectors,
        sources: Mapping[sp.Expr, EntryReader],
        values: Mapping[sp.Expr, sp.Expr],
        sums: Sequence[sp.Expr] = (),
        summed: Sequence[tuple[sp.Expr, Shape, Stored]] = (),
    ) -> tuple[Emitter, Callable[[], None]]:
        """Compute new values for some slots, and give the function that puts them in place."""
        slots = {self.slots[node]: value for node, value in values.items()}
        scalars = {slot: value for slot, value in slots.items() if not slot.shape}
        arrays = [*summed, *((value, s.shape, s.place(1)) for s, value in slots.items() if s.shape)]
        wanted = [*scalars.values(), *sums]
        regroups = self.program.regroups or self.listing is not None
        emitter = Emitter(
            v, self.heap, self.constants, sources, wanted, arrays, self.listing, regroups
        )
        found = {slot: emitter.lowering.value(value) for slot, value in scalars.items()}

        def commit() -> None:
            for slot in slots:
                if slot.shape:
                    slot.swap()
                else:
                    slot.place()[0] = found[slot]

        return emitter, commit

    def write(self) -> None:
        builder, arguments = self.builder, self.arguments
        with counting(builder, arguments.batches) as batch:
            self.begin(batch)
            done, blocks, position = (
                Cell(builder),
                Cell(builder),
                Cell(builder, self.noise.steps),
            )
            with counting(builder, arguments.records) as record:
                due = Buffer(builder, arguments.record_steps, INDEX)[record]
                with while_loop(builder, lambda: done.get() < due):
                    steps = (due - done.get()).at_most(arguments.block)
                    self.take_steps(steps, position)
                    done.add(steps)
                    blocks.add(1)
                    self.end_block(blocks.get())
                self.write_record(batch, record)
        builder.ret_void()

    def begin(self, batch: Value) -> None:
        program, wide, arguments = self.program, self.wide, self.arguments
        uniforms = self.heap.array(wide, (size_of(*program.uniforms),))
        key = (arguments.key_low, arguments.key_high)
        self.noise.seed(key, batch * wide.lanes + arguments.first, uniforms)
        self.next_input.set(batch)
        sources = _in_sequence(program.uniforms, uniforms.get)
        sources |= self.given(program.inputs)
        self.assign(wide, sources, {v.symbol: v.initial for v in program.variables})[1]()
        state = {v.symbol: self.slots[v.symbol].place().get for v in program.variables}
        self.assign(self.v, state, {total: total for total in self.carried})[1]()
        for stored in (*self.totals, *self.marks.values(), self.products, self.ring):
            stored.clear()

    def given(self, symbols: Sequence[sp.Symbol]) -> dict[sp.Expr, EntryReader]:
        """Readers for the next rows of the inputs."""
        inputs, first = Stored(self.wide, self.arguments.inputs), self.next_input.get()
        self.next_input.add(self.arguments.batches * size_of(*symbols))
        return _in_sequence(symbols, lambda row: inputs.get(self.arguments.batches * row + first))

    def take_steps(self, count: Value, position: Cell) -> None:
        builder, capacity = self.builder, Value(self.builder, self.noise.steps)
        left = Cell(builder, count)
        with while_loop(builder, lambda: left.get() > 0):
            with when(position.get() >= capacity):
                stop = builder.load_atomic(self.arguments.stop, "monotonic", 8, typ=INDEX)
                with when(Value(builder, stop) > 0, likely=False):
                    builder.ret_void()
                self.noise.refill()
                for variable in self.program.variables:
                    if variable.period is not None:
                        self.wrap_variable(self.slots[variable.symbol].place(), variable.period)
                position.set(0)
                with when(self.arguments.pairs_steps > 0, likely=False):
                    self.noise.pair_steps()
                    position.set(self.noise.steps // 2)
            start = position.get()
            span = left.get().at_most(capacity - start)
            position.add(span)
            left.set(left.get() - span)
            self.take_span(start, position.get())

    def wrap_variable(self, stored: Stored, period: sp.Expr) -> None:
        """Move each entry to its image nearest 0. In an array, a period of 0 means none."""
        v, inverse = self.v, 1 / period
        if shape_of(period):
            inverse = sp.Piecewise((inverse, period > 0), (0, True))
        with counting(self.builder, stored.size) as entry:
            scales = (self.constants.value(v, c, entry=entry) for c in (inverse, -period))
            stored[entry] = wrap(stored.get(entry), *scales)

    def noise_sources(self, step: Value) -> dict[sp.Expr, EntryReader]:
        program = self.program

        def normal(entry: Index) -> Value:
            if program.silent:
                entry = self.constants.scalar(_normal_rows(program), entry=entry).to(INDEX)
            return self.noise.normal(step, entry)

        def sign(which: int) -> EntryReader:
            return lambda entry: self.noise.sign(step, which)

        signs = {symbol: sign(which) for which, symbol in enumerate(program.signs)}
        return _in_sequence(program.normals, normal) | signs

    def take_span(self, start: Value, end: Value) -> None:
        """The hot loop. A sum's constant offset and scale wait until the loop is over."""
        builder, v, wide = self.builder, self.v, self.wide
        pairs = list(zip(self.program.sums, self.totals, strict=True))
        scalars = [(f, total, v.cell()) for f, total in pairs if not shape_of(f)]
        arrays = [(f, shape_of(f), Accumulator(wide, t.pointer)) for f, t in pairs if shape_of(f)]
        shared: dict[Any, Cell] = {}
        flushes = []
        with counting(builder, end, start) as step:
            sources = {node: slot.place().get for node, slot in self.slots.items()}
            sources |= self.noise_sources(step)
            sources |= self.given(self.program.streams) if self.program.streams else {}
            emitter, commit = self.assign(v, sources, self.updates, [s[0] for s in scalars], arrays)
            for expression, total, cell in scalars:
                offset, scale, rest = split_linear(emitter.lowering.form(expression))
                if (own := shared.setdefault(frozenset(rest.items()), cell)) is cell:
                    cell.set(emitter.lowering.add_to(cell.get(), rest))
                flushes.append((total, offset, scale, own))
            commit()
            self.operations += emitter.operations + operations(builder.block.instructions)
        count = wide.broadcast((end - start).to(DOUBLE))
        for total, offset, scale, cell in flushes:
            value = total.get()
            if offset != 0:
                value = count.fma(self.constants.value(wide, offset), value)
            total[0] = cell.get().to(DOUBLE).fma(self.constants.value(wide, scale), value)

    def end_block(self, blocks: Value) -> None:
        builder, arguments = self.builder, self.arguments
        for variable in self.program.variables:
            if variable.resets:
                self.slots[variable.symbol].place().clear()
        if not self.program.products:
            return

        def in_ring(block: Value, weight: int) -> Value:
            slot = block & (arguments.ring_size - 1)
            return slot * len(self.weights) + self.weights.index(weight)

        for a, mark in self.marks.items():
            with counting(builder, mark.size) as entry:
                total = self.totals[a].get(entry)
                self.in_block[a][entry] = total - mark.get(entry)
                mark[entry] = total
        for b in self.weights:
            self.ring[in_ring(blocks, b)] = self.totals[b].get()
        with counting(builder, arguments.lags) as lag:
            past = blocks - Buffer(builder, arguments.lag_blocks, INDEX)[lag]
            recent = {
                b: self.totals[b].get() - self.ring.get(in_ring(past, b)) for b in self.weights
            }
            first = lag * self.program.product_size
            for a, b in self.program.products:
                with counting(builder, self.marks[a].size) as entry:
                    row = first + entry
                    self.products[row] = (
                        self.in_block[a].get(entry).fma(recent[b], self.products.get(row))
                    )
                first += self.marks[a].size

    def write_record(self, batch: Value, record: Value) -> None:
        program, output = self.program, Stored(self.wide, self.arguments.output)
        state = [self.slots[variable.symbol].place() for variable in program.variables]
        field = record * (self.products.size + (program.size + size_of(*program.sums)))
        for stored in (*state, *self.totals, self.products):
            with counting(self.builder, stored.size) as entry:
                output[(field + entry) * self.arguments.batches + batch] = stored.get(entry)
            field += stored.size


def _normal_rows(program: Program) -> sp.Symbol:
    return array("normal_rows", (size_of(*program.normals),))


def own_values(program: Program) -> dict[sp.Symbol, Any]:
    """The value of the kernel's own constant: the row of the noise that each normal reads."""
    is_drawn = [entry not in program.silent for entry in range(size_of(*program.normals))]
    return {_normal_rows(program): np.maximum(np.cumsum(is_drawn) - 1, 0)}


def generate(program: Program, layout: LaneLayout, listing: Listing | None = None) -> Source:
    """The kernel's code. Of the user's names and numbers it holds only sizes and indices."""
    writer = _Writer(program, layout, listing)
    writer.write()
    text, workspace_bytes = bounded_code(writer.builder.function, writer.arguments.workspace)
    return Source(
        text, tuple(writer.constants.slots), workspace_bytes, writer.heap.size, writer.operations
    )
