"""The first stage: a step that just resolves the model, whatever its units."""

from __future__ import annotations

import math
from dataclasses import replace

import sympy as sp

from linresp.checks.definition import shares_at, stuck_at_start
from linresp.checks.ensemble import SHORTEST, Ensemble
from linresp.checks.probes import live_probes
from linresp.checks.resolution import RATE_LIMIT, STEP_MARGIN, coarseness
from linresp.errors import InputError, RunError
from linresp.estimators.finished import two_digits
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence
from linresp.expressions.differential import substitution
from linresp.methods.baoab import BAOAB, RESCALED_BAOAB
from linresp.methods.rates import rates_at
from linresp.model.graph import observed
from linresp.pilots.context import Pilots
from linresp.pilots.discretisation import Discretisation
from linresp.transforms.floors import at_step

#: The share of its time that a chain may spend on the floor of a pole.
FLOOR_SHARE = 0.03
_TRIES = 60
#: The most by which one try changes the step.
LARGEST_CHANGE = 8
#: The search ends at a step between these multiples of the one that it aims at.
_NEAR_BELOW, _NEAR_ABOVE = 0.7, 1.2
#: It stays this far below a step that has failed.
_BELOW_CEILING = 0.8
#: If a step this long passes, nothing in the model varies.
_ENDLESS = 1e30


def excess(discretisation: Discretisation, step: float, states: Array) -> float:
    """The step over the largest that resolves the motion at these states."""
    model = at_step(discretisation.model, step)
    repelling = [edge for edge in discretisation.edges if not edge.reachable]
    on_floor = shares_at(model, repelling, states).max(initial=0)
    rate = discretisation.stretch * RATE_LIMIT
    coarse = coarseness(model, discretisation.sampler, step, states, rate)
    return max(coarse, on_floor / FLOOR_SHARE)


def _search(
    discretisation: Discretisation, pilots: Pilots, step: float
) -> tuple[Discretisation, float, Array]:
    """The step, with floors that suit it, and the last try's states."""
    probes = live_probes(discretisation.model)
    ensemble = Ensemble(discretisation.sampler, probes, discretisation.trajectories)
    ceiling, ends, boundary = math.inf, None, ""
    for _ in range(_TRIES):
        try:
            series = ensemble.series(pilots.runner, step, (0, SHORTEST), pilots.request.seed)
        except Divergence as divergence:
            found, boundary = float(LARGEST_CHANGE), divergence.boundary
        else:
            ends = series.states[..., -1]
            if not (check := stuck_at_start(discretisation.model, ends)).passed:
                raise InputError(check.warning)
            if widths := discretisation.narrower_widths(step, ends):
                discretisation = discretisation.with_widths(widths, pilots.request)
                ensemble, ceiling = replace(ensemble, sampler=discretisation.sampler), math.inf
                continue
            found = excess(discretisation, step, ends) / STEP_MARGIN
            if found <= _NEAR_ABOVE and (found > _NEAR_BELOW or 2 * step > ceiling):
                return discretisation, step, ends
            if step > _ENDLESS:
                return discretisation, 1.0, ends
        ceiling = step if found > _NEAR_ABOVE else ceiling
        change = min(max(found, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
        step = two_digits(min(step / change, _BELOW_CEILING * ceiling))
    fault = "leave the region where the model is defined" if ends is None else "are not resolved"
    raise RunError(boundary or f"Trajectories {fault} at every step down to {step:g}.")


def find_step(discretisation: Discretisation, pilots: Pilots) -> tuple[Discretisation, float]:
    """The step. Where only friction limits it, the scheme changes to one that friction does not."""
    discretisation, step, ends = _search(discretisation, pilots, 0.01)
    if pilots.request.scheme is None and discretisation.sampler.scheme is BAOAB:
        model, wider = discretisation.model, LARGEST_CHANGE * step
        momenta = {i for i, row in enumerate(model.noise_rows) if row}
        frictionless = substitution({model.state[i]: sp.S.Zero for i in momenta})
        forces = [frictionless(b) if i in momenta else b for i, b in enumerate(model.drift)]
        few, is_unseen = ends[:, : model.affordable(256, 8)], momenta.isdisjoint(observed(model))
        if is_unseen and wider * rates_at(model, forces, few).mean() < RATE_LIMIT:
            discretisation = discretisation.with_scheme(RESCALED_BAOAB, pilots.request)
            discretisation, step, _ = _search(discretisation, pilots, wider)
    if estimator := pilots.request.estimator:
        step = min(step, estimator.largest_step(pilots.request.options))
    return discretisation, step
