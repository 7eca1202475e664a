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
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import sympy as sp
from llvmlite import ir

from linresp.engine.frame import bounded_code
from linresp.engine.loops import Emitter
from linresp.engine.lowering import split_linear
from linresp.engine.memory import (
    Accumulator,
    Constants,
    Heap,
    Reader,
    Slot,
    Stored,
    Totals,
    each_entry,
)
from linresp.engine.noise import NoiseBuffer
from linresp.engine.pair_loops import Listing
from linresp.engine.program import Program, carried_totals
from linresp.engine.vector import (
    INDEX,
    POINTER,
    Cell,
    Value,
    Vectors,
    for_range,
    index,
    operations,
    while_loop,
)
from linresp.expressions.arrays import array, shape_of, size_of

ENTRY_POINT = "simulate"
_OPERATIONS_PER_NORMAL = 12
_NORMAL_ROWS = "normal_rows"
#: The kernel's arguments, in order. `output` has the shape (records, fields, batches·lanes).
INTEGERS = ("key_low", "key_high", "first", "batches", "records", "block", "lags", "ring_size")
POINTERS = (
    "doubles",
    "singles",
    "record_steps",
    "lag_blocks",
    "scratch",
    "workspace",
    "arrays",
    "inputs",
    "output",
    "stop",
)


@dataclass(frozen=True)
class Layout:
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


