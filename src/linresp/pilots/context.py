"""What the stages of the tuning share."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from linresp.engine import Runner, stream_key
from linresp.estimators.request import Request
from linresp.pilots.goal import Goal

if TYPE_CHECKING:
    from linresp.pilots.trial import Trial


@dataclass(frozen=True)
class Limits:
    """What earlier attempts have shown that the settings must respect.

    `exposure` is the total time that the answer's trajectories must cover, and `runaway_time`
    that by which the whole ensemble last ran away.
    """

    step: float = math.inf
    relaxation_time: float = 0.0
    exposure: float = 0.0
    damping: float = 0.0
    runaway_time: float = 0.0

    def tightened(self, other: Limits) -> Limits:
        """The stricter of each pair."""
        floors = {name: max(value, vars(other)[name]) for name, value in vars(self).items()}
        return replace(Limits(**floors), step=min(self.step, other.step))


class Restart(Exception):
    """A stage has found that an earlier one was wrong. It is the only way to start over."""

    def __init__(self, reason: str, **limits: float) -> None:
        super().__init__(reason)
        self.limits = Limits(**limits)


@dataclass
class Pilots:
    """The question, the stream of fresh noise, and the best value so far."""

    request: Request
    runner: Runner
    goal: Goal
    limits: Limits = field(default_factory=Limits)
    latest: Trial | None = None
    #: The nominal seconds of a run whose size is fixed, which the pilots cannot shorten.
    fixed_seconds: float = math.inf
    _runs: int = 0

    @property
    def predicted(self) -> float:
        """The seconds that the best trial so far would take."""
        return math.inf if self.latest is None else self.latest.seconds

    @property
    def stake(self) -> float:
        """The most seconds that the answer will take."""
        return min(self.predicted, self.fixed_seconds, self.runner.time_left)

    def key(self) -> tuple[int, int]:
        """Every run draws from a stream of its own."""
        self._runs += 1
        return stream_key(self.request.seed, f"tolerance {self._runs}")
