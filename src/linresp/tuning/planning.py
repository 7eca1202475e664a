"""From pilot runs to the cheapest settings that meet a tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linresp.estimators.moments import Array, Moments
from linresp.estimators.sampler import Timeline
from linresp.estimators.windowed import aligned_timeline
from linresp.result import NORMAL_95
from linresp.tuning.exploration import Relaxation
from linresp.tuning.truncation import PILOT_WINDOWS, Tail, fit_tail

#: The share of the tolerance left to the window. The cost grows only as its logarithm.
_TRUNCATION_SHARE = 0.08
#: The bias at the pilots' steps has not quite reached its asymptotic law.
_EXTRAPOLATION_MARGIN = 1.3
_BLOCKS_PER_WINDOW = 8
MIN_SAMPLES = 512


@dataclass(frozen=True)
class Plan:
    """A final run, and the errors that it is expected to leave besides the sampling error."""

    timeline: Timeline
    blocks: int
    samples: int
    step_error: Array
    truncation_error: Array

    @property
    def cost(self) -> int:
        """In steps."""
        return self.samples * self.timeline.total


@dataclass(frozen=True)
class Forecast:
    """How each error depends on the settings. All arrays are by (observable, forcing).

    The step's bias is at most `step_error`·(h/`step`)^`order` for h ≤ `step`. The estimate's
    variance is `noise`·window/(total time simulated).
    """

    step: float
    order: int
    step_error: Array
    noise: Array
    tail: Tail
    relaxation: Relaxation

    @classmethod
    def of(
        cls, levels: Sequence[Moments], coarsest: Timeline, order: int, relaxation: Relaxation
    ) -> Forecast:
        """From runs of equal length and windows at the steps h, h/2 and h/4."""
        windows = coarsest.step * coarsest.block * np.array(PILOT_WINDOWS)
        tail = fit_tail(levels[1], list(windows), relaxation.time)
        which = min(int(np.searchsorted(windows, tail.window(np.inf))), len(windows) - 1)
        coarse, middle, fine = (level.feature(which) for level in levels)
        # Two bounds on the middle level's bias, lest one difference vanish by accident.
        from_coarse = np.abs(coarse.value - middle.value) + 2 * np.hypot(
            coarse.stderr, middle.stderr
        )
        from_fine = np.abs(middle.value - fine.value) + np.hypot(middle.stderr, fine.stderr)
        bias = np.maximum(from_coarse / (2**order - 1), from_fine / (1 - 2.0**-order))
        noise = fine.variance * coarsest.steps * coarsest.step / windows[which]
        step = coarsest.step / 2
        return cls(step, order, _EXTRAPOLATION_MARGIN * bias, noise, tail, relaxation)

    def plan(self, tolerance: float, shortest_window: float = 0.0) -> Plan:
        """Cost goes as 1/(h·sampling error²), which is least with 1/(2p + 1) left to the step."""
        allowed = tolerance * (1 - _TRUNCATION_SHARE) / (2 * self.order + 1)
        worst = max(float(self.step_error.max()), allowed)
        step = float(f"{self.step * (allowed / worst) ** (1 / self.order):.2g}")
        step_error = self.step_error * (step / self.step) ** self.order

        wanted = max(self.tail.window(_TRUNCATION_SHARE * tolerance), shortest_window)
        block = max(4, math.ceil(wanted / step / _BLOCKS_PER_WINDOW))
        blocks = math.ceil(wanted / step / block)
        window = blocks * block * step
        truncation_error = self.tail.error(window)

        stderr = (tolerance - step_error - truncation_error) / NORMAL_95
        steps = float(np.max(self.noise * window / stderr**2)) / step
        # Long trajectories waste less on burn-in, but the error bar needs many of them.
        burn_in = math.ceil((self.relaxation.settling_time + window) / step)
        each = math.ceil(min(max(steps / (4 * MIN_SAMPLES), 4 * burn_in), 50 * burn_in))
        samples = max(MIN_SAMPLES, math.ceil(steps / each))
        timeline = aligned_timeline(step, burn_in, each, block)
        return Plan(timeline, blocks, samples, step_error, truncation_error)

    def plan_within(self, tolerance: float, steps: float, shortest_window: float = 0.0) -> Plan:
        """The plan for the tolerance, or for the tightest one that `steps` steps can pay for."""
        plan = self.plan(tolerance, shortest_window)
        while plan.cost > steps and plan.samples > MIN_SAMPLES:
            tolerance *= 1.05
            plan = self.plan(tolerance, shortest_window)
        return plan
