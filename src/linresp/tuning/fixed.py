"""Estimates at a step, a horizon and a number of samples that the user has chosen."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from linresp.checks.basins import other_basin_warnings
from linresp.checks.diagnostics import SIGNIFICANT, relaxation_times, run_warnings
from linresp.checks.resolution import swallows_forcing
from linresp.engine import OutOfTime, Runner, stream_key
from linresp.errors import RunError
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.moments import Moments
from linresp.estimators.report import sampled
from linresp.estimators.request import Request, duration
from linresp.estimators.sampler import Sampler, Tally, Timeline
from linresp.estimators.whole_path import WholePathSampler
from linresp.estimators.windowed import WindowSampler, aligned_timeline, split_window
from linresp.model import Model
from linresp.result import Curve, Result
from linresp.tuning.exploration import Relaxation, explore
from linresp.tuning.truncation import PILOT_WINDOWS, fit_tail, pilot_timeline
from linresp.tuning.window_run import WindowRun

#: The share of the main run's steps that goes into choosing its window.
_PILOT_SHARE = 0.02
_MIN_PILOT_SAMPLES = 256
#: The truncation error that a chosen window may leave, in standard errors.
_TRUNCATION_SHARE = 0.25


def estimate_whole_path(
    model: Model, request: Request, runner: Runner, timeline: Timeline, samples: int
) -> Result:
    """clr, lr or clr-optimal."""
    assert request.weight is not None
    sampler = WholePathSampler(model, [(request.scheme, request.weight)], request.precision)
    steps = timeline.steps
    horizons = sorted({max(1, steps >> k) for k in range(10 if request.curve else 2)})
    key = stream_key(request.seed, "")
    tally = sampler.sample(runner, timeline, key, range(samples), horizons)
    responses = tally.estimates.response(request.estimator)
    final = responses[0, -1]
    # This catches slow oscillations, whose integrated correlation time is short.
    half = responses[0, max(len(horizons) - 2, 0)]
    changing = np.abs(final.value - half.value) > SIGNIFICANT * np.hypot(final.stderr, half.stderr)
    warnings = run_warnings(sampler, timeline, tally, final, still_changing=bool(changing.any()))
    if not warnings:
        relaxed = 16 * relaxation_times(sampler, timeline, tally).max() / timeline.step
        length = min(timeline.total, max(256, math.ceil(relaxed)))
        warnings = other_basin_warnings(
            sampler, runner, timeline.step, request.seed, tally.ends, length
        )
    points = [
        (duration(n, timeline.step), sampled(model, responses[0, i]))
        for i, n in enumerate(horizons)
    ]
    return Result(
        sampled(model, final, mean=tally.estimates.average().value[0, -1]),
        request.settings(timeline, final.count),
        runner.path_steps,
        tuple(warnings),
        Curve("horizon", points),
    )


def _explore(
    sampler: Sampler, runner: Runner, timeline: Timeline, seed: int
) -> tuple[Relaxation, int, list[str]]:
    """The relaxation, the burn-in that it calls for, and any sign of other basins."""
    step = timeline.step
    relaxation = explore(sampler, runner, step, seed, max(2 * timeline.total, 2**14))
    burn_in = math.ceil(relaxation.settling_time / step)
    if not relaxation.resolved:
        return relaxation, min(burn_in, timeline.steps), []
    basins = other_basin_warnings(sampler, runner, step, seed, relaxation.ends, relaxation.steps)
    return relaxation, burn_in, basins


def _choose_window(
    sampler: WindowSampler,
    runner: Runner,
    timeline: Timeline,
    samples: int,
    seed: int,
    relaxation: Relaxation,
) -> int:
    """The window, in steps, whose truncation error is small against the coming error bar."""
    step = timeline.step
    for stretch in (1, 4, 16) if relaxation.resolved else ():
        pilot = pilot_timeline(step, relaxation, stretch)
        count = max(_MIN_PILOT_SAMPLES, int(_PILOT_SHARE * samples * timeline.steps / pilot.total))
        key = stream_key(seed, f"window {stretch}")
        moments = sampler.sample(runner, pilot, key, count, PILOT_WINDOWS).estimates
        times = step * pilot.block * np.array(PILOT_WINDOWS)
        tail = fit_tail(moments, list(times), relaxation.time)
        if tail.settled:
            typical = moments.feature(int(np.searchsorted(times, tail.plateau.max())))
            stderr = np.sqrt(typical.variance * pilot.steps / (timeline.steps * samples))
            return math.ceil(tail.window(_TRUNCATION_SHARE * stderr) / step)
    return timeline.steps


def estimate_windowed(
    model: Model,
    request: Request,
    runner: Runner,
    timeline: Timeline,
    samples: int,
    window: int | None,
    choose_burn_in: bool,
) -> Result:
    """windowed or green-kubo. Independent pilots supply θ's centre and whatever is unset."""
    sampler = WindowSampler(model, request.scheme, request.weight, request.precision)
    relaxation, settling, warnings = _explore(sampler, runner, timeline, request.seed)
    if window is None:
        window = _choose_window(sampler, runner, timeline, samples, request.seed, relaxation)
    block, blocks = split_window(window)
    burn_in = settling + block * blocks if choose_burn_in else timeline.burn_in
    timeline = aligned_timeline(timeline.step, burn_in, timeline.steps, block)
    key = stream_key(request.seed, "")
    run = WindowRun.of(sampler, runner, timeline, key, samples, blocks, request.curve)
    return Result(
        sampled(model, run.estimates),
        request.settings(timeline, run.estimates.count, window=run.time(blocks)),
        runner.path_steps,
        (*run.warnings(relaxation), *warnings),
        run.curve(),
    )


