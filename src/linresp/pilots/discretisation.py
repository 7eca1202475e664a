"""The first stage: the scheme, the floors, and a step that just resolves the model in any units."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from linresp.checks.definition import shares_at, stuck_at_start
from linresp.checks.ensemble import (
    FEWEST_TRAJECTORIES,
    SHORTEST,
    USUAL_TRAJECTORIES,
    Ensemble,
    live_probes,
    thinned_count,
)
from linresp.checks.principles import GROWTH
from linresp.checks.resolution import MOST_TRIES, RATE_LIMIT, STEP_MARGIN, coarseness
from linresp.engine import Runner
from linresp.errors import InputError, RunError
from linresp.estimators import SteadyEstimator
from linresp.estimators.chains import push_symbols, steady_start
from linresp.estimators.interface import two_digits
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence, PlainSampler, Sampler
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import has_pairs
from linresp.methods import Scheme, build_step
from linresp.methods.baoab import BAOAB, RESCALED_BAOAB
from linresp.methods.euler import EULER
from linresp.methods.heun import HEUN
from linresp.methods.projection import constraints, projected
from linresp.methods.rates import rates_at
from linresp.methods.taylor import TAYLOR2
from linresp.model import Model
from linresp.model.graph import observed
from linresp.pilots.request import Request
from linresp.transforms.floors import Edge, at_step, floored, has_safe_derivatives, narrower_widths
from linresp.transforms.perturbation import perturbed

#: The share of its time that a chain may spend on the floor of a pole.
FLOOR_SHARE = 0.03
#: The most by which one try changes the step.
LARGEST_CHANGE = 8
#: The search ends at a step between these multiples of the one that it aims at.
_NEAR_BELOW, _NEAR_ABOVE = STEP_MARGIN, 1.2
#: The search starts at a step that suits units of 1. If the second passes, nothing varies.
_FIRST_STEP, _ENDLESS = 0.01, 1e30


@dataclass(frozen=True)
class Discretisation:
    """A model and a scheme, with a `sampler` for the first pilots.

    That is the first of the estimators if its kernel will do, and else the plain chain. The model
    is the `given` one with floors under its `edges`. The scheme keeps the `constraints` at 0.
    """

    request: Request
    given: Model
    model: Model
    sampler: Sampler
    edges: tuple[Edge, ...] = ()
    constraints: tuple[sp.Expr, ...] = ()

    @classmethod
    def of(cls, model: Model, request: Request) -> Discretisation:
        """The model under the request's scheme, or else the most accurate one that takes it."""
        given = request.model_for(model)
        kept = tuple(constraints(given))
        model, edges = floored(given.altered(regroups=True) if given.has_arrays else given)
        schemes = [projected(scheme, kept) for scheme in _schemes(model, request)]
        sampler = _first_sampler(model, schemes, request)
        return cls(request, given, model, sampler.started(steady_start(model)), edges, kept)

    def with_scheme(self, scheme: Scheme) -> Discretisation:
        """A copy under another scheme."""
        sampler = _first_sampler(self.model, [scheme], self.request)
        return replace(self, sampler=sampler.started(self.sampler.start))

    @cached_property
    def trajectories(self) -> int:
        """The first pilots' size. If even they are thinned, it is as far as later ones need."""
        count = thinned_count(self.sampler, USUAL_TRAJECTORIES, SHORTEST)
        is_costly = count < USUAL_TRAJECTORIES
        return thinned_count(self.sampler, count, GROWTH**2 * SHORTEST) if is_costly else count

    @cached_property
    def stretch(self) -> int:
        """How many times the usual limit on the step, against the fastest rate, this model gets.

        In a large system that rate is the hardest of many collisions, and most motion is far
        slower. A symmetric scheme stays accurate there, if the forces are smooth.
        """
        model = self.model
        is_large = self.trajectories < USUAL_TRAJECTORIES
        is_held = self.edges or self.constraints or model.walls
        may_stretch = is_large and self.sampler.scheme.is_symmetric and not is_held
        return 2 if may_stretch and all(map(model.keeps_order, model.drift)) else 1

    @property
    def widths(self) -> dict[str, float]:
        """The floors' widths, by name."""
        return {str(edge.width): self.model.parameter_values[edge.width] for edge in self.edges}

    def with_widths(self, widths: Mapping[str, float]) -> Discretisation:
        """A copy with these widths for some floors."""
        if (widths := {**self.widths, **widths}) == self.widths:
            return self
        constants = {edge.width: widths[str(edge.width)] for edge in self.edges}
        narrowed = replace(self, model=self.model.altered(constants=constants))
        return narrowed.with_scheme(self.sampler.scheme)

    def narrower_widths(self, step: float, states: Array) -> dict[str, float]:
        """New widths for the floors that act on these states without need."""
        return narrower_widths(at_step(self.model, step), self.edges, states)

    def excess(self, step: float, states: Array) -> float:
        """The step over the largest that resolves the motion at these states."""
        model = at_step(self.model, step)
        repelling = [edge for edge in self.edges if not edge.reachable]
        on_floor = shares_at(model, repelling, states).max(initial=0)
        coarse = coarseness(model, self.sampler, step, states, self.stretch * RATE_LIMIT)
        return max(coarse, on_floor / FLOOR_SHARE)

    def estimator(self, kind: type[SteadyEstimator], model: Model) -> SteadyEstimator:
        """An estimator with this scheme and start, for the model with its floors or controls."""
        if type(self.sampler) is kind and model is self.model:
            return self.sampler
        built = kind(model, self.sampler.scheme, self.request.weight, self.request.precision)
        return built.started(self.sampler.start)


