"""Estimates at a step, a horizon and a number of samples that the user has chosen."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from linresp.checks import Evidence, run_checks
from linresp.checks.basins import search_basins
from linresp.checks.ensemble import USUAL_TRAJECTORIES, live_probes
from linresp.checks.principles import GROWTH, LONG_SECONDS, PILOT_SHARE
from linresp.checks.relaxation import AMPLE_TIMES
from linresp.engine import Runner, stream_key
from linresp.errors import InputError
from linresp.estimators import ESTIMATORS, Estimator, SteadyEstimator
from linresp.estimators.chains import steady_start
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.interface import Conditions, more_time
from linresp.estimators.report import curve_of, require_sampled, sampled
from linresp.estimators.sampler import PlainSampler, Sampler, Timeline
from linresp.estimators.whole_path import WholePathEstimator
from linresp.estimators.windowed import split_window
from linresp.methods.step import duration
from linresp.model import Model
from linresp.model.formulas import padded
from linresp.model.graph import surroundings
from linresp.pilots.choice import with_controls
from linresp.pilots.context import Pilots, outcome
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.exploration import Relaxation, explore, pilot_ensemble
from linresp.pilots.request import ANY_ERROR, Goal, Request, Sizes
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial
from linresp.pilots.truncation import PILOT_WINDOWS, fit_tail, pilot_timeline, recorded_windows
from linresp.progress import enter_stage
from linresp.result import Check, Curve, Result
from linresp.result.response import NORMAL_95
from linresp.transforms.conservation import reduced

#: The horizons on a curve, each half of the last. The checks need two.
_CURVE_HORIZONS = 10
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


def _relaxation(sampler: Sampler, runner: Runner, sizes: Sizes, seed: int) -> Relaxation:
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
    discretisation = Discretisation(request, model, model, estimator)
    steady = SteadyState(discretisation, timeline.step, relaxation)
    total_time = sizes.samples * timeline.horizon
    errors = steady.sizes * math.sqrt(relaxation.time / total_time)
    pilots = Pilots(request, runner, Goal(padded(model, errors, ANY_ERROR)))
    pilots.fixed_seconds = run_seconds(sizes.samples * timeline.total, operations(estimator))
    trial = (pilots.tuned if estimator.needs_trials else pilots.trial)(steady, estimator, None)
    if not request.controls:
        return trial
    pilots.goal = Goal(NORMAL_95 * np.sqrt(trial.noise / total_time) / _FIT_GAIN)
    # It tells which variables have no law, and so must stay out of the basis.
    basins = search_basins(steady.home(runner), (), steady.trajectories(USUAL_TRAJECTORIES))
    trial = replace(trial, steady=replace(steady, basins=basins), goal=pilots.goal)
    budget = max(_FIT_SECONDS, _FIT_SHARE * pilots.fixed_seconds)
    pilots.fixed_seconds = math.inf
    return outcome(with_controls(trial, pilots, budget))


def _aligned(
    estimator: SteadyEstimator, sizes: Sizes, relaxation: Relaxation, block: int, blocks: int
) -> Timeline:
    """The timeline in whole blocks. Unless given, the burn-in settles and then fills the window."""
    timeline, burn_in = sizes.timeline, sizes.timeline.burn_in
    if not sizes.has_burn_in:
        settling = math.ceil(relaxation.settling_time / timeline.step)
        settling = settling if relaxation.resolved else min(settling, timeline.steps)
        burn_in = (_PATHWISE_WAIT if estimator.is_pathwise else 1) * settling + block * blocks
    return Timeline.aligned(timeline.step, burn_in, timeline.steps, block)


def _checked(
    request: Request, run: Evidence, chosen: dict[str, Any], curve: Curve | None
) -> Result:
    """The result of a finished run, with its checks."""
    means = run.estimator.means(run.tally)
    require_sampled(run.model, means, run.estimates)
    rows = sampled(run.model, run.estimates, mean=means)
    return request.result(run, rows, run_checks(run), chosen, curve)


def _whole_path(
    estimator: WholePathEstimator, request: Request, runner: Runner, sizes: Sizes
) -> Result:
    """Run one of the paper's estimators, which need no pilot."""
    model, timeline, seed = estimator.model, sizes.timeline, request.seed
    halvings = range(_CURVE_HORIZONS if request.curve else 2)
    horizons = sorted({max(1, timeline.steps >> k) for k in halvings})
    enter_stage("sampling")
    tally = estimator.sample(runner, timeline, stream_key(seed, ""), sizes.samples, horizons)
    responses = estimator.with_formulas(model, tally.estimates)[0]
    enter_stage("checking the result")
    memory = None
    if surroundings(model) and runner.has_time_to_retry:
        memory = _relaxation(estimator, runner, sizes, seed).memory
    final, halfway = responses[-1], responses[-2:][0]
    run = Evidence(
        model, estimator, runner, seed, timeline, tally, final, memory=memory, halfway=halfway
    )
    curve = curve_of("horizon", model, timeline, horizons, responses.__getitem__)
    return _checked(request, run, {}, curve)


