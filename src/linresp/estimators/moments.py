"""Means and covariances that merge exactly, so an ensemble never has to be held in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from linresp.model import Model
from linresp.model.formulas import Formulas

Array = NDArray[np.float64]
#: Added to a divisor, so that 0/0 is 0.
TINY = 1e-300
#: A variance that fewer samples carry is little more than a guess.
FEWEST_EFFECTIVE = 20
#: Of normal samples a third carry the variance, and by chance seldom under half of that.
_CARRYING_SHARE = 1 / 6

#: A standard error from this many is itself good to 4%.
BATCHES = 256

#: The most `tangent_scatter` that is trusted. A tangent with light tails gives under 1. One whose
#: mean rare paths carry gives about as much as there are trajectories.
TANGENT_LIMIT = 3.0


def fewest_effective(count: int) -> float:
    """FEWEST_EFFECTIVE, or less where so few samples could not have that many."""
    return min(FEWEST_EFFECTIVE, _CARRYING_SHARE * count)


def root_mean_square(values: Array) -> Array:
    """The root mean square along the last axis."""
    return np.sqrt(np.mean(values**2, axis=-1))


def less_mean(values: Array) -> Array:
    """The values less their mean along the last axis."""
    return values - values.mean(axis=-1, keepdims=True)


def or_infinite(sizes: Array) -> Array:
    """The sizes with infinity in place of 0, so that a quotient by them is 0 there."""
    return np.where(sizes > 0, sizes, np.inf)


def fixed_random() -> np.random.Generator:
    """Draws that are the same for every seed. They serve as arbitrary points, and not as noise."""
    return np.random.default_rng(0)


def effective_count(values: Array) -> Array:
    """How many of the samples, along the last axis, carry the variance."""
    squares = less_mean(values) ** 2
    return 1 / np.sum((squares / squares.sum(axis=-1, keepdims=True)) ** 2, axis=-1)


@dataclass(frozen=True)
class Moments:
    """A batch of feature vectors: `mean` is (..., k), and `scatter` Σ(f − mean)(f − mean)ᵀ."""

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, features: Array) -> Moments:
        """The moments of samples of shape (..., k, trajectories)."""
        deviations = less_mean(features)
        scatter = np.einsum("...is,...js->...ij", deviations, deviations)
        return cls(features.shape[-1], features.mean(axis=-1), scatter)

    def merge(self, other: Moments) -> Moments:
        """The pairwise update of Chan, Golub and LeVeque."""
        count = self.count + other.count
        gap = other.mean - self.mean
        between = gap[..., :, None] * gap[..., None, :] * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.scatter + other.scatter + between)

    def joined(self, rows: int, other: Moments) -> Moments:
        """The first rows of these, and then the other's."""
        pairs = ((self.mean, other.mean), (self.scatter, other.scatter))
        return Moments(self.count, *(np.concatenate([own[:rows], more]) for own, more in pairs))

    @property
    def covariance(self) -> Array:
        """The unbiased sample covariance."""
        return self.scatter / (self.count - 1)

    def transformed(self, matrix: Array) -> Moments:
        """The moments of matrix·f."""
        scatter = matrix @ self.scatter @ np.swapaxes(matrix, -1, -2)
        return Moments(self.count, (matrix @ self.mean[..., None])[..., 0], scatter)

    def combination(self, coefficients: Array) -> Estimates:
        """The mean and variance of coefficients·f."""
        combined = self.transformed(coefficients[..., None, :])
        variance = np.maximum(combined.covariance[..., 0, 0], 0)
        return Estimates(combined.mean[..., 0], variance, self.count)

    def feature(self, which: int) -> Estimates:
        """The mean and variance of one feature."""
        return Estimates(self.mean[..., which], self.covariance[..., which, which], self.count)

    def difference(self, which: int, other: int) -> Estimates:
        """The mean and variance of one feature less another."""
        units = np.eye(self.mean.shape[-1])
        return self.combination(units[which] - units[other])


@dataclass(frozen=True)
class Estimates:
    """Sample means, with the variance of one trajectory's contribution to each."""

    value: Array
    variance: Array
    count: int

    @property
    def stderr(self) -> Array:
        """The standard error of `value`."""
        return np.sqrt(self.variance / self.count)

    def gap_to(self, other: Estimates) -> tuple[Array, Array]:
        """The distance to independent estimates, and its standard error."""
        return np.abs(self.value - other.value), np.hypot(self.stderr, other.stderr)

    def __getitem__(
        self, key: int | slice | tuple[int | slice | list[int] | None, ...]
    ) -> Estimates:
        return Estimates(self.value[key], self.variance[key], self.count)


