"""Independent runs at halved steps and pushes, and the value and errors that they give together.

The value is Richardson's extrapolation from the two finest. Its step error is the size of that
correction, which is what the finest run alone would have been off by. A third, coarser run can
show that the extrapolation does better than that.

At the order ½, the terms in √h and in h may cancel between two steps, which then agree by accident.
So there are three steps, each a quarter of the last, and both terms are taken out.

Where paths on the same noise stay close, each finer run instead measures only what halving the step
changes, which takes few samples. That is multilevel Monte Carlo (Giles, 2008).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linresp.checks.principles import ROUNDING
from linresp.estimators import SteadyEstimator
from linresp.estimators.moments import TINY, Array, Estimates, Readings
from linresp.estimators.sampler import Tally
from linresp.result.response import NORMAL_95, half_width


class Level(NamedTuple):
    """How often the plan's step, and its push, have been halved."""

    step: int
    push: int


Weights = Mapping[Level, float]
_Reading = Callable[[Tally[Readings]], Estimates]

#: At the order ½, adding the change from the step before takes out the term in √h. These shares of
#: the three steps then take out the term in h.
_SECOND_CORRECTION = 2 / 3, -1, 1 / 3
#: However well a third run agrees, the step error keeps this share of the correction.
_LEAST_SHARE = 0.125
#: Sampling aims at no less than this share of the tolerance, whatever the biases take.
LEAST_ROOM = 0.25
#: The mean size of a normal deviate.
_MEAN_SIZE = (2 / np.pi) ** 0.5
#: A bias is taken to lie within this many standard errors, on the side that matters.
ONE_SIDED_95 = 1.65
#: Coupled paths may part too rarely to be seen. The error allows for this many such partings.
_UNSEEN = 2
#: With this many trajectories Student's quantile is within 4% of the normal one.
_AMPLE = 32


