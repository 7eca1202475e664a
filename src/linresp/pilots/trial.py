"""A short run of one estimator, and the time that it would take to reach the goal."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linresp.checks.pushes import TANGENT_LIMIT, tangent_scatter
from linresp.checks.sampling import FEWEST_CARRIERS
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.path_kernel import PathKernelSampler
from linresp.estimators.sampler import Tally, Timeline
from linresp.estimators.steady import Readings, SteadySampler
from linresp.estimators.windowed import aligned_timeline
from linresp.pilots.context import Pilots
from linresp.pilots.costs import operations, run_seconds
from linresp.pilots.goal import Goal
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.truncation import PILOT_WINDOWS, Tail, fit_tail
from linresp.result import NORMAL_95

TRAJECTORIES = 128
#: The share of the tolerance left to the window. The cost grows only as its logarithm.
TRUNCATION_SHARE = 0.08
_WINDOWS = PILOT_WINDOWS[:9]
#: Order → the cost of two steps and the extrapolation, over that of the coarser step alone.
_EXTRAPOLATION_COST = {1: 25.0, 2: 7.0}
#: A trial gets at least the first of these seconds, and up to the second if its events are rare.
_CHEAP, _PATIENCE = 0.004, 2.0
#: Otherwise it grows while it takes under this share of the time that is at stake.
_STAKE_SHARE = 0.005
#: But never beyond these seconds. The first trials get less, since controls may soon undercut them.
_LOOK, _FIRST_LOOK = 0.1, 0.02


def uses_window(sampler: SteadySampler) -> bool:
    """Whether any part of the estimate is a likelihood ratio."""
    if isinstance(sampler, PathKernelSampler):
        return sampler.damping > 0
    return not isinstance(sampler, DifferenceSampler)


def trial_timeline(steady: SteadyState) -> Timeline:
    """It fills the longest window, and then measures for twice as long again."""
    relaxation, step = steady.relaxation, steady.step
    block = max(1, round(relaxation.time / (2 * step)))
    burn_in = math.ceil(relaxation.settling_time / step) + block * _WINDOWS[-1]
    return aligned_timeline(step, burn_in, 2 * block * _WINDOWS[-1], block)


def trial_seconds(steady: SteadyState, cost: float) -> float:
    """For a kernel of so many operations."""
    return _CHEAP + run_seconds(TRAJECTORIES * trial_timeline(steady).total, cost)


@dataclass(frozen=True)
class Trial:
    """`rounding` is the least error that each response can have with this sampler."""

    steady: SteadyState
    goal: Goal
    sampler: SteadySampler
    tally: Tally[Readings]
    rounding: Array

    @classmethod
    def of(
        cls,
        steady: SteadyState,
        sampler: SteadySampler,
        pilots: Pilots,
        rounding: Array | float = 0.0,
    ) -> Trial:
        """Sample until enough trajectories share the variance, and on while that is cheap."""
        timeline, cost = trial_timeline(steady), operations(sampler)
        each = run_seconds(timeline.total, cost)

        def sample(count: int) -> Tally[Readings]:
            return sampler.sample(pilots.runner, timeline, pilots.key(), count, _WINDOWS)

        tally = sample(TRAJECTORIES * min(8, math.ceil(_CHEAP / each / TRAJECTORIES)))
        trial = cls(steady, pilots.goal, sampler, tally, rounding + 1e-14 * steady.sizes)
        while True:
            stake = min(trial.seconds, pilots.stake)
            count = trial.tally.quarters.count
            patience = min(_STAKE_SHARE * stake, _FIRST_LOOK if pilots.latest is None else _LOOK)
            if trial.is_sparse:
                # The first trial of a rare event cannot know what is at stake.
                patience = min(10 * _STAKE_SHARE * pilots.stake, _PATIENCE)
            if 4 * count * each > patience:
                break
            trial = replace(trial, tally=trial.tally.merge(sample(3 * count)))
        centre = sampler.start.centre + trial.tally.averages.mean[: sampler.shape[0], 0]
        return replace(trial, sampler=sampler.centred_on(centre))

    @property
    def is_sparse(self) -> bool:
        """Whether an observable has not varied yet, or few trajectories carry an estimate."""
        model, readings = self.steady.model, self.tally.estimates
        unseen = (self.steady.sizes[:, 0] == 0) & (self.tally.quarters.scatter[:, 3, 3] == 0)
        carriers = self.sampler.carriers(readings, len(_WINDOWS) // 2, 1e-3 * self.steady.sizes)
        is_wild = tangent_scatter(readings) > TANGENT_LIMIT
        return not is_wild and bool(
            np.any(unseen & list(map(model.depends_on_state, model.observables.values())))
            or carriers < FEWEST_CARRIERS / 4
        )

    @cached_property
    def _times(self) -> Array:
        return self.steady.step * trial_timeline(self.steady).block * np.array(_WINDOWS)

    @cached_property
    def tail(self) -> Tail:
        """What a window leaves out."""
        return fit_tail(
            self.tally.estimates.windows, list(self._times), self.steady.relaxation.time
        )

    @cached_property
    def estimates(self) -> Estimates:
        """At the shortest window that leaves out nothing visible."""
        return self.tally.estimates.windows.feature(self._which(self.tail.window(np.inf)))

    def _which(self, window: float) -> int:
        return min(int(np.searchsorted(self._times, window)), len(_WINDOWS) - 1)

    @cached_property
    def allowed(self) -> Array:
        """The error that each response may have, as far as this trial can tell."""
        value, error = self.estimates.value, NORMAL_95 * self.estimates.stderr
        return self.goal.allowed(value, error, self.steady.sizes)

    @cached_property
    def window(self) -> float:
        """The time that leaves out no more than its share."""
        if not uses_window(self.sampler):
            return 0.0
        # A relative goal tightens if a response turns out to be small but not zero.
        target = np.maximum(self.goal.absolute, self.allowed / 10)
        return self.tail.window(TRUNCATION_SHARE * target)

    @cached_property
    def noise(self) -> Array:
        """The variance at that window, times the total time simulated."""
        which, timeline = self._which(self.window), trial_timeline(self.steady)
        variance = self.tally.estimates.windows.feature(which).variance
        return variance * timeline.steps * timeline.step * max(1, self.window / self._times[which])

    @property
    def order(self) -> int:
        """Of the step's bias."""
        return self.steady.order(self.sampler.weight)

    def exposure(self, noise: Array) -> float:
        """The total time to simulate at one step, for an estimator of that noise."""
        return float(np.max(noise * (NORMAL_95 / ((1 - TRUNCATION_SHARE) * self.allowed)) ** 2))

    def seconds_with(self, noise: Array, cost: float) -> float:
        """The predicted time with another noise, and another number of operations."""
        factor = _EXTRAPOLATION_COST[min(self.order, 2)]
        # A finite difference takes a third run, for the bias of its push.
        factor *= 1.3 if isinstance(self.sampler, DifferenceSampler) else 1
        steps = factor * self.exposure(noise) / self.steady.step
        return run_seconds(steps, cost) + 1.5 * trial_seconds(self.steady, cost)

    @property
    def seconds(self) -> float:
        """The predicted time."""
        return self.seconds_with(self.noise, operations(self.sampler))

    def agrees_with(self, other: Trial, slack: float = 0.0) -> bool:
        """Within their noise, their windows, and that share of the value."""
        ours, theirs = self.estimates, other.estimates
        allowed = 4 * np.hypot(ours.stderr, theirs.stderr) + self.allowed / 2
        allowed += sum(t.tail.error(t.tail.window(np.inf)) for t in (self, other))
        return bool(
            np.all(np.abs(ours.value - theirs.value) <= allowed + slack * np.abs(theirs.value))
        )