def _steady(estimator: SteadyEstimator, request: Request, runner: Runner, sizes: Sizes) -> Result:
    """Run a steady estimator, after pilots that supply θ's centre and whatever is unset."""
    model, step, seed = estimator.model, sizes.timeline.step, request.seed
    chosen: dict[str, float] = {}
    block, blocks = 1, 0
    with runner.bounded():
        # An estimator whose setting is still to be found cannot run yet.
        explorer: Sampler = estimator
        if estimator.needs_trials:
            explorer = PlainSampler(model, estimator.scheme, estimator.precision)
        relaxation = _relaxation(explorer, runner, sizes, seed)
        conditions = Conditions(model, step, relaxation.ends, relaxation.time, request.options)
        estimator = estimator.centred_on(relaxation.means).at_fixed_settings(conditions)
        if request.controls or estimator.needs_trials:
            trial = _best_trial(estimator, request, runner, sizes, relaxation)
            estimator = trial.estimator
            chosen = {"controls": trial.controls} if request.controls else {}
        if estimator.uses_window:
            enter_stage("choosing the window")
            window = sizes.window or _choose_window(estimator, runner, sizes, seed, relaxation)
            block, blocks = split_window(window)
    timeline = _aligned(estimator, sizes, relaxation, block, blocks)
    enter_stage("sampling")
    windows = recorded_windows(estimator, blocks, timeline, request.curve)
    tally = estimator.sample(runner, timeline, stream_key(seed, ""), sizes.samples, windows)
    at_window = tally.estimates.windows.feature
    enter_stage("checking the result")
    run = Evidence(
        model,
        estimator,
        runner,
        seed,
        timeline,
        tally,
        at_window(windows.index(blocks)),
        request.options,
        memory=relaxation.memory,
        windows=windows,
        window=blocks,
    )
    if not estimator.takes_window:
        return _checked(request, run, chosen, None)
    chosen["window"] = duration(blocks * block, step)
    return _checked(request, run, chosen, curve_of("window", model, timeline, windows, at_window))


def _built(model: Model, request: Request) -> Estimator:
    """The estimator that was named. The default gives way to one that can take a table whole."""
    kind, scheme = request.estimator, request.scheme
    assert kind and scheme
    if request.is_default and model.directions:
        for other in (e for e in ESTIMATORS if e.takes_tables):
            with contextlib.suppress(InputError):
                return _built(model, replace(request, estimator=other, is_default=False))
    # Where no varied parameter sets a total, a seed keeps its value.
    model = reduced(model if kind.takes_tables else model.entry_by_entry(), only_if_varied=True)
    return kind(request.model_for(model), scheme, request.weight, request.precision)


@np.errstate(all="ignore")
def estimate_at_fixed_settings(model: Model, request: Request, runner: Runner) -> Result:
    """Estimate with an error bar for sampling only. Checks warn of what else may be off."""
    kind, sizes = request.estimator, request.sizes
    assert kind and sizes
    kind.require_step(sizes.timeline.step, request.options)
    with runner.bounded():
        estimator = _built(model, request)
    if isinstance(estimator, SteadyEstimator):
        result = _steady(estimator, request, runner, sizes)
    else:
        result = _whole_path(cast(WholePathEstimator, estimator), request, runner, sizes)
    if runner.time_limit == math.inf:
        return result
    done = result.settings["samples"]
    finding = f"The time ran out after {done} of {sizes.samples} trajectories"
    shortfall = sizes.samples / done
    return result.checked(Check("time", shortfall, 1, finding, more_time(runner, 2 * shortfall)))
