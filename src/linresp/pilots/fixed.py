"""The pilots of a run whose step, horizon and samples the user has chosen.

The value that a seed gives there is part of the release, and so is every choice made here.
Only pilots that would cost more than both their run and _PILOT_SECONDS give way to frugal ones.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks.basins import search_basins
from linresp.checks.ensemble import FEWEST_TRAJECTORIES, USUAL_TRAJECTORIES, Ensemble
from linresp.checks.probes import ReleasedProbes, live_probes
from linresp.checks.windows import AMPLE_TIMES
from linresp.engine import Runner, stream_key
from linresp.engine.runner import OverBudget
from linresp.estimators import SteadyEstimator
from linresp.estimators.chains import steady_start
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.interface import Conditions
from linresp.estimators.plain import PlainSampler
from linresp.estimators.products import split_window
from linresp.estimators.sampler import Sampler, Timeline
from linresp.model.formulas import padded
from linresp.model.graph import surroundings, without_zero_terms
from linresp.model.written import is_short_chain
from linresp.pilots.context import Pilots
from linresp.pilots.controls import with_controls
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.exploration import Relaxation, explore, pilot_ensemble
from linresp.pilots.goal import ANY_ERROR, Goal
from linresp.pilots.request import Request, Sizes
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial, tuned
from linresp.pilots.truncation import PILOT_WINDOWS, fit_tail, pilot_timeline
from linresp.progress import enter_stage
from linresp.result import NORMAL_95

#: The share of the main run's steps that goes into choosing its window.
_PILOT_SHARE = 0.02
_MIN_PILOT_SAMPLES = 256
#: The truncation error that a chosen window may leave, in standard errors.
_TRUNCATION_SHARE = 0.25
#: The pilot's windows are stretched by these factors in turn, until the response levels off.
_STRETCHES = (1, 4, 16)
#: Those of the exploration, and the most of a frugal one.
_TRAJECTORIES, _FRUGAL = 512, USUAL_TRAJECTORIES // 2
#: The exploration may take twice the run's steps, and always this many.
_LEAST_STEPS = 2**14
#: The search for control variates gets this share of the run's time, and always these seconds.
_FIT_SHARE, _FIT_SECONDS = 0.25, 0.15
#: Less variance is its only gain, so its goal is this many times below the run's own error.
_FIT_GAIN = 30
#: Paths that are compared have almost no variance, so they wait this many settling times.
_PATHWISE_WAIT = 3
#: The pilots may always take these nominal seconds.
_PILOT_SECONDS = 10
#: Each pilot doubles the last, so a budget must grow this much to allow another.
_WORTH_A_RETRY = 1.5


@dataclass(frozen=True, kw_only=True)
class FixedPlan:
    """`window` counts blocks, and `settings` is what the result says of the pilots' choices."""

    estimator: SteadyEstimator
    timeline: Timeline
    window: int
    memory: float
    settings: dict[str, int]


def _budget(sampler: Sampler, samples: int, timeline: Timeline) -> float:
    """The operations that the pilots of such a run may take."""
    return max(_PILOT_SECONDS / run_seconds(1, 1), samples * timeline.total * operations(sampler))


def _last(runs: Iterator[Relaxation], timeline: Timeline, work: float = math.inf) -> Relaxation:
    """The first run that is resolved or long enough, or after which the steps are too many."""
    enter_stage("waiting for the model to relax")
    steps = max(2 * timeline.total, _LEAST_STEPS)
    # The next run is twice as long, and all the earlier ones add as much again.
    return next(
        r for r in runs if r.resolved or 2 * r.steps > steps or 4 * r.steps * r.trajectories > work
    )


def frugal_relaxation(sampler: Sampler, runner: Runner, sizes: Sizes, seed: int) -> Relaxation:
    """As a tolerance finds it, with no more trajectories than the run has and within the budget."""
    model, timeline = sampler.model, sizes.timeline
    count = int(np.clip(2 ** int(math.log2(sizes.samples)), FEWEST_TRAJECTORIES, _FRUGAL))
    ensemble = pilot_ensemble(
        model, sampler.started(steady_start(model)), live_probes(model), count
    )
    work = _budget(sampler, sizes.samples, timeline) / operations(ensemble.sampler)
    return _last(explore(ensemble, runner, timeline.step, seed), timeline, work)


def _released_relaxations(
    estimator: SteadyEstimator, runner: Runner, timeline: Timeline, seed: int
) -> tuple[Relaxation, Relaxation]:
    """That which sets the window and the burn-in, and that which the trials and checks go by."""
    model = estimator.model

    def explored(ensemble: Ensemble) -> Relaxation:
        return _last(explore(ensemble, runner, timeline.step, seed, as_released=True), timeline)

    def own(sampler: Sampler) -> Relaxation:
        """Without the slow motion of the surroundings, or of terms that are switched off."""
        started, probes = sampler.started(steady_start(model)), ReleasedProbes(acting)
        return explored(pilot_ensemble(model, started, probes, _TRAJECTORIES))

    acting = without_zero_terms(model)
    if estimator.needs_trials:
        found = own(PlainSampler(model, estimator.scheme, estimator.precision))
        return found, found
    # A short chain takes the probes of its written-out twin, so a seed gives both one window.
    probes = ReleasedProbes(model.written_out() if is_short_chain(model) else model)
    whole = explored(Ensemble(estimator, probes, _TRAJECTORIES))
    if surroundings(model) or acting is not model or is_short_chain(model):
        return whole, own(estimator)
    return whole, whole


