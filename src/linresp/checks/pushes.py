"""The settings of the estimators that move the path: a tangent's damping, and a finite push."""

from __future__ import annotations

import numpy as np

from linresp.checks.evidence import Evidence, more_time, rounded_up
from linresp.checks.resolution import rates_at
from linresp.checks.rounding import MOVE_LIMIT, rounding_errors, size
from linresp.engine import OutOfTime, stream_key
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.path_kernel import STRONGEST_DAMPING, PathKernelSampler
from linresp.estimators.sampler import Divergence
from linresp.estimators.steady import Readings
from linresp.result import Check

#: A tangent with light tails gives under 1. One whose mean rare paths carry gives about as much
#: as there are trajectories.
TANGENT_LIMIT = 3.0


def tangent_scatter(readings: Readings) -> float:
    """The variance of the tangent's mean square between trajectories, over its squared mean."""
    squares = readings.tangents.feature(0)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(squares.variance / squares.value**2).max(initial=0))


def damping(evidence: Evidence) -> Check | None:
    """How unevenly the trajectories share the tangent."""
    sampler, model = evidence.sampler, evidence.model
    if not isinstance(sampler, PathKernelSampler):
        return None
    # At the drift's fastest rate, the tangent shrinks everywhere.
    enough = max(4 * sampler.damping, 1.5 * rates_at(model, model.drift, evidence.tally.ends).max())
    enough = min(rounded_up(enough + 1e-300), STRONGEST_DAMPING / evidence.timeline.step)
    remedy = f"use --damping {enough:.2g}"
    return Check(
        "damping",
        tangent_scatter(evidence.tally.estimates),
        TANGENT_LIMIT,
        f"At the damping {sampler.damping:g} a few rare paths carry the tangent, so the value may "
        "be far off although its error bar is small",
        remedy if enough > 2 * sampler.damping else "use --estimator finite-difference",
    )


def push_rounding(evidence: Evidence) -> Check | None:
    """A variable's rounding error over the push's move in a step, where that is clearest."""
    sampler, model, states = evidence.sampler, evidence.model, evidence.tally.ends
    if not isinstance(sampler, DifferenceSampler):
        return None
    errors, share = rounding_errors(sampler, states), 0.0
    for push, variation in zip(sampler.pushes, model.variations.values(), strict=True):
        moves = push * evidence.timeline.step * size(model.evaluate_field(variation.drift, states))
        if moves.any() and not variation.noise:
            share = max(share, float(np.min(errors[moves > 0] / moves[moves > 0])))
    push = float(sampler.pushes.max())
    larger = evidence.use(epsilon=rounded_up(push * max(1, 10 * share / MOVE_LIMIT)))
    return Check(
        "push-rounding",
        share,
        MOVE_LIMIT,
        f"Rounding swallows a forcing at ε = {push:g}",
        "use --precision double" if sampler.precision == "single" else larger,
    )


def linearity(evidence: Evidence) -> Check | None:
    """The change at 4ε, which is 15 times the bias at ε, over what noise and habit allow."""
    sampler, fine = evidence.sampler, evidence.estimates
    if not isinstance(sampler, DifferenceSampler) or evidence.is_planned:
        return None
    key, count = stream_key(evidence.seed, "nonlinearity"), max(64, fine.count // 16)
    push = float(sampler.pushes.max())
    try:
        wide = sampler.pushed_by(4 * push).sample(evidence.runner, evidence.timeline, key, count)
    except OutOfTime:
        finding = "The time ran out before the bias in ε was checked"
        return Check("linearity", np.inf, 1, finding, more_time(evidence.runner))
    except Divergence:
        excess = np.inf
    else:
        coarse = wide.estimates.windows.feature(0)
        noise = 3.5 * np.hypot(coarse.stderr, fine.stderr) + 1e-6 * np.abs(fine.value)
        allowed = np.maximum(noise, 15 * fine.stderr / 2) + 1e-300
        excess = float(np.max(np.abs(coarse.value - fine.value) / allowed))
    # The change levels off at a large push, so it understates how far ε must fall.
    smaller = float(f"{push / min(8 * max(excess, 1), 1000):.2g}")
    return Check(
        "linearity",
        excess,
        1,
        f"The response is not linear at ε = {push:g}, and that bias is not in the error bar",
        evidence.use(epsilon=smaller),
    )
