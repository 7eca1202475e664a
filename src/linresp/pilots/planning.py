"""The row of stages that leads from a model to a plan: the step, the scene, the choice."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from linresp.checks.basins import may_trap
from linresp.checks.evidence import rounded_up
from linresp.checks.features import resolving_step
from linresp.checks.resolution import coarseness
from linresp.controls.fit import Fit
from linresp.errors import InputError
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.moments import Array
from linresp.estimators.path_kernel import STRONGEST_DAMPING, PathKernelSampler
from linresp.estimators.peaks import localised_forces
from linresp.estimators.sampler import Timeline
from linresp.estimators.steady import SteadySampler
from linresp.estimators.windowed import WindowSampler, aligned_timeline
from linresp.pilots.choice import choose
from linresp.pilots.context import Pilots
from linresp.pilots.controls import Candidate, rounding_floor
from linresp.pilots.costs import operations, run_seconds
from linresp.pilots.discretisation import Discretisation, steady_sampler
from linresp.pilots.goal import natural_pushes, natural_sizes
from linresp.pilots.steady_state import SteadyState, find_steady_state
from linresp.pilots.trial import TRAJECTORIES, TRUNCATION_SHARE, Trial

_BLOCKS_PER_WINDOW = 8
#: A run of over these seconds may start at a step with up to this much of the fastest rate.
_LONG_SECONDS, _WIDER_RATE_LIMIT = 10, 0.5
#: Long trajectories waste less on burn-in, but the error bar wants about this many of them.
_WANTED_TRAJECTORIES = 1024
#: Where something might hide in the tails, the answer's trajectories get at least these seconds.
_WATCH_SECONDS = 0.08
#: With controls they visit this many times the fit's states, counting one in so many steps.
_BEYOND_FIT, _STEPS_APART = 30, 30


@dataclass(frozen=True)
class Plan:
    """How the answer is to be sampled.

    Attributes:
        timeline: at the coarsest step. Finer ones halve it.
        window: in blocks, or 0 where the estimator has none.
        order: of the step's bias.
        truncation_error: what the window and rounding are expected to leave.
        sizes: the responses' natural sizes.
        exposure: the least total time to simulate.
        settings: what the result says of the choice.
        fit: the sampler's control variates.
    """

    steady: SteadyState
    sampler: SteadySampler
    timeline: Timeline
    window: int
    order: int
    truncation_error: Array
    sizes: Array
    exposure: float
    settings: dict[str, object]
    fit: Fit | None


def _settings(pilots: Pilots, controls: int, reason: str) -> dict[str, object]:
    return {"controls": controls} | ({} if pilots.request.estimator else {"choice": reason})


def _coarsest_step(trial: Trial, pilots: Pilots) -> float:
    """The pilots' step, or for a long run twice that, if nothing but a smooth rate limits it."""
    steady, relaxation, wider = trial.steady, trial.steady.relaxation, 2 * trial.steady.step
    if trial.seconds < _LONG_SECONDS or trial.order < 2 or pilots.limits.step < math.inf:
        return steady.step
    place = (steady.model, steady.discretisation.sampler, wider, relaxation.ends)
    is_resolved = coarseness(*place, _WIDER_RATE_LIMIT) <= 1
    is_resolved &= resolving_step(*place, relaxation.peaks[1:]) == wider
    return wider if is_resolved and not steady.discretisation.edges else steady.step


def _least_exposure(choice: Candidate, pilots: Pilots) -> float:
    """The total time that the answer must cover, however small its variance seems."""
    trial, steady = choice.trial, choice.trial.steady
    per_second = steady.step / run_seconds(3, operations(trial.sampler))
    # A first round could stop on a variance that is small by luck, were the trial's forgotten.
    floors = [pilots.limits.exposure, min(trial.exposure(trial.noise) / 2, per_second)]
    if may_trap(steady.model) or localised_forces(steady.model):
        floors.append(_WATCH_SECONDS * per_second)
    if choice.fit:
        # The residuals may be large where the fit saw nothing, so the answer must see much more.
        apart = min(steady.relaxation.spacing, _STEPS_APART * steady.step)
        floors.append(_BEYOND_FIT * choice.fit.residuals.shape[1] * apart)
    return max(floors)


