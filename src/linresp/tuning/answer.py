"""Sampling a plan in growing rounds of fresh trajectories, until the goal is met."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks import Evidence, run_checks
from linresp.checks.features import resolving_step
from linresp.checks.sampling import FEWEST_CARRIERS, NEGLIGIBLE_SHARE
from linresp.checks.windows import visible_truncation
from linresp.engine import OutOfTime
from linresp.errors import InputError
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.path_kernel import PathKernelSampler
from linresp.estimators.peaks import highest
from linresp.estimators.sampler import Divergence, Tally, Timeline
from linresp.estimators.steady import Readings, SteadySampler
from linresp.progress import announce, enter_stage
from linresp.result import Check
from linresp.tuning.costs import in_words, operations, run_seconds
from linresp.tuning.ladder import Errors, Ladder, Rung
from linresp.tuning.pilots import Pilots, Setback
from linresp.tuning.planning import Plan
from linresp.tuning.trial import TRAJECTORIES
from linresp.tuning.truncation import witness_windows

#: The most by which a round multiplies a run, unless the round is shorter than these seconds.
_GROWTH, _BRIEF = 4, 0.05
#: A bias beyond this share of the allowed error costs more than halving the step or the push does.
_BIAS_SHARE = 0.35
_MOST_HALVINGS = 16
_MOST_STEPS = 1e18
#: For the sake of rare events, a run may grow this much, or for these seconds, beyond its goal.
_RARE_GROWTH, _RARE_SECONDS = 8, 10.0


@dataclass
class Answer:
    """The runs so far. `speed` is the measured time over the nominal one."""

    plan: Plan
    pilots: Pilots
    ladder: Ladder
    speed: float = 1.0
    _announced: float = 0.0

    @property
    def windows(self) -> tuple[int, ...]:
        """Those that each run records."""
        return witness_windows(self.plan.window, self.plan.timeline, self.pilots.request.curve)

    def read(self, tally: Tally[Readings]) -> Estimates:
        """The responses of one run."""
        return tally.estimates.windows.feature(self.windows.index(self.plan.window))

    def timeline(self, rung: Rung) -> Timeline:
        """Of one run."""
        return self.plan.timeline.refined(2**rung.step)

    def sampler(self, rung: Rung) -> SteadySampler:
        """Of one run."""
        sampler = self.plan.sampler
        if isinstance(sampler, DifferenceSampler):
            return sampler.pushed_by(sampler.pushes / 2.0**rung.push)
        return sampler

    @property
    def errors(self) -> Errors:
        """Of the responses."""
        return self.ladder.errors(self.read)

    @property
    def truncation(self) -> Array:
        """What the pilots expected, or what the finest run shows if that is more."""
        readings = self.ladder.runs[self.ladder.fine].estimates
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

    def _steps(self, counts: dict[Rung, float]) -> float:
        return sum(count * self.timeline(rung).total for rung, count in counts.items())

    def _seconds(self, counts: dict[Rung, float]) -> float:
        return run_seconds(self._steps(counts), operations(self.plan.sampler))

    def evidence(self) -> Evidence:
        """The finest run, judged at the coarser step, since the value rests on both."""
        ladder, scene, pilots = self.ladder, self.plan.scene, self.pilots
        peaks = highest(*(tally.peaks for tally in ladder.runs.values()))
        return Evidence(
            scene.model,
            self.sampler(ladder.fine),
            pilots.runner,
            pilots.request.seed,
            self.timeline(ladder.coarse),
            replace(ladder.runs[ladder.fine], peaks=peaks),
            self.errors.estimates,
            self.windows,
            self.plan.window,
            memory=None if scene.exact else scene.relaxation.time,
            tolerance=self.allowed,
            edges=scene.subject.edges,
            visited=scene.relaxation.visited,
            survey=scene.survey,
        )

    def sample(self, more: dict[Rung, float]) -> None:
        """Add trajectories. If any diverge, that whole run gives way to a finer one."""
        runner, before = self.pilots.runner, self.pilots.runner.seconds
        for rung, count in sorted(more.items()):
            arguments = (self.timeline(rung), self.pilots.key(), 64 * math.ceil(count / 64))
            try:
                tally = self.sampler(rung).sample(runner, *arguments, self.windows)
            except Divergence:
                is_wide = rung.push < self.ladder.fine.push
                if max(self.ladder.fine) >= _MOST_HALVINGS // 2:
                    raise
                lowered = self.ladder.lowered(step=not is_wide, push=is_wide)
                kept = {r: run for r, run in lowered.runs.items() if r.step > rung.step or is_wide}
                self.ladder = replace(lowered, runs={r: kept[r] for r in kept.keys() - {rung}})
                return
            self.ladder = self.ladder.with_run(rung, tally)
        if (nominal := self._seconds(more)) > _BRIEF / 4:
            self.speed = (runner.seconds - before) / nominal

    def _lower(self) -> bool:
        """Halve the step or the push, if its bias takes too much of the allowed error."""
        room = _BIAS_SHARE * self.allowed
        step, push = (
            bool(np.any(bias > room)) for bias in self.ladder.certain_biases(self.read, 3)
        )
        lowered = self.ladder.lowered(step=step, push=push and not step)
        counts = self.ladder.counts()
        cost = 2 * self.speed * self._seconds(dict(counts))
        if not (step or push) or max(lowered.fine) > _MOST_HALVINGS:
            return False
        if 3 * cost > self.pilots.runner.time_left:
            return False
        self.ladder = lowered
        return True

    def _wanted(self) -> dict[Rung, float]:
        """The trajectories that each run should have in the end."""
        ladder, counts, timeline = self.ladder, self.ladder.counts(), self.plan.timeline
        least = self.plan.exposure / (timeline.steps * timeline.step)
        wanted = dict.fromkeys(counts, least)
        allowed = self.allowed
        needed = ladder.needed(self.read, np.maximum(allowed - self.truncation, allowed / 4))
        if np.any(self.total > allowed):
            behind = any(needed[rung] > 1.1 * count for rung, count in counts.items())
            for rung, count in counts.items():
                wanted[rung] = max(least, 1.03 * needed[rung], 0 if behind else 1.15 * count)
        which = self.windows.index(self.plan.window)
        for rung, count in counts.items():
            readings, negligible = ladder.runs[rung].estimates, NEGLIGIBLE_SHARE * allowed
            is_sparse = self.plan.sampler.carriers(readings, which, negligible) < FEWEST_CARRIERS
            has_room = (
                count < _RARE_GROWTH * needed[rung] or self._seconds({rung: count}) < _RARE_SECONDS
            )
            if is_sparse and has_room:
                wanted[rung] = max(wanted[rung], 2 * count)
        return wanted

    def next_round(self) -> dict[Rung, float]:
        """The trajectories to add now. None are left when the goal is met, or the time is up."""
        if all(self.ladder.counts().values()) and np.any(self.total > self.allowed):
            self._lower()
        counts = self.ladder.counts()
        if fresh := [rung for rung, count in counts.items() if not count]:
            return dict.fromkeys(fresh, TRAJECTORIES)
        wanted = self._wanted()
        self._announce(wanted)
        growth = max(_GROWTH, _BRIEF / self._seconds(dict(counts)))
        more = {r: min(wanted[r], growth * n) - n for r, n in counts.items() if wanted[r] > n}
        affordable = 0.9 * self.pilots.runner.time_left / self.speed
        if (seconds := self._seconds(more)) > affordable:
            share = affordable / seconds
            return {rung: share * count for rung, count in more.items() if share * count >= 64}
        return more

    def _announce(self, wanted: dict[Rung, float]) -> None:
        steps, seconds = self._steps(wanted), self.speed * self._seconds(wanted)
        if steps > _MOST_STEPS and math.isinf(self.pilots.runner.time_limit):
            raise InputError(
                f"This tolerance would take over {_MOST_STEPS:g} steps; loosen it, or use "
                "--max-seconds 60 for the best that a minute gives."
            )
        steps = max(steps, self._steps(dict(self.ladder.counts())))
        if not self._announced / 3 < steps < 3 * self._announced:
            self._announced = steps
            seconds = self.speed * run_seconds(steps, operations(self.plan.sampler))
            announce(f"Predicted cost: {steps:.2g} steps, about {in_words(seconds)}.")
        ratio = np.max(self.total / self.allowed)
        enter_stage(f"sampling; the error is {ratio:.2g} times the tolerance")


def _setback(evidence: Evidence, check: Check, pilots: Pilots) -> Setback | None:
    """What a failed check means for the plan, if the pilots can do anything about it."""
    step, memory, tally = evidence.timeline.step, evidence.memory or 0.0, evidence.tally
    limits = {
        "step": lambda: {"step": 0.7 * step / check.statistic},
        "narrow-feature": lambda: {
            "step": resolving_step(
                evidence.model, evidence.sampler, step, tally.ends, tally.peaks[1:]
            )
        },
        "relaxation": lambda: {"relaxation_time": 1.5 * check.statistic * memory},
        **dict.fromkeys(("drift", "plateau", "transient"), lambda: {"relaxation_time": 3 * memory}),
    }
    if (
        isinstance(sampler := evidence.sampler, PathKernelSampler)
        and pilots.request.damping is None
    ):
        limits["damping"] = lambda: {"damping": 2.5 * sampler.damping + 0.3 / memory}
    if check.passed or check.name not in limits or not memory:
        return None
    return Setback(f"{check.finding}.", **limits[check.name]())


def sample_plan(
    plan: Plan, pilots: Pilots, may_retry: bool, kind: type[Answer] = Answer
) -> tuple[Answer, tuple[Check, ...]]:
    """The runs, and their checks. A check that fails is a Setback while there is time for one."""
    answer = kind(plan, pilots, Ladder(plan.order, isinstance(plan.sampler, DifferenceSampler)))
    runner, finished = pilots.runner, None
    enter_stage("sampling")
    more = answer.next_round()
    while True:
        try:
            answer.sample(more)
        except OutOfTime:
            if finished is None:
                raise
            answer.ladder, more = finished, {}
        if not all(answer.ladder.counts().values()):
            more = answer.next_round()
            continue
        is_first, finished = finished is None, answer.ladder
        more = answer.next_round() if more else {}
        # Before any long round, make sure that it will not be wasted.
        if more and not is_first and answer._seconds(more) < 10 * _BRIEF:
            continue
        lowered, answer.ladder = answer.ladder, finished
        evidence = answer.evidence()
        checks = run_checks(evidence)
        # No new plan would reach a basin that the last one found to be too far.
        is_partial = any(check.name == "basins" and not check.passed for check in checks)
        for check in checks if may_retry and runner.has_time_to_retry and not is_partial else ():
            if setback := _setback(evidence, check, pilots):
                raise setback
        is_hopeless = any(check.name == "damping" and not check.passed for check in checks)
        if not more or is_hopeless:
            return answer, checks
        answer.ladder = lowered
