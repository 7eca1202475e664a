"""Estimates to a stated accuracy: pilots choose the settings, and fresh trajectories answer."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks.basins import other_basin_warnings
from linresp.checks.diagnostics import drifting, relaxation_times
from linresp.checks.resolution import STEP_MARGIN, coarseness
from linresp.engine import OutOfTime, Runner, stream_key
from linresp.engine.progress import announce
from linresp.errors import InputError, RunError
from linresp.estimators.moments import Moments
from linresp.estimators.report import sampled
from linresp.estimators.request import Request
from linresp.estimators.sampler import Tally, Timeline
from linresp.estimators.windowed import WindowSampler
from linresp.methods import response_order
from linresp.model import Model
from linresp.result import Result, half_width
from linresp.tuning.exploration import Relaxation, explore, find_step
from linresp.tuning.planning import MIN_SAMPLES, Forecast, Plan
from linresp.tuning.truncation import PILOT_WINDOWS, pilot_timeline
from linresp.tuning.window_run import WindowRun

#: Pilots are refined while their next round costs less than this share of the final run.
_PILOT_SHARE = 0.15
#: The longest exploratory trajectory, in steps.
_MAX_EXPLORATION = 2**23
_MAX_ATTEMPTS = 4
_MAX_COST = 1e18
_SINGULAR_DRIFT = "A singular drift, such as 1/x, can also cause this."


@dataclass
class _Search:
    """The state of the pilots. Every run draws from a stream of its own."""

    sampler: WindowSampler
    runner: Runner
    seed: int
    order: int
    runs: int = 0
    seconds_per_step: float = 0.0

    def key(self) -> tuple[int, int]:
        self.runs += 1
        return stream_key(self.seed, f"tolerance {self.runs}")

    def affordable_steps(self) -> float:
        """What the time that is left can pay for, with a margin."""
        return 0.85 * (self.runner.deadline - time.monotonic()) / self.seconds_per_step

    def relax(self, step: float, min_steps: int = 0) -> tuple[float, Relaxation]:
        """Explore, with a smaller step if the steady state is stiffer than the start was."""
        for _ in range(8):
            try:
                relaxation = explore(
                    self.sampler, self.runner, step, self.seed, _MAX_EXPLORATION, min_steps
                )
            except OutOfTime:
                raise
            except RunError as error:
                step, failure = step / 2, error
                continue
            if not relaxation.resolved or min_steps > _MAX_EXPLORATION:
                raise RunError(
                    f"The model had not relaxed by the time {relaxation.steps * step:.2g}: "
                    "it has no steady state, or reaches it too slowly for sampling. "
                    f"{_SINGULAR_DRIFT}"
                )
            excess = coarseness(self.sampler, step, relaxation.ends)
            if excess <= 1:
                return step, relaxation
            step, failure = STEP_MARGIN * step / excess, RunError("No step resolves this model.")
        raise failure

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Learn the cost of a step from the runs inside."""
        seconds, steps = self.runner.seconds, self.runner.path_steps
        yield
        self.seconds_per_step = (self.runner.seconds - seconds) / (self.runner.path_steps - steps)

    def ladder(self, coarsest: Timeline, samples: int) -> list[Tally[Moments]]:
        """The same pilot at the steps h, h/2 and h/4."""
        tallies = []
        for timeline in map(coarsest.refined, (1, 2, 4)):
            with self.timed():
                tallies.append(
                    self.sampler.sample(self.runner, timeline, self.key(), samples, PILOT_WINDOWS)
                )
        return tallies

    def forecast(self, tolerance: float) -> tuple[Forecast, list[str]]:
        """Refine the pilots while that is cheap, starting over if they find slower motion."""
        sampler = self.sampler
        step, relaxation = self.relax(find_step(sampler, self.runner, self.seed))
        warnings = other_basin_warnings(
            sampler, self.runner, step, self.seed, relaxation.ends, relaxation.steps
        )
        samples, stretch, announced = MIN_SAMPLES, 1, False
        levels: list[Moments] = []
        while True:
            timeline = pilot_timeline(step, relaxation, stretch)
            tallies = self.ladder(timeline, samples)
            slowest = relaxation_times(sampler, timeline, tallies[0]).max()
            if slowest > 2 * stretch * relaxation.time or drifting(sampler, tallies[0]).any():
                step, relaxation = self.relax(step, 4 * max(relaxation.steps, timeline.total))
                samples, stretch, levels = MIN_SAMPLES, 1, []
                continue
            fresh = [tally.estimates for tally in tallies]
            levels = [a.merge(b) for a, b in zip(levels, fresh, strict=True)] if levels else fresh
            forecast = Forecast.of(levels, timeline, self.order, relaxation)
            if not forecast.tail.settled and stretch < 64:
                samples, stretch, levels = max(MIN_SAMPLES, samples // 4), 4 * stretch, []
                continue
            cost = forecast.plan(tolerance).cost
            if min(cost, self.affordable_steps()) > _MAX_COST:
                raise InputError(
                    f"The tolerance {tolerance:g} would take over {_MAX_COST:g} steps; loosen it, "
                    f"or give --max-seconds. {_SINGULAR_DRIFT}"
                )
            samples = 2 * levels[0].count
            if 7 * samples * timeline.total > _PILOT_SHARE * min(cost, self.affordable_steps()):
                return forecast, warnings
            if not announced:
                announced = True
                announce(f"Predicted cost, roughly, from the first pilots: {self.describe(cost)}.")

    def describe(self, steps: float) -> str:
        seconds = steps * self.seconds_per_step
        units = ((86400, "days"), (3600, "hours"), (60, "minutes"))
        size, unit = next(((s, u) for s, u in units if seconds >= 2 * s), (1, "s"))
        return f"{steps:.2g} steps, about {float(f'{seconds / size:.2g}'):g} {unit}"

    def final_run(self, plan: Plan, tolerance: float, curve: bool) -> WindowRun:
        """Run the plan, and add trajectories if the pilots underrated the variance or the speed."""
        sampler, runner, timeline = self.sampler, self.runner, plan.timeline
        with self.timed():
            run = WindowRun.of(
                sampler, runner, timeline, self.key(), plan.samples, plan.blocks, curve
            )
        room = tolerance - plan.step_error - plan.truncation_error
        while not run.visible_tail().any():
            count = run.estimates.count
            shortfall = float(np.max(half_width(run.estimates.stderr, count) / room)) ** 2
            wanted = max(64, count * (1.01 * shortfall - 1))
            more = int(min(wanted, self.affordable_steps() / timeline.total))
            if shortfall <= 1 or more < min(int(wanted), max(64, count // 20)):
                break
            try:
                extra = sampler.sample(runner, timeline, self.key(), more, run.windows)
            except OutOfTime:
                break
            run = replace(run, tally=run.tally.merge(extra))
        return run


def estimate_to_tolerance(
    model: Model,
    request: Request,
    runner: Runner,
    tolerance: float,
) -> Result:
    """Step bias + truncation + 95% of the sampling error ≤ `tolerance`, for each response."""
    sampler = WindowSampler(model, request.scheme, request.weight, request.precision)
    scheme, weight = request.scheme, request.weight
    order = scheme.order if weight is None else response_order(scheme, weight)
    coefficients = itertools.chain(model.drift, *model.diffusion, *model.forcings.values())
    if not all(map(model.is_smooth, coefficients)):
        order = 1
    search = _Search(sampler, runner, request.seed, order)
    forecast, warnings = search.forecast(tolerance)

    shortest_window = 0.0
    for _ in range(_MAX_ATTEMPTS):
        plan = forecast.plan(tolerance, shortest_window)
        announce(f"Predicted cost: {search.describe(plan.cost)}.")
        if plan.cost > search.affordable_steps():
            plan = forecast.plan_within(tolerance, search.affordable_steps(), shortest_window)
        run = search.final_run(plan, tolerance, request.curve)
        if not run.visible_tail().any() or search.affordable_steps() < 2 * plan.cost:
            break
        announce("The response still changes beyond the window; starting again with a longer one.")
        shortest_window = 3 * run.time(plan.blocks)

    estimates = run.estimates
    errors = {
        "step_error": plan.step_error,
        "truncation_error": np.maximum(plan.truncation_error, run.visible_tail()),
        "sampling_error": half_width(estimates.stderr, estimates.count),
    }
    total = np.sum(list(errors.values()), axis=0)
    warnings = [*run.warnings(forecast.relaxation), *warnings]
    if total.max() > tolerance:
        remedy = "raise --max-seconds" if math.isfinite(runner.deadline) else "use fixed settings"
        warnings.append(
            f"The tolerance {tolerance:g} was not reached: the total error is {total.max():.2g}; "
            f"{remedy}, or loosen --tolerance."
        )
    window = run.time(plan.blocks)
    return Result(
        sampled(model, estimates, error=total, **errors),
        request.settings(plan.timeline, estimates.count, window=window, tolerance=tolerance),
        runner.path_steps,
        tuple(warnings),
        run.curve(),
    )
