"""NumPy over the ensemble: chunks that stay in cache, and no array allocated within a step."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from contenders.problem import BLOCK, Problem, Solver, from_batches

Advance = Callable[[np.random.Generator], None]


def options(problem: Problem) -> list[dict]:
    batches = (256, 128, 512) if problem.is_chain else (8192, 4096, 16384)
    return [
        *({"batch": batch, "generator": "SFC64"} for batch in batches),
        *({"batch": batches[0], "generator": name} for name in ("PCG64", "PCG64DXSM")),
    ]


def _printed_step(problem: Problem, x: np.ndarray, sums: np.ndarray) -> Advance:
    """One ufunc call a line, each writing over an array that is no longer needed."""
    normals, signs = (
        np.empty((len(n), x.shape[1]), x.dtype) for n in (problem.normals, problem.signs)
    )
    names = [*problem.state, *problem.normals, *problem.signs]
    arrays = dict(zip(names, [*x, *normals, *signs], strict=True))
    last_use = {name: i for i, (_, _, operands) in enumerate(problem.lines) for name in operands}
    kept, free, calls = {*names, *problem.outputs}, [], []
    homes = dict(zip(problem.outputs, problem.state, strict=False))
    for i, (result, operation, operands) in enumerate(problem.lines):
        inputs = [arrays[o] if isinstance(o, str) else x.dtype.type(o) for o in operands]
        spent = (o for o in dict.fromkeys(operands) if isinstance(o, str) and last_use[o] == i)
        free += [arrays[o] for o in spent if o not in kept]
        if result in homes and last_use[homes[result]] <= i:
            arrays[result] = arrays[homes.pop(result)]
        else:
            arrays[result] = free.pop() if free else np.empty_like(x[0])
        calls.append(functools.partial(getattr(np, operation), *inputs, arrays[result]))
    for total, name in zip(sums, problem.outputs[-2:], strict=True):
        calls.append(functools.partial(np.add, total, arrays[name], total))
    calls += [functools.partial(np.copyto, arrays[old], arrays[new]) for new, old in homes.items()]

    def advance(generator: np.random.Generator) -> None:
        generator.standard_normal(out=normals, dtype=x.dtype)
        if problem.signs:
            generator.random(out=signs, dtype=x.dtype)
            np.copysign(1, np.subtract(signs, 0.5, out=signs), out=signs)
        for call in calls:
            call()

    return advance


def _chain_step(problem: Problem, x: np.ndarray, sums: np.ndarray) -> Advance:
    pull, kick = problem.chain_factors
    normals, force, bonds = np.empty_like(x), np.empty_like(x), np.empty_like(x[1:])
    sines, row = np.zeros((len(x) + 1, x.shape[1]), x.dtype), np.empty_like(x[0])

    def advance(generator: np.random.Generator) -> None:
        generator.standard_normal(out=normals, dtype=x.dtype)
        np.subtract(x[1:], x[:-1], out=bonds)
        np.sin(bonds, out=sines[1:-1])
        np.subtract(sines[1:], sines[:-1], out=force)
        sums[0] += np.cos(bonds, out=bonds).sum(axis=0, out=row)
        sums[1] += np.einsum("ij,ij->j", force, normals, out=row)
        np.add(x, np.multiply(force, pull, out=force), out=x)
        np.add(x, np.multiply(normals, kick, out=normals), out=x)

    return advance


def build(problem: Problem, precision: str, batch: int, generator: str) -> Solver:
    real = np.float64 if precision == "double" else np.float32
    x, turns = np.empty((2, problem.dimension, batch), real)
    sums = np.empty((2, batch), real)
    advance = (_chain_step if problem.is_chain else _printed_step)(problem, x, sums)

    def simulate(steps: int, seed: int) -> np.ndarray:
        source = np.random.Generator(getattr(np.random, generator)(seed))
        np.multiply(source.random(out=x, dtype=real), problem.period, out=x)
        sums[:] = 0
        for _ in range(steps // BLOCK):
            np.rint(np.multiply(x, 1 / problem.period, out=turns), out=turns)
            np.subtract(x, np.multiply(turns, problem.period, out=turns), out=x)
            for _ in range(BLOCK):
                advance(source)
        return sums

    return from_batches(problem, batch, simulate)