@dataclass(frozen=True)
class Batches:
    """The trajectory k is in the batch k mod BATCHES, which is the last axis of `sums`."""

    count: int
    sums: Array

    @classmethod
    def of(cls, samples: Array) -> Batches:
        """The batches of samples whose last axis is the trajectory."""
        *shape, count = samples.shape
        padded = np.concatenate([samples, np.zeros((*shape, -count % BATCHES))], axis=-1)
        return cls(count, padded.reshape(*shape, -(-count // BATCHES), BATCHES).sum(axis=-2))

    def merge(self, other: Batches) -> Batches:
        """The other's trajectories follow these, so the result does not depend on the chunks."""
        return Batches(self.count + other.count, self.sums + np.roll(other.sums, self.count, -1))

    @property
    def mean(self) -> Array:
        """The mean over all the trajectories."""
        return self.sums.sum(axis=-1) / self.count

    @property
    def deviations(self) -> Array:
        """Each batch's gap to the mean, scaled so that the scatter is the trajectories'."""
        filled = min(self.count, BATCHES)
        sizes = (self.count - 1 - np.arange(filled)) // BATCHES + 1
        gaps = self.sums[..., :filled] / sizes - self.mean[..., None]
        return gaps * np.sqrt(sizes * (self.count - 1) / max(filled - 1, 1))

    def moments(self, values: Array, deviations: Array) -> Moments:
        """The moments of functions of the samples, given their values (..., k) and deviations."""
        scatter = np.einsum("...is,...js->...ij", deviations, deviations)
        return Moments(self.count, np.nan_to_num(values, posinf=0, neginf=0), scatter)


def in_plain_rows(model: Model, inputs: Array) -> Array:
    """Put the rows that formulas read in their places among all the plain observables."""
    rows = np.zeros((len(model.observable_names), *inputs.shape[1:]))
    rows[model.quantities.inputs] = inputs
    return rows


def _quartic(deviations: Array) -> tuple[Array, Array]:
    """The sum of the fourth powers, and the unit that keeps it from overflowing."""
    unit = np.abs(deviations).max(axis=-1) + TINY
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
        """The readings of samples whose last axis is the trajectory."""
        quartic, unit = _quartic(less_mean(windows))
        change, squares = (Moments.of(values[..., None, :]) for values in (transient, tangents))
        return cls(Moments.of(windows), quartic, unit, change, squares)

    def merge(self, other: Readings) -> Readings:
        unit = np.maximum(self.unit, other.unit)
        quartic = np.add(*(part.quartic * (part.unit / unit) ** 4 for part in (self, other)))
        return Readings(
            self.windows.merge(other.windows),
            quartic,
            unit,
            self.transient.merge(other.transient),
            self.tangents.merge(other.tangents),
            self.batches and other.batches and self.batches.merge(other.batches),
        )

    def with_formulas(self, model: Model, centre: Array) -> Readings:
        """Add the formulas' rows at the present means, by the delta method. A merge undoes it."""
        if (batches := self.batches) is None:
            return self
        mean, gaps = (in_plain_rows(model, a) for a in (batches.mean, batches.deviations))
        formulas = Formulas(model, centre[:, None] + mean[:, 0, -1:], mean[:, :, :-2])
        deviations = formulas.changes(gaps[:, 0, -1:], gaps[:, :, :-2])
        # The transient is a change of the responses, to which the longest window's slope applies.
        last = Formulas(model, formulas.means, formulas.responses[:, :, -1:])
        shift, spread = (
            last.changes(0 * a[:, 0, -1:], a[:, :, -2:-1]) for a in (mean[..., None], gaps)
        )
        quartic, unit = _quartic(deviations)
        plain = len(centre)
        return replace(
            self,
            windows=self.windows.joined(plain, batches.moments(formulas.values, deviations)),
            quartic=np.concatenate([self.quartic[:plain], quartic]),
            unit=np.concatenate([self.unit[:plain], unit]),
            transient=self.transient.joined(plain, batches.moments(shift[..., 0], spread)),
        )

    def effective_count(self, which: int) -> Array:
        """How many trajectories carry the variance of the estimate at one window."""
        scatter = self.windows.scatter[..., which, which] / self.unit[..., which] ** 2
        return np.fmin(scatter**2 / self.quartic[..., which], self.windows.count)

    @property
    def tangent_scatter(self) -> float:
        """The variance of the tangent's mean square between trajectories, over its squared mean."""
        squares = self.tangents.feature(0)
        return float(np.nan_to_num(squares.variance / squares.value**2).max(initial=0))
