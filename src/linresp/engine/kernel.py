"""A compiled program, and one call of it."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine import compiler
from linresp.engine.codegen import ENTRY_POINT, INTEGERS, POINTERS, LaneLayout, generate, own_values
from linresp.engine.nests import Listing
from linresp.engine.program import Program, Schedule
from linresp.engine.vector import QUAD
from linresp.expressions.arrays import size_of
from linresp.expressions.numeric import evaluate

PRECISIONS = {"double": 64, "single": 32}
#: Every layout's number of lanes divides this.
MAX_LANES = 64
_WIDEST_REGISTER = 512
#: A program of more variables may be run on few trajectories, which the threads should share.
_MANY_VARIABLES = 32
#: With their successors, so many variables in 16 lanes fill a first-level cache.
_CACHED_VARIABLES = 192

# ctypes releases the interpreter's lock for the length of the call.
_SIGNATURE = ctypes.CFUNCTYPE(
    None, *[ctypes.c_uint64] * len(INTEGERS), *[ctypes.c_void_p] * len(POINTERS)
)


@dataclass(frozen=True)
class Records:
    """What some trajectories held at each record. The last axis is the trajectory."""

    states: NDArray[np.float64]  # (record, variable, trajectory)
    sums: NDArray[np.float64]  # (record, sum, trajectory)
    products: NDArray[np.float64]  # (record, lag, product, trajectory)
    #: The same trajectories at twice the step, if they were asked for.
    coarse: Records | None = None


def _choose_lanes(program: Program, bits: int, register_bits: int) -> int:
    """Choose enough independent lanes to hide a polynomial's latency. One variable needs more.

    With AVX2 this spills registers, and is still faster than fewer lanes, unless the state is so
    large that it must leave the cache too.
    """
    unit = min(512, register_bits * (1 if program.size > _CACHED_VARIABLES else 2)) // bits
    return unit * (4 if program.size == 1 else 2)


def _aligned(size: int, make: Callable[[int], Any] = np.empty) -> NDArray[np.float64]:
    memory = make(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size]


class Kernel:
    """A program as machine code. It keeps no state, so threads can share it.

    `expected` holds likely values of the constants, with 0 for any that it leaves out. They decide
    which sums over pairs go by neighbour lists; without them none does. The kernel is right for
    any other values too.
    """

    def __init__(
        self,
        program: Program,
        precision: str = "double",
        expected: Mapping[sp.Symbol, Any] | None = None,
    ) -> None:
        self.program, self.target = program, compiler.host_target()
        bits, register_bits = PRECISIONS[precision], self.target.register_bits
        listing = None if expected is None else Listing(expected, register_bits // 32)
        self.listing = listing if listing and listing.pays_in(program) else None
        # Lists take the fewest lanes that a transpose fills: a large state then stays in cache.
        lanes = QUAD if self.listing else _choose_lanes(program, bits, register_bits)
        self.layout = LaneLayout(lanes, register_bits // 16, bits)
        self.source = generate(program, self.layout, self.listing)
        address, self._owner = compiler.load(self.source.text, ENTRY_POINT, self.target)
        self._function = _SIGNATURE(address)

    @property
    def batch(self) -> int:
        """The fewest trajectories that leave no lane idle, on any machine."""
        if self.listing:
            return QUAD
        widest = _choose_lanes(self.program, self.layout.bits, _WIDEST_REGISTER)
        return widest if self.program.size > _MANY_VARIABLES else MAX_LANES

    def constants(self, values: Mapping[sp.Symbol, Any]) -> NDArray[np.float64]:
        """The table that `run` needs, from the values of the program's constant symbols."""
        constants = self.source.constants
        cutoffs = self.listing.values(values) if self.listing else {}
        table = evaluate(constants, {**values, **own_values(self.program), **cutoffs})
        # A table such as 1/(i − j) also has the entries that a condition leaves out.
        sizes = np.array(list(map(size_of, constants)), dtype=int)
        return np.where(np.isinf(table) & np.repeat(sizes > 1, sizes), np.nan, table)

    def fields(self, schedule: Schedule) -> int:
        """How many numbers one trajectory writes at one record."""
        program = self.program
        products = len(schedule.lags) * program.product_size
        return program.size + size_of(*program.sums) + products

    def run(
        self,
        constants: NDArray[np.float64],
        schedule: Schedule,
        key: tuple[int, int],
        trajectories: range,
        stop: ctypes.c_int64 | None = None,
        inputs: NDArray[np.float64] | None = None,
    ) -> Records:
        """Simulate the trajectories. If `stop` is set meanwhile, the records mean nothing.

        `inputs` has the shape (input, trajectory), and any that are missing at its end are 0.
        """
        program, lanes = self.program, self.layout.lanes
        batches = -(-len(trajectories) // lanes)
        records, lags = len(schedule.records), len(schedule.lags)
        ring_size = 1 << max(schedule.lags, default=0).bit_length()
        weights = len({b for _, b in program.products})
        output = _aligned(records * self.fields(schedule) * batches * lanes)
        with np.errstate(over="ignore"):
            singles = constants.astype(np.float32)
        rows = size_of(*program.inputs) + schedule.records[-1] * size_of(*program.streams)
        given = np.zeros((0, len(trajectories))) if inputs is None else inputs
        if given.shape != (rows, batches * lanes):
            given = np.pad(given, [(0, rows - len(given)), (0, -len(trajectories) % lanes)])
        given = np.ascontiguousarray(given, dtype=float)
        arrays = (
            constants,
            singles,
            np.array(schedule.records, dtype=np.int64),
            np.array(schedule.lags, dtype=np.int64),
            _aligned(lags * program.product_size * lanes),
            _aligned(ring_size * weights * lanes),
            _aligned(self.source.workspace_bytes // 8),
            _aligned(self.source.array_bytes // 8, np.zeros),
            given,
            output,
        )
        stop = ctypes.c_int64(0) if stop is None else stop
        counts = (batches, records, schedule.block, lags, ring_size)
        integers = (*key, trajectories.start, *counts, schedule.pairs_steps)
        self._function(*integers, *(a.ctypes.data for a in arrays), ctypes.addressof(stop))
        fields = output.reshape(records, -1, batches * lanes)[..., : len(trajectories)]
        edges = np.cumsum([program.size, size_of(*program.sums)])
        states, sums, products = np.split(fields, edges, axis=1)
        shape = (records, lags, program.product_size, len(trajectories))
        return Records(states, sums, products.reshape(shape))
