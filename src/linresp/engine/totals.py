"""Evaluates as `numeric` does, but hands a long sum over pairs to a kernel of its own.

The checks and the pilots of a large fluid then cost little beside its steps.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine.kernel import Kernel
from linresp.engine.program import Program, Schedule, Variable
from linresp.expressions import numeric
from linresp.expressions.arrays import Total, like, shape_of, size_of, source_of
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import leaves, varying

Array = NDArray[np.float64]

#: A kernel pays for a sum with this many trips at all points together, and for each entry that it
#: reads or writes.
_FEWEST_TRIPS, _TRIPS_PER_ENTRY = 20_000, 4
#: The entries that go into one call.
_BLOCK = 2**20


@functools.lru_cache(maxsize=256)
def _with_inputs(node: Total, moving: frozenset[sp.Symbol]) -> tuple[Program, list[sp.Expr]]:
    """A program whose one step gives the sum, and what its inputs stand for.

    A force is then the same program before a scheme's step and after it.
    """
    read = map(source_of, leaves(*node.terms))
    parts = list(dict.fromkeys(filter(varying(moving), read)))
    held, given = ([like(p, f"{name}{i}") for i, p in enumerate(parts)] for name in ("held", "in"))
    total = node.mapped(substitution(dict(zip(parts, held, strict=True))))
    variables = tuple(Variable(x, x, start) for x, start in zip(held, given, strict=True))
    return Program(variables, (total,), inputs=tuple(given)), parts


@functools.lru_cache(maxsize=32)
def _compiled(
    program: Program, constants: frozenset[tuple[sp.Symbol, bytes]], may_list: bool
) -> tuple[Kernel, Array]:
    """The kernel, and its table for these values of the constants."""
    values = {symbol: np.frombuffer(data).reshape(shape_of(symbol)) for symbol, data in constants}
    kernel = Kernel(program, expected=values if may_list else None)
    return kernel, kernel.constants(values)


def _sums(
    program: Program, constants: frozenset[tuple[sp.Symbol, bytes]], inputs: Array, may_list: bool
) -> Array:
    """The sum as (entry, point), from its inputs as (entry, point)."""
    kernel, table = _compiled(program, constants, may_list)
    sums = kernel.run(table, Schedule((1,)), (0, 0), range(inputs.shape[1]), None, inputs).sums[0]
    # Lists give up on a point that has no place in the box, where the sum may still have a value.
    if kernel.listing and (is_lost := np.isnan(sums).any(axis=0)).any():
        sums[:, is_lost] = _sums(program, constants, inputs[:, is_lost], may_list=False)
    return sums


class _CompiledWalk(numeric.Walk):
    def total(self, node: Total) -> Any:
        trips, points = numeric.count_trips(node.loops), math.prod(self.shape)
        if len(node.loops) < 2 or trips * points < _FEWEST_TRIPS:
            return super().total(node)
        symbols = numeric.plain_symbols(node)
        moving = frozenset(s for s in symbols if not self.is_constant(s))
        program, parts = _with_inputs(node, moving)
        if not parts or trips < _TRIPS_PER_ENTRY * size_of(node, *parts):
            return super().total(node)
        fixed = symbols & numeric.plain_symbols(program.sums[0])
        constants = frozenset((s, np.asarray(self.values[s], float).tobytes()) for s in fixed)
        rows = (np.broadcast_to(self.value(p, {}), shape_of(p) + self.shape) for p in parts)
        inputs = np.concatenate([entries.reshape(-1, points) for entries in rows])
        blocks = np.array_split(inputs, min(points, math.ceil(inputs.size / _BLOCK)), axis=1)
        sums = [_sums(program, constants, block, may_list=True) for block in blocks]
        return np.hstack(sums).reshape(shape_of(node) + self.shape)


#: `numeric.evaluate`, for expressions that may hold sums over the pairs of a large state.
evaluate = functools.partial(numeric.evaluate, walker=_CompiledWalk)
