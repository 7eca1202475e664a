"""Sampling a plan in growing rounds of fresh trajectories, with checks between them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from linresp.checks import Evidence, run_checks
from linresp.checks.features import resolving_step
from linresp.checks.resolution import STEP_MARGIN
from linresp.engine import OutOfTime
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.path_kernel import PathKernelSampler
from linresp.pilots.context import Pilots, Restart
from linresp.pilots.planning import Plan
from linresp.progress import enter_stage
from linresp.result import Check
from linresp.runs.extrapolation import Extrapolation
from linresp.runs.sequential import Round, SequentialRun

#: Before a round of more than these seconds, the checks make sure that it will not be wasted.
_LONG_ROUND = 0.5


def _lesson(check: Check, evidence: Evidence, memory: float, pilots: Pilots) -> dict[str, float]:
    """The limits that a failed check puts on the next plan, if any can help."""
    step, tally, sampler = evidence.timeline.step, evidence.tally, evidence.sampler
    match check.name:
        case "step":
            return {"step": STEP_MARGIN * step / check.statistic}
        case "narrow-feature":
            return {
                "step": resolving_step(evidence.model, sampler, step, tally.ends, tally.peaks[1:])
            }
        case "relaxation":
            return {"relaxation_time": 1.5 * check.statistic * memory}
        case "drift" | "plateau" | "transient":
            return {"relaxation_time": 3 * memory}
        case "damping" if isinstance(sampler, PathKernelSampler) and pilots.request.damping is None:
            return {"damping": 2.5 * sampler.damping + 0.3 / memory}
    return {}


def _insist(run: SequentialRun, evidence: Evidence, failed: Sequence[Check]) -> None:
    """Raise a Setback if a new plan could do better."""
    memory, pilots = evidence.memory, run.pilots
    # No plan would reach a basin that this one has found to be too far.
    if not memory or not pilots.runner.has_time_to_retry or any(c.name == "basins" for c in failed):
        return
    for check in failed:
        if limits := _lesson(check, evidence, memory, pilots):
            raise Restart(f"{check.finding}.", **limits)
    if run.plan.window and np.any(run.plan.truncation_error > run.allowed / 2):
        raise Restart("No window is long enough for the tolerance.", relaxation_time=2 * memory)


def sample_plan(
    plan: Plan, pilots: Pilots, may_retry: bool, kind: type[SequentialRun] = SequentialRun
) -> tuple[SequentialRun, tuple[Check, ...]]:
    """The runs, and their checks."""
    enter_stage("sampling")
    levels = Extrapolation(plan.order, isinstance(plan.sampler, DifferenceSampler))
    run = kind(plan, pilots, levels)
    run.take(Round(levels, {}, math.inf))
    while True:
        following = run.next_round()
        if following is None or following.seconds > _LONG_ROUND:
            evidence = run.evidence()
            checks = run_checks(evidence)
            failed = [check for check in checks if not check.passed]
            if may_retry:
                _insist(run, evidence, failed)
            # With too little damping the variance has no bound, so no amount of sampling will do.
            if following is None or any(check.name == "damping" for check in failed):
                return run, checks
        try:
            run.take(following)
        except OutOfTime:
            return run, run_checks(run.evidence())
