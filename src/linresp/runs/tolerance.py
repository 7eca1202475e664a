"""Estimates to a stated accuracy: pilots make a plan, and fresh trajectories give the answer."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from linresp.checks.definition import total
from linresp.checks.evidence import Evidence, more_time, rounded_up
from linresp.engine import OutOfTime, Runner
from linresp.errors import RunError
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.report import sampled
from linresp.estimators.request import Request, duration
from linresp.estimators.sampler import Divergence, Tally
from linresp.estimators.steady import Readings
from linresp.model import Model
from linresp.pilots.context import Limits, Pilots, Restart
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.goal import Goal
from linresp.pilots.planning import make_plan
from linresp.pilots.step import find_step
from linresp.pilots.trial import Trial, trial_timeline
from linresp.progress import announce, enter_stage
from linresp.result import NATURAL_SIZE, Check, Curve, Response, Result, half_width
from linresp.runs.rounds import sample_plan
from linresp.runs.sequential import SequentialRun

#: The most plans that are made, and the most that may diverge.
_ATTEMPTS, _DIVERGENCES = 10, 5


def _goal_settings(goal: Goal) -> dict[str, object]:
    relative = {"relative_tolerance": goal.relative} if goal.relative else {}
    return {"tolerance": goal.absolute or None, **relative}


def _reached(error: Array, allowed: Array, goal: Goal, runner: Runner) -> Check:
    """The worst total error, over what is allowed."""
    worst = np.unravel_index(np.argmax(error / allowed), error.shape)
    ratio = float(error[worst] / allowed[worst])
    option, given = (
        ("--relative-tolerance", goal.relative) if goal.relative else ("--tolerance", goal.absolute)
    )
    remedy = f"use {option} {rounded_up(1.5 * max(ratio, 1) * float(given)):g}"
    if math.isfinite(runner.time_limit):
        remedy += f", or {more_time(runner, 2 * max(ratio, 1) ** 2)}"
    finding = (
        f"The tolerance {allowed[worst]:.2g} was not reached: the total error is {error[worst]:.2g}"
    )
    return Check("tolerance", ratio, 1, finding, remedy)


def _marked(responses: tuple[Response, ...], run: SequentialRun) -> tuple[Response, ...]:
    """With the error that a relative tolerance allowed each, and what that is a share of."""
    goal, value = run.pilots.goal, run.errors.estimates.value
    if not goal.relative:
        return responses
    by_size = goal.is_held_to_size(value, run.total, run.plan.sizes)
    kinds = np.where(
        by_size, NATURAL_SIZE, np.where(run.allowed > goal.absolute, "value", "tolerance")
    )
    rows = zip(responses, run.allowed.ravel().tolist(), kinds.ravel().tolist(), strict=True)
    return tuple(replace(response, tolerance=limit, held_to=kind) for response, limit, kind in rows)


def result_of(run: SequentialRun, checks: tuple[Check, ...]) -> Result:
    """What the caller gets from the finished runs."""
    plan, levels, pilots, errors = run.plan, run.levels, run.pilots, run.errors
    model, sampler, timeline = (
        plan.steady.model,
        run.sampler(levels.fine),
        run.timeline(levels.fine),
    )

    def averages(tally: Tally[Readings]) -> Estimates:
        return tally.averages.feature(0)[: sampler.shape[0], None]

    def at_window(which: int) -> tuple[Response, ...]:
        combined = levels.combined(levels.weights, lambda run: run.estimates.windows.feature(which))
        return sampled(model, combined)

    means = levels.errors(averages)
    mean = sampler.start.centre[:, None] + means.estimates.value
    responses = sampled(
        model,
        errors.estimates,
        error=run.total,
        step_error=errors.step,
        truncation_error=run.truncation + errors.push,
        sampling_error=errors.sampling,
        mean=mean,
        mean_error=means.total + 1e-13 * np.abs(mean),
        **({"push_error": errors.push} if levels.has_push else {}),
    )
    times = [duration(blocks * timeline.block, timeline.step) for blocks in run.windows]
    more = {"window": times[run.windows.index(plan.window)], **_goal_settings(pilots.goal)}
    more |= sampler.settings() | plan.settings
    settings = pilots.request.settings(sampler, timeline, errors.estimates.count, **more)
    curve = Curve("window", [(time, at_window(i)) for i, time in enumerate(times)])
    result = Result(_marked(responses, run), settings, pilots.runner.path_steps, (), curve)
    return result.checked(*checks, _reached(run.total, run.allowed, pilots.goal, pilots.runner))


def _pilot_result(trial: Trial, pilots: Pilots) -> Result:
    """The best that there is when the time runs out before the plan has been sampled."""
    estimates, timeline, runner = trial.estimates, trial_timeline(trial.steady), pilots.runner
    window, model = trial.tail.window(np.inf), trial.steady.model
    errors = {
        "truncation_error": trial.tail.error(window),
        "sampling_error": half_width(estimates.stderr, estimates.count),
    }
    responses = sampled(model, estimates, error=np.sum(list(errors.values()), axis=0), **errors)
    more = {"window": window, **_goal_settings(pilots.goal), **trial.sampler.settings()}
    settings = pilots.request.settings(trial.sampler, timeline, estimates.count, **more)
    finding = "The time ran out, so this is a pilot's value: its step's bias is not in the error"
    late = Check("tolerance", math.inf, 1, finding, "leave out --max-seconds")
    unsaid = total(Evidence(model, trial.sampler, runner, 0, timeline, trial.tally, estimates))
    return Result(responses, settings, runner.path_steps).checked(*filter(None, [unsaid]), late)


def attempts(
    model: Model, pilots: Pilots, kind: type[SequentialRun] = SequentialRun
) -> tuple[SequentialRun, tuple[Check, ...]]:
    """Plan and sample, and start again with safer settings after each setback."""
    enter_stage("building the kernel")
    discretisation = Discretisation.of(model, pilots.request)
    enter_stage("finding a step")
    discretisation, step = find_step(discretisation, pilots)
    divergences = 0
    for attempt in range(1, _ATTEMPTS + 1):
        step = min(step, float(f"{pilots.limits.step:.2g}"))
        try:
            plan = make_plan(discretisation, step, pilots)
            return sample_plan(plan, pilots, attempt < _ATTEMPTS, kind)
        except Divergence:
            reason = (
                f"Trajectories run away at every step down to {step:g}, so nothing confines them."
            )
            limits, divergences = Limits(step=step / 2), divergences + 1
            if divergences > _DIVERGENCES:
                break
        except Restart as restart:
            reason, limits = str(restart), restart.limits
        pilots.limits = pilots.limits.tightened(limits)
        if pilots.latest is not None:
            announce("The pilots had missed something; starting again with safer settings.")
    raise RunError(reason)


def estimate_to_tolerance(model: Model, request: Request, runner: Runner, goal: Goal) -> Result:
    """Step bias + truncation + 95% of the sampling error ≤ the tolerance, for each response."""
    pilots = Pilots(request, runner, goal)
    try:
        return result_of(*attempts(model, pilots))
    except OutOfTime:
        if pilots.latest is None:
            raise
        return _pilot_result(pilots.latest, pilots)
