"""Sequential sampling of a plan: the errors so far, and the round that should come next."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks import Evidence
from linresp.checks.evidence import MIN_STATES
from linresp.checks.principles import BRIEF_SECONDS, GROWTH, LONG_SECONDS
from linresp.checks.relaxation import visible_truncation
from linresp.engine.kernel import MAX_LANES
from linresp.errors import InputError
from linresp.estimators import SteadyEstimator
from linresp.estimators.chains import highest
from linresp.estimators.costs import in_words, operations, run_seconds
from linresp.estimators.moments import Array, Estimates, fewest_effective
from linresp.estimators.sampler import Divergence, Timeline
from linresp.methods.calculus import has_constant_noise
from linresp.model.formulas import DIVISOR_TIMES, require_defined, vanishing_divisor
from linresp.pilots.context import Forecast, Pilots, Stage
from linresp.pilots.planning import Plan
from linresp.pilots.trial import TRAJECTORIES, first_round
from linresp.pilots.truncation import recorded_windows
from linresp.progress import announce, enter_stage
from linresp.runs.extrapolation import LEAST_ROOM, Extrapolation, Level

#: The share of the run's time that the first try at a second opinion gets.
SECOND_OPINION_SHARE = 0.06
#: A bias beyond this share of the allowed error costs more than halving the step or the push does.
_BIAS_SHARE = 0.35
#: No run could pay for more halvings of the step, or more steps.
_MOST_HALVINGS, _MOST_STEPS = 16, 1e18
#: For the sake of rare events, a run may grow this much beyond its goal, or until it is long.
_RARE_GROWTH = 8
#: A standard error below this share of the tolerance need not be sound.
_HARMLESS = 0.1
#: The share of the time left that a round may plan to take, since its speed may vary.
_TIME_SHARE = 0.9
#: The seconds that a run may always take to tell a divisor from 0.
_DIVISOR_SECONDS = 1.0
#: No bias of a stable step changes a variance by this factor.
_UNSTABLE = 100
#: A bias is certain as far as it goes beyond this many standard errors. A miss only costs time.
_CERTAIN = 3
#: A halving pays only if the time left would cover the runs so far this many times.
_CATCHING_UP = 6
#: A run of more seconds than these tries to couple its steps.
_WORTH_COUPLING = 1.0
#: Coupling breaks even where the change has 0.28 of the variance, and clearly pays below this.
_COUPLED_SHARE = 0.2
#: A round aims this much beyond what seems needed, and grows a run by at least the second factor.
_OVERSHOOT, _NUDGE = 1.03, 1.15


@dataclass(frozen=True)
class Round:
    """The levels to go on with, the trajectories to add to its runs, and their nominal time."""

    levels: Extrapolation
    more: Mapping[Level, float]
    seconds: float


class SequentialRun:
    """Independent runs at each level, which grow in rounds until their error is small enough."""

    def __init__(self, plan: Plan, pilots: Pilots) -> None:
        self.plan, self.pilots, self.steady = plan, pilots, plan.steady
        #: The windows that each run records, and the place of the plan's among them.
        self.windows = recorded_windows(
            plan.estimator, plan.window, plan.timeline, pilots.request.curve
        )
        which = self._which = self.windows.index(plan.window)
        self.levels = Extrapolation.starting(
            plan.order,
            plan.estimator.has_push,
            lambda tally: tally.estimates.windows.feature(which),
        )
        #: The trajectories that each run must have, however small its variance seems.
        self._fewest = plan.total_time / plan.timeline.horizon
        #: The measured time over the nominal one.
        self.speed = 1.0
        #: Trajectories are added in multiples of this.
        self._batch = plan.steady.trajectories(MAX_LANES)
        #: The seconds that the goal would take in all, as last predicted.
        self.predicted = 0.0
        self._announced = 0.0

    def timeline(self, level: Level) -> Timeline:
        """The timeline of one run."""
        return self.plan.timeline.refined(2**level.step)

    def estimator(self, level: Level) -> SteadyEstimator:
        """The estimator of one run."""
        return self.steady.started(self.plan.estimator.with_push_halved(level.push), level.step)

    @property
    def estimates(self) -> Estimates:
        """The extrapolated responses."""
        return self.levels.estimates

    @property
    def _fullest(self) -> Level:
        """The run that carries most of the value, and so the one that the checks read."""
        return self.levels.base or self.levels.fine

    @property
    def truncation(self) -> Array:
        """What the pilots expected, or what the run shows if that is more."""
        readings = self.levels.runs[self._fullest].estimates
        visible = visible_truncation(readings, self.windows, self.plan.window)
        return np.maximum(self.plan.truncation_error, visible)

    @property
    def total(self) -> Array:
        """The total error of each response."""
        return self.levels.error + self.truncation

    @property
    def allowed(self) -> Array:
        """The total error that each response may have."""
        return self.pilots.goal.allowed(self.estimates.value, self.total, self.plan.sizes)

    @property
    def means(self) -> tuple[Array, Array]:
        """The plain observables' means, and their total errors."""
        centre = self.plan.estimator.start.centre
        gaps = replace(self.levels, read=lambda tally: tally.averages.feature(0)[: len(centre)])
        return centre + gaps.estimates.value, gaps.error

    @property
    def is_unstable(self) -> bool:
        """Whether θ varies far more at the coarser step, under a noise that varies.

        A scheme can gain energy faster than weak damping takes it, and yet never overflow.
        """
        levels = self.levels.coarse, self.levels.fine
        coarse, fine = (self.levels.runs[level].averages.feature(0).variance for level in levels)
        is_wider = (fine > 0) & (coarse > _UNSTABLE * fine)
        return bool(is_wider.any()) and not has_constant_noise(self.steady.model)

    def require_defined(self) -> None:
        """Refuse formulas that have no value, as far as the run can tell."""
        require_defined(self.steady.model, self.means[0], self.estimates.value, self.total)

    def steps(self, counts: Mapping[Level, float]) -> float:
        """The steps that so many trajectories take."""
        return sum(count * self.timeline(level).total for level, count in counts.items())

    def _seconds(self, counts: Mapping[Level, float]) -> float:
        return run_seconds(self.steps(counts), operations(self.plan.estimator))

    @property
    def seconds(self) -> float:
        """The nominal time of the runs that the value rests on."""
        return self._seconds(self.levels.counts())

    def _effective_samples(self, level: Level) -> float:
        run = self.levels.runs[level]
        if run.refinement and self.levels.is_coupled(level):
            run = run.refinement
        harmless = _HARMLESS * self.allowed
        return self.plan.estimator.effective_samples(run.estimates, self._which, harmless)

    def evidence(self) -> Evidence:
        """The fullest run, judged at the coarser of the two steps on which the value rests."""
        levels, steady, pilots = self.levels, self.steady, self.pilots
        peaks = highest(*(tally.peaks for tally in levels.runs.values()))
        return Evidence(
            model=steady.model,
            estimator=self.estimator(levels.fine),
            runner=pilots.runner,
            seed=pilots.request.seed,
            timeline=self.timeline(levels.coarse),
            tally=replace(levels.runs[self._fullest], peaks=peaks),
            estimates=self.estimates,
            options=pilots.request.options,
            windows=self.windows,
            window=self.plan.window,
            effective_samples=self._effective_samples(self._fullest),
            fewest_samples=min(MIN_STATES, first_round(steady)),
            stretch=steady.discretisation.stretch,
            memory=None if steady.exact else steady.relaxation.time,
            tolerance=self.allowed,
            edges=steady.discretisation.edges,
            visited=steady.relaxation.visited,
            basins=steady.basins,
            slow_mode=steady.slow_mode,
        )

    def _sampled(self, levels: Extrapolation, level: Level, count: float) -> Extrapolation:
        """Add trajectories to a level. If any diverge, that whole run gives way to a finer one."""
        runner, before = self.pilots.runner, self.pilots.runner.seconds
        trajectories = self._batch * math.ceil(count / self._batch)
        key = self.pilots.key()
        coarse = self.timeline(Level(level.step - 1, 0)) if levels.is_coupled(level) else None
        try:
            tally = self.estimator(level).sample(
                runner, self.timeline(level), key, trajectories, self.windows, coarse
            )
        except Divergence:
            if max(levels.fine) >= _MOST_HALVINGS // 2:
                raise
            # A wide step is the likelier cause than a wide push.
            is_wide = self.steady.may_blow_up(level.step)
            return levels.without(Level(0, levels.fine.push) if is_wide else level)
        if (nominal := self._seconds({level: tally.quarters.count})) > BRIEF_SECONDS / GROWTH:
            self.speed = (runner.seconds - before) / nominal
        return levels.with_run(level, tally, self.plan.estimator)

    def _first(self, levels: Extrapolation, level: Level) -> int:
        """A level's first trajectories. The checks read the finest, and the others weigh little."""
        steady = self.steady
        return first_round(steady) if level == levels.fine else steady.trajectories(TRAJECTORIES)

    def begin(self) -> None:
        """Sample a few trajectories at each level."""
        self.take(Round(self.levels, {}, math.inf))
        if self.pilots.can_halve_step:
            self._couple()

    def _couple(self) -> None:
        """Couple the steps from now on, if the run would be long, and a trial shows a clear gain.

        A formula is not linear in the differences, and a push has levels of its own.
        """
        levels, room = self.levels, self._room(self.allowed)
        if self.plan.order < 1 or levels.has_push or self.steady.model.quantities.formulas:
            return
        # The trial costs about as much as the runs so far.
        is_long = self._seconds(levels.needed(room)) > max(_WORTH_COUPLING, GROWTH * self.seconds)
        if is_long and self._can_catch_up:
            base = levels.coarse
            coupled = replace(levels, base=base, runs={base: levels.runs[base]})
            coupled = self._sampled(coupled, levels.fine, self._first(levels, levels.fine))
            if coupled.base:
                own, change = (np.max(e.at(e.fine).variance / room**2) for e in (levels, coupled))
                self.levels = coupled if change < _COUPLED_SHARE * own else levels

    def take(self, round_: Round) -> None:
        """Sample a round, and start any run that is missing. No level is left empty."""
        levels = round_.levels
        for level, count in sorted(round_.more.items()):
            if level in levels.weights:
                levels = self._sampled(levels, level, count)
                # The time may run out in the next run, and this one should not be lost.
                self.levels = levels if all(levels.counts().values()) else self.levels
        while missing := [level for level, count in levels.counts().items() if not count]:
            levels = self._sampled(levels, min(missing), self._first(levels, min(missing)))
        self.levels = levels

    @property
    def _time_left(self) -> float:
        runner = self.pilots.runner
        # The second opinion is still to come.
        return runner.time_left - SECOND_OPINION_SHARE * min(runner.time_limit, sys.float_info.max)

    @property
    def _can_catch_up(self) -> bool:
        """Whether there is time for new runs to overtake those so far."""
        return _CATCHING_UP * self.speed * self.seconds < self._time_left

    @property
    def _is_short(self) -> bool:
        """Whether more sampling is needed, and can help. It cannot shrink the truncation."""
        allowed = self.allowed
        truncation = np.minimum(self.truncation, (1 - LEAST_ROOM) * allowed)
        return bool(np.any(self.levels.error + truncation > allowed))

    def _room(self, allowed: Array) -> Array:
        """What the truncation leaves of the allowed error, for the biases and for sampling."""
        return np.maximum(allowed - self.truncation, LEAST_ROOM * allowed)

    def _against_bias(self) -> Round | None:
        """The round that halves the step or the push, if its bias takes too much of the error."""
        # A coupled step costs little, so a likely bias is reason enough.
        margin = self.steady.model.widened(1 if self.levels.base else _CERTAIN)
        biases = self.levels.certain_biases(margin)
        step, push = (bool(np.any(bias > _BIAS_SHARE * self.allowed)) for bias in biases)
        return self._opening(self.levels.lowered(step=step, push=push and not step))

    def _opening(self, lowered: Extrapolation) -> Round | None:
        """The round that starts finer levels, unless they are not finer or cannot be paid for."""
        fine = lowered.fine
        if fine == self.levels.fine or max(fine) > _MOST_HALVINGS or not self._can_catch_up:
            return None
        # The new runs are finer, and are taken to cost three of the present levels' first rounds.
        counts = {level: self._first(self.levels, level) for level in self.levels.weights}
        return Round(lowered, {}, 3 * self._seconds(counts))

    def _aim(self, needed: dict[Level, float]) -> dict[Level, float]:
        """The counts that a run which is short of its goal should go on to."""
        counts = self.levels.counts()
        if self.steady.relaxation.is_large:
            # Its variances are rough and its rounds costly, so they approach the goal from below.
            aim = {r: needed[r] * (1 - math.sqrt(2 / count)) for r, count in counts.items()}
            last = max(counts, key=lambda level: needed[level] / counts[level])
            return aim | {last: max(aim[last], _NUDGE * counts[last])}
        nudge = 0 if any(needed[r] > _NUDGE * count for r, count in counts.items()) else _NUDGE
        return {r: max(_OVERSHOOT * needed[r], nudge * count) for r, count in counts.items()}

    def _wanted(self) -> dict[Level, float]:
        """The trajectories that each run should have in the end."""
        counts = self.levels.counts()
        wanted = {level: 0 if self.levels.is_coupled(level) else self._fewest for level in counts}
        needed = self.levels.needed(self._room(self.allowed))
        if self._is_short:
            wanted = {level: max(wanted[level], n) for level, n in self._aim(needed).items()}
        for level, count in counts.items():
            is_sparse = self._effective_samples(level) < fewest_effective(count)
            is_brief = self._seconds({level: count}) < LONG_SECONDS
            if is_sparse and (is_brief or count < _RARE_GROWTH * needed[level]):
                wanted[level] = max(wanted[level], 2 * count)
        return wanted

    def _doubts_a_divisor(self) -> bool:
        """Whether a divisor may be 0, so that no error means much. In the end that is refused."""
        if not vanishing_divisor(self.steady.model, self.estimates.value, self.total):
            return False
        time = min(self.levels.counts().values()) * self.plan.timeline.horizon
        if self.seconds > _DIVISOR_SECONDS and time > DIVISOR_TIMES * self.steady.relaxation.time:
            self.require_defined()
        return True

    def next_round(self) -> Stage[Round | None]:
        """The round to take next, or None when the goal is met or the time is up."""
        is_in_doubt = self._doubts_a_divisor()
        if self._is_short and (finer := self._against_bias()):
            return finer
        counts = self.levels.counts()
        if is_in_doubt:
            wanted = {level: 2.0 * count for level, count in counts.items()}
        else:
            wanted = self._wanted()
            yield Forecast(self._seconds(wanted))
            self._announce(wanted)
        growth = max(GROWTH, BRIEF_SECONDS / self.seconds)
        more = {r: min(wanted[r], growth * n) - n for r, n in counts.items() if wanted[r] > n}
        affordable = _TIME_SHARE * max(self._time_left, 0) / self.speed
        if (seconds := self._seconds(more)) > affordable:
            share = affordable / seconds
            more = {r: share * n for r, n in more.items() if share * n >= self._batch}
        if more:
            return Round(self.levels, more, seconds)
        # At a wall the bias has both signs, so two steps may agree by accident and need a third.
        if self.steady.model.walls and not self.steady.exact and self.levels.coarse.step == 0:
            return self._opening(self.levels.lowered(step=True))
        return None

    def without_wide_step(self) -> Round | None:
        """The round that gives up a wide step. The pilots ran at a finer one, and still hold."""
        if not self.steady.may_blow_up(self.levels.coarse.step):
            return None
        return self._opening(self.levels.without(self.levels.coarse))

    def _announce(self, wanted: dict[Level, float]) -> None:
        """Say what the goal will cost if that has changed much, and refuse an absurd cost."""
        steps = self.steps(wanted)
        self.predicted = self.speed * self._seconds(wanted)
        if steps > _MOST_STEPS and math.isinf(self.pilots.runner.time_limit):
            raise InputError(
                f"This tolerance would take over {_MOST_STEPS:g} steps; loosen it, or use "
                "--max-seconds 60 for the best that a minute gives."
            )
        steps = max(steps, self.steps(self.levels.counts()))
        if not self._announced / GROWTH < steps < GROWTH * self._announced:
            self._announced = steps
            seconds = max(self.predicted, self.speed * self.seconds)
            announce(f"Predicted cost: {steps:.2g} steps, about {in_words(seconds)}.")
        ratio = np.max(self.total / self.allowed)
        enter_stage(f"sampling; the error is {ratio:.2g} times the tolerance")
