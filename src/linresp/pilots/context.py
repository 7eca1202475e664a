"""What the stages of the pilots share."""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import NamedTuple, Protocol, TypeVar

from linresp.checks.principles import BRIEF_SECONDS, PILOT_SHARE
from linresp.engine import Runner, stream_key
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence
from linresp.model import Model
from linresp.pilots.request import Goal, Request
from linresp.result import Result
from linresp.transforms.floors import Edge

T = TypeVar("T")
#: The seconds that pilots may spend on shortening a run before they say how long it would be.
_SEARCH_SECONDS = 2.0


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
    limits: Limits = field(default_factory=Limits)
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


class _Provisional(Protocol):
    """A pilot's value, which stands in for the answer if the time runs out."""

    @property
    def seconds(self) -> float:
        """The time that the answer would take in the same way."""

    def result(self, pilots: Pilots) -> Result:
        """The value, with a warning."""


@dataclass(frozen=True)
class Explored:
    """The states that the last exploration visited, and its relaxation time, or a lower bound."""

    model: Model
    edges: Sequence[Edge]
    states: Array
    time: float


@dataclass
class Pilots:
    """The question, the stream of fresh noise, and the best value so far."""

    request: Request
    runner: Runner
    goal: Goal
    limits: Limits = field(default_factory=Limits)
    best: _Provisional | None = None
    #: The nominal seconds of a run whose size is fixed, which the pilots cannot shorten.
    fixed_seconds: float = math.inf
    explored: Explored | None = None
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
        return math.inf if self.best is None else self.best.seconds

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
