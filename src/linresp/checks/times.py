"""Relaxation times, read off the quarters of a run."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from linresp.checks.probes import live_probes
from linresp.estimators.moments import FEWEST_CARRIERS, Array, Moments, effective_count
from linresp.estimators.sampler import Tally, Timeline
from linresp.model import Model
from linresp.model.graph import surroundings

#: A difference of this many standard errors is taken to be real.
SIGNIFICANT = 4.5
#: A smaller correlation is not taken as a sign of slow motion.
_VISIBLE_CORRELATION = 0.05
#: An observable whose variance no more states carry is a rare event.
_RARE = 5


def observed_variances(model: Model, tally: Tally[Any]) -> tuple[Array, Array]:
    """Each observable's variance, infinite if it is constant, and the states that carry it."""
    values = model.observe(tally.ends)
    # No time average varies more than the observable does.
    variances = np.maximum(values.var(axis=1), tally.quarters.covariance[:, 3, 3])
    varies = variances > 1e-26 * np.mean(values**2, axis=1)
    return np.where(varies, variances, np.inf), effective_count(values)


def _decay_time(covariance: Array, gap: float, count: int, errors: float = SIGNIFICANT) -> Array:
    """From 2×2 covariances across a gap in time; 0 where no correlation is left to see."""
    spreads = np.sqrt(covariance[:, 0, 0]) * np.sqrt(covariance[:, 1, 1])
    correlation = np.abs(covariance[:, 0, 1]) / spreads
    time = gap / -np.log(np.minimum(correlation, 0.999))
    floor = max(_VISIBLE_CORRELATION, errors / math.sqrt(count))
    return np.where(correlation > floor, time, 0)


def _hidden_time(model: Model, timeline: Timeline, tally: Tally[Any]) -> float:
    """The slowest of the probes that stay correlated across the run's last quarter."""
    values = live_probes(model)(tally.states.swapaxes(0, 1))
    covariance = Moments.of(values).covariance
    # A probe that is constant, or whose variance comes from a few states, says nothing.
    telling = np.minimum(*effective_count(values).T) > FEWEST_CARRIERS
    telling &= covariance[:, 1, 1] > 1e-24 * np.mean(values[:, 1] ** 2, axis=1)
    gap = (timeline.total - timeline.quarters[3]) * timeline.step
    return float(_decay_time(covariance[telling], gap, values.shape[-1]).max(initial=0))


def relaxation_times(
    model: Model, timeline: Timeline, tally: Tally[Any], memory: float | None
) -> Array:
    """Each observable's correlation time. If that is near the run's length, a lower bound.

    It is the integrated time from batch means, or the decay time of any correlation that lasts
    from one part of the run to another. A run cannot tell correlations that come from the
    surroundings from those that matter, so there the pilot's `memory` stands.
    """
    if memory is not None and surroundings(model):
        return np.full(len(model.observable_names), min(memory, timeline.total * timeline.step))
    half = (timeline.total - timeline.quarters[2]) * timeline.step
    late = tally.quarters.combination(np.array([0, 0, 0.5, 0.5]))
    variances, counts = observed_variances(model, tally)
    # The variance of a rare event cannot be read off the kept states.
    integrated = np.where(counts > _RARE, half * late.variance / (2 * variances), 0)
    # The largest of a profile's many noisy ratios is too large by this many standard errors.
    noise = np.sqrt(2 / late.count + 1 / np.fmax(counts, _RARE))
    integrated /= 1 + model.quantities.widened(0) * noise
    errors = model.quantities.widened(SIGNIFICANT)
    decay = _decay_time(tally.quarters.covariance[:, 1::2, 1::2], half, late.count, errors)
    # Two rare events may fall in one trajectory by chance, but a lasting one also fills the gap.
    lasts = (counts > _RARE) | (
        _decay_time(tally.quarters.covariance[:, 1:3, 1:3], half, late.count) > 0
    )
    own = np.maximum(integrated, np.where(lasts & (late.variance > 1e-20 * variances), decay, 0))
    return np.maximum(own, _hidden_time(model, timeline, tally))
