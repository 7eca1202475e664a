"""Central differences of θ's average under the drifts b ± εF, on common random numbers."""

from __future__ import annotations

import copy

import sympy as sp

from linresp.engine import Records, Runner, Schedule
from linresp.estimators.moments import Moments
from linresp.estimators.sampler import ProgramBuilder, Sampler, Tally, Timeline
from linresp.methods import Scheme, build_step
from linresp.model import Model

_EPSILON = sp.Symbol("epsilon", real=True)


def _perturbed(model: Model, forcing: str) -> Model:
    perturbed = copy.copy(model)
    pairs = zip(model.drift, model.forcings[forcing], strict=True)
    perturbed.drift = tuple(drift + _EPSILON * force for drift, force in pairs)
    perturbed.parameter_values = {**model.parameter_values, _EPSILON: 1.0}
    return perturbed


class DifferenceSampler(Sampler):
    """Two paths per forcing. It needs no weight, so F may lie outside the range of σ."""

    def __init__(self, model: Model, scheme: str | Scheme, precision: str = "double") -> None:
        builder = ProgramBuilder(model)
        for forcing in model.forcings:
            step = build_step(_perturbed(model, forcing), scheme, [])
            for sign in (1, -1):
                own = builder.add_chain(step, {_EPSILON: sign * _EPSILON})
                builder.add_sums([own(f) for f in builder.observables])
        super().__init__(builder, precision)
        self.extra_values = {_EPSILON: 0.0}

    def sample(
        self, runner: Runner, timeline: Timeline, key: tuple[int, int], samples: int, epsilon: float
    ) -> Tally[Moments]:
        """Moments by (observable, forcing) of the one feature, the difference quotient."""
        self.extra_values = {_EPSILON: epsilon}
        schedule = Schedule(timeline.records())
        begin = schedule.records.index(timeline.burn_in)
        observables, forcings = self.shape

        def reduce(records: Records) -> Moments:
            totals = (records.sums[-1] - records.sums[begin]).reshape(forcings, 2, observables, -1)
            quotients = (totals[:, 0] - totals[:, 1]) / (2 * epsilon * timeline.steps)
            return Moments.of(quotients.swapaxes(0, 1)[:, :, None])

        return self.tally(runner, timeline, schedule, key, range(samples), reduce)
