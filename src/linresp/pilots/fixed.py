"""The pilots of a run whose step, horizon and samples the user has chosen."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks.basins import search_basins
from linresp.checks.ensemble import USUAL_TRAJECTORIES, live_probes
from linresp.checks.principles import GROWTH, LONG_SECONDS, PILOT_SHARE
from linresp.checks.relaxation import AMPLE_TIMES
from linresp.engine import Runner, stream_key
from linresp.estimators import SteadyEstimator
from linresp.estimators.chains import steady_start
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.interface import Conditions
from linresp.estimators.sampler import PlainSampler, Sampler, Timeline
from linresp.estimators.windowed import split_window
from linresp.model.formulas import padded
from linresp.pilots.choice import with_controls
from linresp.pilots.context import Pilots, outcome
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.exploration import Relaxation, explore, pilot_ensemble
from linresp.pilots.request import ANY_ERROR, Goal, Request, Sizes
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial, tuned
from linresp.pilots.truncation import PILOT_WINDOWS, fit_tail, pilot_timeline
from linresp.progress import enter_stage
from linresp.result.response import NORMAL_95

#: The truncation error that a chosen window may leave, in standard errors.
_TRUNCATION_SHARE = 0.25
#: The exploration may take twice the run's steps, and always this many.
_LEAST_STEPS = 2**14
#: The search for control variates gets this share of the run's time, and always these seconds.
_FIT_SHARE, _FIT_SECONDS = 0.25, 0.15
#: Less variance is its only gain, so its goal is this many times below the run's own error.
_FIT_GAIN = 30
#: Paths that are compared have almost no variance, so they wait this many settling times.
_PATHWISE_WAIT = 3


@dataclass(frozen=True)
class FixedPlan:
    """What the pilots chose. `window` counts blocks, and `settings` goes into the result."""

    estimator: SteadyEstimator
    timeline: Timeline
    window: int
    memory: float
    settings: dict[str, float]


def find_relaxation(sampler: Sampler, runner: Runner, sizes: Sizes, seed: int) -> Relaxation:
    """The first exploration that is resolved, or after which the next would be too long."""
    enter_stage("waiting for the model to relax")
    model, timeline = sampler.model, sizes.timeline
    started = sampler.started(steady_start(model))
    ensemble = pilot_ensemble(model, started, live_probes(model), USUAL_TRAJECTORIES)
    longest = max(2 * timeline.total, _LEAST_STEPS)
    seconds = max(LONG_SECONDS, run_seconds(sizes.samples * timeline.total, operations(sampler)))
    affordable = seconds / run_seconds(1, operations(ensemble.sampler))
    # The next run is twice as long, and all the earlier ones add as much again.
    return next(
        r
        for r in explore(ensemble, runner, timeline.step, seed)
        if r.resolved or 2 * r.steps > longest or 4 * r.steps * r.trajectories > affordable
    )


def _choose_window(
    estimator: SteadyEstimator, runner: Runner, sizes: Sizes, seed: int, relaxation: Relaxation
) -> int:
    """The window, in steps, whose truncation error is small against the coming error bar."""
    timeline, step = sizes.timeline, sizes.timeline.step
    if relaxation.resolved and relaxation.is_large:
        return math.ceil(AMPLE_TIMES * relaxation.time / step)
    # The windows are stretched until the response levels off. Each try takes that much longer.
    for stretch in (1, GROWTH, GROWTH**2) if relaxation.resolved else ():
        pilot = pilot_timeline(step, relaxation, stretch)
        share = PILOT_SHARE / GROWTH * timeline.steps / pilot.total
        count = max(USUAL_TRAJECTORIES, int(share * sizes.samples))
        key = stream_key(seed, f"window {stretch}")
        moments = estimator.sample(runner, pilot, key, count, PILOT_WINDOWS).estimates.windows
        times = step * pilot.block * np.array(PILOT_WINDOWS)
        tail = fit_tail(moments, times, relaxation.time)
        if tail.settled:
            typical = moments.feature(int(np.searchsorted(times, tail.plateau.max())))
            stderr = np.sqrt(typical.variance * pilot.steps / (timeline.steps * sizes.samples))
            return math.ceil(tail.window(_TRUNCATION_SHARE * stderr) / step)
    return timeline.steps


def _best_trial(
    estimator: SteadyEstimator,
    request: Request,
    runner: Runner,
    sizes: Sizes,
    relaxation: Relaxation,
) -> Trial:
    """The trial whose setting and controls suit the accuracy that this run will have."""
    timeline, model = sizes.timeline, estimator.model
    steady = SteadyState(
        Discretisation(request, model, model, estimator), timeline.step, relaxation
    )
    total_time = sizes.samples * timeline.steps * timeline.step
    errors = steady.sizes * math.sqrt(relaxation.time / total_time)
    pilots = Pilots(request, runner, Goal(padded(model, errors, ANY_ERROR)))
    pilots.fixed_seconds = run_seconds(sizes.samples * timeline.total, operations(estimator))
    trial = (tuned if estimator.needs_trials else Trial.of)(steady, estimator, pilots)
    if not request.controls:
        return trial
    pilots.goal = Goal(NORMAL_95 * np.sqrt(trial.noise / total_time) / _FIT_GAIN)
    # It tells which variables have no law, and so must stay out of the basis.
    basins = search_basins(steady.home(pilots), (), steady.trajectories(USUAL_TRAJECTORIES))
    trial = replace(trial, steady=replace(steady, basins=basins), goal=pilots.goal)
    budget = max(_FIT_SECONDS, _FIT_SHARE * pilots.fixed_seconds)
    pilots.fixed_seconds = math.inf
    return outcome(with_controls(trial, pilots, budget))


def plan_fixed_run(
    estimator: SteadyEstimator, request: Request, runner: Runner, sizes: Sizes
) -> FixedPlan:
    """θ's centre, and whichever of the setting, the window and the burn-in were not given."""
    timeline, step = sizes.timeline, sizes.timeline.step
    settings: dict[str, float] = {}
    # An estimator whose setting is still to be found cannot run yet.
    explorer: Sampler = estimator
    if estimator.needs_trials:
        explorer = PlainSampler(estimator.model, estimator.scheme, estimator.precision)
    relaxation = find_relaxation(explorer, runner, sizes, request.seed)
    conditions = Conditions(
        estimator.model, step, relaxation.ends, relaxation.time, request.options
    )
    estimator = estimator.centred_on(relaxation.means).at_fixed_settings(conditions)
    if request.controls or estimator.needs_trials:
        trial = _best_trial(estimator, request, runner, sizes, relaxation)
        estimator = trial.estimator
        settings = {"controls": trial.controls} if request.controls else {}
    block, blocks = 1, 0
    if estimator.uses_window:
        enter_stage("choosing the window")
        block, blocks = split_window(
            sizes.window or _choose_window(estimator, runner, sizes, request.seed, relaxation)
        )
    burn_in = timeline.burn_in
    if not sizes.has_burn_in:
        settling = math.ceil(relaxation.settling_time / step)
        settling = settling if relaxation.resolved else min(settling, timeline.steps)
        burn_in = (_PATHWISE_WAIT if estimator.is_pathwise else 1) * settling + block * blocks
    timeline = Timeline.aligned(step, burn_in, timeline.steps, block)
    return FixedPlan(estimator, timeline, blocks, relaxation.memory, settings)
