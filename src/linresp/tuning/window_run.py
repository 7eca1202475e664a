"""A production run of a windowed estimator, with shorter and longer windows as witnesses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from linresp.checks.diagnostics import matters, relaxation_times, run_warnings
from linresp.engine import Runner
from linresp.estimators.moments import Array, Estimates, Moments
from linresp.estimators.report import sampled
from linresp.estimators.request import duration
from linresp.estimators.sampler import Tally, Timeline
from linresp.estimators.windowed import WindowSampler
from linresp.result import Curve
from linresp.tuning.exploration import Relaxation
from linresp.tuning.truncation import significance

#: With blocks of this many steps, a few more windows cost next to nothing.
_LONG_BLOCK = 32


@dataclass(frozen=True)
class WindowRun:
    """`windows` count blocks, and `chosen` is the one whose estimate is the answer."""

    sampler: WindowSampler
    timeline: Timeline
    tally: Tally[Moments]
    windows: tuple[int, ...]
    chosen: int

    @classmethod
    def of(
        cls,
        sampler: WindowSampler,
        runner: Runner,
        timeline: Timeline,
        key: tuple[int, int],
        samples: int,
        blocks: int,
        curve: bool,
    ) -> WindowRun:
        """Run with a window of `blocks` blocks."""
        windows = {blocks, 2 * blocks}
        if timeline.block >= _LONG_BLOCK:
            windows |= {math.ceil(blocks / 2), 4 * blocks}
        if curve:
            windows |= set(range(1, 2 * blocks))
        ordered = tuple(sorted(windows))
        tally = sampler.sample(runner, timeline, key, samples, ordered)
        return cls(sampler, timeline, tally, ordered, blocks)

    def time(self, blocks: int) -> float:
        """A window's length in time."""
        return duration(blocks * self.timeline.block, self.timeline.step)

    @property
    def estimates(self) -> Estimates:
        """The answer."""
        return self.tally.estimates.feature(self.windows.index(self.chosen))

    def visible_tail(self) -> Array:
        """What a longer window adds to each response, or 0 where that is lost in noise."""
        moments, chosen = self.tally.estimates, self.windows.index(self.chosen)
        longer = [i for i, w in enumerate(self.windows) if w in (2 * self.chosen, 4 * self.chosen)]
        threshold = significance(20 * len(longer) * self.estimates.value.size)
        gains = [moments.difference(i, chosen) for i in longer]
        return np.max(
            [np.abs(g.value) * (np.abs(g.value) > threshold * g.stderr) for g in gains], 0
        )

    def warnings(self, relaxation: Relaxation) -> list[str]:
        """The general checks, and that of the window."""
        warnings = run_warnings(self.sampler, self.timeline, self.tally, self.estimates)
        times = np.maximum(relaxation_times(self.sampler, self.timeline, self.tally), 1e-300)
        window = self.time(self.chosen)
        too_short = window < 2.5 * relaxation.time or not relaxation.resolved
        if (
            too_short
            or self.visible_tail().any()
            or matters(np.exp(-window / times), self.estimates)
        ):
            warnings.append(
                f"The window {window:g} is short against the relaxation time, which is at least "
                f"{max(times.max(), relaxation.time):.2g}, so part of the response is cut off; "
                "raise --window and --horizon."
            )
        return warnings

    def curve(self) -> Curve:
        """The response at every recorded window."""
        model, moments = self.sampler.model, self.tally.estimates
        points = [
            (self.time(w), sampled(model, moments.feature(i))) for i, w in enumerate(self.windows)
        ]
        return Curve("window", points)
