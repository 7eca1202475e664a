"""diffrax's Euler solver under `vmap`, with θ's sum and the weight as two more variables.

UnsafeBrownianPath with ForwardMode is diffrax's fastest setting for fixed steps and no gradient.
"""

from __future__ import annotations

import math

import diffrax
import jax
import jax.numpy as jnp
import lineax

from contenders.jax_scan import chain_force
from contenders.problem import Problem, Solver, from_batches


def options(problem: Problem) -> list[dict]:
    batch = 128 if problem.is_chain else 2048
    return [
        {"batch": size, "generator": generator}
        for generator in ("unsafe_rbg", "threefry2x32")
        for size in (batch, batch // 4)
    ]


def build(problem: Problem, precision: str, batch: int, generator: str) -> Solver:
    jax.config.update("jax_enable_x64", precision == "double")
    h = problem.step
    shape = jax.ShapeDtypeStruct(
        (problem.dimension,) if problem.is_chain else (), jnp.zeros(()).dtype
    )

    def terms(x):
        """The drift, θ up to its scale, and the forcing."""
        if problem.is_chain:
            force = chain_force(jnp.sin(jnp.diff(x)))
            return problem.parameters["J"] * force, jnp.cos(jnp.diff(x)).sum(), force
        sine = jnp.sin(2 * math.pi * x)
        return 2 * math.pi * problem.parameters["a"] * sine, sine, 1.0

    def drift(t, y, args):
        velocity, observable, _ = terms(y[0])
        return velocity, observable / h, jnp.zeros(())

    def diffusion(t, y, args):
        force = terms(y[0])[2]
        return lineax.FunctionLinearOperator(
            lambda dw: (math.sqrt(2) * dw, jnp.zeros(()), jnp.sum(force * dw) / math.sqrt(h)), shape
        )

    def trajectory(steps, key):
        start, noise = jax.random.split(key)
        path = diffrax.UnsafeBrownianPath(shape, noise)
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path)),
            diffrax.Euler(),
            t0=0.0,
            t1=steps * h,
            dt0=h,
            y0=(problem.period * jax.random.uniform(start, shape.shape), 0.0, 0.0),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        )
        return solution.ys[1][0], solution.ys[2][0]

    @jax.jit
    def run(steps, seed):
        keys = jax.random.split(jax.random.key(seed, impl=generator), batch)
        return jax.vmap(trajectory, in_axes=(None, 0))(steps, keys)

    return from_batches(problem, batch, lambda steps, seed: run(steps, seed % 2**31))
