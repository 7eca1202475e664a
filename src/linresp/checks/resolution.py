"""Whether the step and the floating-point format resolve the motion.

The kernel keeps the states of the largest force. If the force there is much smaller one step away
on both sides, then trajectories feel it only by chance. A wall, however steep, is not like that:
its force goes on growing on one side.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.checks.ensemble import FEWEST_TRAJECTORIES, USUAL_TRAJECTORIES, fewest_states
from linresp.checks.evidence import MIN_STATES, Evidence
from linresp.checks.principles import varies
from linresp.estimators.chains import localised_forces
from linresp.estimators.interface import two_digits
from linresp.estimators.moments import (
    TINY,
    Array,
    effective_count,
    fewest_effective,
    fixed_random,
    or_infinite,
    root_mean_square,
)
from linresp.estimators.sampler import ROUNDING_LIMIT, Sampler
from linresp.estimators.scales import noise_variances
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import size_of
from linresp.expressions.entrywise import has_pairs
from linresp.expressions.numeric import Above, Floored
from linresp.methods import ROOT_STEP
from linresp.methods.rates import rates_at
from linresp.model import Model
from linresp.model.checks import describe_point
from linresp.model.graph import variables_in
from linresp.model.sde import dense
from linresp.result import Check

#: The share of an observable's spread that one rounding error may be.
_SPREAD_LIMIT = 1e-3
#: A variable without noise stalls near its fixed point, with a drift of up to about 100/(h × rate)
#: rounding errors. Up to this many, it is at rest.
_AT_REST = 1e6

#: The step times the drift's fastest rate, beyond which a step is too coarse.
RATE_LIMIT = 0.3
#: The share of its correlation that a coefficient or an observable may lose in one step.
_ROUGHNESS_LIMIT = 0.5
#: The same for a variable with walls, where the relative bias is about as large as that loss.
_WALL_LIMIT = 0.12
#: A step that we choose or suggest is this share of the coarsest acceptable one.
STEP_MARGIN = 0.7
#: A search for a step ends after so many tries, which span any change of units.
MOST_TRIES = 60
#: A plan measures the step's bias, so its step may be this many times the coarsest.
_PLANNED_LIMIT = 2

#: The kick that a step may miss, as a share of a typical step's move.
_KICK_LIMIT = 0.15
#: The landings that are tried around a state. The number is odd, for the sake of a median.
_NEIGHBOURS = 15


def _cancelled(model: Model, functions: Sequence[sp.Expr], states: Array) -> NDArray[np.bool_]:
    """Whether the terms of each entry of the functions cancel at these states, as at rest."""
    found = []
    for function in functions:
        if has_pairs(function):  # Too costly, and a fluid is never at rest.
            found.append(np.zeros(size_of(function), dtype=bool))
            continue
        value, error = model.domain.value_and_error(function, states[:, :FEWEST_TRAJECTORIES])
        found.append(np.all(np.abs(value) <= _AT_REST * error, axis=-1).ravel())
    return np.concatenate(found)


def state_rounding(evidence: Evidence) -> Check:
    """A variable's rounding error over its drift's move in a step, or else its noise's."""
    model, sampler, states = evidence.model, evidence.estimator, evidence.tally.ends
    step = evidence.timeline.step
    moves = step * root_mean_square(model.evaluate_field(model.drift, states))
    # A variable at its fixed point has no move to lose.
    is_at_rest = model.spread(model.drift, _cancelled(model, model.drift, states)) | (moves == 0)
    variances = noise_variances(model, model.noise_rows, states)
    moves = np.where(is_at_rest, np.sqrt(step * variances), moves)
    shares = sampler.rounding_errors(states) / or_infinite(moves)
    worst = shares.argmax()
    finding = (
        f"Rounding distorts the motion of {model.state_names[worst]}: a step moves it by only "
        f"{1 / max(shares[worst], TINY):.2g} rounding errors in {sampler.precision} precision"
    )
    remedy = "measure that variable from its typical value"
    if sampler.precision == "single":
        remedy = "use --precision double"
    return Check("state-rounding", shares[worst], ROUNDING_LIMIT, finding, remedy)


def observable_rounding(evidence: Evidence) -> Check | None:
    """An observable's rounding error over its spread."""
    model, sampler = evidence.model, evidence.estimator
    if sampler.precision != "single":
        return None
    # The kernel keeps a constant term out of the lanes.
    parts = [f.as_independent(*model.state, as_Add=True)[1] for f in model.observables.values()]
    values = model.evaluate(parts, evidence.tally.ends)
    spreads = values.std(axis=1)
    shares = sampler.rounding_errors(values) / or_infinite(spreads)
    worst = shares.argmax()
    return Check(
        "observable-rounding",
        shares[worst],
        _SPREAD_LIMIT,
        f"Rounding hides the variation of {model.observable_names[worst]!r}, which is "
        f"{spreads[worst]:.2g} against a size of {root_mean_square(values)[worst]:.2g}",
        "use --precision double",
    )


