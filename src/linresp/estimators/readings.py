"""The moments of an estimate over the trajectories, at each of several windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.estimators.moments import Array, Moments

#: The most `tangent_scatter` that is trusted. A tangent with light tails gives under 1. One whose
#: mean rare paths carry gives about as much as there are trajectories.
TANGENT_LIMIT = 3.0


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
        scatter = self.windows.scatter[..., which, which] / self.unit[..., which] ** 2
        counts = scatter**2 / self.quartic[..., which]
        return np.fmin(counts, self.windows.count)

    @property
    def tangent_scatter(self) -> float:
        """The variance of the tangent's mean square between trajectories, over its squared mean."""
        squares = self.tangents.feature(0)
        return float(np.nan_to_num(squares.variance / squares.value**2).max(initial=0))
