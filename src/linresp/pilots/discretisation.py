"""The model and the scheme as a run to a tolerance takes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import sympy as sp

from linresp.checks.ensemble import SHORTEST, USUAL_TRAJECTORIES, thinned_count
from linresp.errors import InputError
from linresp.estimators import SteadyEstimator
from linresp.estimators.chains import steady_start
from linresp.estimators.moments import Array
from linresp.estimators.plain import PlainSampler
from linresp.estimators.sampler import Sampler
from linresp.expressions.entrywise import has_pairs
from linresp.methods import SCHEMES, Scheme, build_step
from linresp.methods.projection import constraints, projected
from linresp.model import Model
from linresp.pilots.request import Request
from linresp.transforms.floors import Edge, at_step, floored, has_removable_pole, narrower_widths
from linresp.transforms.perturbation import perturbed, push_symbol


@dataclass(frozen=True)
class Discretisation:
    """A model and a scheme, with a `sampler` for the first pilots.

    That is the `leader` among the estimators if its kernel will do, and else the plain chain. The
    model is the `given` one with floors under its `edges`.
    The scheme keeps the `constraints` at 0.
    """

    given: Model
    model: Model
    sampler: Sampler
    edges: tuple[Edge, ...] = ()
    constraints: tuple[sp.Expr, ...] = ()
    leader: type[SteadyEstimator] | None = None

    @classmethod
    def of(cls, model: Model, request: Request) -> Discretisation:
        """With the request's scheme, or else the most accurate one that takes the model."""
        given = request.model_for(model)
        kept = tuple(constraints(given))
        model, edges = floored(given.altered(regroups=True) if given.has_arrays else given)
        schemes = [projected(scheme, kept) for scheme in _schemes(model, request)]
        sampler, leader = _first_sampler(model, schemes, request)
        return cls(given, model, sampler.started(steady_start(model)), edges, kept, leader)

    def with_scheme(self, scheme: Scheme, request: Request) -> Discretisation:
        """The same under another scheme."""
        sampler, leader = _first_sampler(self.model, [scheme], request)
        return replace(self, sampler=sampler.started(self.sampler.start), leader=leader)

    @cached_property
    def trajectories(self) -> int:
        """Of the first pilots. Where even those are thinned, it is as far as later ones need."""
        is_costly = thinned_count(self.sampler, USUAL_TRAJECTORIES, SHORTEST) < USUAL_TRAJECTORIES
        return thinned_count(self.sampler, USUAL_TRAJECTORIES, SHORTEST * (16 if is_costly else 1))

    @cached_property
    def stretch(self) -> int:
        """How many times the usual limit on the step, against the fastest rate, this model gets.

        In a large system that rate is the hardest of many collisions, and most motion is far
        slower. A symmetric scheme stays accurate there, if the forces are smooth.
        """
        model, is_large = self.model, self.trajectories < USUAL_TRAJECTORIES
        is_held = self.edges or self.constraints or model.walls
        if is_held or not (is_large and self.sampler.scheme.is_symmetric):
            return 1
        return 2 if all(map(model.keeps_order, model.drift)) else 1

    @property
    def widths(self) -> dict[str, float]:
        """Of the floors, by name."""
        return {str(edge.width): self.model.parameter_values[edge.width] for edge in self.edges}

    def with_widths(self, widths: Mapping[str, float], request: Request) -> Discretisation:
        """The same with these widths for some floors."""
        if widths.items() <= self.widths.items():
            return self
        constants = {e.width: widths[str(e.width)] for e in self.edges if str(e.width) in widths}
        narrowed = replace(self, model=self.model.altered(constants=constants))
        return narrowed.with_scheme(self.sampler.scheme, request)

    def narrower_widths(self, step: float, states: Array) -> dict[str, float]:
        """For the floors that act on these states without need."""
        return narrower_widths(at_step(self.model, step), self.edges, states)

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
