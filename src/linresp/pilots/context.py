"""What the stages of the pilots share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from linresp.engine import Runner, stream_key
from linresp.estimators.moments import Array
from linresp.model import Model
from linresp.pilots.goal import Goal
from linresp.pilots.request import Request
from linresp.result import Result
from linresp.transforms.floors import Edge

#: The seconds that pilots may spend on shortening a run before they say how long it would be.
_SEARCH_SECONDS = 2.0


@dataclass(frozen=True)
class Limits:
    """What earlier attempts have shown that the next plan must respect.

    The step is an upper limit, and the others are lower ones. `exposure` is the total time that
    the answer's trajectories must cover, and `setting` is the estimator's own.
    """

    step: float = math.inf
    relaxation_time: float = 0.0
    exposure: float = 0.0
    setting: float = 0.0

    def tightened(self, other: Limits) -> Limits:
        """The stricter of each pair."""
        floors = {name: max(value, vars(other)[name]) for name, value in vars(self).items()}
        return replace(Limits(**floors), step=min(self.step, other.step))


class Restart(Exception):
    """A stage has found that an earlier one was wrong. It is the only way to start over.

    `widths` are new ones for some floors.
    """

    def __init__(
        self, reason: str, widths: Mapping[str, float] | None = None, /, **limits: float
    ) -> None:
        super().__init__(reason)
        self.widths = widths or {}
        self.limits = Limits(**limits)


class Provisional(Protocol):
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


def _carry_on(seconds: float, reason: str) -> None:
    """However long it takes."""


@dataclass
class Pilots:
    """The question, the stream of fresh noise, and the best value so far."""

    request: Request
    runner: Runner
    goal: Goal
    limits: Limits = field(default_factory=Limits)
    best: Provisional | None = None
    #: The nominal seconds of a run whose size is fixed, which the pilots cannot shorten.
    fixed_seconds: float = math.inf
    explored: Explored | None = None
    #: Whether the answer can still halve its step if a trajectory diverges. Shards cannot.
    can_retreat: bool = True
    #: Is told the nominal seconds that sampling would take, and why if that is known. Infinity
    #: means that no time would do. It may end the run by raising.
    expect: Callable[[float, str], None] = _carry_on
    _runs: int = 0
    _searched: float = 0.0

    @property
    def predicted(self) -> float:
        """The seconds that the best trial so far would take."""
        return math.inf if self.best is None else self.best.seconds

    @property
    def stake(self) -> float:
        """The most seconds that the answer will take."""
        return min(self.predicted, self.fixed_seconds, self.runner.time_left)

    def before_search(self, seconds: float, predicted: float) -> None:
        """The pilots are about to spend so long on shortening a run of the `predicted` seconds."""
        self._searched += seconds
        if self._searched > _SEARCH_SECONDS:
            self.expect(predicted, "")

    def key(self) -> tuple[int, int]:
        """Every run draws from a stream of its own."""
        self._runs += 1
        return stream_key(self.request.seed, f"tolerance {self._runs}")
