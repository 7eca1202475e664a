"""Estimators that correlate θ with only the recent past: of the weight, or of Green–Kubo's flux."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from linresp.engine import Records, Schedule, Variable
from linresp.estimators.chains import ProgramBuilder, direct_terms
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Timeline
from linresp.estimators.steady import SteadySampler
from linresp.methods import STEP, Scheme, build_step, correction_term
from linresp.methods.conjugate_flux import conjugate_fluxes
from linresp.model import Model


class ProductSampler(SteadySampler):
    """Correlates each observable with the recent `increments` of each forcing's weight.

    Time is cut into blocks. A window of L blocks pairs each θ_n with the weight of its own block
    and of the L before it, so every θ_n looks back at least L blocks. The averages of `added`, by
    observable and then by forcing, join the estimate.
    """

    def __init__(
        self,
        builder: ProgramBuilder,
        precision: str,
        increments: Sequence[sp.Expr],
        added: Sequence[sp.Expr],
    ) -> None:
        weights = builder.add_sums(increments)
        added = [a + b for a, b in zip(added, direct_terms(builder.model), strict=True)]
        self._added = builder.add_sums(added) if any(term != 0 for term in added) else None
        observables = range(len(builder.observables))
        pairs = [(a, b) for a in observables for b in range(weights.start, weights.stop)]
        super().__init__(builder, precision, pairs)

    def _schedule(self, timeline: Timeline, windows: Sequence[int]) -> Schedule:
        return Schedule(timeline.records(), timeline.block, tuple(w + 1 for w in windows))

    def _totals(self, records: Records, begin: int) -> Array:
        totals = records.products[-1] - records.products[begin]
        if self._added:
            totals += records.sums[-1, self._added] - records.sums[begin, self._added]
        return np.moveaxis(totals.reshape(len(totals), *self.shape, -1), 0, -2)


class WindowSampler(ProductSampler):
    """With a `weight`, the windowed estimator; with None, Green–Kubo."""

    def __init__(
        self, model: Model, scheme: str | Scheme, weight: str | None, precision: str = "double"
    ) -> None:
        self.estimator, self.weight = "green-kubo" if weight is None else "windowed", weight
        builder = ProgramBuilder(model)
        fluxes = conjugate_fluxes(model) if weight is None else ()
        step = build_step(model, scheme, [] if weight is None else [weight])
        builder.add_chain(step)
        builder.add_sums(builder.observables)
        if weight is None:
            increments, added = [STEP * flux for flux in fluxes], _causal_terms(builder, fluxes)
        else:
            weights = step.weights[weight]
            increments = [w.increment for w in weights]
            added = [
                correction_term(model, w, f) for f in model.observables.values() for w in weights
            ]
        super().__init__(builder, precision, increments, added)


def _causal_terms(builder: ProgramBuilder, fluxes: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Take back what a block's product gains by pairing θ with later values of the flux.

    Half of the simultaneous term stays, which makes the time integral a trapezoid rule.
    """
    terms: list[sp.Expr] = []
    for i, observable in enumerate(builder.observables):
        so_far = sp.Symbol(f"in_block{i}", real=True)
        builder.variables.append(Variable(so_far, so_far + observable, sp.S.Zero, resets=True))
        terms.extend(-STEP * flux * (so_far + observable / 2) for flux in fluxes)
    return terms


def split_window(steps: int) -> tuple[int, int]:
    """(steps in a block, blocks in the window) that cover `steps` with little to spare.

    Long blocks are cheap, but add half their length to the window's variance.
    """
    longest = max(1, steps // 4, min(steps // 2, 5))
    shortest = max(1, min(steps // 8, longest), longest - 1000)
    block = min(range(shortest, longest + 1), key=lambda b: (-steps % b + (b < 4), -b))
    return block, math.ceil(steps / block)


def aligned_timeline(step: float, burn_in: int, steps: int, block: int) -> Timeline:
    """A timeline whose burn-in is rounded up to whole blocks."""
    return Timeline(step, math.ceil(burn_in / block) * block, steps, block)
