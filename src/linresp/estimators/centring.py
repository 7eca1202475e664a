"""The moments from which a likelihood ratio estimate follows, whatever it subtracts from θ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.estimators.batches import Batches, in_plain_rows, merged
from linresp.estimators.moments import Array, Estimates, Moments
from linresp.model import Model
from linresp.model.formulas import Formulas

_AVERAGE, _WEIGHT, _PRODUCT = range(3)


@dataclass(frozen=True)
class ProductMoments:
    """Moments of (α − origin, Y, (α − origin)Y + β), from which any centring follows.

    α is a trajectory's average of θ, Y its weight and β its added term. `origin` lies near the mean
    of α, which keeps the product small however large θ is. It is relative to `offset`, which the
    kernel has already subtracted from θ. `batches` holds (α, Y, αY + β) for the rows that formulas
    read, as (row, forcing, feature, ...).
    """

    offset: Array
    origin: Array
    moments: Moments
    batches: Batches | None = None

    @classmethod
    def of(
        cls,
        offset: Array,
        average: Array,
        weight: Array,
        added: Array,
        rows: list[int] | None = None,
    ) -> ProductMoments:
        """From arrays that broadcast to (..., row, forcing, trajectory). Some rows keep batches."""
        average, weight, added = np.broadcast_arrays(average, weight, added)
        origin = average.mean(axis=-1)
        centred = average - origin[..., None]
        features = np.stack([centred, weight, centred * weight + added], axis=-2)
        batches = None
        if rows is not None:
            a, y, b = (
                np.moveaxis(x[..., rows, :, :], (-3, -2), (0, 1)) for x in (average, weight, added)
            )
            batches = Batches.of(np.stack([a, y, a * y + b], axis=2))
        return cls(np.broadcast_to(offset, origin.shape), origin, Moments.of(features), batches)

    @property
    def count(self) -> int:
        """The number of trajectories."""
        return self.moments.count

    def merge(self, other: ProductMoments) -> ProductMoments:
        """Move the other's origin to this one's, and pool."""
        shift = (other.offset - self.offset) + (other.origin - self.origin)
        matrix = np.broadcast_to(np.eye(3), (*shift.shape, 3, 3)).copy()
        matrix[..., _PRODUCT, _WEIGHT] = shift
        moved = other.moments.transformed(matrix)
        moved.mean[..., _AVERAGE] += shift
        batches = merged(self.batches, other.batches)
        return ProductMoments(self.offset, self.origin, self.moments.merge(moved), batches)

    def average(self) -> Estimates:
        """The ensemble's mean of α."""
        relative = self.moments.feature(_AVERAGE)
        return Estimates(
            self.offset + (self.origin + relative.value), relative.variance, self.count
        )

    @property
    def mean_centre(self) -> Array:
        """ᾱ, measured from the origin."""
        return self.moments.mean[..., _AVERAGE]

    @property
    def zero_centre(self) -> Array:
        """0, measured from the origin."""
        return -(self.offset + self.origin)

    @property
    def optimal_centre(self) -> Array:
        """α*, which gives the least variance, measured from the origin."""
        spread = self.moments.scatter[..., _WEIGHT, _WEIGHT]
        return self.moments.scatter[..., _PRODUCT, _WEIGHT] / np.where(spread > 0, spread, 1)

    def response(self, centre: Array) -> Estimates:
        """mean((α − a)Y + β), where a lies `centre` from the origin."""
        ones = np.ones_like(centre)
        return self.moments.combination(np.stack([0 * ones, -centre, ones], axis=-1))

    def with_formulas(self, model: Model, centre: Array) -> Estimates:
        """The responses, and after their rows the formulas', by the delta method."""
        plain = self.response(centre)
        if (batches := self.batches) is None:
            return plain
        means, responses, subtracted = (
            np.moveaxis(a, (-2, -1), (0, 1))
            for a in (self.average().value, plain.value, self.origin + centre)
        )
        average, weight, product = np.moveaxis(in_plain_rows(model, batches.deviations), 2, 0)
        formulas = Formulas(model, means[:, 0], responses)
        deviations = formulas.changes(average[:, 0], product - subtracted[..., None] * weight)
        more = batches.moments(formulas.values[..., None], deviations[..., None, :]).feature(0)
        value, variance = (
            np.concatenate([own, np.moveaxis(other, (0, 1), (-2, -1))], axis=-2)
            for own, other in ((plain.value, more.value), (plain.variance, more.variance))
        )
        return Estimates(value, variance, self.count)
