"""A plan's runs so far: the errors that they leave, and the round that should come next."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks import Evidence
from linresp.checks.sampling import FEWEST_CARRIERS, NEGLIGIBLE_SHARE
from linresp.checks.windows import visible_truncation
from linresp.errors import InputError
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.peaks import highest
from linresp.estimators.sampler import Divergence, Tally, Timeline
from linresp.estimators.steady import Readings, SteadySampler
from linresp.pilots.context import Pilots
from linresp.pilots.costs import in_words, operations, run_seconds
from linresp.pilots.planning import Plan
from linresp.pilots.trial import TRAJECTORIES
from linresp.pilots.truncation import recorded_windows
from linresp.progress import announce, enter_stage
from linresp.runs.extrapolation import Errors, Extrapolation, Level

#: The most by which a round multiplies a run, unless the round is shorter than these seconds.
_GROWTH, _BRIEF = 4, 0.05
#: A bias beyond this share of the allowed error costs more than halving the step or the push does.
_BIAS_SHARE = 0.35
_MOST_HALVINGS = 16
_MOST_STEPS = 1e18
#: For the sake of rare events, a run may grow this much, or for these seconds, beyond its goal.
_RARE_GROWTH, _RARE_SECONDS = 8, 10.0


@dataclass(frozen=True)
class Round:
    """The levels to go on with, the trajectories to add to its runs, and their nominal time."""

    levels: Extrapolation
    more: Mapping[Level, float]
    seconds: float


@dataclass
class SequentialRun:
    """The runs so far. `speed` is the measured time over the nominal one."""

    plan: Plan
    pilots: Pilots
    levels: Extrapolation
    speed: float = 1.0
    _announced: float = 0.0

    @property
    def windows(self) -> tuple[int, ...]:
        """Those that each run records."""
        return recorded_windows(self.plan.window, self.plan.timeline, self.pilots.request.curve)

    def read(self, tally: Tally[Readings]) -> Estimates:
        """The responses of one run."""
        return tally.estimates.windows.feature(self.windows.index(self.plan.window))

    def timeline(self, level: Level) -> Timeline:
        """Of one run."""
        return self.plan.timeline.refined(2**level.step)

    def sampler(self, level: Level) -> SteadySampler:
        """Of one run."""
        sampler = self.plan.sampler
        if isinstance(sampler, DifferenceSampler):
            return sampler.pushed_by(sampler.pushes / 2.0**level.push)
        return sampler

    @property
    def errors(self) -> Errors:
        """Of the responses."""
        return self.levels.errors(self.read)

    @property
    def truncation(self) -> Array:
        """What the pilots expected, or what the finest run shows if that is more."""
        readings = self.levels.runs[self.levels.fine].estimates
        visible = visible_truncation(readings, self.windows, self.plan.window)
        return np.maximum(self.plan.truncation_error, visible)

    @property
    def total(self) -> Array:
        """The total error of each response."""
        return self.errors.total + self.truncation

    @property
    def allowed(self) -> Array:
        """The total error that each response may have."""
        return self.pilots.goal.allowed(self.errors.estimates.value, self.total, self.plan.sizes)

    def _steps(self, counts: Mapping[Level, float]) -> float:
        return sum(count * self.timeline(level).total for level, count in counts.items())

    def _seconds(self, counts: Mapping[Level, float]) -> float:
        return run_seconds(self._steps(counts), operations(self.plan.sampler))

    def evidence(self) -> Evidence:
        """The finest run, judged at the coarser step, since the value rests on both."""
        levels, steady, pilots = self.levels, self.plan.steady, self.pilots
        peaks = highest(*(tally.peaks for tally in levels.runs.values()))
        return Evidence(
            steady.model,
            self.sampler(levels.fine),
            pilots.runner,
            pilots.request.seed,
            self.timeline(levels.coarse),
            replace(levels.runs[levels.fine], peaks=peaks),
            self.errors.estimates,
            self.windows,
            self.plan.window,
            memory=None if steady.exact else steady.relaxation.time,
            tolerance=self.allowed,
            edges=steady.discretisation.edges,
            visited=steady.relaxation.visited,
            basins=steady.basins,
        )

    def _sampled(self, levels: Extrapolation, level: Level, count: float) -> Extrapolation:
        """With more trajectories. If any diverge, that whole run gives way to a finer one."""
        runner, before = self.pilots.runner, self.pilots.runner.seconds
        arguments = (self.timeline(level), self.pilots.key(), 64 * math.ceil(count / 64))
        try:
            tally = self.sampler(level).sample(runner, *arguments, self.windows)
        except Divergence:
            if max(levels.fine) >= _MOST_HALVINGS // 2:
                raise
            return levels.without(level)
        if (nominal := self._seconds({level: tally.quarters.count})) > _BRIEF / 4:
            self.speed = (runner.seconds - before) / nominal
        return levels.with_run(level, tally)

    def take(self, round_: Round) -> None:
        """Sample a round, and start any run that is missing. No level is left empty."""
        levels = round_.levels
        for level, count in sorted(round_.more.items()):
            if level in levels.weights:
                levels = self._sampled(levels, level, count)
                # The time may run out in the next run, and this one should not be lost.
                self.levels = levels if all(levels.counts().values()) else self.levels
        while missing := [level for level, count in levels.counts().items() if not count]:
            levels = self._sampled(levels, min(missing), TRAJECTORIES)
        self.levels = levels

    @property
    def _is_short(self) -> bool:
        """Whether more sampling is needed, and can help. It cannot shrink the truncation."""
        allowed = self.allowed
        return bool(
            np.any(self.errors.total + np.minimum(self.truncation, 0.75 * allowed) > allowed)
        )

    def _lowered(self) -> Extrapolation | None:
        """With the step or the push halved, if its bias takes too much of the allowed error."""
        biases = self.levels.certain_biases(self.read, 3)
        step, push = (bool(np.any(bias > _BIAS_SHARE * self.allowed)) for bias in biases)
        lowered = self.levels.lowered(step=step, push=push and not step)
        # Catching up takes twice what the runs have cost so far, and must leave time to gain.
        seconds = 6 * self.speed * self._seconds(self.levels.counts())
        is_possible = max(lowered.fine) <= _MOST_HALVINGS and seconds < self.pilots.runner.time_left
        return lowered if (step or push) and is_possible else None

    def _wanted(self) -> dict[Level, float]:
        """The trajectories that each run should have in the end."""
        levels, counts, timeline = (
            self.levels,
            self.levels.counts(),
            self.plan.timeline,
        )
        least = self.plan.exposure / (timeline.steps * timeline.step)
        wanted = dict.fromkeys(counts, least)
        allowed = self.allowed
        needed = levels.needed(self.read, np.maximum(allowed - self.truncation, allowed / 4))
        if self._is_short:
            behind = any(needed[level] > 1.1 * count for level, count in counts.items())
            for level, count in counts.items():
                wanted[level] = max(least, 1.03 * needed[level], 0 if behind else 1.15 * count)
        which = self.windows.index(self.plan.window)
        for level, count in counts.items():
            readings, negligible = levels.runs[level].estimates, NEGLIGIBLE_SHARE * allowed
            is_sparse = self.plan.sampler.carriers(readings, which, negligible) < FEWEST_CARRIERS
            has_room = (
                count < _RARE_GROWTH * needed[level]
                or self._seconds({level: count}) < _RARE_SECONDS
            )
            if is_sparse and has_room:
                wanted[level] = max(wanted[level], 2 * count)
        return wanted

    def next_round(self) -> Round | None:
        """None when the goal is met, or the time is up."""
        if self._is_short and (lowered := self._lowered()):
            return Round(
                lowered,
                {},
                3 * self._seconds(dict.fromkeys(self.levels.weights, TRAJECTORIES)),
            )
        counts, wanted = self.levels.counts(), self._wanted()
        self._announce(wanted)
        growth = max(_GROWTH, _BRIEF / self._seconds(counts))
        more = {r: min(wanted[r], growth * n) - n for r, n in counts.items() if wanted[r] > n}
        affordable = 0.9 * max(self.pilots.runner.time_left, 0) / self.speed
        if (seconds := self._seconds(more)) > affordable:
            share = affordable / seconds
            more = {level: share * count for level, count in more.items() if share * count >= 64}
        return Round(self.levels, more, seconds) if more else None

    def _announce(self, wanted: dict[Level, float]) -> None:
        steps, seconds = self._steps(wanted), self.speed * self._seconds(wanted)
        if steps > _MOST_STEPS and math.isinf(self.pilots.runner.time_limit):
            raise InputError(
                f"This tolerance would take over {_MOST_STEPS:g} steps; loosen it, or use "
                "--max-seconds 60 for the best that a minute gives."
            )
        steps = max(steps, self._steps(self.levels.counts()))
        if not self._announced / 3 < steps < 3 * self._announced:
            self._announced = steps
            seconds = self.speed * run_seconds(steps, operations(self.plan.sampler))
            announce(f"Predicted cost: {steps:.2g} steps, about {in_words(seconds)}.")
        ratio = np.max(self.total / self.allowed)
        enter_stage(f"sampling; the error is {ratio:.2g} times the tolerance")
