"""Reasons not to trust a result, each with its remedy. They cost no extra steps."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from linresp.checks.probes import probes_of
from linresp.checks.resolution import MIN_STATES, STEP_MARGIN, coarseness, rounding_warnings
from linresp.estimators.moments import Array, Estimates, Moments, effective_count
from linresp.estimators.sampler import Sampler, Tally, Timeline, divergence

#: A difference of this many standard errors is taken to be real.
SIGNIFICANT = 4.5
#: The relative bias from a short horizon or window that is always worth a warning.
LARGE_BIAS = 0.05
#: A smaller one, down to this, is worth a warning if it exceeds two standard errors.
NEGLIGIBLE_BIAS = 0.002


def _observed(sampler: Sampler, tally: Tally[Any]) -> Array:
    return sampler.model.evaluate(list(sampler.model.observables.values()), tally.ends)


def _variances(values: Array, tally: Tally[Any]) -> Array:
    """Each observable's variance over the ensemble, which no time average's can exceed."""
    variances = np.maximum(values.var(axis=1), tally.quarters.covariance[:, 3, 3])
    return np.where(variances > 1e-26 * np.mean(values**2, axis=1), variances, np.inf)


def _decay_time(covariance: Array, gap: float, count: int) -> Array:
    """From 2×2 covariances across a gap in time; 0 where no correlation is left to see."""
    with np.errstate(all="ignore"):
        correlation = np.abs(covariance[:, 0, 1]) / np.sqrt(
            covariance[:, 0, 0] * covariance[:, 1, 1]
        )
        time = gap / -np.log(np.minimum(correlation, 0.999))
    return np.where(correlation > max(0.05, SIGNIFICANT / math.sqrt(count)), time, 0)


def _hidden_time(sampler: Sampler, timeline: Timeline, tally: Tally[Any]) -> float:
    """The slowest of the probes that stay correlated across the run's last quarter."""
    values = probes_of(sampler.model)(tally.states.swapaxes(0, 1))
    covariance = Moments.of(values).covariance
    # A probe that is constant, or whose variance comes from a few states, says nothing.
    telling = effective_count(values[:, 1]) > 20
    telling &= covariance[:, 1, 1] > 1e-24 * np.mean(values[:, 1] ** 2, axis=1)
    gap = (timeline.total - timeline.quarters[3]) * timeline.step
    return float(_decay_time(covariance[telling], gap, values.shape[-1]).max(initial=0))


def relaxation_times(sampler: Sampler, timeline: Timeline, tally: Tally[Any]) -> Array:
    """Each observable's correlation time. If that is near the run's length, a lower bound.

    It is the integrated time from batch means, or the decay time of any correlation that lasts
    from one part of the run to another.
    """
    half = (timeline.total - timeline.quarters[2]) * timeline.step
    late = tally.quarters.combination(np.array([0, 0, 0.5, 0.5]))
    values = _observed(sampler, tally)
    variances = _variances(values, tally)
    # The variance of a rare event cannot be read off the kept states.
    integrated = np.where(effective_count(values) > 5, half * late.variance / (2 * variances), 0)
    decay = _decay_time(tally.quarters.covariance[:, 1::2, 1::2], half, late.count)
    own = np.maximum(integrated, np.where(np.isfinite(variances), decay, 0))
    return np.maximum(own, _hidden_time(sampler, timeline, tally))


def drifting(sampler: Sampler, tally: Tally[Any]) -> Array:
    """Each observable's change of mean between the last two quarters, or 0 if it is slight."""
    change = tally.quarters.difference(3, 2)
    spread = np.sqrt(_variances(_observed(sampler, tally), tally))
    floor = np.maximum(SIGNIFICANT * change.stderr, 0.02 * spread)
    return np.where(np.abs(change.value) > floor, change.value, 0)


def _refuse_runaway(sampler: Sampler, timeline: Timeline, tally: Tally[Any]) -> None:
    """Exponential growth is a divergence long before it overflows."""
    quarters = tally.quarters
    sizes = np.hypot(quarters.mean, np.sqrt(np.diagonal(quarters.covariance, axis1=1, axis2=2)))
    far = np.abs(tally.ends).max() > 1e6 * (1 + np.abs(sampler.start.middle).max())
    if far and np.any(sizes[:, 3] > 10 * sizes[:, 2]):
        raise divergence(timeline.step)


def matters(relative_bias: Array, estimates: Estimates) -> bool:
    """Whether a bias, by observable and relative to the response, deserves a warning."""
    bias = relative_bias[:, None]
    visible = bias * np.abs(estimates.value) > 2 * estimates.stderr
    return bool(np.any((bias > LARGE_BIAS) | (visible & (bias > NEGLIGIBLE_BIAS))))


def run_warnings(
    sampler: Sampler,
    timeline: Timeline,
    tally: Tally[Any],
    estimates: Estimates,
    *,
    still_changing: bool = False,
) -> list[str]:
    """The checks that apply to every estimator. `still_changing` is a sign of a short horizon."""
    _refuse_runaway(sampler, timeline, tally)
    step, warnings = timeline.step, []
    horizon, burn_in = timeline.steps * step, timeline.burn_in * step
    if estimates.count < MIN_STATES:
        warnings.append(
            f"With only {estimates.count} trajectories the error bar and these checks are rough; "
            f"raise --samples to {MIN_STATES} or more."
        )
    if (excess := coarseness(sampler, step, tally.ends)) > 1:
        warnings.append(
            f"The step {step:g} is too coarse for the drift or the observable, and its bias is "
            f"not in the error bar; lower --step to {STEP_MARGIN * step / excess:.2g} or less, "
            "or use --tolerance."
        )
    warnings += rounding_warnings(sampler, step, tally.ends)
    if min(np.diff(timeline.quarters)) < 1:
        return [*warnings, "The horizon is too short to check for relaxation; raise --horizon."]

    model, scatter = sampler.model, tally.quarters.scatter
    for (name, observable), spread in zip(model.observables.items(), scatter, strict=True):
        if model.depends_on_state(observable) and not spread[3, 3]:
            warnings.append(
                f"The observable {name!r} did not vary between trajectories, so its error bar "
                "means nothing; raise --horizon or --samples."
            )
    times = np.maximum(relaxation_times(sampler, timeline, tally), 1e-300)
    slowest = times.max()
    with np.errstate(over="ignore"):
        transient = times / horizon * np.exp(-burn_in / times)
    if still_changing or matters(transient, estimates) or horizon + burn_in < 8 * slowest:
        warnings.append(
            f"The horizon {horizon:g} is short against the relaxation time, which is at least "
            f"{slowest:.2g}, so the response has not built up; raise --horizon or add a --burn-in "
            "of several relaxation times, or use --tolerance."
        )
    for name, change in zip(sampler.model.observables, drifting(sampler, tally), strict=True):
        if change:
            warnings.append(
                f"The ensemble is still drifting: the mean of {name!r} moved by {change:.2g} "
                "between the last two quarters of the run; raise --burn-in or --horizon."
            )
            break
    return warnings