@dataclass(frozen=True)
class Extrapolation:
    """The runs so far, down to `fine`. With `has_push`, one at twice the push joins two steps.

    `read` takes from a run the quantity that is extrapolated. With a `base`, every finer run is
    coupled to the step before, and the value at a step is the sum of the runs down to it.
    """

    order: float
    has_push: bool
    fine: Level
    read: _Reading
    runs: Mapping[Level, Tally[Readings]] = field(default_factory=dict)
    base: Level | None = None

    @classmethod
    def starting(cls, order: float, has_push: bool, read: _Reading) -> Extrapolation:
        """No runs yet, with the coarsest to be at the plan's step."""
        # At the order ½ there are three steps, two halvings apart.
        return cls(order, has_push, Level(4 if order < 1 else 1, 0), read)

    def at(self, level: Level) -> Estimates:
        """The quantity in one run, or its change from the step before if that run is coupled."""
        own = self.read(run := self.runs[level])
        if not (run.refinement and self.is_coupled(level)):
            return own
        change = self.read(run.refinement)
        return replace(change, variance=change.variance + _UNSEEN**2 * own.variance / own.count)

    def is_coupled(self, level: Level) -> bool:
        """Whether the run has each trajectory at the step before as well."""
        return self.base is not None and level > self.base

    @property
    def _halvings(self) -> int:
        """The halvings of the step between two runs."""
        return 2 if self.order < 1 else 1

    @property
    def coarse(self) -> Level:
        """The run at the next larger step."""
        return Level(self.fine.step - self._halvings, self.fine.push)

    def _of_runs(self, *shares: float) -> Weights:
        """The weights of the runs, given those of the values at the finest step and larger ones."""
        step, push = self.fine
        if self.base:
            steps = range(self.base.step, step + 1)
            return {Level(own, push): sum(shares[: step + 1 - own]) for own in steps}
        return {Level(step - k * self._halvings, push): share for k, share in enumerate(shares)}

    @property
    def _factor(self) -> float:
        """The finest run's bias, over its change from the step before."""
        return 1 / (2**self.order - 1)

    @property
    def biases(self) -> tuple[Weights, Weights]:
        """The last correction for the step, and that for the push, whose bias is of order 2."""
        shares = _SECOND_CORRECTION if self.order < 1 else (self._factor, -self._factor)
        wide = Level(self.coarse.step, self.coarse.push - 1)
        # Doubling a push adds three times its bias.
        push = {self.coarse: 1 / 3, wide: -1 / 3} if self.has_push else {}
        return self._of_runs(*shares), push

    @property
    def weights(self) -> Weights:
        """The weight of each run in the value."""
        uncorrected = self._of_runs(2, -1) if self.order < 1 else self._of_runs(1)
        terms = uncorrected, *self.biases
        return {level: sum(own.get(level, 0) for own in terms) for term in terms for level in term}

    def with_run(
        self, level: Level, tally: Tally[Readings], estimator: SteadyEstimator
    ) -> Extrapolation:
        """The runs with more of that estimator's trajectories at one level."""
        merged = estimator.pooled(self.runs[level], tally) if level in self.runs else tally
        return replace(self, runs={**self.runs, level: merged})

    def lowered(self, *, step: bool = False, push: bool = False) -> Extrapolation:
        """Halve the step or the push. The old runs stay, and serve where they still fit."""
        fine = Level(self.fine.step + step * self._halvings, self.fine.push + push)
        return replace(self, fine=fine)

    def without(self, diverged: Level) -> Extrapolation:
        """Give up a run that diverged, for half the push if it was the widest or a finer step."""
        if diverged.push < self.fine.push:
            return replace(self.lowered(push=True), runs={})
        runs = {level: run for level, run in self.runs.items() if level.step > diverged.step}
        span = 1 if self.base else self.fine.step - min(self.weights).step
        fine = Level(diverged.step + 1 + span, self.fine.push)
        return replace(self, fine=fine, runs=runs, base=None)

    def combined(self, weights: Weights) -> Estimates:
        """Σ weight × run, counted as if it came from the finest run's trajectories."""
        finest = self.at(self.fine)
        value, square = np.zeros((2, *finest.value.shape))
        for level, weight in weights.items():
            part = self.at(level)
            value, square = value + weight * part.value, square + (weight * part.stderr) ** 2
        return Estimates(value, square * finest.count, finest.count)

    def magnitude(self, weights: Weights) -> Estimates:
        """The absolute value of such a sum."""
        signed = self.combined(weights)
        return replace(signed, value=np.abs(signed.value))

    @cached_property
    def estimates(self) -> Estimates:
        """The extrapolated value."""
        return self.combined(self.weights)

    @cached_property
    def step_error(self) -> Estimates:
        """The correction, or the change between two extrapolations where that is smaller."""
        correction = self.magnitude(self.biases[0])
        size, weight = correction.value, self._factor
        if self.order < 1:
            size = np.maximum(size, _LEAST_SHARE * self.magnitude(self._of_runs(1, -1)).value)
        elif Level(self.coarse.step - 1, self.coarse.push) in self.runs:
            gap = self.magnitude(self._of_runs(1 + weight, -1 - 2 * weight, weight))
            bound = np.clip(weight * (gap.value + gap.stderr), _LEAST_SHARE * size, size)
            # Two runs can also agree by accident, and then the third one shows it.
            size = np.maximum(bound, weight * (gap.value - 2 * gap.stderr) / 2**self.order)
        return replace(correction, value=size)

    @cached_property
    def push_error(self) -> Estimates:
        """The size of the correction for the push, which is 0 without one."""
        return self.magnitude(self.biases[1])

    @cached_property
    def sampling_error(self) -> Array:
        """Student's interval for the fewest trajectories, or more by Welch and Satterthwaite."""
        counts, stderr = self.counts(), self.estimates.stderr
        inverse = sum(
            np.nan_to_num(weight * self.at(r).stderr / (stderr + TINY)) ** 4 / max(counts[r] - 1, 1)
            for r, weight in self.weights.items()
        )
        effective = 1 + round(1 / (np.max(inverse) + ROUNDING))
        return half_width(stderr, max(min(counts.values()), min(effective, _AMPLE)))

    @property
    def error(self) -> Array:
        """The errors of the step, of the push and of sampling, together."""
        return self.step_error.value + self.push_error.value + self.sampling_error

    def largest_bias(self) -> Array:
        """How far any one run lies from the value."""
        values = np.array([self.at(level).value for level in sorted(self.weights)])
        values = values.cumsum(axis=0) if self.base else values
        return np.abs(values - self.estimates.value).max(axis=0)

    def counts(self) -> dict[Level, int]:
        """The trajectories so far, for each run that the value needs."""
        return {r: self.runs[r].quarters.count if r in self.runs else 0 for r in self.weights}

    def certain_biases(self, margin: float) -> list[Array]:
        """The step's and the push's error, less that many of their standard errors."""
        errors = self.step_error, self.push_error
        return [np.maximum(error.value - margin * error.stderr, 0) for error in errors]

    def needed(self, room: Array) -> dict[Level, float]:
        """The cheapest counts at which the total error should come within `room`."""
        # The noise of the value adds to the error, and so does that of each measured bias.
        combinations = [(NORMAL_95, self.weights), *((_MEAN_SIZE, w) for w in self.biases)]
        room = np.maximum(room - sum(self.certain_biases(ONE_SIDED_95)), LEAST_ROOM * room)
        variances = {level: self.at(level).variance / room**2 for level in self.weights}
        shares = {}
        for level, variance in variances.items():
            weight = sum(z * w.get(level, 0) ** 2 for z, w in combinations)
            shares[level] = np.sqrt(weight * variance.max() / 2**level.step) + TINY**0.5
        noise = sum(
            z
            * np.sqrt(sum(w**2 * variances[level] / shares[level] for level, w in weights.items()))
            for z, weights in combinations
        )
        return {level: float(share * np.max(noise) ** 2) for level, share in shares.items()}
