"""A short run of one estimator, and the time that it would take to reach the goal."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linresp.checks.ensemble import USUAL_TRAJECTORIES
from linresp.checks.principles import GROWTH, NEGLIGIBLE, significance
from linresp.controls.fit import Fit
from linresp.estimators import SteadyEstimator
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.moments import TANGENT_LIMIT, Array, Estimates, Readings, fewest_effective
from linresp.estimators.sampler import Tally, Timeline
from linresp.estimators.scales import with_formula_rounding, with_formula_sizes
from linresp.model.formulas import DIVISOR_TIMES, Formulas, require_defined, vanishing_divisor
from linresp.pilots.request import Goal
from linresp.pilots.steady_state import ROUNDING_OF_SIZE, SteadyState
from linresp.pilots.truncation import PILOT_WINDOWS, Truncation, fit_tail, pilot_block
from linresp.result.response import NORMAL_95

#: The size of a trial and of the answer's first round, unless the ensembles are thinned.
TRAJECTORIES = USUAL_TRAJECTORIES // 2
#: The share of the tolerance left to the window. The cost grows only as its logarithm.
TRUNCATION_SHARE = 0.08
#: A trial leaves out the two longest windows, and so takes half the time.
TRIAL_WINDOWS = PILOT_WINDOWS[:-2]
#: Order → the cost of all steps and the extrapolation, over that of the coarsest step alone.
_EXTRAPOLATION_COST: dict[float, float] = {0.5: 300.0, 1: 25.0, 2: 7.0}
#: The same factor for the third run that a finite push takes.
_PUSH_COST = 1.3
#: The answer's first round takes about this many trials' time, however small the variance.
_FIRST_ROUND = 1.5
#: A trial gets at least these seconds.
CHEAP_SECONDS = 0.004


def first_round(steady: SteadyState) -> int:
    """The trajectories with which the answer begins at each level."""
    return steady.trajectories(TRAJECTORIES, 2)


def trial_timeline(steady: SteadyState, takes_window: bool = True) -> Timeline:
    """A run that fills the longest window, and then measures for once or twice as long again."""
    block = pilot_block(steady.step, steady.relaxation)
    spans = 2
    if steady.relaxation.is_large:
        # So few trajectories could not tell the longest windows apart. Without a window only
        # their variance is wanted, which a longer run measures no better.
        block = math.ceil(block / 2)
        spans = 2 if takes_window else 1
    longest = block * TRIAL_WINDOWS[-1]
    burn_in = math.ceil(steady.settling_time / steady.step) + longest
    return Timeline.aligned(steady.step, burn_in, spans * longest, block)


def trial_seconds(steady: SteadyState, cost: float, trajectories: int | None = None) -> float:
    """The nominal time of a trial, for a kernel of so many operations."""
    count = trajectories or steady.trajectories(TRAJECTORIES)
    return CHEAP_SECONDS + run_seconds(count * trial_timeline(steady).total, cost)


@dataclass(frozen=True)
class Trial:
    """A short run of an estimator, and the time that it predicts for the answer.

    `sampler` is the estimator as it ran, and `fit` holds its control variates, if any.
    """

    steady: SteadyState
    goal: Goal
    sampler: SteadyEstimator
    timeline: Timeline
    tally: Tally[Readings]
    fit: Fit | None = None

    @cached_property
    def estimator(self) -> SteadyEstimator:
        """The estimator for later runs, which is centred on this trial's means."""
        return self.sampler.centred_on(self.sampler.means(self.tally))

    @property
    def controls(self) -> int:
        """The size of the control variates' basis."""
        return self.fit.size if self.fit else 0

    @cached_property
    def formulas(self) -> Formulas:
        """The model's formulas at this trial's means and responses."""
        return Formulas(self.steady.model, self.estimator.start.centre, self.estimates.value)

    @cached_property
    def sizes(self) -> Array:
        """The natural size of each row."""
        return with_formula_sizes(self.formulas, self.steady.relaxation.visited, self.steady.sizes)

    @cached_property
    def rounding(self) -> Array:
        """The least error that each response can have with this estimator."""
        sizes = self.steady.sizes
        plain = ROUNDING_OF_SIZE * sizes + (self.fit.rounding_error(sizes) if self.fit else 0)
        return with_formula_rounding(self.formulas, self.steady.relaxation.visited, plain)

    @property
    def is_sparse(self) -> bool:
        """Whether an observable has not varied yet, or few trajectories carry an estimate."""
        readings = self.tally.estimates
        unseen = (self.steady.sizes[:, 0] == 0) & (self.tally.quarters.feature(-1).variance == 0)
        effective = self.estimator.effective_samples(
            readings, len(TRIAL_WINDOWS) // 2, NEGLIGIBLE * self.sizes
        )
        # More samples do not help a tangent that rare paths carry.
        # A trial only ranks estimators, so a quarter of what the answer needs will do. Among a
        # table's many entries, chance alone leaves some with less.
        return readings.tangent_scatter <= TANGENT_LIMIT and bool(
            np.any(unseen & self.steady.model.varying_rows)
            or (
                effective < fewest_effective(readings.windows.count) / 4
                and not self.steady.model.directions
            )
        )

    @property
    def _errors(self) -> Array:
        return self.rounding + NORMAL_95 * self.estimates.stderr

    @property
    def doubts_a_divisor(self) -> bool:
        """Whether a divisor in a formula cannot be told from 0 yet."""
        return bool(vanishing_divisor(self.steady.model, self.estimates.value, self._errors))

    def refuse_zero_divisors(self) -> None:
        """Refuse a divisor of 0, if the trial was long enough or only rounding is left in it."""
        steady = self.steady
        times = self.estimates.count * self.timeline.horizon / steady.relaxation.time
        if self.doubts_a_divisor and (
            times > DIVISOR_TIMES or np.any(self.rounding > self.allowed / 2)
        ):
            require_defined(steady.model, self.formulas.means, self.estimates.value, self._errors)

    @cached_property
    def _times(self) -> Array:
        return self.steady.step * self.timeline.block * np.array(TRIAL_WINDOWS)

    @cached_property
    def tail(self) -> Truncation:
        """What a window leaves out."""
        return fit_tail(self.tally.estimates.windows, self._times, self.steady.relaxation.time)

    @cached_property
    def estimates(self) -> Estimates:
        """The responses at the shortest window that leaves out nothing visible."""
        return self.tally.estimates.windows.feature(self._which(self.tail.window()))

    def _which(self, window: float) -> int:
        return int(np.searchsorted(self._times[:-1], window))

    @cached_property
    def allowed(self) -> Array:
        """The error that each response may have, as far as this trial can tell."""
        error = NORMAL_95 * self.estimates.stderr
        return self.goal.allowed(self.estimates.value, error, self.sizes)

    @cached_property
    def window(self) -> float:
        """The time that leaves out no more than its share."""
        if not self.estimator.uses_window:
            return 0.0
        # A relative goal tightens if a response turns out to be small but not zero.
        # The window allows for a tenth of it.
        target = np.maximum(self.goal.absolute, self.allowed / 10)
        return self.tail.window(TRUNCATION_SHARE * target)

    @cached_property
    def noise(self) -> Array:
        """The variance at that window, times the total time simulated."""
        which = self._which(self.window)
        variance = self.tally.estimates.windows.feature(which).variance
        return variance * self.timeline.horizon * max(1, self.window / self._times[which])

    @property
    def order(self) -> float:
        """The order of the step's bias."""
        return self.steady.order(self.estimator.weight)

    @property
    def _refinement(self) -> float:
        """How much finer a wall will make the step. Its bias is about the value times h/τ."""
        steady = self.steady
        if not steady.model.walls or self.order > 1:
            return 1.0
        bias = np.abs(self.estimates.value) * steady.step / 2 / steady.relaxation.time
        # The forecast goes only so far, since the process may seldom reach the wall.
        return np.clip(np.max(bias / self.allowed), 1, GROWTH**2)

    def total_time(self, noise: Array) -> float:
        """The total time to simulate at one step, for an estimator of that noise."""
        return float(np.max(noise * (NORMAL_95 / ((1 - TRUNCATION_SHARE) * self.allowed)) ** 2))

    def seconds_with(self, noise: Array, cost: float | None = None) -> float:
        """The predicted time with another noise, and perhaps another number of operations."""
        cost = operations(self.estimator) if cost is None else cost
        factor = _EXTRAPOLATION_COST[min(self.order, 2)] * self._refinement
        factor *= _PUSH_COST if self.estimator.has_push else 1
        steps = factor * self.total_time(noise) / self.steady.step
        least = _FIRST_ROUND * trial_seconds(self.steady, cost, first_round(self.steady))
        return run_seconds(steps, cost) + least

    @property
    def seconds(self) -> float:
        """The predicted time."""
        return self.seconds_with(self.noise)

    def agrees_with(self, other: Trial, slack: float = 0.0) -> bool:
        """Whether two trials agree within their noise, their windows and a share of the value."""
        gap, stderr = self.estimates.gap_to(other.estimates)
        allowed = self.steady.model.widened(significance()) * stderr + self.allowed / 2
        allowed += sum(t.tail.error(t.tail.window()) for t in (self, other))
        return bool(np.all(gap <= allowed + slack * np.abs(other.estimates.value)))
