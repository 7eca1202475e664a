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

import functools
import itertools
from collections.abc import Mapping, Sequence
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
from linresp.engine.memory import (
    Accumulator,
    ConstantTable,
    EntryReader,
    Heap,
    Slot,
    Stored,
    Vectors,
)
from linresp.engine.nests import Listing
from linresp.engine.noise import NoiseBuffer
from linresp.engine.program import Program, carried_totals
from linresp.engine.statements import Cell, counting, local, when, while_loop
from linresp.engine.values import DOUBLE, INDEX, POINTER, Buffer, Index, Value, defining, emit
from linresp.engine.vector import broadcast, operations
from linresp.expressions.arrays import array, shape_of, size_of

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
    def __init__(
        self, program: Program, layout: LaneLayout, listing: Listing | None, arguments: Any
    ) -> None:
        self.program, self.listing, self.arguments = program, listing, arguments
        constants = ConstantTable(arguments.doubles, arguments.singles)
        self.v = v = Vectors(layout.lanes, layout.bits, Heap(arguments.arrays), constants)
        self.wide = wide = v.resized(v.lanes, 64)
        drawn = size_of(*program.normals) - len(program.silent)
        self.noise = NoiseBuffer(v, layout.noise_lanes, drawn, len(program.signs))
        self.operations = _OPERATIONS_PER_NORMAL * drawn
        self.next_input, self.carried = local(), carried_totals(program)
        self.updates = program.updates | self.carried
        self.slots: dict[sp.Expr, Any] = {
            node: Slot(v, shape_of(node)) if shape_of(node) else v.array(())
            for node in self.updates
        }
        self.totals = [wide.array(shape_of(f)) for f in program.sums]
        # Each product's first sum as it stood when the block began, and what the block added.
        self.marks, self.in_block = (
            {a: wide.array(self.totals[a].shape) for a in dict(program.products)} for _ in range(2)
        )
        self.products = Stored(wide, arguments.products, arguments.lags, program.product_size)
        # The ring holds each product's second sum as it stood after each of the last blocks.
        self.weights = list(dict.fromkeys(b for _, b in program.products))
        self.ring = Stored(wide, arguments.ring, arguments.ring_size, len(self.weights))

    def assign(
        self,
        v: Vectors,
        sources: Mapping[sp.Expr, EntryReader],
        values: Mapping[sp.Expr, sp.Expr],
        scalars: Sequence[sp.Expr] = (),
        arrays: Sequence[tuple[sp.Expr, Stored]] = (),
    ) -> Emitter:
        """Give some slots new values. Further scalars and arrays are computed from the old ones."""
        shaped, plain = sp.sift(values, lambda node: bool(shape_of(node)), binary=True)
        scalars = [*(values[node] for node in plain), *scalars]
        arrays = [*arrays, *((values[node], self.slots[node].following) for node in shaped)]
        regroups = self.program.regroups or self.listing is not None
        emitter = Emitter(v, sources, scalars, arrays, self.listing, regroups)
        found = {node: emitter.lowering.value(values[node]) for node in plain}
        for expression in scalars:
            # A form has read all that it needs, so the slots are free to change.
            emitter.lowering.form(expression)
        for node in plain:
            self.slots[node][0] = found[node]
        for node in shaped:
            self.slots[node].swap()
        return emitter

    def write(self) -> None:
        arguments = self.arguments
        with counting(arguments.batches) as batch:
            self.begin(batch)
            done, blocks, position = local(), local(), local(self.noise.steps)
            with counting(arguments.records) as record:
                due = Buffer(arguments.record_steps, INDEX)[record]
                with while_loop(lambda: done < due):
                    end = (done + arguments.block).at_most(due)
                    with while_loop(lambda: done < end):
                        done.add(self.take_steps(end - done, position))
                    blocks.add(1)
                    self.end_block(blocks)
                self.write_record(batch, record)
        emit("ret_void")

    def begin(self, batch: Value) -> None:
        program, wide, arguments = self.program, self.wide, self.arguments
        uniforms = wide.array((size_of(*program.uniforms),))
        key = (arguments.key_low, arguments.key_high)
        self.noise.seed(key, batch * wide.lanes + arguments.first, uniforms)
        self.next_input.set(batch)
        sources = _in_sequence(program.uniforms, uniforms.get) | self.given(program.inputs)
        self.assign(wide, sources, {v.symbol: v.initial for v in program.variables})
        state = {symbol: self.slots[symbol].get for symbol in program.updates}
        self.assign(self.v, state, {total: total for total in self.carried})
        for stored in (*self.totals, *self.marks.values(), self.products, self.ring):
            stored.clear()

    def given(self, symbols: Sequence[sp.Symbol]) -> dict[sp.Expr, EntryReader]:
        """Readers for the next rows of the inputs."""
        inputs, first = Stored(self.wide, self.arguments.inputs), self.next_input.get()
        self.next_input.add(self.arguments.batches * size_of(*symbols))
        return _in_sequence(symbols, lambda row: inputs.get(self.arguments.batches * row + first))

    def take_steps(self, most: Value, position: Cell) -> Value:
        """Take steps until the noise runs out, from its `position` on, and count them."""
        with when(position >= self.noise.steps):
            stop = emit("load_atomic", self.arguments.stop, "monotonic", 8, typ=INDEX)
            with when(stop > 0, likely=False):
                emit("ret_void")
            self.noise.refill()
            for variable in self.program.variables:
                if variable.period is not None:
                    self.wrap_variable(self.slots[variable.symbol], variable.period)
            position.set(0)
            with when(self.arguments.pairs_steps > 0, likely=False):
                self.noise.pair_steps()
                position.set(self.noise.steps // 2)
        start = position.get()
        position.set((start + most).at_most(self.noise.steps))
        self.take_span(start, position)
        return position - start

    def wrap_variable(self, stored: Stored, period: sp.Expr) -> None:
        """Move each entry to its image nearest 0. In an array, a period of 0 means none."""
        inverse = 1 / period
        if shape_of(period):
            inverse = sp.Piecewise((inverse, period > 0), (0, True))
        with counting(stored.size) as entry:
            scales = (self.v.constant(c, entry=entry) for c in (inverse, -period))
            stored[entry] = wrap(stored.get(entry), *scales)

    def noise_sources(self, step: Value) -> dict[sp.Expr, EntryReader]:
        program = self.program

        def normal(entry: Index) -> Value:
            if program.silent:
                entry = self.v.constants.scalar(_normal_rows(program), entry=entry).to(INDEX)
            return self.noise.normal(step, entry)

        signs = _in_sequence(program.signs, functools.partial(self.noise.sign, step))
        return _in_sequence(program.normals, normal) | signs

    def take_span(self, start: Value, end: Value) -> None:
        """The hot loop. A sum's constant offset and scale wait until the loop is over."""
        v, wide = self.v, self.wide
        pairs = list(zip(self.program.sums, self.totals, strict=True))
        scalars = [(f, total, local(v.zero)) for f, total in pairs if not total.shape]
        arrays = [(f, Accumulator(wide, t.pointer, *t.shape)) for f, t in pairs if t.shape]
        shared: dict[Any, Cell] = {}
        flushes = []
        with counting(end, start) as step:
            sources = {node: slot.get for node, slot in self.slots.items()}
            sources |= self.noise_sources(step) | self.given(self.program.streams)
            emitter = self.assign(v, sources, self.updates, [s[0] for s in scalars], arrays)
            for expression, total, cell in scalars:
                offset, scale, rest = split_linear(emitter.lowering.form(expression))
                if (own := shared.setdefault(frozenset(rest.items()), cell)) is cell:
                    cell.set(emitter.lowering.add_to(cell, rest))
                flushes.append((total, offset, scale, own))
            self.operations += emitter.operations + operations()
        count = broadcast((end - start).to(DOUBLE), v.lanes)
        for total, offset, scale, cell in flushes:
            value = total.get() if offset == 0 else count.fma(wide.constant(offset), total.get())
            total[0] = cell.to(DOUBLE).fma(wide.constant(scale), value)

    def end_block(self, blocks: Value) -> None:
        for variable in self.program.variables:
            if variable.resets:
                self.slots[variable.symbol].clear()

        def in_ring(block: Value) -> Buffer:
            return self.ring.shifted((block & (self.arguments.ring_size - 1)) * len(self.weights))

        for a, mark in self.marks.items():
            with counting(mark.size) as entry:
                total = self.totals[a].get(entry)
                self.in_block[a][entry], mark[entry] = total - mark.get(entry), total
        for k, b in enumerate(self.weights):
            in_ring(blocks)[k] = self.totals[b].get()
        with counting(self.arguments.lags) as lag:
            past = in_ring(blocks - Buffer(self.arguments.lag_blocks, INDEX)[lag])
            recent = {b: self.totals[b].get() - past.get(k) for k, b in enumerate(self.weights)}
            own = self.products.shifted(lag * self.program.product_size)
            for a, b in self.program.products:
                added = self.in_block[a]
                with counting(added.size) as entry:
                    own[entry] = added.get(entry).fma(recent[b], own.get(entry))
                own = own.shifted(added.size)

    def write_record(self, batch: Value, record: Value) -> None:
        output = Stored(self.wide, self.arguments.output)
        state = [self.slots[symbol] for symbol in self.program.updates]
        parts = (*state, *self.totals, self.products)
        field = record * sum(stored.size for stored in parts)
        for stored in parts:
            with counting(stored.size) as entry:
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
    signature = ir.FunctionType(ir.VoidType(), [INDEX] * len(INTEGERS) + [POINTER] * len(POINTERS))
    function = ir.Function(ir.Module("kernel"), signature, ENTRY_POINT)
    for pointer in function.args[len(INTEGERS) : -1]:
        pointer.add_attribute("noalias")
    with defining(function) as values:
        arguments = SimpleNamespace(**dict(zip(INTEGERS + POINTERS, values, strict=True)))
        writer = _Writer(program, layout, listing, arguments)
        writer.write()
    text, workspace_bytes = bounded_code(function, arguments.workspace.raw())
    constants, heap = writer.v.constants, writer.v.heap
    return Source(text, tuple(constants.slots), workspace_bytes, heap.size, writer.operations)
