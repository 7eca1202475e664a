"""Estimators that correlate θ with only the recent past: of the weight, or of Green–Kubo's flux."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from linresp.engine import Records, Runner, Schedule, Variable
from linresp.estimators.moments import Moments
from linresp.estimators.sampler import ProgramBuilder, Sampler, Tally, Timeline
from linresp.methods import STEP, Scheme, build_step, correction_term
from linresp.methods.conjugate_flux import conjugate_fluxes
from linresp.model import Model


class WindowSampler(Sampler):
    """With a `weight`, the windowed estimator; with None, Green–Kubo.

    Time is cut into blocks. A window of L blocks pairs each θ_n with the weight of its own block
    and of the L before it, so every θ_n looks back at least L blocks.
    """

    def __init__(
        self, model: Model, scheme: str | Scheme, weight: str | None, precision: str = "double"
    ) -> None:
        builder = ProgramBuilder(model)
        fluxes = conjugate_fluxes(model) if weight is None else ()
        step = build_step(model, scheme, [] if weight is None else [weight])
        builder.add_chain(step)
        averages = builder.add_sums(builder.observables)
        if weight is None:
            increments = builder.add_sums([STEP * flux for flux in fluxes])
            added = _causal_terms(builder, fluxes)
        else:
            weights = step.weights[weight]
            increments = builder.add_sums([w.increment for w in weights])
            added = [
                correction_term(model, w, f) for f in model.observables.values() for w in weights
            ]
        self._added = builder.add_sums(added) if any(term != 0 for term in added) else None
        pairs = [
            (a, b)
            for a in range(averages.start, averages.stop)
            for b in range(increments.start, increments.stop)
        ]
        super().__init__(builder, precision, pairs)

    def sample(
        self,
        runner: Runner,
        timeline: Timeline,
        key: tuple[int, int],
        samples: int,
        windows: Sequence[int],
    ) -> Tally[Moments]:
        """Moments by (observable, forcing) of one estimate per window. `windows` count blocks."""
        lags = tuple(window + 1 for window in windows)
        schedule = Schedule(timeline.records(), timeline.block, lags)
        begin = schedule.records.index(timeline.burn_in)

        def reduce(records: Records) -> Moments:
            totals = records.products[-1] - records.products[begin]
            if self._added:
                totals += records.sums[-1, self._added] - records.sums[begin, self._added]
            features = totals.reshape(len(lags), *self.shape, -1) / timeline.steps
            return Moments.of(np.moveaxis(features, 0, -2))

        return self.tally(runner, timeline, schedule, key, range(samples), reduce)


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
