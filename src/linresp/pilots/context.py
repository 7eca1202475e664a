"""What the stages of the pilots share."""

from __future__ import annotations

import functools
import math
from collections.abc import Generator, Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import NamedTuple, TypeVar

from linresp.checks.principles import BRIEF_SECONDS, GROWTH, PILOT_SHARE
from linresp.controls.fit import Fit
from linresp.engine import Runner, stream_key
from linresp.estimators import SteadyEstimator
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.moments import Readings
from linresp.estimators.sampler import Divergence, Tally
from linresp.pilots.request import Goal, Request
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import CHEAP_SECONDS, TRAJECTORIES, TRIAL_WINDOWS, Trial, trial_timeline
from linresp.progress import enter_stage

T = TypeVar("T")
#: The seconds that pilots may spend on shortening a run before they say how long it would be.
_SEARCH_SECONDS = 2.0
#: A trial that has not seen enough may grow to these seconds.
_PATIENCE = 2.0


@dataclass(frozen=True)
class Limits:
    """What earlier attempts have shown that the next plan must respect.

    The step is an upper limit, and the others are lower ones. `total_time` is the time that
    the answer's trajectories must cover, and `setting` is the estimator's own.
    """

    step: float = math.inf
    relaxation_time: float = 0.0
    total_time: float = 0.0
    setting: float = 0.0

    def tightened(self, other: Limits) -> Limits:
        """The stricter of each pair."""
        larger = Limits(*map(max, astuple(self), astuple(other)))
        return replace(larger, step=min(self.step, other.step))


@dataclass(frozen=True)
class Retry:
    """What a stage returns on finding that an earlier one was wrong.

    Attributes:
        reason: the refusal, if no later attempt does better.
        widths: new ones for some floors.
        divergence: what blew up, if that is the reason.
    """

    reason: str
    limits: Limits = Limits()
    widths: Mapping[str, float] = field(default_factory=dict)
    divergence: Divergence | None = None


class Forecast(NamedTuple):
    """The nominal seconds that sampling would take, or infinity if no time will do, and why."""

    seconds: float
    reason: str = ""


#: A stage yields each forecast as soon as it has it, so that the caller may turn to a solver.
Stage = Generator[Forecast, None, T]


def outcome(stage: Stage[T]) -> T:
    """What a stage returns, whatever it forecasts on the way."""
    while True:
        try:
            next(stage)
        except StopIteration as end:
            return end.value


@dataclass
class Pilots:
    """The question, the stream of fresh noise, and the best value so far."""

    request: Request
    runner: Runner
    goal: Goal
    limits: Limits = Limits()
    best: Trial | None = None
    #: The nominal seconds of a run whose size is fixed, which the pilots cannot shorten.
    fixed_seconds: float = math.inf
    #: What the last exploration showed, even if the model had not relaxed.
    explored: SteadyState | None = None
    #: Whether the answer can still halve its step if a trajectory diverges. Shards cannot.
    can_halve_step: bool = True
    #: What the earlier attempts ended in.
    retries: list[Retry] = field(default_factory=list)
    #: The nominal seconds that have gone into shortening the run.
    searched: float = 0.0
    _runs: int = 0

    @property
    def predicted(self) -> float:
        """The seconds that the best trial so far would take."""
        return self.best.seconds if self.best else math.inf

    @property
    def answer_seconds(self) -> float:
        """The most seconds that the answer will take."""
        return min(self.predicted, self.fixed_seconds, self.runner.time_left)

    def can_afford(self, seconds: float, predicted: float = math.inf) -> bool:
        """Whether a pilot of these nominal seconds is brief, or within its share of the time."""
        return seconds <= max(BRIEF_SECONDS, PILOT_SHARE * min(predicted, self.answer_seconds))

    @property
    def has_cut_the_step(self) -> bool:
        """Whether an earlier attempt ended because its step was too coarse."""
        return any(retry.limits.step < math.inf for retry in self.retries)

    def forecast_if_slow(self, predicted: float) -> Stage[None]:
        """Say what the run would take as it stands, once shortening it is itself taking long."""
        if self.searched > _SEARCH_SECONDS:
            yield Forecast(predicted)

    def key(self) -> tuple[int, int]:
        """Every run draws from a stream of its own."""
        self._runs += 1
        return stream_key(self.request.seed, f"tolerance {self._runs}")

    def trial(self, steady: SteadyState, estimator: SteadyEstimator, fit: Fit | None) -> Trial:
        """Sample until enough trajectories share the variance, and on while that is cheap."""
        timeline = trial_timeline(steady, estimator.takes_window)
        each = run_seconds(timeline.total, operations(estimator))
        started = steady.started(estimator)

        def sample(count: int) -> Tally[Readings]:
            return started.sample(self.runner, timeline, self.key(), count, TRIAL_WINDOWS)

        fewest = steady.trajectories(TRAJECTORIES)
        # It starts with as many as are cheap, up to 8 times the fewest.
        tally = sample(fewest * min(8, math.ceil(CHEAP_SECONDS / each / fewest)))
        trial = Trial(steady, self.goal, estimator, timeline, tally, fit)
        while GROWTH * (count := trial.estimates.count) * each <= self._budget(trial):
            more = sample((GROWTH - 1) * count)
            trial = replace(trial, tally=estimator.pooled(trial.tally, more))
        return trial

    def _budget(self, trial: Trial) -> float:
        """The seconds to which a trial may grow."""
        if trial.is_sparse or (self.best is None and trial.doubts_a_divisor):
            # Its own prediction means nothing yet.
            return min(PILOT_SHARE * self.answer_seconds, _PATIENCE)
        # A search takes about ten trials, and control variates may soon undercut them all.
        return min(PILOT_SHARE**2 * min(trial.seconds, self.answer_seconds), BRIEF_SECONDS)

    def tuned(self, steady: SteadyState, estimator: SteadyEstimator, fit: Fit | None) -> Trial:
        """A trial of the estimator at the setting that its own search finds."""
        enter_stage(f"trying the {estimator.name} estimator")
        trial = functools.partial(self.trial, steady, fit=fit)
        return estimator.tuned(steady.conditions(self.limits.setting), trial)
