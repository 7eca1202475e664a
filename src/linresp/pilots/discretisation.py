"""The model and the scheme as a run to a tolerance takes them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from linresp.errors import InputError
from linresp.estimators.chains import Start
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.moments import Array
from linresp.estimators.path_kernel import PathKernelSampler
from linresp.estimators.plain import PlainSampler
from linresp.estimators.request import WEIGHTLESS, Request
from linresp.estimators.sampler import Sampler
from linresp.estimators.steady import SteadySampler
from linresp.estimators.windowed import WindowSampler
from linresp.expressions.entrywise import has_pairs
from linresp.methods import SCHEMES, Scheme, build_step
from linresp.methods.floors import Edge, floored, has_removable_pole
from linresp.methods.perturbation import perturbed, push_symbol
from linresp.methods.projection import constraints, projected
from linresp.model import Model
from linresp.model.graph import clocks, is_free_phase

_GOLDEN = (5**0.5 - 1) / 2
#: Clocks start at a time spread over this many of their periods. It has many divisors, so that
#: frequencies in a simple ratio are covered evenly.
_PERIODS = 5040


def steady_sampler(
    estimator: str, model: Model, scheme: Scheme, weight: str | None, precision: str
) -> SteadySampler:
    """The sampler of that name. An InputError says why it does not apply."""
    if estimator == "path-kernel":
        return PathKernelSampler(model, scheme, precision)
    if estimator == "finite-difference":
        return DifferenceSampler(model, scheme, precision)
    weight = None if estimator in WEIGHTLESS else weight or scheme.weights[0]
    return WindowSampler(model, scheme, weight, precision)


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
    """`sampler` serves the first pilots. It is the windowed one where that applies.

    The model has floors under its `edges`. If `is_projected`, the scheme keeps a constraint.
    """

    model: Model
    sampler: Sampler
    edges: tuple[Edge, ...] = ()
    is_projected: bool = False

    @classmethod
    def of(cls, model: Model, request: Request) -> Discretisation:
        """With the request's scheme, or else the most accurate one that takes the model."""
        kept = tuple(constraints(model))
        model, edges = floored(model)
        names: tuple[str, ...] = ("taylor2",) if request.weight else ("baoab", "taylor2", "euler")
        if not request.weight and has_removable_pole(model):
            names = ("baoab", "euler")
        if model.has_arrays and not request.weight:
            # Heun's scheme keeps its order at a cutoff, and costs less on pairs.
            is_local = not has_pairs(*model.drift)
            names = ("baoab", *["taylor2"] * is_local, "heun", "euler")
        schemes = [request.scheme] if request.scheme else [SCHEMES[name] for name in names]
        sampler = _first_sampler(model, [projected(s, kept) for s in schemes], request)
        return cls(model, sampler.started(steady_start(model)), edges, bool(kept))

    def with_scheme(self, scheme: Scheme, request: Request) -> Discretisation:
        """The same under another scheme."""
        sampler = _first_sampler(self.model, [scheme], request)
        return replace(self, sampler=sampler.started(self.sampler.start))


def _plain(model: Model, scheme: Scheme, precision: str) -> Sampler:
    """The chain alone, provided that the scheme can also take the perturbed model."""
    pushes = {forcing: push_symbol(j) for j, forcing in enumerate(model.forcings)}
    build_step(perturbed(model, pushes), scheme, [])
    return PlainSampler(model, scheme, precision)


def _attempts(schemes: list[Scheme], request: Request) -> Iterator[tuple[str | None, Scheme]]:
    if request.estimator in (None, "windowed", "green-kubo"):
        yield from ((request.estimator or "windowed", scheme) for scheme in schemes)
    if request.estimator not in ("windowed", "green-kubo"):
        yield from ((None, scheme) for scheme in schemes)


def _first_sampler(model: Model, schemes: list[Scheme], request: Request) -> Sampler:
    attempts = list(_attempts(schemes, request))
    if model.has_arrays:
        # A forcing with a cutoff has no weight of order 2, but other estimators need none.
        attempts.sort(key=lambda attempt: -attempt[1].order)
    for estimator, scheme in attempts:
        try:
            if estimator is None:
                return _plain(model, scheme, request.precision)
            return steady_sampler(estimator, model, scheme, request.weight, request.precision)
        except InputError as error:
            refusal = error
    raise refusal
