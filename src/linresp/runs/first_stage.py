"""The first stage of two-stage sampling, which decides the sizes of a run that goes to shards.

That run cannot adapt, so its counts allow for what the first stage could not resolve.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from linresp.estimators.moments import Array
from linresp.result import NORMAL_95
from linresp.runs.extrapolation import Extrapolation, Level, Weights
from linresp.runs.sequential import LEAST_ROOM, SequentialRun

#: The share of the long run's cost that is aimed at, and the least growth that is worth a round.
_SHARE, _LEAST_GROWTH = 0.07, 1.3
#: The long run's measured bias should stay below its forecast plus this many standard deviations.
_MARGIN = 1.65
#: The most by which a relative tolerance is tightened for doubt about the value.
_MOST_DOUBT = 0.2
#: The most halvings of the step that the long run may add.
_HALVINGS = 4
#: The sizes that are weighed, as multiples of what the rounds would have aimed at.
_SCALES = 2.0 ** np.arange(-5, 8, 1 / 16)


class FirstStage(SequentialRun):
    """Its own trajectories only decide; none of them enters the value."""

    def _variance(self, weights: Weights, counts: dict[Level, float]) -> Array:
        """Of a combination of runs of these sizes. A variance from few samples may be too low."""
        runs = {level: self.read(self.levels.runs[level]) for level in weights}
        return sum(
            (
                weights[level] ** 2 * run.variance * (1 + math.sqrt(2 / run.count)) / counts[level]
                for level, run in runs.items()
            ),
            np.zeros_like(self.plan.sizes),
        )

    def _forecast(self, counts: dict[Level, float], halvings: int, room: Array) -> Array:
        """The long run's step, push and sampling errors together, at each of _SCALES × counts."""
        levels, scales = self.levels, _SCALES[:, None, None]
        error = NORMAL_95 * np.sqrt(self._variance(levels.weights, counts) / scales)
        step, push = levels.biases
        # Halving a push changes the variance in an unknown way, so that is left to the rounds.
        biases = (
            (step, 2.0 ** (-levels.order * halvings), np.inf * room),
            (push, 1.0, room / 2),
        )
        for weights, shrinking, most in biases:
            seen = levels.combined(weights, self.read)
            spread = np.sqrt(self._variance(weights, counts) / scales)
            doubt = np.hypot(shrinking * seen.stderr, spread)
            bias = shrinking * np.abs(seen.value) + _MARGIN * (doubt - spread)
            error += np.minimum(bias, most) + _MARGIN * spread
        return error

    @property
    def _least_allowed(self) -> Array:
        """A relative tolerance tightens if the value turns out smaller than it seems now."""
        seen = self.errors.estimates
        doubt = np.minimum(_MARGIN * seen.stderr / (np.abs(seen.value) + 1e-150), _MOST_DOUBT)
        return np.maximum(self.pilots.goal.absolute, (1 - doubt) * self.allowed)

    def allotment(self) -> tuple[Extrapolation, dict[Level, float]]:
        """The cheapest long run that should meet the goal: its levels, and the count at each."""
        levels, timeline, allowed = (
            self.levels,
            self.plan.timeline,
            self._least_allowed,
        )
        room = np.maximum(allowed - self.truncation, LEAST_ROOM * allowed)
        least = self.plan.exposure / (timeline.steps * timeline.step)
        needed = {level: max(n, 1.0) for level, n in levels.needed(self.read, room).items()}
        options = []
        for halvings in range(_HALVINGS + 1):
            fits = np.all(self._forecast(needed, halvings, room) <= room, axis=(1, 2))
            if fits.any() or halvings == _HALVINGS:
                scale = float(_SCALES[fits.argmax()]) if fits.any() else 1.0
                counts = {
                    Level(level.step + halvings, level.push): max(
                        scale * needed[level], least, count
                    )
                    for level, count in levels.counts().items()
                }
                fine = Level(levels.fine.step + halvings, levels.fine.push)
                options.append((replace(levels, fine=fine, runs={}), counts))
        return min(options, key=lambda option: self._steps(option[1]))

    def _wanted(self) -> dict[Level, float]:
        counts: dict[Level, float] = dict(self.levels.counts())
        growth = _SHARE * self._steps(self.allotment()[1]) / self._steps(counts)
        # The forecast falls as this stage grows, so each round goes only part of the way.
        factor = min(growth, max(2.0, growth / 2)) if growth > _LEAST_GROWTH else 1.0
        return {level: factor * count for level, count in counts.items()}
