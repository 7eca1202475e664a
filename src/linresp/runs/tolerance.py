"""The result of a run to a tolerance: its errors, its second opinion and its last check."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from linresp.checks.definition import total
from linresp.engine import OutOfTime
from linresp.errors import RunError
from linresp.estimators.costs import in_words
from linresp.estimators.interface import FinishedRun, more_time, rounded_up
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.report import curve_of, sampled
from linresp.estimators.scales import MEAN_ROUNDING
from linresp.methods.step import duration
from linresp.model import Model
from linresp.model.formulas import require_defined
from linresp.pilots.context import Forecast, Pilots
from linresp.pilots.request import Goal
from linresp.pilots.settling import unrelaxed
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial
from linresp.progress import enter_stage
from linresp.result import Check, Result
from linresp.result.response import NATURAL_SIZE, half_width
from linresp.runs.loop import plan_and_sample
from linresp.runs.second_opinion import second_opinion
from linresp.runs.sequential import SequentialRun

#: A remedy asks for this many times the tolerance, or twice the time, that would just have done.
_REMEDY_MARGIN = 1.5


def tolerance_check(goal: Goal, error: Array, allowed: Array) -> Check:
    """The worst total error, over what is allowed."""
    worst = np.unravel_index(np.argmax(error / allowed), error.shape)
    ratio = float(error[worst] / allowed[worst])
    option = "--relative-tolerance" if goal.relative else "--tolerance"
    given = goal.relative or goal.absolute
    remedy = f"use {option} {rounded_up(_REMEDY_MARGIN * max(ratio, 1) * float(given)):g}"
    finding = (
        f"The tolerance {allowed[worst]:.2g} was not reached: the total error is {error[worst]:.2g}"
    )
    return Check("tolerance", ratio, 1, finding, remedy)


def _costed(steady: SteadyState, check: Check, seconds: float) -> Check:
    """A missed tolerance, with the time that it would take and the likely cause."""
    cause = f", with a relaxation time of about {steady.relaxation.time:.2g}"
    cause = f", since trajectories must cross {steady.barrier.words}" if steady.barrier else cause
    finding = f"{check.finding}. The tolerance would take {in_words(seconds)} or more{cause}"
    return replace(check, finding=finding, is_barrier=steady.barrier is not None)


def _reached(run: SequentialRun, is_hopeless: bool) -> Check:
    """The check of the tolerance, with its cost. A hopeless run's other check has the remedy."""
    runner = run.pilots.runner
    check = tolerance_check(run.pilots.request.goal, run.total, run.allowed)
    if is_hopeless:
        return replace(check, remedy="")
    if check.passed or math.isinf(runner.time_limit):
        return check
    seconds = max(check.statistic**2 * runner.time_limit, run.predicted)
    remedy = f"{check.remedy}, or {more_time(runner, 2 * seconds / runner.time_limit)}"
    return _costed(run.steady, replace(check, remedy=remedy), seconds)


def marks(goal: Goal, value: Array, error: Array, sizes: Array) -> dict[str, Any]:
    """The error that a relative tolerance allowed each response, and what that is a share of."""
    if not goal.relative:
        return {}
    allowed = goal.allowed(value, error, sizes)
    by_size = goal.is_held_to_size(value, error, sizes)
    kinds = np.where(by_size, NATURAL_SIZE, np.where(allowed > goal.absolute, "value", "tolerance"))
    return {"tolerance": allowed, "held_to": kinds}


def result_of(run: SequentialRun, checks: tuple[Check, ...]) -> Result:
    """What the caller gets from the finished run, once it has had a second opinion."""
    run.require_defined()
    is_hopeless = any(check.ends_sampling and not check.passed for check in checks)
    enter_stage("getting a second opinion")
    levels = run.levels
    model = run.steady.model
    checks = (*checks, second_opinion(run), _reached(run, is_hopeless))
    (mean, mean_error), push = run.means, levels.push_error.value
    rows = sampled(
        model,
        run.estimates,
        error=run.total,
        step_error=levels.step_error.value,
        truncation_error=run.truncation + push,
        push_error=push if levels.has_push else None,
        sampling_error=levels.sampling_error,
        mean=mean,
        mean_error=mean_error + MEAN_ROUNDING * np.abs(mean),
        **marks(run.pilots.goal, run.estimates.value, run.total, run.plan.sizes),
    )

    def at_window(which: int) -> Estimates:
        return replace(levels, read=lambda tally: tally.estimates.windows.feature(which)).estimates

    # The settings are those of the finest run.
    timeline = run.timeline(levels.fine)
    chosen = {"window": duration(run.plan.window * timeline.block, timeline.step)}
    curve = curve_of("window", model, timeline, run.windows, at_window)
    finest = replace(run.evidence(), timeline=timeline)
    return run.pilots.request.result(finest, rows, checks, chosen | run.plan.settings, curve)


def _provisional(trial: Trial, pilots: Pilots) -> Result:
    """A trial's value, which stands in for the answer when the time runs out before any plan."""
    model, estimates = trial.steady.model, trial.estimates
    request, runner, window = pilots.request, pilots.runner, trial.tail.window()
    truncation = trial.tail.error(window)
    sampling = half_width(estimates.stderr, estimates.count)
    error = truncation + sampling
    require_defined(model, trial.formulas.means, estimates.value, error)
    rows = sampled(
        model, estimates, error=error, truncation_error=truncation, sampling_error=sampling
    )
    run = FinishedRun(
        model, trial.sampler, runner, request.seed, trial.timeline, trial.tally, estimates
    )
    finding = "The time ran out, so this is a pilot's value: its step's bias is not in the error"
    late = Check("tolerance", math.inf, 1, finding, "leave out --max-seconds")
    late = _costed(trial.steady, late, max(trial.seconds, runner.time_limit))
    return request.result(run, rows, filter(None, [total(run), late]), {"window": window})


def sample_to_tolerance(model: Model, pilots: Pilots) -> Iterator[Forecast | Result]:
    """Forecasts, and in the end a result whose total error is within the tolerance."""
    try:
        result = result_of(*(yield from plan_and_sample(model, pilots, SequentialRun)))
    except OutOfTime:
        if pilots.best:
            result = _provisional(pilots.best, pilots)
        elif time := pilots.limits.relaxation_time:
            raise RunError(
                f"The time will not suffice: the model takes a time of about {time:.1g} to relax, "
                "and the pilots must wait for that; leave out --max-seconds."
            ) from None
        elif pilots.explored and not pilots.explored.relaxation.resolved:
            raise unrelaxed(pilots.explored, is_late=True) from None
        else:
            raise
    yield result