def _choose_window(
    estimator: SteadyEstimator, runner: Runner, sizes: Sizes, seed: int, relaxation: Relaxation
) -> int:
    """The window, in steps, whose truncation error is small against the coming error bar."""
    timeline, samples, step = sizes.timeline, sizes.samples, sizes.timeline.step
    if relaxation.resolved and relaxation.is_thinned:
        return math.ceil(AMPLE_TIMES * relaxation.time / step)
    for stretch in _STRETCHES if relaxation.resolved else ():
        pilot = pilot_timeline(step, relaxation, stretch)
        count = max(_MIN_PILOT_SAMPLES, int(_PILOT_SHARE * samples * timeline.steps / pilot.total))
        key = stream_key(seed, f"window {stretch}")
        moments = estimator.sample(runner, pilot, key, count, PILOT_WINDOWS).estimates.windows
        times = step * pilot.block * np.array(PILOT_WINDOWS)
        tail = fit_tail(moments, list(times), relaxation.time)
        if tail.settled:
            typical = moments.feature(int(np.searchsorted(times, tail.plateau.max())))
            stderr = np.sqrt(typical.variance * pilot.steps / (timeline.steps * samples))
            return math.ceil(tail.window(_TRUNCATION_SHARE * stderr) / step)
    return timeline.steps


def _best_trial(
    estimator: SteadyEstimator,
    request: Request,
    runner: Runner,
    sizes: Sizes,
    relaxation: Relaxation,
) -> Trial:
    """With the setting and the controls that suit the accuracy that this run will have."""
    timeline, model = sizes.timeline, estimator.model
    steady = SteadyState(Discretisation(model, model, estimator), timeline.step, relaxation)
    exposure = sizes.samples * timeline.steps * timeline.step
    errors = steady.sizes * math.sqrt(relaxation.time / exposure)
    pilots = Pilots(request, runner, Goal(padded(model, errors, ANY_ERROR)))
    pilots.fixed_seconds = run_seconds(sizes.samples * timeline.total, operations(estimator))
    trial = (tuned if estimator.needs_trials else Trial.of)(steady, estimator, pilots)
    if not request.controls:
        return trial
    pilots.goal = Goal(NORMAL_95 * np.sqrt(trial.noise / exposure) / _FIT_GAIN)
    # It tells which variables have no law, and so must stay out of the basis.
    home, count = relaxation.typical, steady.trajectories(USUAL_TRAJECTORIES)
    basins = search_basins(
        model, estimator, runner, steady.step, request.seed, home, relaxation.time, (), count
    )
    trial = replace(trial, steady=replace(steady, basins=basins), goal=pilots.goal)
    return with_controls(trial, pilots, max(_FIT_SECONDS, _FIT_SHARE * pilots.fixed_seconds))


def _plan(
    estimator: SteadyEstimator,
    request: Request,
    runner: Runner,
    sizes: Sizes,
    relaxation: Relaxation,
    own: Relaxation,
) -> FixedPlan:
    timeline, step, settings = sizes.timeline, sizes.timeline.step, {}
    conditions = Conditions(
        estimator.model, step, relaxation.ends, relaxation.time, request.options
    )
    estimator = estimator.centred_on(relaxation.means).at_fixed_settings(conditions)
    if request.controls or estimator.needs_trials:
        trial = _best_trial(estimator, request, runner, sizes, own)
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
    return FixedPlan(
        estimator=estimator,
        timeline=Timeline.aligned(step, burn_in, timeline.steps, block),
        window=blocks,
        memory=own.memory,
        settings=settings,
    )


def plan_fixed_run(
    estimator: SteadyEstimator, request: Request, runner: Runner, sizes: Sizes
) -> FixedPlan:
    """θ's centre, and whichever of the setting, the window and the burn-in were not given."""

    def released(budget: float) -> FixedPlan | None:
        with contextlib.suppress(OverBudget), runner.within(budget):
            found = _released_relaxations(estimator, runner, sizes.timeline, request.seed)
            return _plan(estimator, request, runner, sizes, *found)
        return None

    least = _budget(estimator, sizes.samples, sizes.timeline)
    if plan := released(least):
        return plan
    plain = PlainSampler(estimator.model, estimator.scheme, estimator.precision)
    relaxation = frugal_relaxation(plain, runner, sizes, request.seed)
    frugal = _plan(estimator, request, runner, sizes, relaxation, relaxation)
    # Only now is the burn-in known, and with it the run may be the costlier after all.
    budget = _budget(estimator, sizes.samples, frugal.timeline)
    return (released(budget) if budget > _WORTH_A_RETRY * least else None) or frugal
