"""The step of the answer's coarsest run. Its bias is measured, so it may exceed the pilots'."""

from __future__ import annotations

import math

import numpy as np

from linresp.checks.features import resolving_step
from linresp.checks.resolution import coarseness
from linresp.estimators.finished import two_digits
from linresp.estimators.moments import Array
from linresp.pilots.context import Pilots
from linresp.pilots.steady_state import SteadyState

#: The step times the fastest rate: as a rule, and at most. Hard collisions blow up from about 1.2.
USUAL_RATE, BOLD_RATE = 0.45, 0.85
#: At that product x, a symmetric scheme's extrapolation leaves x⁴ over this of an oscillator's
#: response. It may take this share of the tolerance.
_REMAINDER, _REMAINDER_SHARE = 64, 0.5


def tolerable_rate(allowed: Array, sizes: Array) -> float:
    """The product that a bold run may keep, since two steps cannot measure a term in h⁴."""
    share = _REMAINDER_SHARE * np.min(allowed / (sizes + 1e-300))
    return float(np.clip((_REMAINDER * share) ** 0.25, USUAL_RATE, BOLD_RATE))


def coarsest_step(steady: SteadyState, order: float, pilots: Pilots, rate: float) -> float:
    """Up to twice the pilots' step, if only a smooth rate limits it, and down to the usual one."""
    discretisation = steady.discretisation
    usual = steady.step / discretisation.stretch
    if order < 2 or discretisation.edges:
        return usual
    wider = steady.step * (2 if pilots.limits.step == math.inf else 1)
    model, sampler, relaxation = steady.model, discretisation.sampler, steady.relaxation
    if (excess := coarseness(model, sampler, wider, relaxation.ends, rate)) > 1:
        wider = two_digits(wider / excess)
    resolving = resolving_step(model, sampler, wider, relaxation.ends, relaxation.peaks[1:])
    # The pilots' step has passed its checks, and only a stricter rate than theirs can lower it.
    return max(resolving, steady.step if rate == BOLD_RATE else usual)