def _roughness(
    model: Model, states: Array, later: Array, functions: list[sp.Expr], limit: float
) -> float:
    """The step over one across which no function loses more than `limit` of its correlation."""
    functions = list(filter(model.depends_on_state, dict.fromkeys(functions)))
    count = states.shape[1]
    if count < min(MIN_STATES, fewest_states(model)) or not functions:
        return 0.0
    before, after = model.evaluate(functions, states), model.evaluate(functions, later)
    spread, change = before.var(axis=1) + after.var(axis=1), np.var(after - before, axis=1)
    # A function that is constant up to rounding, or moved by a few states only, says nothing.
    telling = varies(spread, before) & (effective_count(before) > fewest_effective(count))
    if np.any(telling & (change > _ROUGHNESS_LIMIT * spread)):
        telling &= ~_cancelled(model, functions, states)
    spread, change = np.where(telling, [spread, change], 0)
    if count < MIN_STATES:
        # The worst of many entries would be mere noise, so those of an array are pooled.
        firsts = np.cumsum([0, *map(size_of, functions[:-1])])
        spread, change = np.add.reduceat([spread, change], firsts, axis=1)
    # A correlation that decays exponentially says by how much the step is too long.
    # Below a hundredth, it is lost in its noise.
    loss = min(np.nan_to_num(change / spread).max(), 0.99)
    return math.log1p(-loss) / math.log1p(-limit)


def _turning(model: Model, functions: list[sp.Expr], states: Array) -> float:
    """The fastest speed of an angle that the functions hold, in radians. Roughness may alias it."""
    angles = filter(model.is_periodic, variables_in(model, *functions))
    field = dense({i: model.drift[i] for i in angles}, len(model.state))
    speeds = root_mean_square(model.evaluate_field(field, states))
    return np.max(math.tau * speeds / or_infinite(model.domain.periods))


