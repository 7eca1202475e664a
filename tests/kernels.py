"""Small programs that expose the kernel's functions and its noise."""

import numpy as np
import sympy as sp

from linresp.engine import Kernel, Program, Schedule, Variable, stream_key

X, LOW, WIDTH, UNIFORM = sp.symbols("x low width uniform", real=True)


def tabulator(expressions, precision="double"):
    """A function (low, high) → (x, the expressions at x), for random x in that interval."""
    program = Program(
        (Variable(X, X, LOW + WIDTH * UNIFORM),), tuple(expressions), (), (), (UNIFORM,)
    )
    kernel = Kernel(program, precision)

    def table(low, high=None, count=50_000):
        constants = kernel.constants({LOW: low, WIDTH: 0 if high is None else high - low})
        records = kernel.run(constants, Schedule((1,)), (1, 2), range(1 if high is None else count))
        return records.states[0, 0], records.sums[0]

    return table


def draws(trajectories, steps, *, normals=1, signs=0, key=None, uniforms=()):
    """The noise itself, as (step, normal or sign, trajectory)."""
    gaussian, two_point = sp.symbols(f"g:{normals}"), sp.symbols(f"v:{signs}")
    program = Program(
        (Variable(X, X, sp.S.Zero),), gaussian + two_point, gaussian, two_point, uniforms
    )
    kernel = Kernel(program)
    schedule = Schedule(tuple(range(steps + 1)))
    records = kernel.run(kernel.constants({}), schedule, key or stream_key(0, ""), trajectories)
    return np.diff(records.sums, axis=0)
