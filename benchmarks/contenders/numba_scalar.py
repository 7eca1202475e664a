"""Numba as it is usually written: one trajectory at a time, with NumPy's ziggurat inlined."""

from __future__ import annotations

import math
from collections.abc import Callable

import numba
import numpy as np

from contenders.problem import BLOCK, Problem, Solver, from_batches

_BATCH = 64
_compiled = numba.njit(fastmath=True, error_model="numpy")

_TEMPLATE = """
def simulate(generator, steps, sums):
    for path in range(sums.shape[1]):
        {start}
        total = weight = 0.0
        for _ in range(steps // {block}):
            {wrap}
            for _ in range({block}):
                {body}
        sums[0, path], sums[1, path] = total, weight
"""


def options(problem: Problem) -> list[dict]:
    return [{"generator": name} for name in ("SFC64", "PCG64")]


def _printed(problem: Problem) -> Callable:
    *following, observable, increment = problem.outputs
    period = problem.period
    body = [
        *(f"{name} = generator.standard_normal()" for name in problem.normals),
        *(f"{name} = copysign(1.0, generator.random() - 0.5)" for name in problem.signs),
        *problem.assignments(),
        f"total += {observable}",
        f"weight += {increment}",
        f"{', '.join(problem.state)} = {', '.join(following)}",
    ]
    source = _TEMPLATE.format(
        block=BLOCK,
        start="; ".join(f"{x} = {period} * generator.random()" for x in problem.state),
        wrap="; ".join(f"{x} -= {period} * rint({x} / {period})" for x in problem.state),
        body="; ".join(body),
    )
    names = {"sin": math.sin, "cos": math.cos, "copysign": math.copysign, "rint": np.rint}
    exec(source, names)
    return names["simulate"]


def _chain(problem: Problem) -> Callable:
    (pull, kick), rotors, period = problem.chain_factors, problem.dimension, problem.period

    def simulate(generator, steps, sums):
        x = np.empty(rotors)
        for path in range(sums.shape[1]):
            for i in range(rotors):
                x[i] = period * generator.random()
            total = weight = 0.0
            for _ in range(steps):
                left = 0.0
                for i in range(rotors):
                    right = 0.0
                    if i + 1 < rotors:
                        # libm is faster on small arguments.
                        bond = x[i + 1] - x[i]
                        bond -= period * np.rint(bond / period)
                        right = math.sin(bond)
                        total += math.cos(bond)
                    normal = generator.standard_normal()
                    weight += (right - left) * normal
                    x[i] += pull * (right - left) + kick * normal
                    left = right
            sums[0, path], sums[1, path] = total, weight

    return simulate


def build(problem: Problem, precision: str, generator: str) -> Solver:
    kernel = _compiled((_chain if problem.is_chain else _printed)(problem))
    batch = _BATCH if problem.is_chain else 8 * _BATCH
    sums = np.empty((2, batch))

    def simulate(steps: int, seed: int) -> np.ndarray:
        kernel(np.random.Generator(getattr(np.random, generator)(seed)), steps, sums)
        return sums

    return from_batches(problem, batch, simulate)
