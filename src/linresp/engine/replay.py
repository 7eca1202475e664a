"""A program's path, one segment at a time from the last to the first, in memory that stays bounded.

Each segment has its own stream of noise, so it can be run again from a checkpoint of its first
state. Checkpoints are nested: one more level takes one more pass, and multiplies the reach.
"""

from __future__ import annotations

import ctypes
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine.kernel import Kernel, Records
from linresp.engine.noise import stream_key
from linresp.engine.program import Program, Schedule, Variable
from linresp.expressions.arrays import like, size_of

#: The numbers in a segment of one batch, which should stay in cache, and half its fewest steps.
_SEGMENT_NUMBERS, _SHORTEST = 2**19, 8
#: The most checkpoints at one level.
_CHECKPOINTS = 256


def _resumable(program: Program) -> Program:
    """The program with the last step's noise as further variables, and inputs that set them all."""
    noises = enumerate((*program.normals, *program.signs))
    variables = [
        *program.variables,
        *(Variable(like(g, f"last{k}"), g, sp.S.Zero) for k, g in noises),
    ]
    resumes = sp.Symbol("resumes", real=True)
    states = [like(v.symbol, f"checkpoint{k}") for k, v in enumerate(variables)]
    pairs = zip(variables, states, strict=True)
    return replace(
        program,
        variables=tuple(replace(v, initial=(1 - resumes) * v.initial + x) for v, x in pairs),
        inputs=(*program.inputs, resumes, *states),
    )


class ReplayKernel(Kernel):
    """A kernel that can also give its path backwards. Its last variables hold the noise."""

    def __init__(self, program: Program, precision: str, expected: Mapping[sp.Symbol, Any]) -> None:
        super().__init__(_resumable(program), precision, expected=expected)
        #: The rows of the records' states that hold the noise of the step before.
        self.noise_rows = slice(program.size, None)
        self._given = size_of(*program.inputs)
        fields = super().fields(Schedule(()))
        self.segment = 2 * max(_SHORTEST, _SEGMENT_NUMBERS // (fields * self.batch) // 2)

    def backwards(
        self,
        constants: NDArray[np.float64],
        whole: Schedule,
        key: tuple[int, int],
        trajectories: range,
        stop: ctypes.c_int64 | None,
        inputs: NDArray[np.float64] | None,
    ) -> Iterator[tuple[int, Records]]:
        """Each segment's first step, and records at all of its steps, whose sums begin at 0."""
        steps, stretch = whole.records[-1], 1 + whole.pairs_steps
        segment = self.segment // stretch

        def run(first: int, start: Any, is_whole: bool) -> Records:
            length = min(segment, steps - first)
            schedule = Schedule(
                range(length + 1) if is_whole else (length,), pairs_steps=whole.pairs_steps
            )
            own = stream_key(first * stretch, str(key)) if first else key
            return Kernel.run(self, constants, schedule, own, trajectories, stop, start)

        def after(start: Any, firsts: range) -> Any:
            for first in firsts:
                ends = run(first, start, is_whole=False).states[-1]
                start = np.vstack([np.ones((self._given + 1, len(trajectories))), ends])
            return start

        def replayed(start: Any, firsts: range) -> Iterator[tuple[int, Records]]:
            if len(firsts) == 1:
                yield firsts[0], run(firsts[0], start, is_whole=True)
                return
            stride = math.ceil(len(firsts) / _CHECKPOINTS)
            parts = [firsts[k : k + stride] for k in range(0, len(firsts), stride)]
            starts = list(itertools.accumulate([start, *parts[:-1]], after))
            for part in reversed(parts):
                yield from replayed(starts.pop(), part)

        return replayed(inputs, range(0, steps, segment))
