"""The model and the scheme as a run to a tolerance takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from linresp.errors import InputError
from linresp.estimators import SteadyEstimator
from linresp.estimators.chains import Start
from linresp.estimators.moments import Array
from linresp.estimators.plain import PlainSampler
from linresp.estimators.sampler import Sampler
from linresp.expressions.entrywise import has_pairs
from linresp.methods import SCHEMES, Scheme, build_step
from linresp.methods.floors import Edge, floored, has_removable_pole
from linresp.methods.perturbation import perturbed, push_symbol
from linresp.methods.projection import constraints, projected
from linresp.model import Model
from linresp.model.graph import clocks, is_free_phase
from linresp.pilots.request import Request

_GOLDEN = (5**0.5 - 1) / 2
#: Clocks start at a time spread over this many of their periods. It has many divisors, so that
#: frequencies in a simple ratio are covered evenly.
_PERIODS = 5040


def steady_start(model: Model) -> Start:
    """The model's start, with its free phases spread round their circles as they will be later."""
    start, timed = Start.of(model), sorted(clocks(model))
    if model.initial is None:
        return start
    periods = np.array([period or 0.0 for period in model.periods])
    noisy = [is_free_phase(model, i) and i not in timed for i in model.index.values()]
    start = replace(start, width=periods * np.repeat(noisy, list(map(len, model.rows))))
    speeds = model.evaluate([model.drift[i] for i in timed], model.start_points())[:, 0]
    if not speeds.any():
        return start
    timed = model.entries_of(timed)
    span = _PERIODS * np.max(periods[timed][speeds != 0] / np.abs(speeds[speeds != 0]))

    def offsets(trajectories: range) -> Array:
        # All clocks move on by one time, which keeps the phases between them.
        draws = np.random.default_rng(0).random(2**12)[np.array(trajectories) % 2**12]
        times = span * ((draws + _GOLDEN * (np.array(trajectories) >> 12)) % 1)
        result = np.zeros((model.dimension, len(trajectories)))
        result[timed] = np.outer(speeds, times) % periods[timed, None]
        return result

    return replace(start, offsets=offsets)


@dataclass(frozen=True)
class Discretisation:
    """A model and a scheme, with a `sampler` for the first pilots.

    That is the `leader` among the estimators if its kernel will do, and else the plain chain. The
    model has floors under its `edges`. If `is_projected`, the scheme keeps a constraint.
    """

    model: Model
    sampler: Sampler
    edges: tuple[Edge, ...] = ()
    is_projected: bool = False
    leader: type[SteadyEstimator] | None = None

    @classmethod
    def of(cls, model: Model, request: Request) -> Discretisation:
        """With the request's scheme, or else the most accurate one that takes the model."""
        model = request.model_for(model)
        kept = tuple(constraints(model))
        model, edges = floored(model)
        schemes = [projected(scheme, kept) for scheme in _schemes(model, request)]
        sampler, leader = _first_sampler(model, schemes, request)
        return cls(model, sampler.started(steady_start(model)), edges, bool(kept), leader)

    def with_scheme(self, scheme: Scheme, request: Request) -> Discretisation:
        """The same under another scheme."""
        sampler, leader = _first_sampler(self.model, [scheme], request)
        return replace(self, sampler=sampler.started(self.sampler.start), leader=leader)

    def estimator(
        self, kind: type[SteadyEstimator], model: Model, request: Request
    ) -> SteadyEstimator:
        """With this scheme and start, on the model with its floors set or with control variates."""
        if kind is self.leader and model is self.model:
            return cast(SteadyEstimator, self.sampler)
        built = kind(model, self.sampler.scheme, request.weight, request.precision)
        return built.started(self.sampler.start)


def _schemes(model: Model, request: Request) -> list[Scheme]:
    """Those to try, the most accurate first."""
    if request.scheme or request.weight:
        return [request.scheme or SCHEMES["taylor2"]]
    names = ["baoab", "taylor2", "euler"]
    if has_removable_pole(model):
        names = ["baoab", "euler"]
    if model.has_arrays:
        # Heun's scheme keeps its order at a cutoff, and costs less on pairs.
        is_local = not has_pairs(*model.drift)
        names = ["baoab", *["taylor2"] * is_local, "heun", "euler"]
    return [SCHEMES[name] for name in names]


def _plain(model: Model, scheme: Scheme, precision: str) -> Sampler:
    """The chain alone, provided that the scheme can also take the perturbed model."""
    pushes = {forcing: push_symbol(j) for j, forcing in enumerate(model.forcings)}
    build_step(perturbed(model, pushes), scheme, [])
    return PlainSampler(model, scheme, precision)


def _first_sampler(
    model: Model, schemes: list[Scheme], request: Request
) -> tuple[Sampler, type[SteadyEstimator] | None]:
    first, *others = request.candidates
    leaders: list[type[SteadyEstimator] | None] = [] if first.is_pathwise else [first]
    if others or first.is_pathwise:
        leaders.append(None)
    attempts = [(leader, scheme) for leader in leaders for scheme in schemes]
    if model.has_arrays:
        # A forcing with a cutoff has no weight of order 2, but other estimators need none.
        attempts.sort(key=lambda attempt: -attempt[1].order)
    for leader, scheme in attempts:
        try:
            if leader is None:
                return _plain(model, scheme, request.precision), None
            return leader(model, scheme, request.weight, request.precision), leader
        except InputError as error:
            refusal = error
    raise refusal
