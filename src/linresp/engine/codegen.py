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
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import sympy as sp
from llvmlite import ir

from linresp.engine.frame import bounded_code
from linresp.engine.lowering import Lowering, split_linear
from linresp.engine.noise import NoiseBuffer
from linresp.engine.program import Program
from linresp.engine.vector import (
    INDEX,
    POINTER,
    Cell,
    Value,
    Vectors,
    for_range,
    index,
    while_loop,
)

ENTRY_POINT = "simulate"
_OPERATIONS_PER_NORMAL = 12
#: The kernel's arguments, in order. `output` has the shape (records, fields, batches·lanes).
INTEGERS = ("key_low", "key_high", "first", "batches", "records", "block", "lags", "ring_size")
POINTERS = (
    "doubles",
    "singles",
    "record_steps",
    "lag_blocks",
    "scratch",
    "workspace",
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
    operations: int


def _operations(instruction: Value) -> int:
    """What an instruction costs, in multiplications."""
    name = instruction.callee.name if isinstance(instruction, ir.CallInstr) else instruction.opname
    if name.startswith("lanes."):
        return 300
    if name == "fdiv" or name.startswith("llvm.sqrt"):
        return 8
    return int(name.startswith("llvm.") or name in ("fadd", "fsub", "fmul", "select", "xor"))


class _Writer:
    def __init__(self, program: Program, layout: Layout) -> None:
        self.program, self.lanes = program, layout.lanes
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
        self.noise = NoiseBuffer(
            builder, layout.lanes, layout.noise_lanes, len(program.normals), len(program.signs)
        )
        self.operations = _OPERATIONS_PER_NORMAL * len(program.normals)
        self.constants: dict[sp.Expr, int] = {}
        self.state = [Cell(builder, self.v.number(0.0)) for _ in program.variables]
        self.totals = [Cell(builder, self.wide.number(0.0)) for _ in program.sums]
        # Each product's first sum as it stood when the block began.
        self.marks = {a: Cell(builder, self.wide.number(0.0)) for a, _ in program.products}
        self.weights = list(dict.fromkeys(b for _, b in program.products))

    def constant(self, v: Vectors, expression: sp.Expr) -> Value:
        slot = self.constants.setdefault(expression, len(self.constants))
        table = self.arguments.doubles if v.bits == 64 else self.arguments.singles
        return v.broadcast(self.builder.load(v.at(table, slot), typ=v.scalar))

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
        uniforms = self.noise.seed(key, first, len(program.uniforms))
        inputs: dict[sp.Symbol, Callable[[], Value]] = {
            symbol: functools.partial(uniforms.__getitem__, i)
            for i, symbol in enumerate(program.uniforms)
        }
        for i, symbol in enumerate(program.inputs):
            offset = self.linear(self.linear(i, arguments.batches, batch), self.lanes, 0)
            inputs[symbol] = functools.partial(wide.load, arguments.inputs, offset)
        lowering = Lowering(wide, inputs, functools.partial(self.constant, wide), ())
        for variable, cell in zip(program.variables, self.state, strict=True):
            cell.set(self.v.convert(lowering.value(variable.initial)))
        for cell in (*self.totals, *self.marks.values()):
            cell.set(wide.number(0.0))
        rows = self.linear(arguments.ring_size, len(self.weights), self.product_rows())
        with for_range(self.builder, index(0), rows) as row:
            wide.store(0.0, arguments.scratch, self.linear(row, self.lanes, 0))

    def product_rows(self) -> Value:
        """The scratch memory holds these rows, then a ring of the weights' past totals."""
        return self.linear(self.arguments.lags, len(self.program.products), 0)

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
        v = self.v
        for variable, cell in zip(self.program.variables, self.state, strict=True):
            if variable.period is not None:
                x = cell.get()
                turns = v.intrinsic("rint", v.mul(x, self.constant(v, 1 / variable.period)))
                cell.set(v.fma(turns, self.constant(v, -variable.period), x))

    def take_span(self, start: Value, end: Value) -> None:
        """The hot loop. A sum's constant offset and scale wait until the loop is over."""
        builder, v, wide, program = self.builder, self.v, self.wide, self.program
        partial_sums = [Cell(builder, v.number(0.0)) for _ in program.sums]
        shared: dict[Any, Cell] = {}
        flushes = []
        with for_range(builder, start, end) as step:
            inputs: dict[sp.Symbol, Callable[[], Value]] = {
                variable.symbol: cell.get
                for variable, cell in zip(program.variables, self.state, strict=True)
            }
            for symbols, draw in (
                (program.normals, self.noise.normal),
                (program.signs, self.noise.sign),
            ):
                for which, symbol in enumerate(symbols):
                    inputs[symbol] = functools.partial(self.drawn, draw, step, which)
            updates = [variable.update for variable in program.variables]
            constant = functools.partial(self.constant, v)
            lowering = Lowering(v, inputs, constant, [*updates, *program.sums])
            following = [lowering.value(update) for update in updates]
            for expression, cell in zip(program.sums, partial_sums, strict=True):
                offset, scale, rest = split_linear(lowering.form(expression))
                key = frozenset(rest.items())
                if key not in shared:
                    shared[key] = cell
                    cell.set(lowering.add_to(cell.get(), rest))
                flushes.append((offset, scale, shared[key]))
            for cell, value in zip(self.state, following, strict=True):
                cell.set(value)
            self.operations += sum(map(_operations, builder.block.instructions))
        count = wide.broadcast(builder.sitofp(builder.sub(end, start), wide.scalar))
        for total, (offset, scale, cell) in zip(self.totals, flushes, strict=True):
            value = total.get()
            if offset != 0:
                value = wide.fma(count, self.constant(wide, offset), value)
            total.set(wide.fma(wide.convert(cell.get()), self.constant(wide, scale), value))

    def drawn(self, draw: Callable[[Value, int], Value], step: Value, which: int) -> Value:
        return self.v.convert(draw(step, which))

    def end_block(self, blocks: Value) -> None:
        builder, wide, arguments = self.builder, self.wide, self.arguments
        products = self.program.products
        for variable, cell in zip(self.program.variables, self.state, strict=True):
            if variable.resets:
                cell.set(self.v.number(0.0))
        if not products:
            return

        def ring(block: Value, weight: int) -> Value:
            slot = builder.and_(block, builder.sub(arguments.ring_size, index(1)))
            row = self.linear(slot, len(self.weights), self.weights.index(weight))
            return self.linear(builder.add(row, self.product_rows()), self.lanes, 0)

        in_block = {a: wide.sub(self.totals[a].get(), mark.get()) for a, mark in self.marks.items()}
        for a, mark in self.marks.items():
            mark.set(self.totals[a].get())
        for b in self.weights:
            wide.store(self.totals[b].get(), arguments.scratch, ring(blocks, b))
        with for_range(builder, index(0), arguments.lags) as lag:
            past = builder.sub(blocks, self.integer_at(arguments.lag_blocks, lag))
            recent = {
                b: wide.sub(self.totals[b].get(), wide.load(arguments.scratch, ring(past, b)))
                for b in self.weights
            }
            for which, (a, b) in enumerate(products):
                offset = self.linear(self.linear(lag, len(products), which), self.lanes, 0)
                total = wide.fma(in_block[a], recent[b], wide.load(arguments.scratch, offset))
                wide.store(total, arguments.scratch, offset)

    def write_record(self, batch: Value, record: Value) -> None:
        builder, wide, arguments = self.builder, self.wide, self.arguments
        cells = (*self.state, *self.totals)
        fields = builder.add(self.product_rows(), index(len(cells)))

        def write(field: Value, value: Value) -> None:
            row = self.linear(self.linear(record, fields, field), arguments.batches, batch)
            wide.store(value, arguments.output, self.linear(row, self.lanes, 0))

        for field, cell in enumerate(cells):
            write(field, wide.convert(cell.get()))
        with for_range(builder, index(0), self.product_rows()) as row:
            value = wide.load(arguments.scratch, self.linear(row, self.lanes, 0))
            write(builder.add(row, index(len(cells))), value)


def generate(program: Program, layout: Layout) -> Source:
    """The kernel's code. It holds no name and no number that came from the user."""
    writer = _Writer(program, layout)
    writer.write()
    text, workspace_bytes = bounded_code(writer.builder.function, writer.arguments.workspace)
    return Source(text, tuple(writer.constants), workspace_bytes, writer.operations)
