"""Estimates at a step, a horizon and a number of samples that the user has chosen.

The value that a seed gives here is part of the release, and so are the pilots that lead to it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.checks import Evidence, run_checks
from linresp.checks.basins import search_basins
from linresp.checks.ensemble import Ensemble
from linresp.checks.probes import Probes
from linresp.engine import Runner, stream_key
from linresp.errors import InputError
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.path_kernel import STRONGEST_DAMPING, PathKernelSampler
from linresp.estimators.plain import PlainSampler
from linresp.estimators.report import sampled
from linresp.estimators.request import Request, duration
from linresp.estimators.sampler import Sampler, Timeline
from linresp.estimators.steady import SteadySampler
from linresp.estimators.whole_path import WholePathSampler
from linresp.estimators.windowed import aligned_timeline, split_window
from linresp.model import Model
from linresp.model.graph import surroundings, without_zero_terms
from linresp.model.written import is_short_chain
from linresp.pilots.choice import tuned, untrusted
from linresp.pilots.context import Pilots
from linresp.pilots.controls import Candidate, with_controls
from linresp.pilots.costs import operations, run_seconds
from linresp.pilots.discretisation import Discretisation, steady_sampler, steady_start
from linresp.pilots.exploration import Relaxation, explore_within, pilot_ensemble
from linresp.pilots.goal import Goal, natural_pushes, natural_sizes
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial, uses_window
from linresp.pilots.truncation import PILOT_WINDOWS, fit_tail, pilot_timeline, recorded_windows
from linresp.progress import enter_stage
from linresp.result import NORMAL_95, Curve, Result

#: The share of the main run's steps that goes into choosing its window.
_PILOT_SHARE = 0.02
_MIN_PILOT_SAMPLES = 256
#: The truncation error that a chosen window may leave, in standard errors.
_TRUNCATION_SHARE = 0.25
_PILOT_TRAJECTORIES = 512
#: The search for control variates gets this long, however short the run is.
_FIT_SECONDS = 0.15


@dataclass(frozen=True)
class Sizes:
    """What the user gave. The window counts steps, and None leaves a setting to the pilots."""

    timeline: Timeline
    samples: int
    has_burn_in: bool
    window: int | None = None
    epsilon: float | None = None


def _probes(model: Model) -> Probes:
    """A short chain takes those of its written-out twin, so a seed gives both the same window."""
    return Probes(model.written_out() if is_short_chain(model) else model)


def _explored(ensemble: Ensemble, runner: Runner, timeline: Timeline, seed: int) -> Relaxation:
    enter_stage("waiting for the model to relax")
    return explore_within(ensemble, runner, timeline.step, seed, max(2 * timeline.total, 2**14))


def _own_relaxation(sampler: Sampler, runner: Runner, timeline: Timeline, seed: int) -> Relaxation:
    """Without the slow motion that cannot reach the response."""
    model = sampler.model
    ensemble = pilot_ensemble(model, sampler.started(steady_start(model)), _PILOT_TRAJECTORIES)
    return _explored(ensemble, runner, timeline, seed)


def _memory(relaxation: Relaxation) -> float:
    return relaxation.time if relaxation.resolved else math.inf


def estimate_whole_path(model: Model, request: Request, runner: Runner, sizes: Sizes) -> Result:
    """clr, lr or clr-optimal."""
    assert request.scheme and request.weight and request.estimator
    timeline, seed = sizes.timeline, request.seed
    sampler = WholePathSampler(model, [(request.scheme, request.weight)], request.precision)
    horizons = sorted({max(1, timeline.steps >> k) for k in range(10 if request.curve else 2)})
    enter_stage("sampling")
    tally = sampler.sample(runner, timeline, stream_key(seed, ""), range(sizes.samples), horizons)
    responses = tally.estimates.response(request.estimator)
    final, halfway = responses[0, -1], responses[0, max(len(horizons) - 2, 0)]
    enter_stage("checking the result")
    memory = None
    if surroundings(model) and runner.has_time_to_retry:
        memory = _memory(_own_relaxation(sampler, runner, timeline, seed))
    evidence = Evidence(model, sampler, runner, seed, timeline, tally, final, halfway=halfway)
    checks = run_checks(replace(evidence, memory=memory))
    points = [
        (duration(n, timeline.step), sampled(model, responses[0, i]))
        for i, n in enumerate(horizons)
    ]
    return Result(
        sampled(model, final, mean=tally.estimates.average().value[0, -1]),
        request.settings(sampler, timeline, final.count),
        runner.path_steps,
        curve=Curve("horizon", points),
    ).checked(*checks)


def _choose_window(
    sampler: SteadySampler, runner: Runner, sizes: Sizes, seed: int, relaxation: Relaxation
) -> int:
    """The window, in steps, whose truncation error is small against the coming error bar."""
    timeline, samples, step = sizes.timeline, sizes.samples, sizes.timeline.step
    for stretch in (1, 4, 16) if relaxation.resolved else ():
        pilot = pilot_timeline(step, relaxation, stretch)
        count = max(_MIN_PILOT_SAMPLES, int(_PILOT_SHARE * samples * timeline.steps / pilot.total))
        key = stream_key(seed, f"window {stretch}")
        moments = sampler.sample(runner, pilot, key, count, PILOT_WINDOWS).estimates.windows
        times = step * pilot.block * np.array(PILOT_WINDOWS)
        tail = fit_tail(moments, list(times), relaxation.time)
        if tail.settled:
            typical = moments.feature(int(np.searchsorted(times, tail.plateau.max())))
            stderr = np.sqrt(typical.variance * pilot.steps / (timeline.steps * samples))
            return math.ceil(tail.window(_TRUNCATION_SHARE * stderr) / step)
    return timeline.steps


def _default_epsilon(model: Model, relaxation: Relaxation) -> float:
    """A push that, within one relaxation time, moves the state 2% as far as the noise does."""
    if any(variation.noise for variation in model.variations.values()):
        return float(f"{0.02 * natural_pushes(model, relaxation.ends, relaxation.time).min():.2g}")

    def size(field: Sequence[sp.Expr]) -> float:
        return math.sqrt(np.sum(model.evaluate_field(field, relaxation.ends) ** 2))

    noise = math.hypot(*map(size, zip(*model.diffusion, strict=True)))
    force = max(map(size, model.forcings.values()))
    if not (noise and force):
        return 0.01
    return float(f"{0.02 * noise / (force * math.sqrt(relaxation.time)):.2g}")


def _improved(
    sampler: SteadySampler, request: Request, runner: Runner, sizes: Sizes, relaxation: Relaxation
) -> tuple[SteadySampler, dict[str, int]]:
    """With a damping and control variates, chosen as for the accuracy that this run will have."""
    timeline, model = sizes.timeline, sampler.model
    steady = SteadyState(Discretisation(model, sampler), timeline.step, relaxation)
    exposure = sizes.samples * timeline.steps * timeline.step
    scales = natural_sizes(model, relaxation.visited, relaxation.time)
    pilots = Pilots(request, runner, Goal(scales * math.sqrt(relaxation.time / exposure)))
    pilots.fixed_seconds = run_seconds(sizes.samples * timeline.total, operations(sampler))
    if isinstance(sampler, DifferenceSampler):
        trial: Trial | None = Trial.of(steady, sampler, pilots)
    elif (trial := tuned(steady, sampler, pilots)) is None:
        raise untrusted()
    assert trial is not None
    if not request.controls:
        return trial.sampler, {}
    # Less variance is the only gain here, so the goal is set well beyond this run's own error.
    pilots.goal = Goal(NORMAL_95 * np.sqrt(trial.noise / exposure) / 30)
    budget = max(_FIT_SECONDS, pilots.fixed_seconds / 4)
    # It tells which variables have no law, and so must stay out of the basis.
    found = search_basins(
        model, sampler, runner, steady.step, request.seed, relaxation.ends, relaxation.time
    )
    trial = replace(trial, steady=replace(steady, basins=found), goal=pilots.goal)
    best = with_controls(Candidate(trial), pilots, budget)
    return best.trial.sampler, {"controls": best.controls}


def estimate_steady(model: Model, request: Request, runner: Runner, sizes: Sizes) -> Result:
    """The other estimators. Independent pilots supply θ's centre and whatever is unset."""
    assert request.scheme and request.estimator
    timeline, seed, step = sizes.timeline, request.seed, sizes.timeline.step
    if (request.damping or 0) * step > 2 * STRONGEST_DAMPING:
        raise InputError(
            f"--damping {request.damping:g} is too strong for the step {step:g}; "
            f"use --damping {STRONGEST_DAMPING / step:.2g}."
        )
    method = (model, request.scheme, request.weight, request.precision)
    sampler = steady_sampler(request.estimator, *method)
    if isinstance(sampler, PathKernelSampler):
        plain = PlainSampler(model, request.scheme, request.precision)
        relaxation = own = _own_relaxation(plain, runner, timeline, seed)
    else:
        relaxation = own = _explored(
            Ensemble(sampler, _probes(model), _PILOT_TRAJECTORIES), runner, timeline, seed
        )
        if surroundings(model) or without_zero_terms(model) is not model or is_short_chain(model):
            own = _own_relaxation(sampler, runner, timeline, seed)
    sampler, more = sampler.centred_on(relaxation.means), dict[str, int]()
    if isinstance(sampler, DifferenceSampler):
        sampler = sampler.pushed_by(sizes.epsilon or _default_epsilon(model, relaxation))
    if request.controls or isinstance(sampler, PathKernelSampler):
        sampler, more = _improved(sampler, request, runner, sizes, own)

    settling = math.ceil(relaxation.settling_time / step)
    settling = settling if relaxation.resolved else min(settling, timeline.steps)
    block, blocks = 1, 0
    if uses_window(sampler):
        enter_stage("choosing the window")
        block, blocks = split_window(
            sizes.window or _choose_window(sampler, runner, sizes, seed, relaxation)
        )
    # Paths that are compared have almost no variance, so their transient must be long gone.
    is_pathwise = isinstance(sampler, DifferenceSampler | PathKernelSampler)
    burn_in = (3 if is_pathwise else 1) * settling + block * blocks
    timeline = aligned_timeline(
        step, timeline.burn_in if sizes.has_burn_in else burn_in, timeline.steps, block
    )

    enter_stage("sampling")
    windows = recorded_windows(blocks, timeline, request.curve)
    tally = sampler.sample(runner, timeline, stream_key(seed, ""), sizes.samples, windows)
    points = [
        (duration(w * block, step), sampled(model, tally.estimates.windows.feature(i)))
        for i, w in enumerate(windows)
    ]
    window, responses = points[windows.index(blocks)]
    final = tally.estimates.windows.feature(windows.index(blocks))
    enter_stage("checking the result")
    evidence = Evidence(model, sampler, runner, seed, timeline, tally, final, windows, blocks)
    checks = run_checks(replace(evidence, memory=_memory(own)))
    has_window = not isinstance(sampler, DifferenceSampler)
    settings = request.settings(sampler, timeline, final.count, **sampler.settings(), **more)
    settings |= {"window": window} if has_window else {}
    curve = Curve("window", points) if has_window else None
    return Result(responses, settings, runner.path_steps, curve=curve).checked(*checks)
