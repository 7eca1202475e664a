"""The loop of a run to a tolerance: explore, choose, sample and check, and retry if need be."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from linresp.checks import run_checks
from linresp.checks.principles import GROWTH
from linresp.engine import OutOfTime, Runner
from linresp.errors import RunError
from linresp.estimators.interface import Untrusted, two_digits
from linresp.estimators.sampler import Divergence
from linresp.model import Model
from linresp.pilots.context import Forecast, Limits, Pilots, Retry, Stage
from linresp.pilots.discretisation import Discretisation, find_step, takes_shared_noises
from linresp.pilots.planning import make_plan
from linresp.pilots.settling import Runaway, find_steady_state
from linresp.progress import announce, enter_stage
from linresp.result import Check
from linresp.runs.sequential import SequentialRun
from linresp.transforms.conservation import reduced
from linresp.transforms.totals import plane_left_by_a_forcing

R = TypeVar("R", bound=SequentialRun)
T = TypeVar("T")
Checks = tuple[Check, ...]

#: The most plans that are made, and the most that may diverge.
_ATTEMPTS, _DIVERGENCES = 10, 5
#: Up to so many variables and columns, control variates gain more than a table taken whole does.
_SMALL = 6, 32
#: A tail that is still heavy after so many halvings of the step is the model's own.
_STABILISING = 3
#: Growth that is the scheme's own takes over this many times as long at half the step.
_SLOWER = 1.5
#: Before a round of more than these seconds, and more than the run so far, the checks make sure
#: that it will not be wasted.
_LONG_ROUND = 0.5
#: A window that leaves more than this share of the tolerance is planned again, twice as long.
_MOST_TRUNCATION = 0.5


def plan_and_sample(model: Model, pilots: Pilots, kind: type[R]) -> Stage[tuple[R, Checks]]:
    """A run of that kind on the pilots' plan, and its checks.

    A table goes entry by entry if no estimator that takes it whole is wanted, or can be trusted.
    """
    request = pilots.request
    is_small = model.dimension <= _SMALL[0] and len(model.columns) <= _SMALL[1]
    wants_controls = is_small and request.controls and not request.estimator
    if model.directions and request.candidates(model) and not wants_controls:
        try:
            return (yield from _loop(model, pilots, kind))
        except Untrusted as refusal:
            if request.estimator:
                raise
            announce(f"{str(refusal).partition(';')[0]}, so the table is taken entry by entry.")
    return (yield from _loop(model.entry_by_entry(), pilots, kind))


def _loop(model: Model, pilots: Pilots, kind: type[R]) -> Stage[tuple[R, Checks]]:
    with pilots.runner.bounded():
        enter_stage("building the kernel")
        discretisation = Discretisation.of(
            reduced(model, keep_loops=takes_shared_noises(pilots.request)), pilots.request
        )
        enter_stage("finding a step")
        discretisation, step = find_step(discretisation, pilots.runner)
    while True:
        step = min(step, two_digits(pilots.limits.step))
        found = yield from _attempt(discretisation, step, pilots, kind)
        if not isinstance(found, Retry):
            return found
        limits = found.limits
        if discretisation.stretch > 1 and not (pilots.has_cut_the_step or found.divergence):
            # One collision that the wider step got wrong looks like a very narrow feature.
            limits = replace(limits, step=max(limits.step, step / GROWTH))
        pilots.retries.append(found)
        if _is_hopeless(pilots.retries):
            if not found.divergence:
                yield Forecast(math.inf, "the pilots found no settings that pass their checks")
            raise RunError(found.reason + plane_left_by_a_forcing(model))
        discretisation = discretisation.with_widths(found.widths)
        pilots.limits = pilots.limits.tightened(limits)
        if pilots.best is not None:
            announce("The pilots had missed something; starting again with safer settings.")


def _attempt(
    discretisation: Discretisation, step: float, pilots: Pilots, kind: type[R]
) -> Stage[tuple[R, Checks] | Retry]:
    try:
        steady = yield from _in_time(pilots.runner, find_steady_state(discretisation, step, pilots))
        if isinstance(steady, Retry):
            return steady
        run = kind((yield from _in_time(pilots.runner, make_plan(steady, pilots))), pilots)
        checks = yield from _sample_in_rounds(run)
    except Divergence as divergence:
        reason = f"Trajectories run away at every step down to {step:g}, so nothing confines them."
        return Retry(divergence.boundary or reason, Limits(step=step / 2), divergence=divergence)
    return checks if isinstance(checks, Retry) else (run, checks)


def _sample_in_rounds(run: SequentialRun) -> Stage[Checks | Retry]:
    """Grow the run until it meets its goal or the time is up, and give its checks."""
    enter_stage("sampling")
    run.begin()
    while True:
        may_halve = len(run.pilots.retries) < _STABILISING and run.pilots.runner.has_time_to_retry
        if may_halve and run.is_unstable:
            return Retry("The scheme is unstable.", Limits(step=run.steady.step / 2))
        following = yield from run.next_round()
        if following is None or following.seconds > max(_LONG_ROUND, run.seconds):
            checks = run_checks(run.evidence())
            failed = [check for check in checks if not check.passed]
            is_coarse = any("step" in check.limits for check in failed)
            if is_coarse and (finer := run.without_wide_step()):
                following, failed = finer, []
            if retry := _better_plan(run, failed):
                return retry
            if following is None or any(check.ends_sampling for check in failed):
                return checks
        try:
            run.take(following)
        except OutOfTime:
            return run_checks(run.evidence())


def _better_plan(run: SequentialRun, failed: Sequence[Check]) -> Retry | None:
    """What to retry, if a new plan could do better."""
    steady, pilots = run.steady, run.pilots
    may_retry = pilots.runner.has_time_to_retry and len(pilots.retries) + 1 < _ATTEMPTS
    # Exact controls rest on no pilot, and no plan would reach what this one found out of reach.
    if steady.exact or steady.is_incomplete or not may_retry:
        return None
    for check in failed:
        if check.limits:
            return Retry(f"{check.finding}.", Limits(**check.limits))
    if run.plan.window and np.any(run.plan.truncation_error > _MOST_TRUNCATION * run.allowed):
        longer = Limits(relaxation_time=2 * steady.relaxation.time)
        return Retry("No window is long enough for the tolerance.", longer)
    return None


def _is_hopeless(retries: Sequence[Retry]) -> bool:
    """Whether there were too many, or the last ran away no later than one at a coarser step."""
    divergences = [retry.divergence for retry in retries if retry.divergence]
    times = [divergence.time for divergence in divergences if isinstance(divergence, Runaway)]
    persists = len(times) > 1 and times[-1] < _SLOWER * times[-2]
    return persists or len(retries) == _ATTEMPTS or len(divergences) > _DIVERGENCES


def _in_time(runner: Runner, stage: Stage[T]) -> Stage[T]:
    """The stage, ended by OutOfTime if it overruns. The caller's work on a forecast is not."""
    while True:
        try:
            with runner.bounded():
                forecast = next(stage)
        except StopIteration as end:
            return end.value
        yield forecast