def takes_shared_noises(request: Request) -> bool:
    """Whether what was asked for works as well on loops whose noises are shared."""
    has_push = request.estimator is None or request.estimator.has_push
    return has_push and request.scheme in (None, EULER, HEUN) and not request.weight


def _schemes(model: Model, request: Request) -> list[Scheme]:
    """The schemes to try, the most accurate first."""
    if request.scheme or request.weight:
        return [request.scheme or TAYLOR2]
    if not has_safe_derivatives(model):
        return [BAOAB, EULER]
    if not model.has_arrays:
        return [BAOAB, TAYLOR2, EULER]
    # Heun's scheme keeps its order at a cutoff, and costs less on pairs.
    return [BAOAB, HEUN, EULER] if has_pairs(*model.drift) else [BAOAB, TAYLOR2, HEUN, EULER]


def _first_sampler(model: Model, schemes: list[Scheme], request: Request) -> Sampler:
    """The first kernel that the model allows: the leading estimator's, or the plain chain's."""
    first, *others = request.candidates(model)
    leaders = [None] if first.is_pathwise else [first, None] if others else [first]
    attempts = list(itertools.product(leaders, schemes))
    if model.has_arrays:
        # A forcing with a cutoff has no weight of order 2, but other estimators need none.
        attempts.sort(key=lambda attempt: -attempt[1].order)
    for leader, scheme in attempts:
        try:
            if leader:
                return leader(model, scheme, request.weight, request.precision)
            # The scheme must also be able to take the perturbed model.
            build_step(perturbed(model, push_symbols(model)), scheme, [])
            return PlainSampler(model, scheme, request.precision)
        except InputError as error:
            refusal = error
    raise refusal


def _search(
    discretisation: Discretisation, runner: Runner, step: float
) -> tuple[Discretisation, float, Array]:
    """The step, with floors that suit it, and the last try's states."""
    probes = live_probes(discretisation.model)
    ceiling, ends, boundary = math.inf, None, ""
    for _ in range(MOST_TRIES):
        ensemble = Ensemble(discretisation.sampler, probes, discretisation.trajectories)
        try:
            series = ensemble.series(runner, step, (0, SHORTEST), discretisation.request.seed)
        except Divergence as divergence:
            found: float = LARGEST_CHANGE
            boundary = divergence.boundary
        else:
            ends = series.ends
            if not (check := stuck_at_start(discretisation.model, ends)).passed:
                raise InputError(check.warning)
            if widths := discretisation.narrower_widths(step, ends):
                discretisation = discretisation.with_widths(widths)
                ceiling = math.inf
                continue
            found = discretisation.excess(step, ends) / STEP_MARGIN
            if found <= _NEAR_ABOVE and (found > _NEAR_BELOW or 2 * step > ceiling):
                return discretisation, step, ends
            if step > _ENDLESS:
                return discretisation, 1.0, ends
        ceiling = step if found > _NEAR_ABOVE else ceiling
        change = min(max(found, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
        step = two_digits(min(step / change, ceiling / _NEAR_ABOVE))
    fault = "leave the region where the model is defined" if ends is None else "are not resolved"
    raise RunError(boundary or f"Trajectories {fault} at every step down to {step:g}.")


def find_step(discretisation: Discretisation, runner: Runner) -> tuple[Discretisation, float]:
    """The step. Where only friction limits it, the scheme changes to one that friction does not."""
    discretisation, step, ends = _search(discretisation, runner, _FIRST_STEP)
    request = discretisation.request
    if request.scheme is None and discretisation.sampler.scheme is BAOAB:
        model = discretisation.model
        wider = LARGEST_CHANGE * step
        momenta = {i for i, row in enumerate(model.noise_rows) if row}
        frictionless = substitution({model.state[i]: sp.S.Zero for i in momenta})
        forces = [frictionless(b) if i in momenta else b for i, b in enumerate(model.drift)]
        few = ends[:, : model.affordable(USUAL_TRAJECTORIES, FEWEST_TRAJECTORIES // 2)]
        is_unseen = momenta.isdisjoint(observed(model))
        if is_unseen and wider * rates_at(model, forces, few).mean() < RATE_LIMIT:
            discretisation = discretisation.with_scheme(RESCALED_BAOAB)
            discretisation, step, _ = _search(discretisation, runner, wider)
    if request.estimator:
        step = min(step, request.estimator.largest_step(request.options))
    return discretisation, step
