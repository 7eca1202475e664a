"""The paper's estimators: θ's average over a trajectory, times the whole trajectory's weight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from linresp.engine import Records, Runner, Schedule
from linresp.estimators.centring import ProductMoments
from linresp.estimators.chains import ProgramBuilder, direct_terms
from linresp.estimators.interface import Estimator
from linresp.estimators.moments import Estimates
from linresp.estimators.sampler import Tally, Timeline
from linresp.methods import Scheme, build_steps, correction_term, model_for
from linresp.model import Model

Method = tuple[str | Scheme, str]


class WholePathEstimator(Estimator):
    """A subclass says what it subtracts from θ's average."""

    takes_weight = True
    curve = "horizon"

    @staticmethod
    def responses(moments: ProductMoments) -> Estimates:
        """The estimates from a run's moments."""
        raise NotImplementedError

    def _methods(self, scheme: Scheme) -> Sequence[Method]:
        return [(scheme, self.weight or scheme.weights[0])]

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        model, methods = builder.model, self._methods(scheme)
        places: dict[Method, tuple[slice, slice, slice | None]] = {}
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
                    builder.add_sums(added) if corrected else None,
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
            added = [means[:, p].reshape(shape) if p else np.zeros(shape) for *_, p in self._places]
            return ProductMoments.of(self.start.centre[:, None], average, weight, np.stack(added))

        return self.tally(runner, timeline, schedule, key, trajectories, reduce)


class CentredRatio(WholePathEstimator):
    """The paper's CLR, which subtracts the ensemble's mean."""

    name = "clr"

    @staticmethod
    def responses(moments: ProductMoments) -> Estimates:
        return moments.response(moments.mean_centre)


class UncentredRatio(WholePathEstimator):
    """It subtracts nothing, so its variance grows with the horizon."""

    name = "lr"

    @staticmethod
    def responses(moments: ProductMoments) -> Estimates:
        return moments.response(moments.zero_centre)


class OptimallyCentredRatio(WholePathEstimator):
    """It subtracts the constant that gives the least variance."""

    name = "clr-optimal"

    @staticmethod
    def responses(moments: ProductMoments) -> Estimates:
        return moments.response(moments.optimal_centre)


#: The moments of one pass give all of these.
CENTRINGS = (CentredRatio, UncentredRatio, OptimallyCentredRatio)


class WholePathSampler(CentredRatio):
    """Several (scheme, weight) methods in one pass, on the same noise."""

    def __init__(self, model: Model, methods: Sequence[Method], precision: str = "double") -> None:
        self._given = methods
        super().__init__(model_for(model, methods), *methods[0], precision)

    def _methods(self, scheme: Scheme) -> Sequence[Method]:
        return self._given
