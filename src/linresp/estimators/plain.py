"""Chains without any estimator, for the pilots that only look around."""

from __future__ import annotations

from collections.abc import Collection

import sympy as sp

from linresp.estimators.chains import ProgramBuilder
from linresp.estimators.sampler import Sampler
from linresp.expressions.algebra import symbols_in
from linresp.methods import Scheme, build_step
from linresp.model import Model


class PlainSampler(Sampler):
    """The chain and its observables."""

    def __init__(self, model: Model, scheme: Scheme, precision: str) -> None:
        builder = ProgramBuilder(model)
        builder.add_chain(build_step(model, scheme, []))
        builder.add_sums(builder.observables)
        super().__init__(builder, precision)


class TwinSampler(Sampler):
    """Two chains in which the variables `shared` move alike, and the others on their own noise.

    The twins' difference holds only the motion that is left once those variables are given.
    """

    def __init__(
        self, model: Model, scheme: Scheme, precision: str, shared: Collection[int]
    ) -> None:
        builder, step = ProgramBuilder(model), build_step(model, scheme, [])
        kept = symbols_in(*(step.update[i] for i in shared))
        noises = (g for g in (*step.normals, *step.signs) if g not in kept)
        for replaced in ({}, {g: sp.Symbol(f"twin_{g}", real=True) for g in noises}):
            own = builder.add_chain(step, replaced)
            builder.add_sums([own(f) for f in builder.observables])
        super().__init__(builder, precision)
