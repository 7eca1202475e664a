"""What the checks look at: a finished run, the pilots' findings, and the run's relaxation times."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linresp.checks.ensemble import Basins, Home, SlowMode, live_probes
from linresp.checks.principles import (
    GROWTH,
    NEGLIGIBLE,
    ROUNDING,
    VISIBLE,
    significance,
    times_to_forget,
    varies,
)
from linresp.estimators.interface import FinishedRun
from linresp.estimators.moments import (
    FEWEST_EFFECTIVE,
    TINY,
    Array,
    Estimates,
    Moments,
    effective_count,
)
from linresp.model.graph import surroundings
from linresp.transforms.floors import Edge
from linresp.transforms.shifts import free_shifts

#: A run has about this many checks, which share the rate of false alarms.
SIGNIFICANT = significance(20)
#: An observable whose variance no more states carry is a rare event.
_RARE = 5

#: Fewer states than this say little about a variance.
MIN_STATES = 100
#: The relaxation times that a run must span, for its own measure of them to hold.
FEWEST_TIMES = times_to_forget(NEGLIGIBLE)


def _decay_time(covariance: Array, gap: float, count: int, errors: float = SIGNIFICANT) -> Array:
    """The decay time in 2×2 covariances across a gap, or 0 where no correlation is left to see."""
    spreads = np.sqrt(covariance[:, 0, 0]) * np.sqrt(covariance[:, 1, 1])
    correlation = np.abs(covariance[:, 0, 1]) / spreads
    time = gap / -np.log(np.minimum(correlation, 1 - NEGLIGIBLE))
    floor = max(VISIBLE, errors / math.sqrt(count))
    return np.where(correlation > floor, time, 0)


@dataclass(frozen=True, kw_only=True)
class Evidence(FinishedRun):
    """A finished run, with what the pilots found.

    Attributes:
        windows: those of the tally, in blocks, and `window` the one that gave `estimates`. An
            estimator of the whole path has none, but gives `halfway` at half the horizon.
        effective_samples: the trajectories that carry the variance, where a tolerance needs it.
        fewest_samples: those that the error bar needs. A plan for a large model takes fewer.
        stretch: the factor on the usual limit of the step, which such a plan may have.
        edges: the model's singular places, which `visited` states may have reached.
        basins, slow_mode: what trajectories from elsewhere found, if a pilot has looked already.
    """

    windows: tuple[int, ...] = ()
    window: int = 0
    halfway: Estimates | None = None
    effective_samples: float | None = None
    fewest_samples: int = MIN_STATES
    stretch: int = 1
    edges: tuple[Edge, ...] = ()
    visited: Array | None = None
    basins: Basins | None = None
    slow_mode: SlowMode | None = None

    @property
    def has_quarters(self) -> bool:
        """Whether the run is long enough for its parts to be compared."""
        return all(np.diff(self.timeline.quarters) > 0)

    @property
    def significant(self) -> float:
        """The standard errors beyond which a difference in any row is taken to be real."""
        return self.model.widened(SIGNIFICANT)

    @cached_property
    def variances(self) -> tuple[Array, Array]:
        """Each observable's variance, infinite if it is constant, and the states that carry it."""
        values = self.model.observe(self.tally.ends)
        # No time average varies more than the observable does.
        variances = np.maximum(values.var(axis=1), self.tally.quarters.feature(-1).variance)
        return np.where(varies(variances, values), variances, np.inf), effective_count(values)

    def _hidden_time(self) -> float:
        """The slowest of the probes that stay correlated across the run's last quarter."""
        values = live_probes(self.model)(self.tally.states.swapaxes(0, 1))
        covariance = Moments.of(values).covariance
        # A probe that is constant, or whose variance comes from a few states, says nothing.
        telling = effective_count(values).min(axis=1) > FEWEST_EFFECTIVE
        telling &= varies(covariance[:, 1, 1], values[:, 1])
        gap = (self.timeline.total - self.timeline.quarters[-2]) * self.timeline.step
        return _decay_time(covariance[telling], gap, values.shape[-1]).max(initial=0)

    @cached_property
    def times(self) -> Array:
        """Each observable's relaxation time. If that is near the run's length, a lower bound.

        It is the integrated time from batch means, or the decay time of any correlation that lasts
        from one part of the run to another. A run cannot tell correlations that come from the
        surroundings from those that matter, so there the pilot's `memory` stands.
        """
        model, timeline, quarters = self.model, self.timeline, self.tally.quarters
        if self.memory is not None and surroundings(model):
            return np.full(len(quarters.mean), np.clip(self.memory, TINY, timeline.length))
        half = (timeline.total - timeline.quarters[2]) * timeline.step
        late = quarters.combination(np.array([0, 0, 0.5, 0.5]))
        variances, counts = self.variances
        # The variance of a rare event cannot be read off the kept states.
        integrated = np.where(counts > _RARE, half * late.variance / (2 * variances), 0)
        # The largest of a profile's many noisy ratios is too large by this many standard errors.
        noise = np.sqrt(2 / late.count + 1 / np.fmax(counts, _RARE))
        integrated /= 1 + model.quantities.widened(0) * noise
        errors = model.quantities.widened(SIGNIFICANT)
        decay = _decay_time(quarters.covariance[:, 1::2, 1::2], half, late.count, errors)
        # Two rare events may fall in one trajectory by chance, but one that lasts fills the gap.
        fills = _decay_time(quarters.covariance[:, 1:-1, 1:-1], half, late.count) > 0
        lasts = ((counts > _RARE) | fills) & (late.variance > ROUNDING * variances)
        own = np.maximum(integrated, np.where(lasts, decay, 0))
        return np.maximum(own, max(self._hidden_time(), TINY))

    @property
    def slowest(self) -> float:
        """The longest of the observables' relaxation times."""
        return float(self.times.max())

    @cached_property
    def home(self) -> Home | None:
        """Where to search from, if the user's run has reached a steady state.

        A run too short to relax has its own warning, and a plan's pilots have searched already.
        """
        if self.is_planned or not self.has_quarters or self.estimates.count < MIN_STATES:
            return None
        time = max(self.slowest, self.memory or 0)
        if FEWEST_TIMES * time > self.timeline.length:
            return None
        step, states = self.timeline.step, free_shifts(self.model).removed(self.tally.ends)
        return Home(self.model, self.estimator, self.runner, step, self.seed, states, time)

    @property
    def window_length(self) -> float:
        """The window, as a time."""
        return self.window * self.timeline.block * self.timeline.step

    @property
    def longer_memory(self) -> dict[str, float]:
        """The limits of a new plan, after a sign that the model takes longer to relax."""
        return {"relaxation_time": GROWTH * self.memory} if self.memory else {}
