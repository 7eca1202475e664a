"""The paper's estimators: θ's average over a trajectory, times the whole trajectory's weight."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from linresp.engine import Records, Schedule
from linresp.estimators.chains import ProgramBuilder, direct_terms
from linresp.estimators.interface import Estimator
from linresp.estimators.moments import (
    Array,
    Batches,
    Estimates,
    Moments,
    in_plain_rows,
    or_infinite,
)
from linresp.estimators.sampler import Timeline
from linresp.methods import Scheme, build_steps, correction_term, model_for
from linresp.model import Model
from linresp.model.formulas import Formulas

#: The three features of ProductMoments.
_AVERAGE, _WEIGHT, _PRODUCT = range(3)

Method = tuple[str | Scheme, str]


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
        """The moments of arrays of the shape (..., row, forcing, trajectory).

        Batches are kept for the given `rows`.
        """
        origin = average.mean(axis=-1)
        centred = average - origin[..., None]
        features = np.stack([centred, weight, centred * weight + added], axis=-2)
        batches = None
        if rows is not None:
            a, y, b = (x[..., rows, :, :] for x in (average, weight, added))
            batches = Batches.of(np.moveaxis(np.stack([a, y, a * y + b]), (-3, -2), (0, 1)))
        return cls(np.broadcast_to(offset, origin.shape), origin, Moments.of(features), batches)

    def merge(self, other: ProductMoments) -> ProductMoments:
        """Move the other's origin to this one's, and pool."""
        shift = (other.offset - self.offset) + (other.origin - self.origin)
        matrix = np.tile(np.eye(3), (*shift.shape, 1, 1))
        matrix[..., _PRODUCT, _WEIGHT] = shift
        moved = other.moments.transformed(matrix)
        moved.mean[..., _AVERAGE] += shift
        batches = self.batches and other.batches and self.batches.merge(other.batches)
        return ProductMoments(self.offset, self.origin, self.moments.merge(moved), batches)

    def average(self) -> Estimates:
        """The ensemble's mean of α."""
        relative = self.moments.feature(_AVERAGE)
        return replace(relative, value=self.offset + (self.origin + relative.value))

    def response(self, centre: Array) -> Estimates:
        """mean((α − a)Y + β), where a lies `centre` from the origin."""
        return self.moments.combination(np.stack(np.broadcast_arrays(0, -centre, 1), axis=-1))


class WholePathEstimator(Estimator):
    """An estimator of the whole path. A subclass says what it subtracts from θ's average."""

    takes_weight = True
    curve = "horizon"
    #: The methods that run side by side, if there are more than its own.
    _methods: Sequence[Method] = ()

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        """What it subtracts, measured from the moments' origin."""
        raise NotImplementedError

    @classmethod
    def with_formulas(cls, model: Model, moments: ProductMoments) -> Estimates:
        """The estimates for all the rows of the model's quantities, from a run's moments."""
        centre = cls.centre(moments)
        plain = moments.response(centre)
        if (batches := moments.batches) is None:
            return plain
        # The formulas' rows follow by the delta method, which has rows and forcings in front.
        arrays = np.stack([moments.average().value, plain.value, moments.origin + centre])
        means, responses, subtracted = np.moveaxis(arrays, (-2, -1), (1, 2))
        average, weight, product = np.moveaxis(in_plain_rows(model, batches.deviations), 2, 0)
        formulas = Formulas(model, means[:, 0], responses)
        deviations = formulas.changes(average[:, 0], product - subtracted[..., None] * weight)
        more = batches.moments(formulas.values[..., None], deviations[..., None, :]).feature(0)
        added = np.moveaxis(np.stack([more.value, more.variance]), (1, 2), (-2, -1))
        value, variance = np.concatenate([[plain.value, plain.variance], added], axis=-2)
        return Estimates(value, variance, plain.count)

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        model = builder.model
        methods = self._methods or [(scheme, self.weight or scheme.weights[0])]
        places: dict[Method, tuple[slice, slice, NDArray[np.intp] | None]] = {}
        for chosen, step in build_steps(model, methods).items():
            own = builder.add_chain(step)
            averages = builder.add_sums(map(own, builder.observables))
            for name, weights in step.weights.items():
                increments = builder.add_sums(own(weight.increment) for weight in weights)
                pairs = itertools.product(model.observables.values(), weights)
                added = [
                    own(correction_term(model, weight, observable) + direct)
                    for (observable, weight), direct in zip(pairs, direct_terms(model), strict=True)
                ]
                table = builder.add_table(added) if any(term != 0 for term in added) else None
                places[chosen, name] = averages, increments, table
        self._places = [places[method] for method in methods]

    def schedule(self, timeline: Timeline, spans: Sequence[int]) -> Schedule:
        return Schedule(timeline.records(*(timeline.burn_in + n for n in spans)))

    def read(self, records: Records, timeline: Timeline, spans: Sequence[int]) -> ProductMoments:
        """Moments by (method, horizon, observable, forcing).

        The weight runs through the burn-in, so that the response too has relaxed when it ends.
        """
        edges = self.schedule(timeline, spans).records
        begin, *ends = (edges.index(timeline.burn_in + n) for n in (0, *spans))
        totals = records.sums[ends]
        means = (totals - records.sums[begin]) / np.array(spans)[:, None, None]
        by_method = [
            np.broadcast_arrays(
                means[:, own, None],
                totals[:, None, weights],
                0 if table is None else means[:, table],
            )
            for own, weights, table in self._places
        ]
        average, weight, added = np.stack(by_method, axis=1)
        inputs = self.model.quantities.inputs if self.model.quantities.formulas else None
        return ProductMoments.of(self.start.centre[:, None], average, weight, added, inputs)


class CentredRatio(WholePathEstimator):
    """The paper's CLR, which subtracts the ensemble's mean."""

    name = "clr"

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        return moments.moments.mean[..., _AVERAGE]


class UncentredRatio(WholePathEstimator):
    """The plain likelihood ratio, which subtracts nothing. Its variance grows with the horizon."""

    name = "lr"

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        return -(moments.offset + moments.origin)


class OptimallyCentredRatio(WholePathEstimator):
    """The likelihood ratio that subtracts the constant which gives the least variance."""

    name = "clr-optimal"

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        scatter = moments.moments.scatter
        return scatter[..., _PRODUCT, _WEIGHT] / or_infinite(scatter[..., _WEIGHT, _WEIGHT])


#: The moments of one pass give all of these.
CENTRINGS = (CentredRatio, UncentredRatio, OptimallyCentredRatio)


class WholePathSampler(CentredRatio):
    """Several (scheme, weight) methods in one pass, on the same noise."""

    def __init__(self, model: Model, methods: Sequence[Method], precision: str = "double") -> None:
        self._methods = methods
        super().__init__(model_for(model, methods), *methods[0], precision)