class _Writer:
    def __init__(self, program: Program, layout: Layout, listing: Listing | None) -> None:
        self.program, self.lanes, self.listing = program, layout.lanes, listing
        self.module = ir.Module("kernel")
        kinds = [INDEX] * len(INTEGERS) + [POINTER] * len(POINTERS)
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), kinds), ENTRY_POINT)
        self.arguments = SimpleNamespace(
            **dict(zip(INTEGERS + POINTERS, function.args, strict=True))
        )
        for name in POINTERS[:-1]:
            getattr(self.arguments, name).add_attribute("noalias")
        self.builder = builder = ir.IRBuilder(function.append_basic_block("entry"))
        start = function.append_basic_block("start")
        builder.branch(start)
        builder.position_at_end(start)
        self.v, self.wide = (Vectors(builder, layout.lanes, bits) for bits in (layout.bits, 64))
        self.drawn = size_of(*program.normals) - len(program.silent)
        self.noise = NoiseBuffer(
            builder, layout.lanes, layout.noise_lanes, self.drawn, len(program.signs)
        )
        self.operations = _OPERATIONS_PER_NORMAL * self.drawn
        self.constants = Constants(builder, self.arguments.doubles, self.arguments.singles)
        self.heap, self.carried = Heap(builder, self.arguments.arrays), carried_totals(program)
        self.updates = {v.symbol: v.update for v in program.variables} | self.carried
        self.slots = {node: Slot(self.v, self.heap, node) for node in self.updates}
        self.state = [self.slots[variable.symbol] for variable in program.variables]
        self.totals = [Totals(self.wide, self.heap, node) for node in program.sums]
        # Each product's first sum as it stood when the block began.
        firsts = dict.fromkeys(a for a, _ in program.products)
        self.marks = {a: Totals(self.wide, self.heap, program.sums[a]) for a in firsts}
        self.in_block = {a: Totals(self.wide, self.heap, program.sums[a]) for a in firsts}
        self.weights = list(dict.fromkeys(b for _, b in program.products))

    def assign(
        self,
        v: Vectors,
        sources: Mapping[sp.Expr, Reader],
        values: Mapping[sp.Expr, sp.Expr],
        sums: Sequence[sp.Expr] = (),
        summed: Sequence[tuple[sp.Expr, Stored]] = (),
    ) -> tuple[Emitter, Callable[[], None]]:
        """Compute new values for some slots, and give the function that puts them in place."""
        slots = {self.slots[node]: value for node, value in values.items()}
        scalars = {slot: value for slot, value in slots.items() if not slot.shape}
        arrays = [(value, s.shape, s.stored(1)) for s, value in slots.items() if s.shape]
        arrays[:0] = [(f, shape_of(f), Accumulator(s.v, s.pointer)) for f, s in summed]
        wanted = [*scalars.values(), *sums]
        regroups = self.program.regroups or self.listing is not None
        emitter = Emitter(
            v, self.heap, self.constants, sources, wanted, arrays, self.listing, regroups
        )
        found = {slot: emitter.lowering.value(value) for slot, value in scalars.items()}

        def commit() -> None:
            for slot in slots:
                fresh = (
                    [c.get() for c in slot.cells[::-1]]
                    if slot.shape
                    else [self.v.convert(found[slot])]
                )
                for cell, value in zip(slot.cells, fresh, strict=True):
                    cell.set(value)

        return emitter, commit

    def rows(self, symbols: Sequence[sp.Symbol], read: Reader) -> dict[sp.Expr, Reader]:
        """Readers for symbols whose entries follow one another."""
        firsts = itertools.accumulate(map(size_of, symbols), initial=0)

        def shifted(first: int, entry: Value) -> Value:
            return read(self.builder.add(entry, index(first)))

        return {s: functools.partial(shifted, n) for s, n in zip(symbols, firsts, strict=False)}

    def integer_at(self, pointer: Value, position: Value) -> Value:
        address = self.builder.gep(pointer, [position], source_etype=INDEX)
        return self.builder.load(address, typ=INDEX)

    def linear(self, major: Value, stride: Value, minor: Value) -> Value:
        """major·stride + minor."""
        major, stride, minor = (
            index(n) if isinstance(n, int) else n for n in (major, stride, minor)
        )
        return self.builder.add(self.builder.mul(major, stride), minor)

    def write(self) -> None:
        builder, arguments = self.builder, self.arguments
        with for_range(builder, index(0), arguments.batches) as batch:
            self.begin(batch)
            done, blocks = Cell(builder, index(0)), Cell(builder, index(0))
            position = Cell(builder, index(self.noise.steps))
            with for_range(builder, index(0), arguments.records) as record:
                due = self.integer_at(arguments.record_steps, record)
                with while_loop(builder, lambda: builder.icmp_signed("<", done.get(), due)):
                    steps = self.smaller(builder.sub(due, done.get()), arguments.block)
                    self.take_steps(steps, position)
                    done.set(builder.add(done.get(), steps))
                    blocks.set(builder.add(blocks.get(), index(1)))
                    self.end_block(blocks.get())
                self.write_record(batch, record)
        builder.ret_void()

    def smaller(self, a: Value, b: Value) -> Value:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def begin(self, batch: Value) -> None:
        program, wide, arguments = self.program, self.wide, self.arguments
        key = (arguments.key_low, arguments.key_high)
        first = self.linear(batch, self.lanes, arguments.first)
        uniforms = Stored(wide, self.heap.allocate(wide, size_of(*program.uniforms)))
        self.noise.seed(key, first, size_of(*program.uniforms), uniforms.pointer)

        def given(row: Value) -> Value:
            offset = self.linear(self.linear(row, arguments.batches, batch), self.lanes, 0)
            return wide.load(arguments.inputs, offset)

        sources = self.rows(program.uniforms, uniforms.get) | self.rows(program.inputs, given)
        self.assign(wide, sources, {v.symbol: v.initial for v in program.variables})[1]()
        if self.carried:
            state = {v.symbol: self.slots[v.symbol].source() for v in program.variables}
            self.assign(self.v, state, {total: total for total in self.carried})[1]()
        for total in (*self.totals, *self.marks.values()):
            with each_entry(self.builder, total.size) as entry:
                total.set(entry, wide.number(0.0))
        rows = self.linear(arguments.ring_size, len(self.weights), self.product_rows())
        with for_range(self.builder, index(0), rows) as row:
            wide.store(0.0, arguments.scratch, self.linear(row, self.lanes, 0))

    def product_rows(self) -> Value:
        """The scratch memory holds these rows, then a ring of the weights' past totals."""
        return self.linear(self.arguments.lags, self.program.product_size, 0)

    def take_steps(self, count: Value, position: Cell) -> None:
        builder, capacity = self.builder, index(self.noise.steps)
        left = Cell(builder, count)
        with while_loop(builder, lambda: builder.icmp_signed(">", left.get(), index(0))):
            with builder.if_then(builder.icmp_signed("==", position.get(), capacity)):
                stop = builder.load_atomic(self.arguments.stop, "monotonic", 8, typ=INDEX)
                with builder.if_then(builder.icmp_signed("!=", stop, index(0)), likely=False):
                    builder.ret_void()
                self.noise.refill()
                self.wrap()
                position.set(index(0))
            start = position.get()
            span = self.smaller(left.get(), builder.sub(capacity, start))
            position.set(builder.add(start, span))
            left.set(builder.sub(left.get(), span))
            self.take_span(start, position.get())

    def wrap(self) -> None:
        for variable, slot in zip(self.program.variables, self.state, strict=True):
            if variable.period is not None:
                slot.wrap(variable.period, self.constants)

    def noise_sources(self, step: Value) -> dict[sp.Expr, Reader]:
        program = self.program

        def normal(entry: Value) -> Value:
            if program.silent:
                first = self.constants.first_slot(array(_NORMAL_ROWS, (size_of(*program.normals),)))
                entry = self.constants.whole_number(self.linear(entry, 1, first))
            return self.noise.normal(step, entry)

        def sign(which: int, entry: Value) -> Value:
            return self.noise.sign(step, which)

        signs = {symbol: functools.partial(sign, i) for i, symbol in enumerate(program.signs)}
        return self.rows(program.normals, normal) | signs

    def take_span(self, start: Value, end: Value) -> None:
        """The hot loop. A sum's constant offset and scale wait until the loop is over."""
        builder, v, wide, program = self.builder, self.v, self.wide, self.program
        pairs = list(zip(program.sums, self.totals, strict=True))
        scalars = [f for f, total in pairs if not total.stored]
        arrays = [(f, total.stored) for f, total in pairs if total.stored]
        partial_sums = [Cell(builder, v.number(0.0)) for _ in scalars]
        shared: dict[Any, Cell] = {}
        flushes = []
        with for_range(builder, start, end) as step:
            sources = {node: slot.source() for node, slot in self.slots.items()}
            sources |= self.noise_sources(step)
            emitter, commit = self.assign(v, sources, self.updates, scalars, arrays)
            lowering = emitter.lowering
            for expression, cell in zip(scalars, partial_sums, strict=True):
                offset, scale, rest = split_linear(lowering.form(expression))
                key = frozenset(rest.items())
                if key not in shared:
                    shared[key] = cell
                    cell.set(lowering.add_to(cell.get(), rest))
                flushes.append((offset, scale, shared[key]))
            commit()
            self.operations += emitter.operations + operations(builder.block.instructions)
        count = wide.broadcast(builder.sitofp(builder.sub(end, start), wide.scalar))
        cells = (total.cell for total in self.totals if not total.stored)
        for total, (offset, scale, cell) in zip(cells, flushes, strict=True):
            value = total.get()
            if offset != 0:
                value = wide.fma(count, self.constants.value(wide, offset), value)
            total.set(wide.fma(wide.convert(cell.get()), self.constants.value(wide, scale), value))

    def end_block(self, blocks: Value) -> None:
        builder, wide, arguments = self.builder, self.wide, self.arguments
        products = self.program.products
        for variable, slot in zip(self.program.variables, self.state, strict=True):
            if variable.resets:
                slot.change(lambda entry, value: self.v.number(0.0))
        if not products:
            return

        def ring(block: Value, weight: int) -> Value:
            slot = builder.and_(block, builder.sub(arguments.ring_size, index(1)))
            row = self.linear(slot, len(self.weights), self.weights.index(weight))
            return self.linear(builder.add(row, self.product_rows()), self.lanes, 0)

        for a, mark in self.marks.items():
            with each_entry(builder, mark.size) as entry:
                total = self.totals[a].get(entry)
                self.in_block[a].set(entry, wide.sub(total, mark.get(entry)))
                mark.set(entry, total)
        for b in self.weights:
            wide.store(self.totals[b].cell.get(), arguments.scratch, ring(blocks, b))
        with for_range(builder, index(0), arguments.lags) as lag:
            past = builder.sub(blocks, self.integer_at(arguments.lag_blocks, lag))
            recent = {
                b: wide.sub(self.totals[b].cell.get(), wide.load(arguments.scratch, ring(past, b)))
                for b in self.weights
            }
            first = self.linear(lag, self.program.product_size, 0)
            for a, b in products:
                with each_entry(builder, self.marks[a].size) as entry:
                    offset = self.linear(builder.add(first, entry), self.lanes, 0)
                    so_far = wide.load(arguments.scratch, offset)
                    total = wide.fma(self.in_block[a].get(entry), recent[b], so_far)
                    wide.store(total, arguments.scratch, offset)
                first = builder.add(first, index(self.marks[a].size))

    def write_record(self, batch: Value, record: Value) -> None:
        builder, wide, arguments = self.builder, self.wide, self.arguments
        sums = size_of(*self.program.sums)
        fields = builder.add(self.product_rows(), index(self.program.size + sums))

        def write(field: Value, value: Value) -> None:
            row = self.linear(self.linear(record, fields, field), arguments.batches, batch)
            wide.store(wide.convert(value), arguments.output, self.linear(row, self.lanes, 0))

        first = 0
        for slot in self.state:
            with each_entry(builder, slot.size) as entry:
                write(self.linear(entry, 1, first) if slot.shape else first, slot.source()(entry))
            first += slot.size
        for total in self.totals:
            with each_entry(builder, total.size) as entry:
                write(self.linear(entry, 1, first), total.get(entry))
            first += total.size
        with for_range(builder, index(0), self.product_rows()) as row:
            value = wide.load(arguments.scratch, self.linear(row, self.lanes, 0))
            write(builder.add(row, index(first)), value)


def own_values(program: Program) -> dict[sp.Symbol, list[int]]:
    """The value of the kernel's own constant: the row of the noise that each normal reads."""
    count = size_of(*program.normals)
    ranks = itertools.accumulate(entry not in program.silent for entry in range(count))
    return (
        {array(_NORMAL_ROWS, (count,)): [max(0, rank - 1) for rank in ranks]}
        if program.silent
        else {}
    )


def generate(program: Program, layout: Layout, listing: Listing | None = None) -> Source:
    """The kernel's code. Of the user's names and numbers it holds only sizes and indices."""
    writer = _Writer(program, layout, listing)
    writer.write()
    text, workspace_bytes = bounded_code(writer.builder.function, writer.arguments.workspace)
    return Source(
        text, tuple(writer.constants.slots), workspace_bytes, writer.heap.size, writer.operations
    )
