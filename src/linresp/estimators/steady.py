"""What the estimators share whose variance falls with the horizon."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linresp.engine import Records, Runner, Schedule
from linresp.estimators.moments import Array, Moments
from linresp.estimators.sampler import Sampler, Tally, Timeline


@dataclass(frozen=True)
class Readings:
    """Moments over the trajectories, by (observable, forcing).

    Attributes:
        windows: of the estimate at each window.
        quartic: the sum of its deviations' fourth powers, in units of `unit`.
        transient: of the estimate less that from the run's last quarter alone.
        tangents: by forcing, of the mean square of a tangent, where the estimator has one.
    """

    windows: Moments
    quartic: Array
    unit: Array
    transient: Moments
    tangents: Moments

    @classmethod
    def of(cls, windows: Array, transient: Array, tangents: Array) -> Readings:
        """From samples, with the trajectory on the last axis."""
        deviations = np.abs(windows - windows.mean(axis=-1, keepdims=True))
        unit = deviations.max(axis=-1) + 1e-300
        quartic = np.square(np.square(deviations / unit[..., None])).sum(axis=-1)
        others = (Moments.of(values[..., None, :]) for values in (transient, tangents))
        return cls(Moments.of(windows), quartic, unit, *others)

    def merge(self, other: Readings) -> Readings:
        unit = np.maximum(self.unit, other.unit)
        quartic = np.sum([part.quartic * (part.unit / unit) ** 4 for part in (self, other)], axis=0)
        transient, tangents = self.transient.merge(other.transient), self.tangents
        windows = self.windows.merge(other.windows)
        return Readings(windows, quartic, unit, transient, tangents.merge(other.tangents))

    def effective_count(self, which: int) -> Array:
        """How many trajectories carry the variance of the estimate at one window."""
        with np.errstate(all="ignore"):
            scatter = self.windows.scatter[..., which, which] / self.unit[..., which] ** 2
            counts = scatter**2 / self.quartic[..., which]
        return np.fmin(counts, self.windows.count)


class SteadySampler(Sampler):
    """A subclass gives each trajectory's totals up to each record."""

    estimator: str
    weight: str | None = None
    _tangents = slice(0, 0)

    def settings(self) -> dict[str, Any]:
        """What a result reports about this estimator."""
        return {"weight": self.weight, "estimator": self.estimator}

    def carriers(self, readings: Readings, which: int, negligible: Array) -> float:
        """How many trajectories carry the variance, for the worst response where that matters."""
        matters = readings.windows.feature(which).stderr > negligible
        return float(readings.effective_count(which)[matters].min(initial=readings.windows.count))

    def _schedule(self, timeline: Timeline, windows: Sequence[int]) -> Schedule:
        raise NotImplementedError

    def _totals(self, records: Records, begin: int) -> Array:
        """From the record `begin` to the last, as (observable, forcing, window, trajectory)."""
        raise NotImplementedError

    def sample(
        self,
        runner: Runner,
        timeline: Timeline,
        key: tuple[int, int],
        samples: int | range,
        windows: Sequence[int] = (0,),
    ) -> Tally[Readings]:
        """One estimate for each of `windows`, which count blocks."""
        schedule = self._schedule(timeline, windows)
        late = max(timeline.quarters[3], timeline.burn_in)
        begin, later = map(schedule.records.index, (timeline.burn_in, late))

        def reduce(records: Records) -> Readings:
            whole = self._totals(records, begin) / timeline.steps
            recent = self._totals(records, later)[:, :, 0] / (timeline.total - late)
            tangents = (records.sums[-1] - records.sums[begin])[self._tangents] / timeline.steps
            shape = (*self.shape, len(windows), whole.shape[-1])
            return Readings.of(np.broadcast_to(whole, shape), whole[:, :, 0] - recent, tangents)

        trajectories = samples if isinstance(samples, range) else range(samples)
        return self.tally(runner, timeline, schedule, key, trajectories, reduce)