def _burn_in(trial: Trial, window: float) -> float:
    """Long enough to forget the start and fill the window, and for a tangent to build up."""
    relaxation, building = trial.steady.relaxation, 0.0
    if not isinstance(trial.sampler, WindowSampler):
        shares = np.abs(trial.estimates.value) / (TRUNCATION_SHARE * trial.allowed)
        building = relaxation.time * math.log(min(max(shares.max(), 1), 1e16))
    return relaxation.settling_time + max(window, building)


def _sampled_plan(choice: Candidate, reason: str, pilots: Pilots) -> Plan:
    trial = choice.trial
    steady, step = trial.steady, _coarsest_step(trial, pilots)
    block = max(2, math.ceil(trial.window / step / _BLOCKS_PER_WINDOW))
    blocks = math.ceil(trial.window / step / block)
    window = blocks * block * step
    burn_in, exposure = math.ceil(_burn_in(trial, window) / step), _least_exposure(choice, pilots)
    affordable = pilots.runner.time_left / run_seconds(20, operations(trial.sampler))
    steps = min(max(exposure, trial.exposure(trial.noise)) / step, affordable)
    each = min(max(steps / _WANTED_TRAJECTORIES, burn_in), 50 * burn_in)
    timeline = aligned_timeline(step, burn_in, block * math.ceil(each / block), block)
    error = trial.rounding + (trial.tail.error(window) if blocks else 0)
    settings = _settings(pilots, choice.controls, reason)
    parts = (steady, trial.sampler, timeline, blocks, trial.order)
    return Plan(*parts, error, steady.sizes, exposure, settings, choice.fit)


def _exact_plan(steady: SteadyState, pilots: Pilots) -> Plan:
    """The controls leave constants, so a short run from any state confirms them."""
    assert steady.exact is not None
    fit, base, request = steady.exact.fit, steady.discretisation.sampler, pilots.request
    name = base.estimator if isinstance(base, SteadySampler) else "finite-difference"
    arguments = (fit.controlled(), base.scheme, request.weight, request.precision)
    sampler = steady_sampler(request.estimator or name, *arguments)
    states = steady.relaxation.ends
    if isinstance(sampler, DifferenceSampler):
        sampler = sampler.pushed_by(0.01 * natural_pushes(steady.model, states, steady.exact.time))
    if isinstance(sampler, PathKernelSampler):
        damping = STRONGEST_DAMPING / steady.step if request.damping is None else request.damping
        sampler = sampler.damped_by(damping, states.std(axis=1))
    sampler = sampler.started(base.start).centred_on(fit.residuals.mean(axis=1))
    sizes = natural_sizes(steady.model, states, steady.exact.time)
    error = rounding_floor(fit, sizes) + 4 * fit.averaged.std(axis=-1)
    reason = "the control variates are exact for a linear model, so any estimator serves"
    settings = _settings(pilots, fit.first.shape[1], reason)
    timeline = Timeline(steady.step, 64, TRAJECTORIES, 8)
    order = steady.order(sampler.weight)
    return Plan(steady, sampler, timeline, 0, order, error, sizes, 0, settings, fit)


def make_plan(discretisation: Discretisation, step: float, pilots: Pilots) -> Plan:
    """Each stage takes what the last one found. Any of them may raise a Setback."""
    steady = find_steady_state(discretisation, step, pilots)
    plan = (
        _exact_plan(steady, pilots)
        if steady.exact
        else _sampled_plan(*choose(steady, pilots), pilots)
    )
    goal = pilots.goal
    if not goal.relative and np.any(plan.truncation_error > goal.absolute / 2):
        looser = max(10 * plan.truncation_error.max(), 1e-4 * plan.sizes.max())
        raise InputError(
            f"The tolerance {goal.absolute:g} is below what rounding allows for this model; "
            f"use --tolerance {rounded_up(looser):g}."
        )
    return plan
