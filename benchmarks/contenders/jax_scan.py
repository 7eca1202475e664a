"""JAX: `lax.scan` over time, on arrays over the ensemble, all inside one `jit`.

XLA takes a sine for cheap, and computes it anew for each output that needs it. So each step leaves
the next one's sines and cosines in the scan's carry, where they are computed once.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from contenders.problem import BLOCK, Problem, Solver, from_batches


def options(problem: Problem) -> list[dict]:
    batch = 256 if problem.is_chain else 2048
    usual = {"batch": batch, "generator": "threefry2x32", "unroll": 1}
    changes = (
        {},
        {"generator": "rbg"},
        {"generator": "unsafe_rbg"},
        {"unroll": 2},
        {"unroll": BLOCK},
        {"batch": batch // 4},
        {"batch": batch * 4},
    )
    return [usual | change for change in changes]


def chain_force(sines: jax.Array) -> jax.Array:
    """F from the bonds' sines, with the bonds along the first axis."""
    return jnp.diff(jnp.pad(sines, [(1, 1)] + [(0, 0)] * (sines.ndim - 1)), axis=0)


def _chain(problem: Problem) -> tuple[Callable, Callable]:
    pull, kick = problem.chain_factors

    def step(x, sines, normals, signs):
        force, cosines = chain_force(sines), jnp.cos(jnp.diff(x, axis=0))
        return x + pull * force + kick * normals, cosines.sum(0), (force * normals).sum(0)

    return lambda x: jnp.sin(jnp.diff(x, axis=0)), step


def _printed(problem: Problem) -> tuple[Callable, Callable]:
    """x → waves, and (x, waves, normals, signs) → (x, θ, the weight's increment)."""
    waves = [result for result, operation, _ in problem.lines if operation in ("sin", "cos")]
    lines = dict(zip((line[0] for line in problem.lines), problem.assignments(), strict=True))
    every = compile("\n".join(lines.values()), "step", "exec")
    rest = compile("\n".join(lines[name] for name in lines if name not in waves), "step", "exec")
    noises = [*problem.normals, *problem.signs]

    def find_waves(x):
        # XLA drops the lines that the waves do not need.
        values = dict(zip(problem.state, x, strict=True)) | dict.fromkeys(noises, 0.0)
        exec(every, {"sin": jnp.sin, "cos": jnp.cos}, values)
        return [values[name] for name in waves]

    def step(x, known, normals, signs):
        names = [*problem.state, *waves, *noises]
        values = dict(zip(names, [*x, *known, *normals, *signs], strict=True))
        exec(rest, {}, values)
        *following, observable, increment = (values[name] for name in problem.outputs)
        return tuple(following), observable, increment

    return find_waves, step


def build(problem: Problem, precision: str, batch: int, generator: str, unroll: int) -> Solver:
    jax.config.update("jax_enable_x64", precision == "double")
    find_waves, step = (_chain if problem.is_chain else _printed)(problem)
    period = problem.period
    noises = problem.dimension if problem.is_chain else len(problem.normals)

    def take_step(carry, noise):
        x, waves, total, weight = carry
        x, observable, increment = step(x, waves, *noise)
        return (x, find_waves(x), total + observable, weight + increment), None

    @jax.jit
    def run(blocks, seed):
        start, key = jax.random.split(jax.random.key(seed, impl=generator))

        def take_block(block, carry):
            keys = jax.random.split(jax.random.fold_in(key, block))
            normals = jax.random.normal(keys[0], (BLOCK, noises, batch))
            signs = jax.random.rademacher(keys[1], (BLOCK, len(problem.signs), batch), float)
            x = jax.tree.map(lambda y: y - period * jnp.rint(y / period), carry[0])
            return lax.scan(take_step, (x, *carry[1:]), (normals, signs), unroll=unroll)[0]

        x = period * jax.random.uniform(start, (problem.dimension, batch))
        x = x if problem.is_chain else tuple(x)
        carry = (x, find_waves(x), jnp.zeros(batch), jnp.zeros(batch))
        return lax.fori_loop(0, blocks, take_block, carry)[2:]

    return from_batches(problem, batch, lambda steps, seed: run(steps // BLOCK, seed % 2**31))
