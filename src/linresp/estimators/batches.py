"""Batch means over the trajectories, which hold every covariance in a size that stays linear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.estimators.moments import Array, Moments
from linresp.model import Model

#: A standard error from this many is itself good to 4%.
BATCHES = 256


@dataclass(frozen=True)
class Batches:
    """The trajectory k is in the batch k mod BATCHES, which is the last axis of `sums`."""

    count: int
    sums: Array

    @classmethod
    def of(cls, samples: Array) -> Batches:
        """From samples, with the trajectory on the last axis."""
        *shape, count = samples.shape
        padded = np.concatenate([samples, np.zeros((*shape, -count % BATCHES))], axis=-1)
        return cls(count, padded.reshape(*shape, -(-count // BATCHES), BATCHES).sum(axis=-2))

    def merge(self, other: Batches) -> Batches:
        """The other's trajectories follow these, so the result does not depend on the chunks."""
        return Batches(self.count + other.count, self.sums + np.roll(other.sums, self.count, -1))

    @property
    def mean(self) -> Array:
        """Over all the trajectories."""
        return self.sums.sum(axis=-1) / self.count

    @property
    def deviations(self) -> Array:
        """Of each batch from the mean, scaled so that their scatter is that of the trajectories."""
        filled = min(self.count, BATCHES)
        sizes = (self.count - 1 - np.arange(filled)) // BATCHES + 1
        gaps = self.sums[..., :filled] / sizes - self.mean[..., None]
        return gaps * np.sqrt(sizes * (self.count - 1) / max(filled - 1, 1))

    def moments(self, values: Array, deviations: Array) -> Moments:
        """Of functions of the samples, from their values (..., k) and their deviations."""
        scatter = np.einsum("...is,...js->...ij", deviations, deviations)
        return Moments(self.count, np.nan_to_num(values, posinf=0, neginf=0), scatter)


def merged(first: Batches | None, second: Batches | None) -> Batches | None:
    """A model without formulas keeps no batches."""
    return first and second and first.merge(second)


def in_plain_rows(model: Model, inputs: Array) -> Array:
    """From the rows that formulas read, to those of all the plain observables."""
    rows = np.zeros((len(model.observable_names), *inputs.shape[1:]))
    rows[model.quantities.inputs] = inputs
    return rows
