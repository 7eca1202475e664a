"""Sampling a plan in growing rounds of fresh trajectories, with checks between them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from linresp.checks import run_checks
from linresp.engine import OutOfTime
from linresp.pilots.context import Restart
from linresp.progress import enter_stage
from linresp.result import Check
from linresp.runs.sequential import SequentialRun

#: Before a round of more than these seconds, and more than the run so far, the checks make sure
#: that it will not be wasted.
_LONG_ROUND = 0.5
#: A window that leaves more than this share of the tolerance is planned again, twice as long.
_MOST_TRUNCATION = 0.5


def _restart_if_useful(run: SequentialRun, failed: Sequence[Check]) -> None:
    """Raise a Restart if a new plan could do better."""
    plan, steady = run.plan, run.plan.steady
    # Exact controls rest on no pilot, and no plan would reach what this one found out of reach.
    if steady.exact or steady.is_incomplete or not run.pilots.runner.has_time_to_retry:
        return
    for check in failed:
        if check.limits:
            raise Restart(f"{check.finding}.", **check.limits)
    if plan.window and np.any(plan.truncation_error > _MOST_TRUNCATION * run.allowed):
        reason = "No window is long enough for the tolerance."
        raise Restart(reason, relaxation_time=2 * steady.relaxation.time)


def sample_in_rounds(run: SequentialRun, may_restart: bool) -> tuple[Check, ...]:
    """Grow the run until it meets its goal or the time is up, and give its checks."""
    enter_stage("sampling")
    run.begin()
    while True:
        following = run.next_round()
        if following is None or following.seconds > max(_LONG_ROUND, run.seconds):
            checks = run_checks(run.evidence())
            failed = [check for check in checks if not check.passed]
            if any("step" in check.limits for check in failed) and (finer := run.retreat()):
                following, failed = finer, []
            if may_restart:
                _restart_if_useful(run, failed)
            if following is None or any(check.ends_sampling for check in failed):
                return checks
        try:
            run.take(following)
        except OutOfTime:
            return run_checks(run.evidence())
