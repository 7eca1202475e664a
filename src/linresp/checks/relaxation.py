"""Whether the run is long against the time that the model takes to relax."""

from __future__ import annotations

import numpy as np

from linresp.checks.evidence import FEWEST_TIMES, Evidence
from linresp.checks.times import observed_variances
from linresp.estimators.finished import rounded_up
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.sampler import Divergence
from linresp.result import Check

#: A relative bias from a short horizon or window is allowed up to two standard errors, but always
#: up to the first of these, and never beyond the second.
_NEGLIGIBLE_BIAS, _LARGE_BIAS = 0.002, 0.05
#: The share of an observable's spread by which its mean may still move.
_SLIGHT_DRIFT = 0.02
#: After a sign of slow motion, the next plan takes the model to relax this many times more slowly.
SLOWER = 3
#: A run may show this many times the planned relaxation time. The next plan then adds a margin.
PLANNED_LIMIT, _MARGIN = 2, 1.5
#: An ensemble runs away if it is this far from its start, and grows this much in a quarter.
_FAR, _RUNAWAY_GROWTH = 1e6, 10


def refuse_runaway(evidence: Evidence) -> None:
    """Exponential growth is a divergence long before it overflows."""
    tally = evidence.tally
    spreads = np.sqrt(np.diagonal(tally.quarters.covariance, axis1=1, axis2=2))
    sizes = np.hypot(tally.quarters.mean, spreads)
    far = np.abs(tally.ends).max() > _FAR * (1 + np.abs(evidence.estimator.start.middle).max())
    if far and np.any(sizes[:, 3] > _RUNAWAY_GROWTH * sizes[:, 2]) and not evidence.is_planned:
        raise Divergence(evidence.model, evidence.timeline.step)


def bias_excess(relative_bias: Array, estimates: Estimates) -> float:
    """A bias, by observable and relative to the response, over what is allowed."""
    estimates = estimates[: len(relative_bias), :]
    noise = np.nan_to_num(2 * estimates.stderr / np.abs(estimates.value), nan=np.inf)
    return float(np.max(relative_bias[:, None] / np.clip(noise, _NEGLIGIBLE_BIAS, _LARGE_BIAS)))


def horizon(evidence: Evidence) -> Check | None:
    """The largest of three signs that the response has not built up, each against its limit."""
    if evidence.is_planned:
        return None
    timeline, final = evidence.timeline, evidence.estimates
    length, burn_in = timeline.steps * timeline.step, timeline.burn_in * timeline.step
    if not evidence.has_quarters:
        finding = "The horizon is too short to check for relaxation"
        remedy = evidence.use(horizon=rounded_up(1000 * timeline.block * timeline.step))
        return Check("horizon", 4 * timeline.block / timeline.total, 0, finding, remedy)
    times, slowest = evidence.times, float(evidence.times.max())
    transient = times / length * np.exp(-burn_in / times)
    signs = [bias_excess(transient, final), FEWEST_TIMES * slowest / (length + burn_in)]
    cause = f"is short against the relaxation time, which is at least {slowest:.2g}"
    if (half := evidence.halfway) is not None:
        # This catches slow oscillations, whose integrated correlation time is short.
        noise = evidence.significant * np.hypot(final.stderr, half.stderr) + 1e-300
        signs.append(float(np.max(np.abs(final.value - half.value) / noise)))
        if max(signs[:2]) <= 1:
            cause = "gives another value than half of it does"
    wait = rounded_up(max(10 * slowest, 2 * burn_in, length / 2))
    return Check(
        "horizon",
        max(signs),
        1,
        f"The horizon {length:g} {cause}, so the response has not built up",
        evidence.use(horizon=rounded_up(max(length, 4 * wait)), burn_in=wait),
    )


def drift(evidence: Evidence) -> Check | None:
    """The change of a mean between the last two quarters, over what noise and habit allow."""
    if not evidence.has_quarters:
        return None
    change, timeline = evidence.tally.quarters.difference(3, 2), evidence.timeline
    spreads = np.sqrt(observed_variances(evidence.model, evidence.tally)[0])
    excess = np.abs(change.value) / np.maximum(
        evidence.significant * change.stderr, _SLIGHT_DRIFT * spreads
    )
    worst = int(excess.argmax())
    return Check(
        "drift",
        excess[worst],
        1,
        f"The ensemble is still drifting: the mean of {evidence.model.observable_names[worst]!r} "
        f"moved by {change.value[worst]:.2g} between the last two quarters of the run",
        evidence.use(burn_in=rounded_up(4 * timeline.total * timeline.step)),
        limits=evidence.longer_memory(SLOWER),
    )


def forecast(evidence: Evidence) -> Check | None:
    """The relaxation time in the run, over that for which the pilots planned it."""
    if not evidence.is_planned or evidence.memory is None:
        return None
    slowest = float(evidence.times.max())
    return Check(
        "relaxation",
        slowest / evidence.memory,
        PLANNED_LIMIT,
        f"The run shows a relaxation time of {slowest:.2g}, but was planned for "
        f"{evidence.memory:.2g}, so part of the response may be cut off",
        evidence.use(),
        limits={"relaxation_time": _MARGIN * slowest},
    )
