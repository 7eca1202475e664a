"""Whether the step resolves the motion at typical states."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy as sp

from linresp.checks.ensemble import fewest_states
from linresp.checks.evidence import MIN_STATES, Evidence
from linresp.checks.rounding import cancelled
from linresp.estimators.moments import Array, effective_count, fewest_carriers
from linresp.estimators.sampler import Sampler
from linresp.expressions.arrays import size_of
from linresp.methods import ROOT_STEP
from linresp.methods.rates import rates_at
from linresp.model import Model
from linresp.model.graph import variables_in
from linresp.result import Check

#: The step times the drift's fastest rate, beyond which a step is too coarse.
RATE_LIMIT = 0.3
#: The share of its correlation that a coefficient or an observable may lose in one step.
_ROUGHNESS_LIMIT = 0.5
#: The same for a variable with walls, where the relative bias is about as large as that loss.
_WALL_LIMIT = 0.12
#: A step that we choose or suggest is this share of the coarsest acceptable one.
STEP_MARGIN = 0.7
#: A plan measures the step's bias, so its step may be this many times the coarsest.
_PLANNED_LIMIT = 2


def _roughness(model: Model, functions: list[sp.Expr], states: Array, later: Array) -> float:
    """One less the correlation across a step, for the function that loses most."""
    functions = [f for f in dict.fromkeys(functions) if model.depends_on_state(f)]
    count = states.shape[1]
    if count < min(MIN_STATES, fewest_states(model)) or not functions:
        return 0.0
    before, after = (model.evaluate(functions, points) for points in (states, later))
    spread, change = np.var(before, axis=1) + np.var(after, axis=1), np.var(after - before, axis=1)
    # A function that is constant up to rounding, or moved by a few states only, says nothing.
    telling = spread > 1e-24 * np.mean(before**2, axis=1)
    telling &= effective_count(before) > fewest_carriers(count)
    if np.any(telling & (change > _ROUGHNESS_LIMIT * spread)):
        telling &= ~cancelled(model, functions, states)
    spread, change = np.where(telling, [spread, change], 0)
    if count < MIN_STATES:
        # The worst of many entries would be mere noise, so those of an array are pooled.
        firsts = np.cumsum([0, *map(size_of, functions[:-1])])
        spread, change = np.add.reduceat([spread, change], firsts, axis=1)
    return float(np.nan_to_num(change[spread > 0] / spread[spread > 0]).max(initial=0.0))


def _turning(model: Model, functions: list[sp.Expr], states: Array) -> float:
    """The fastest speed of an angle that the functions hold, in radians. Roughness may alias it."""
    angles = [i for i in variables_in(model, *functions) if model.is_periodic(i)]
    field = [drift if i in angles else sp.S.Zero for i, drift in enumerate(model.drift)]
    speeds = np.sqrt(np.mean(model.evaluate_field(field, states) ** 2, axis=1))
    return float(np.max(2 * np.pi * speeds / [period or np.inf for period in model.periods]))


def coarseness(
    model: Model, sampler: Sampler, step: float, states: Array, rate_limit: float = RATE_LIMIT
) -> float:
    """About the step over the largest step that resolves the model: above 1 it is too coarse."""
    drift, scheme = model.drift, sampler.scheme
    fewest = min(MIN_STATES, fewest_states(model))
    forces, few = list(drift), states[:, : model.affordable(256, min(8, fewest // 4))]
    states = states[:, : model.affordable(states.shape[1], fewest)]
    if scheme.explicit_drift:
        drift = scheme.explicit_drift(model)
        model = model.altered(constants={ROOT_STEP: step**0.5})
        forces = [force for force, row in zip(drift, model.noise_rows, strict=True) if row]
    rate = np.sqrt(np.mean(rates_at(model, drift, few) ** 2))
    functions = [*forces, *model.observables.values()]
    functions += model.noise_entries
    functions += [entry for field in model.forcings.values() for entry in field]
    later = sampler.advance(step, states)
    loss = min(_roughness(model, functions, states, later), 0.99)
    at_walls = min(_roughness(model, [model.state[i] for i in model.walls], states, later), 0.99)
    by_roughness = np.log1p(-loss) / np.log1p(-_ROUGHNESS_LIMIT)
    by_walls = np.log1p(-at_walls) / np.log1p(-_WALL_LIMIT)
    by_turning = step * _turning(model, functions, few)
    return float(max(step * rate / rate_limit, by_roughness, by_walls, by_turning))


def largest_passing(excess: Callable[[float], float], step: float) -> float:
    """A step of two digits, at most the given one, whose excess is within the margin."""
    for _ in range(60):
        if (found := excess(step)) <= STEP_MARGIN:
            break
        step = float(f"{step * np.clip(STEP_MARGIN / found, 0.5, 0.9):.2g}")
    return step


def step(evidence: Evidence) -> Check | None:
    """The step over the largest that resolves the drift's rates and the model's functions."""
    if evidence.is_planned and evidence.memory is None:
        return None  # The control variates are exact, at any step.

    def excess(step: float) -> float:
        rate = evidence.stretch * RATE_LIMIT
        return coarseness(evidence.model, evidence.estimator, step, evidence.tally.ends, rate)

    given = evidence.timeline.step
    found, limit = excess(given), _PLANNED_LIMIT if evidence.is_planned else 1
    return Check(
        "step",
        found,
        limit,
        f"The step {given:g} is too coarse for the drift or the observable, and its bias is not "
        "in the error bar",
        evidence.use(step=largest_passing(excess, given)) if found > limit else "",
        limits={"step": STEP_MARGIN * given / max(found, 1)},
    )
