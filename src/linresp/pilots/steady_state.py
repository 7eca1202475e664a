"""What the pilots know of the steady state, and how later runs start from it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from linresp.checks.barriers import Barrier, barrier_among
from linresp.checks.definition import shares_at
from linresp.checks.ensemble import (
    FEWEST_TRAJECTORIES,
    FEWEST_VARIABLES,
    TRAPPED_LIMIT,
    USUAL_TRAJECTORIES,
    Basins,
    Home,
    SlowMode,
)
from linresp.checks.principles import ROUNDING
from linresp.controls.fit import Fit, decay_rates, fit_controls
from linresp.controls.polynomials import Line, Polynomials, is_affordable
from linresp.engine import Runner
from linresp.estimators.chains import direct_terms
from linresp.estimators.interface import Conditions
from linresp.estimators.moments import Array, fixed_random
from linresp.estimators.sampler import Sampler
from linresp.estimators.scales import largest_in_array, natural_sizes
from linresp.methods import response_order
from linresp.methods.calculus import degree, generator_terms
from linresp.methods.rates import rates_at
from linresp.methods.reflection import left_to_reflect
from linresp.model import Model
from linresp.model.graph import relevant, surroundings
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.exploration import Relaxation
from linresp.transforms.floors import at_step
from linresp.transforms.shifts import free_shifts

#: Beyond this degree, monomials lose the digits that an exact solution needs.
_HIGHEST_DEGREE = 6
#: Controls are exact if they leave this share of θ, which is what normal equations can resolve.
_EXACT = 1e-7

S = TypeVar("S", bound=Sampler)
#: No estimate resolves less than this share of its natural size.
ROUNDING_OF_SIZE = 1e-14
#: A variable this many times the largest in its array that the pilots saw has blown up.
_BLOWN_UP = 1000


def _exact_controls(model: Model, states: Array) -> tuple[Fit, float] | None:
    """Polynomials that solve the model outright, and the slowest relaxation time of their means.

    There are such if L keeps their degree, and their means decay.
    """
    if model.has_arrays or model.moves_a_jump or model.directions:
        return None
    variables = relevant(model)

    def gain(forcing: str | None) -> float:
        terms = generator_terms(model, variables, forcing).items()
        return max((degree(model, c) - len(axes) for axes, c in terms), default=0)

    highest = max(degree(model, f) for f in model.observables.values())
    highest += max(0, *map(gain, model.forcings))
    highest = max(highest, *(degree(model, f) for f in direct_terms(model)))
    if (
        gain(None) > 0
        or not 0 < highest <= _HIGHEST_DEGREE
        or any(map(model.is_periodic, variables))
        or not model.reflected.isdisjoint(variables)
    ):
        return None
    centres, spreads = states.mean(axis=1), states.std(axis=1)
    variables = [i for i in variables if i not in free_shifts(model).pivots]
    axes = {i: Line(centres[i], spreads[i], bounded=False) for i in variables}
    if not (spreads[variables].all() and is_affordable(axes, int(highest))):
        return None
    family = Polynomials(model, axes, int(highest))
    # Exactness holds at any states. These lie within two spreads, and far outnumber the functions.
    shape = (model.dimension, 8 * len(family) + USUAL_TRAJECTORIES)
    cloud = centres[:, None] + spreads[:, None] * fixed_random().uniform(-2, 2, shape)
    rates = decay_rates(family, cloud)
    if not rates.min() > ROUNDING * rates.max():
        return None
    fit = fit_controls(model, [family], cloud, 1.0)
    share = _EXACT * rates.min() / rates.max() + ROUNDING_OF_SIZE
    is_exact = np.all(fit.residuals.std(axis=1) <= share * model.observe(cloud).std(axis=1))
    return (fit, 1 / rates.min()) if is_exact else None


@dataclass(frozen=True)
class SteadyState:
    """A model at a step that resolves it. With `exact` controls it needs no search.

    If it `has_wide_step`, near the limit of stability, a trajectory may blow up now and then.
    """

    discretisation: Discretisation
    step: float
    relaxation: Relaxation
    basins: Basins | None = None
    slow_mode: SlowMode | None = None
    exact: Fit | None = None
    has_wide_step: bool = False

    @cached_property
    def model(self) -> Model:
        """The model with its floors set for the step."""
        return at_step(self.discretisation.model, self.step)

    def with_exact_controls(self) -> SteadyState:
        """A copy with such controls, if any. They know a relaxation that no pilot could await."""
        if not (found := _exact_controls(self.model, self.relaxation.visited)):
            return self
        fit, time = found
        return replace(self, exact=fit, relaxation=replace(self.relaxation, time=time))

    @property
    def fewest(self) -> int:
        """The fewest trajectories of a run. A very large system averages itself, and needs half.

        Rounds can then stop nearer to the goal, as long as two threads can still share them.
        """
        if self.model.dimension < FEWEST_VARIABLES:
            return FEWEST_TRAJECTORIES
        return min(FEWEST_TRAJECTORIES, 2 * self.discretisation.sampler.kernel.batch)

    def trajectories(self, usual: int, times_fewest: int = 1) -> int:
        """The size of an ensemble, thinned as that of the exploration was."""
        thinned = usual * self.relaxation.trajectories // USUAL_TRAJECTORIES
        return int(np.clip(thinned, times_fewest * self.fewest, usual))

    @cached_property
    def resumes(self) -> bool:
        """Whether runs go on from the pilots' last states, to save the wait from the start.

        Several then share a state, so all of it must be forgotten. A clock's phase is not.
        """
        return self.relaxation.is_large and not surroundings(self.model)

    def may_blow_up(self, halvings: int) -> bool:
        """Whether the step is still wide after so many halvings. Half of it is the pilots'."""
        return self.has_wide_step and not halvings

    def started(self, sampler: S, halvings: int = 0) -> S:
        """The sampler with the start that `settling_time` is meant for, at a halved step."""
        ends = self.relaxation.ends
        if self.may_blow_up(halvings):
            # A fluid that has blown up in its box stays finite, so overflow would not show it.
            sizes = largest_in_array(self.model, np.abs(ends).max(axis=1))
            sampler = sampler.bounded(_BLOWN_UP * sizes)
        return sampler.resumed(ends) if self.resumes else sampler

    @property
    def settling_time(self) -> float:
        """The wait before a response starts to build up, for a sampler that was `started`."""
        return 0.0 if self.resumes else self.relaxation.settling_time

    @cached_property
    def sizes(self) -> Array:
        """The natural size of each response."""
        return natural_sizes(self.model, self.relaxation.visited, self.relaxation.time)

    @cached_property
    def barrier(self) -> Barrier | None:
        """A barrier between the visited states. A thinned ensemble has too few to show one."""
        relaxation = self.relaxation
        return None if relaxation.is_large else barrier_among(self.model, relaxation.visited)

    @property
    def is_incomplete(self) -> bool:
        """Whether part of the steady state is known to be out of every run's reach."""
        has_basin = self.basins is not None and self.basins.trapped > TRAPPED_LIMIT
        return has_basin or (self.slow_mode is not None and self.slow_mode.excess > 1)

    def home(self, runner: Runner) -> Home:
        """Where the searches for other basins and for slow modes set out from."""
        sampler, seed = self.discretisation.sampler, self.discretisation.request.seed
        states, time = self.relaxation.typical, self.relaxation.time
        return Home(self.model, sampler, runner, self.step, seed, states, time)

    def conditions(self, least_setting: float = 0.0) -> Conditions:
        """What an estimator needs to choose its setting."""
        return Conditions(
            self.model,
            self.step,
            self.relaxation.ends,
            self.relaxation.time,
            self.discretisation.request.options,
            least_setting=least_setting,
            is_large=self.relaxation.is_large,
            is_constrained=self.leans_on_floor or bool(self.discretisation.constraints),
        )

    @cached_property
    def leans_on_floor(self) -> bool:
        """Whether the chain comes so near a pole that a floor acts."""
        return bool(shares_at(self.model, self.discretisation.edges, self.relaxation.visited).any())

    @cached_property
    def is_regular(self) -> bool:
        """Whether the bias can be expected to fall at the scheme's own order from this step on."""
        model = self.model
        entries = itertools.chain(model.drift, model.noise_entries, *model.forcings.values())
        if left_to_reflect(model, scheme := self.discretisation.sampler.scheme):
            return False
        is_stiff = scheme.explicit_drift and (
            self.step * np.median(rates_at(model, model.drift, self.relaxation.ends)) > 1
        )
        return not (self.leans_on_floor or is_stiff) and all(map(model.keeps_order, entries))

    @cached_property
    def has_rough_noise(self) -> bool:
        """Whether σ may jump, or vanishes as a root at a wall or where the pilots have been."""
        model, sides = self.model, self.model.limits[..., None]
        at_walls = np.where(np.isfinite(sides), sides, self.relaxation.ends)
        entries = [e for e in model.noise_entries if not model.is_smooth(e)]
        is_zero = model.evaluate(entries, np.hstack([self.relaxation.visited, *at_walls])) == 0
        is_switched = np.any(is_zero != is_zero[:, :1])
        return bool(is_switched) or not all(map(model.is_continuous, entries))

    def order(self, weight: str | None) -> float:
        """The order of the step's bias, or a lower bound where it is not known.

        A step that crosses a jump of σ is wrong by its whole length, √h. The order is then ½.
        """
        if self.has_rough_noise:
            return 0.5
        scheme = self.discretisation.sampler.scheme
        order = scheme.order if weight is None else response_order(scheme, weight)
        return order if self.is_regular else 1
