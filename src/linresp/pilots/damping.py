"""Choosing the path-kernel estimator's damping.

Too little gives a wrong value with a small variance, so the variance alone must never choose. The
search comes down from the strongest damping, and ends at the first that cannot be trusted.
"""

from __future__ import annotations

from collections.abc import Iterator

from linresp.checks.pushes import TANGENT_LIMIT, tangent_scatter
from linresp.estimators.path_kernel import STRONGEST_DAMPING, PathKernelSampler
from linresp.estimators.sampler import Divergence
from linresp.pilots.context import Pilots
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial

_FACTOR = 3
#: A choice must pass the run's own check by this factor.
_MARGIN = 4


def candidates(steady: SteadyState, least: float) -> Iterator[float]:
    """From the most that the step allows, to well under the relaxation rate, and then none."""
    damping = STRONGEST_DAMPING / steady.step
    yield float(f"{damping:.2g}")
    while (damping := damping / _FACTOR) >= max(least, 0.3 / steady.relaxation.time):
        yield float(f"{damping:.2g}")
    if not least:
        yield 0.0


def tune_damping(steady: SteadyState, sampler: PathKernelSampler, pilots: Pilots) -> Trial | None:
    """The fastest trial that can be trusted, if there is any. A given damping is just tried."""
    spreads = steady.relaxation.ends.std(axis=1)
    if pilots.request.damping is not None:
        return Trial.of(steady, sampler.damped_by(pilots.request.damping, spreads), pilots)
    trusted: list[Trial] = []
    for damping in candidates(steady, pilots.limits.damping):
        try:
            trial = Trial.of(steady, sampler.damped_by(damping, spreads), pilots)
        except Divergence:
            break
        is_light = tangent_scatter(trial.tally.estimates) <= TANGENT_LIMIT / _MARGIN
        if not (is_light and all(map(trial.agrees_with, trusted))):
            break
        trusted.append(trial)
        if trial.seconds > 3 * min(other.seconds for other in trusted):
            break
    return min(trusted, key=lambda trial: trial.seconds, default=None)