def coarseness(
    model: Model, sampler: Sampler, step: float, states: Array, rate_limit: float = RATE_LIMIT
) -> float:
    """About the step over the largest step that resolves the model: above 1 it is too coarse."""
    # Each entry of a table counts alike. Random signs would make a smooth curve's forcing jagged.
    model = model.altered(
        {d: np.ones_like(model.parameter_values[d]) for d in model.directions.values()}
    )
    drift = forces = model.drift
    fewest = min(MIN_STATES, fewest_states(model))
    # Rates are costly, and a few states give their mean.
    few = states[:, : model.affordable(USUAL_TRAJECTORIES, min(8, fewest // 4))]
    states = states[:, : model.affordable(states.shape[1], fewest)]
    if sampler.scheme.explicit_drift:
        drift = sampler.scheme.explicit_drift(model)
        model = model.altered(constants={ROOT_STEP: step**0.5})
        forces = tuple(itertools.compress(drift, model.noise_rows))
    rate = float(root_mean_square(rates_at(model, drift, few)))
    functions = [*forces, *model.observables.values(), *model.noise_entries]
    functions += itertools.chain(*model.forcings.values())
    later, walled = sampler.advance(step, states), [model.state[i] for i in model.walls]
    by_roughness = _roughness(model, states, later, functions, _ROUGHNESS_LIMIT)
    by_walls = _roughness(model, states, later, walled, _WALL_LIMIT)
    by_turning = step * _turning(model, functions, few)
    return float(max(step * rate / rate_limit, by_roughness, by_walls, by_turning))


def _largest_passing(excess: Callable[[float], float], step: float) -> float:
    """A step of two digits, at most the given one, whose excess is within the margin."""
    for _ in range(MOST_TRIES):
        if (found := excess(step)) <= STEP_MARGIN:
            break
        # Each try takes off at least a tenth, so that two digits show it, and at most half.
        step = two_digits(step * np.clip(STEP_MARGIN / found, 0.5, 0.9))
    return step


def step(evidence: Evidence) -> Check | None:
    """The step over the largest that resolves the drift's rates and the model's functions."""
    if evidence.is_planned and evidence.memory is None:
        return None  # The control variates are exact, at any step.

    def excess(step: float) -> float:
        rate = evidence.stretch * RATE_LIMIT
        return coarseness(evidence.model, evidence.estimator, step, evidence.tally.ends, rate)

    given = evidence.timeline.step
    found = excess(given)
    limit = _PLANNED_LIMIT if evidence.is_planned else 1
    return Check(
        "step",
        found,
        limit,
        f"The step {given:g} is too coarse for the drift or the observable, and its bias is not "
        "in the error bar",
        evidence.use(step=_largest_passing(excess, given)) if found > limit else "",
        limits={"step": STEP_MARGIN * given / max(found, 1)},
    )


def _reach(sampler: Sampler, step: float, typical: Array) -> Array:
    """How far each variable typically moves in a step."""
    typical = typical[:, : sampler.model.affordable(USUAL_TRAJECTORIES, 2 * FEWEST_TRAJECTORIES)]
    moves = np.abs(sampler.advance(step, typical) - typical)
    # For normal moves this is the root mean square, and no wild one can spoil it.
    return 1.48 * np.median(np.nan_to_num(moves, nan=np.inf), axis=1) + TINY


def _neighbours(reach: Array) -> Array:
    """Fixed random moves of that size, as (variable, 1, neighbour)."""
    return reach[:, None, None] * fixed_random().normal(size=(len(reach), 1, _NEIGHBOURS))


def _around(states: Array, reach: Array) -> Array:
    """Each state, and after it along a new last axis its neighbours within that reach."""
    return states[..., None] + _neighbours(reach) * (np.arange(_NEIGHBOURS) > 0)


def _missed_kicks(model: Model, sampler: Sampler, step: float, typical: Array, at: Array) -> Array:
    """The kick that a landing one step to either side would miss, at the first states of `at`."""
    if not (forces := localised_forces(model)) or not at.size:
        return np.zeros(1)
    # The peaks come with the highest first.
    at = at[:, : model.affordable(at.shape[1], 2)]
    reach, rows = _reach(sampler, step, typical), model.entries_of(forces)
    field, moves = dense(forces, len(model.state)), _neighbours(reach)
    here, *sides = (
        model.evaluate_field(field, at[..., None] + m)[rows] for m in (0, moves, -moves)
    )
    # Without noise a move is only as long as the kicks are, so the spread is brought in.
    has_noise = np.repeat(list(map(bool, model.noise_rows)), list(map(len, model.rows)))
    units = np.where(has_noise, reach, np.sqrt(reach * np.maximum(reach, typical.std(axis=1))))
    drops = np.abs(here) - np.max(np.sign(here) * sides, axis=0)
    kicks = np.median(np.nan_to_num(drops, posinf=0, neginf=0), axis=-1) * step
    kicks = np.max(kicks / units[rows, None], axis=0, initial=0)
    # A pole is narrow at any step, and its floor has seen to it.
    clear = [Above(*node.args) for node in nodes(*forces.values()) if isinstance(node, Floored)]
    return np.where(np.all(model.evaluate(clear, _around(at, reach)) > 0, axis=(0, 2)), kicks, 0)


def _summits(model: Model, reach: Array, states: Array) -> Array:
    """Climb to the top of the force, which a coarse step will have hit only roughly."""
    forces = list(localised_forces(model).values())
    # The moves shrink from a quarter of a step's reach to about a two-thousandth.
    for shrink in 2.0 ** -np.arange(2, 12):
        nearby = _around(states, shrink * reach)
        heights = np.nan_to_num(np.abs(model.evaluate(forces, nearby)), posinf=0).max(axis=0)
        states = nearby[:, np.arange(states.shape[1]), heights.argmax(axis=1)]
    return states


def resolving_step(model: Model, sampler: Sampler, step: float, typical: Array, at: Array) -> float:
    """The step itself, or a smaller one that resolves the features at these states."""
    kicks = _missed_kicks(model, sampler, step, typical, at)
    if not (count := np.sum(kicks > _KICK_LIMIT)):
        return step
    missed = at[:, np.argsort(-kicks, kind="stable")[: min(FEWEST_TRAJECTORIES, count)]]
    tops = np.hstack([missed, _summits(model, _reach(sampler, step, typical), missed)])
    return _largest_passing(
        lambda h: _missed_kicks(model, sampler, h, typical, tops).max() / _KICK_LIMIT, step
    )


def narrow_feature(evidence: Evidence) -> Check | None:
    """The largest kick that the step misses, anywhere that a trajectory has been."""
    model, tally, step = evidence.model, evidence.tally, evidence.timeline.step
    if not tally.peaks.size:
        return None
    peaks = tally.peaks[1:]
    kicks = _missed_kicks(model, evidence.estimator, step, tally.ends, peaks)
    finer = resolving_step(model, evidence.estimator, step, tally.ends, peaks)
    place = describe_point(peaks[:, kicks.argmax()], range(model.dimension), model.state_names)
    finding = (
        f"The step {step:g} jumps over a narrow feature of the model near {place}, and that bias "
        "is not in the error bar"
    )
    remedy = evidence.use(step=finer)
    return Check("narrow-feature", kicks.max(), _KICK_LIMIT, finding, remedy, {"step": finer})
