"""The moments of an estimate over the trajectories, at each of several windows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linresp.estimators.batches import Batches, in_plain_rows, merged
from linresp.estimators.moments import Array, Moments
from linresp.model import Model
from linresp.model.formulas import Formulas

#: The most `tangent_scatter` that is trusted. A tangent with light tails gives under 1. One whose
#: mean rare paths carry gives about as much as there are trajectories.
TANGENT_LIMIT = 3.0


def _quartic(deviations: Array) -> tuple[Array, Array]:
    unit = np.abs(deviations).max(axis=-1) + 1e-300
    return np.square(np.square(deviations / unit[..., None])).sum(axis=-1), unit


@dataclass(frozen=True)
class Readings:
    """Moments over the trajectories, by (observable, forcing).

    Attributes:
        windows: of the estimate at each window.
        quartic: the sum of its deviations' fourth powers, in units of `unit`.
        transient: of the estimate less that from the run's last quarter alone.
        tangents: by forcing, of the mean square of a tangent, where the estimator has one.
        batches: for the rows that formulas read, of the estimate at each window, of the transient
            and of θ's centred average.
    """

    windows: Moments
    quartic: Array
    unit: Array
    transient: Moments
    tangents: Moments
    batches: Batches | None = None

    @classmethod
    def of(cls, windows: Array, transient: Array, tangents: Array) -> Readings:
        """From samples, with the trajectory on the last axis."""
        quartic, unit = _quartic(windows - windows.mean(axis=-1, keepdims=True))
        change, squares = (Moments.of(values[..., None, :]) for values in (transient, tangents))
        return cls(Moments.of(windows), quartic, unit, change, squares)

    def merge(self, other: Readings) -> Readings:
        unit = np.maximum(self.unit, other.unit)
        quartic = np.sum([part.quartic * (part.unit / unit) ** 4 for part in (self, other)], axis=0)
        transient, tangents = self.transient.merge(other.transient), self.tangents
        windows = self.windows.merge(other.windows)
        batches = merged(self.batches, other.batches)
        return Readings(windows, quartic, unit, transient, tangents.merge(other.tangents), batches)

    def with_formulas(self, model: Model, centre: Array) -> Readings:
        """With the formulas' rows at the present means, by the delta method. A merge undoes it."""
        if (batches := self.batches) is None:
            return self
        mean, gaps = (in_plain_rows(model, a) for a in (batches.mean, batches.deviations))
        formulas = Formulas(model, centre[:, None] + mean[:, 0, -1:], mean[:, :, :-2])
        deviations = formulas.changes(gaps[:, 0, -1:], gaps[:, :, :-2])
        # The transient is a change of the responses, to which the longest window's slope applies.
        last = Formulas(model, formulas.means, formulas.responses[:, :, -1:])
        shift, *spread = (
            last.changes(0 * a[:, 0, -1:], a[:, :, -2:-1]) for a in (mean[..., None], gaps)
        )
        quartic, unit = _quartic(deviations)
        plain = len(centre)
        return replace(
            self,
            windows=self.windows.joined(plain, batches.moments(formulas.values, deviations)),
            quartic=np.concatenate([self.quartic[:plain], quartic]),
            unit=np.concatenate([self.unit[:plain], unit]),
            transient=self.transient.joined(plain, batches.moments(shift[..., 0], *spread)),
        )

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
