"""Means and covariances that merge exactly, so an ensemble never has to be held in memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
#: A variance that fewer samples carry is little more than a guess.
FEWEST_CARRIERS = 20
#: Of normal samples a third carry the variance, and by chance seldom under half of that.
_CARRYING_SHARE = 1 / 6


def fewest_carriers(count: int) -> float:
    """FEWEST_CARRIERS, or less where so few samples could not have that many."""
    return min(FEWEST_CARRIERS, _CARRYING_SHARE * count)


def root_mean_square(values: Array) -> Array:
    """Along the last axis."""
    return np.sqrt(np.mean(values**2, axis=-1))


def effective_count(values: Array) -> Array:
    """How many of the samples, along the last axis, carry the variance."""
    squares = (values - values.mean(axis=-1, keepdims=True)) ** 2
    return 1 / np.sum((squares / squares.sum(axis=-1, keepdims=True)) ** 2, axis=-1)


@dataclass(frozen=True)
class Moments:
    """A batch of feature vectors: `mean` is (..., k), and `scatter` Σ(f − mean)(f − mean)ᵀ."""

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, features: Array) -> Moments:
        """From samples of shape (..., k, trajectories)."""
        mean = features.mean(axis=-1)
        deviations = features - mean[..., None]
        return cls(
            features.shape[-1], mean, np.einsum("...is,...js->...ij", deviations, deviations)
        )

    def merge(self, other: Moments) -> Moments:
        """The pairwise update of Chan, Golub and LeVeque."""
        count, gap = self.count + other.count, other.mean - self.mean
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

    def __getitem__(self, key: int | tuple[int | slice | list[int] | None, ...]) -> Estimates:
        return Estimates(self.value[key], self.variance[key], self.count)
