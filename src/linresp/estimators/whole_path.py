"""The paper's estimators: θ's average over a trajectory, times the whole trajectory's weight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from linresp.engine import Records, Runner, Schedule
from linresp.estimators.centring import ProductMoments
from linresp.estimators.chains import ProgramBuilder, direct_terms
from linresp.estimators.interface import Estimator
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.sampler import Tally, Timeline
from linresp.methods import Scheme, build_steps, correction_term, model_for
from linresp.model import Model

Method = tuple[str | Scheme, str]


class WholePathEstimator(Estimator):
    """A subclass says what it subtracts from θ's average."""

    takes_weight = True
    curve = "horizon"

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        """What it subtracts, measured from the moments' origin."""
        raise NotImplementedError

    @classmethod
    def responses(cls, moments: ProductMoments) -> Estimates:
        """The plain observables' estimates, from a run's moments."""
        return moments.response(cls.centre(moments))

    @classmethod
    def with_formulas(cls, model: Model, moments: ProductMoments) -> Estimates:
        """The same for all the rows of the model's quantities."""
        return moments.with_formulas(model, cls.centre(moments))

    def _methods(self, scheme: Scheme) -> Sequence[Method]:
        return [(scheme, self.weight or scheme.weights[0])]

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        model, methods = builder.model, self._methods(scheme)
        places: dict[Method, tuple[slice, slice, NDArray[np.intp] | None]] = {}
        for chosen, step in build_steps(model, methods).items():
            own = builder.add_chain(step)
            averages = builder.add_sums([own(f) for f in builder.observables])
            for name, weights in step.weights.items():
                increments = builder.add_sums([own(weight.increment) for weight in weights])
                corrections = [
                    correction_term(model, weight, observable)
                    for observable in model.observables.values()
                    for weight in weights
                ]
                terms = zip(corrections, direct_terms(model), strict=True)
                added = [own(correction + direct) for correction, direct in terms]
                corrected = any(term != 0 for term in added)
                places[chosen, name] = (
                    averages,
                    increments,
                    builder.add_table(added) if corrected else None,
                )
        self._places = [places[method] for method in methods]

    def sample(
        self,
        runner: Runner,
        timeline: Timeline,
        key: tuple[int, int],
        trajectories: range,
        horizons: Sequence[int],
    ) -> Tally[ProductMoments]:
        """Moments by (method, horizon, observable, forcing). `horizons` are counts of steps.

        The weight runs through the burn-in, so that the response too has relaxed when it ends.
        """
        schedule = Schedule(timeline.records(*(timeline.burn_in + n for n in horizons)))
        rows = [schedule.records.index(timeline.burn_in + n) for n in horizons]
        begin = schedule.records.index(timeline.burn_in)
        counts = np.array(horizons)[:, None, None]

        def reduce(records: Records) -> ProductMoments:
            totals = records.sums[rows]
            means = (totals - records.sums[begin]) / counts
            shape = (len(rows), *self.shape, totals.shape[-1])
            average = np.stack([means[:, place, None] for place, _, _ in self._places])
            weight = np.stack([totals[:, None, place] for _, place, _ in self._places])
            added = [np.zeros(shape) if p is None else means[:, p] for *_, p in self._places]
            inputs = self.model.quantities.inputs if self.model.quantities.formulas else None
            offset = self.start.centre[:, None]
            return ProductMoments.of(offset, average, weight, np.stack(added), inputs)

        return self.tally(runner, timeline, schedule, key, trajectories, reduce)


class CentredRatio(WholePathEstimator):
    """The paper's CLR, which subtracts the ensemble's mean."""

    name = "clr"

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        return moments.mean_centre


class UncentredRatio(WholePathEstimator):
    """It subtracts nothing, so its variance grows with the horizon."""

    name = "lr"

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        return moments.zero_centre


class OptimallyCentredRatio(WholePathEstimator):
    """It subtracts the constant that gives the least variance."""

    name = "clr-optimal"

    @staticmethod
    def centre(moments: ProductMoments) -> Array:
        return moments.optimal_centre


#: The moments of one pass give all of these.
CENTRINGS = (CentredRatio, UncentredRatio, OptimallyCentredRatio)


class WholePathSampler(CentredRatio):
    """Several (scheme, weight) methods in one pass, on the same noise."""

    def __init__(self, model: Model, methods: Sequence[Method], precision: str = "double") -> None:
        self._given = methods
        super().__init__(model_for(model, methods), *methods[0], precision)

    def _methods(self, scheme: Scheme) -> Sequence[Method]:
        return self._given