def _default_epsilon(model: Model, relaxation: Relaxation) -> float:
    """A push that, within one relaxation time, moves the state 2% as far as the noise does."""

    def size(rows: tuple[object, ...]) -> float:
        entries = [entry for entry in rows if entry != 0]
        return math.sqrt(np.sum(model.evaluate(entries, relaxation.ends) ** 2))

    noise = size(tuple(entry for row in model.diffusion for entry in row))
    force = max(map(size, model.forcings.values()))
    if not (noise and force):
        return 0.01
    return float(f"{0.02 * noise / (force * math.sqrt(relaxation.time)):.2g}")


def _epsilon_warnings(
    sampler: DifferenceSampler,
    runner: Runner,
    timeline: Timeline,
    seed: int,
    tally: Tally[Moments],
    epsilon: float,
) -> list[str]:
    """Too small an ε is lost in rounding. Too large a one shows at 4ε, with 16 times the bias."""
    if swallows_forcing(sampler, epsilon * timeline.step, tally.ends):
        return [
            f"Rounding swallows a forcing at ε = {epsilon:g}; raise --epsilon or the precision."
        ]
    fine = tally.estimates.feature(0)
    key, count = stream_key(seed, "nonlinearity"), max(64, fine.count // 16)
    try:
        coarse = sampler.sample(runner, timeline, key, count, 4 * epsilon).estimates.feature(0)
        change = np.abs(coarse.value - fine.value)
        real = change > 3.5 * np.hypot(coarse.stderr, fine.stderr) + 1e-6 * np.abs(fine.value)
        if not np.any(real & (change / 15 > fine.stderr / 2)):
            return []
    except OutOfTime:
        return ["The time ran out before the bias in ε was checked; raise --max-seconds."]
    except RunError:
        pass  # A divergence at 4ε is nonlinearity too.
    return [
        f"The response is not linear at ε = {epsilon:g}, and that bias is not in the error bar; "
        "lower --epsilon."
    ]


def estimate_difference(
    model: Model,
    request: Request,
    runner: Runner,
    timeline: Timeline,
    samples: int,
    epsilon: float | None,
    choose_burn_in: bool,
) -> Result:
    """finite-difference, with a small second run at 4ε to measure the bias in ε."""
    sampler = DifferenceSampler(model, request.scheme, request.precision)
    relaxation, settling, warnings = _explore(sampler, runner, timeline, request.seed)
    if choose_burn_in:
        # Near-linear models have almost no variance here, so the transient must be long gone.
        timeline = replace(timeline, burn_in=3 * settling)
    epsilon = epsilon or _default_epsilon(model, relaxation)
    tally = sampler.sample(runner, timeline, stream_key(request.seed, ""), samples, epsilon)
    final = tally.estimates.feature(0)
    warnings = [*run_warnings(sampler, timeline, tally, final), *warnings]
    warnings += _epsilon_warnings(sampler, runner, timeline, request.seed, tally, epsilon)
    return Result(
        sampled(model, final),
        request.settings(timeline, final.count, epsilon=epsilon),
        runner.path_steps,
        tuple(warnings),
    )
