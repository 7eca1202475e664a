"""A finished run as a check sees it, and the wording of a remedy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from linresp.engine import Runner
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.sampler import Tally, Timeline
from linresp.model import Model


def rounded_up(value: float) -> float:
    """The next number with two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def two_digits(value: float) -> float:
    """The nearest number with two significant digits, as a setting is reported."""
    return float(f"{value:.2g}")


def more_time(runner: Runner, factor: float = 4) -> str:
    """The remedy for a run that its time limit cut short."""
    return f"use --max-seconds {rounded_up(factor * runner.time_limit):g}"


@dataclass(frozen=True, kw_only=True)
class FinishedRun:
    """What was sampled, and how.

    Attributes:
        model: as the user meant it. The estimator's own may carry control variates.
        centre: what was subtracted from the plain observables in the tally.
        options: the estimator's options that the user gave.
        memory: the relaxation time that a pilot found, or infinity if it found no end.
        tolerance: the error allowed in each response, if pilots chose the settings.
    """

    model: Model
    runner: Runner
    seed: int
    timeline: Timeline
    tally: Tally[Any]
    estimates: Estimates
    centre: Array
    options: frozenset[str] = frozenset()
    memory: float | None = None
    tolerance: Array | None = None

    @property
    def is_planned(self) -> bool:
        """Whether the settings are the pilots', and not the user's."""
        return self.tolerance is not None

    def use(self, **options: float | str) -> str:
        """The remedy that gives these options. Pilots would have tried them, given time."""
        if self.is_planned:
            return "" if self.runner.has_time_to_retry else more_time(self.runner)
        words = (
            f"--{name.replace('_', '-')} {value if isinstance(value, str) else f'{value:g}'}"
            for name, value in options.items()
        )
        return " ".join(["use", *words])
