"""What the checks look at."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from linresp.checks.ensemble import Basins
from linresp.checks.times import relaxation_times
from linresp.engine import Runner
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.sampler import Sampler, Tally, Timeline
from linresp.methods.floors import Edge
from linresp.model import Model


def rounded_up(value: float) -> float:
    """The next number with two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def more_time(runner: Runner, factor: float = 4) -> str:
    """The remedy for a run that its time limit cut short."""
    return f"use --max-seconds {rounded_up(factor * runner.time_limit):g}"


@dataclass(frozen=True)
class Evidence:
    """A finished run.

    Attributes:
        model: as the user meant it. The sampler's own may carry control variates.
        windows: those of the tally, in blocks, and `window` the one that gave `estimates`.
        halfway: the estimates at half the horizon, from an estimator without windows.
        memory: the relaxation time that a pilot found, or infinity if it found no end.
        tolerance: the error allowed in each response, if pilots chose the settings.
        edges: the model's singular places, which `visited` states may have reached.
        basins: what trajectories from far away found, if a pilot has looked already.
    """

    model: Model
    sampler: Sampler
    runner: Runner
    seed: int
    timeline: Timeline
    tally: Tally[Any]
    estimates: Estimates
    windows: tuple[int, ...] = ()
    window: int = 0
    halfway: Estimates | None = None
    memory: float | None = None
    tolerance: Array | None = None
    edges: tuple[Edge, ...] = ()
    visited: Array | None = None
    basins: Basins | None = None

    @property
    def is_planned(self) -> bool:
        """Whether the settings are the pilots', and not the user's."""
        return self.tolerance is not None

    @property
    def has_quarters(self) -> bool:
        """Whether the run is long enough for its parts to be compared."""
        return bool(min(np.diff(self.timeline.quarters)) >= 1)

    @cached_property
    def times(self) -> Array:
        """Each observable's relaxation time, as far as this run shows it."""
        found = relaxation_times(self.model, self.timeline, self.tally, self.memory)
        return np.maximum(found, 1e-300)

    def use(self, **options: float | str) -> str:
        """The remedy that gives these options. Pilots would have tried them, given time."""
        if self.is_planned:
            return "" if self.runner.has_time_to_retry else more_time(self.runner)
        words = (
            f"--{name.replace('_', '-')} {value if isinstance(value, str) else f'{value:g}'}"
            for name, value in options.items()
        )
        return " ".join(["use", *words])
