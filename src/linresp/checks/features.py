"""Narrow wells, barriers and cliffs that the step jumps over.

The kernel keeps the states of the largest force. If the force there is much smaller one step away
on both sides, then trajectories feel it only by chance. A wall, however steep, is not like that:
its force goes on growing on one side.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.checks.evidence import Evidence
from linresp.checks.resolution import largest_passing
from linresp.estimators.moments import Array
from linresp.estimators.peaks import localised_forces
from linresp.estimators.sampler import Sampler
from linresp.expressions.algebra import nodes
from linresp.expressions.floor import Above, Floored
from linresp.model import Model
from linresp.model.checks import describe_point
from linresp.result import Check

#: The kick that a step may miss, as a share of a typical step's move.
KICK_LIMIT = 0.15
_NEIGHBOURS = 15
#: The most features whose tops are looked for.
_MOST_SUMMITS = 16


def _reach(sampler: Sampler, step: float, typical: Array) -> Array:
    """How far each variable typically moves in a step."""
    typical = typical[:, : sampler.model.affordable(256, 32)]
    moves = np.abs(sampler.advance(step, typical) - typical)
    # For normal moves this is the root mean square, and no wild one can spoil it.
    return 1.48 * np.median(np.nan_to_num(moves, nan=np.inf), axis=1) + 1e-300


def _neighbours(reach: Array) -> Array:
    return reach[:, None, None] * np.random.default_rng(0).normal(size=(len(reach), 1, _NEIGHBOURS))


def missed_kicks(model: Model, sampler: Sampler, step: float, typical: Array, at: Array) -> Array:
    """At each of the states `at`, the kick that a landing one step to either side would miss."""
    forces = localised_forces(model)
    if not forces or not at.shape[1]:
        return np.zeros(at.shape[1])
    # The peaks come with the highest first.
    count, at = at.shape[1], at[:, : model.affordable(at.shape[1], 2)]
    reach, rows = _reach(sampler, step, typical), model.entries_of(forces)
    field = [forces.get(i, sp.S.Zero) for i in model.index.values()]
    here, *sides = (
        model.evaluate_field(field, at[..., None] + move)[rows]
        for move in (0, _neighbours(reach), -_neighbours(reach))
    )
    # Without noise a move is only as long as the kicks are, so the spread is brought in.
    has_noise = np.repeat(list(map(bool, model.noise_rows)), list(map(len, model.rows)))
    units = np.where(has_noise, reach, np.sqrt(reach * np.maximum(reach, typical.std(axis=1))))
    drops = np.abs(here) - np.max(np.sign(here) * sides, axis=0)
    kicks = np.median(np.nan_to_num(drops, posinf=0, neginf=0), axis=-1) * step
    kicks = np.max(kicks / units[rows, None], axis=0, initial=0)
    # A pole is narrow at any step, and its floor has seen to it.
    clear = [Above(*node.args) for node in nodes(*forces.values()) if isinstance(node, Floored)]
    around = at[..., None] + _neighbours(reach) * (np.arange(_NEIGHBOURS) > 0)
    kicks = np.where(np.all(model.evaluate(clear, around) > 0, axis=(0, 2)), kicks, 0)
    return np.pad(kicks, (0, count - len(kicks)))


def _summits(model: Model, reach: Array, states: Array) -> Array:
    """Climb to the top of the force, which a coarse step will have hit only roughly."""
    forces = list(localised_forces(model).values())
    for shrink in 2.0 ** -np.arange(2, 12):
        nearby = states[..., None] + shrink * _neighbours(reach) * (np.arange(_NEIGHBOURS) > 0)
        heights = np.nan_to_num(np.abs(model.evaluate(forces, nearby)), posinf=0).max(axis=0)
        states = nearby[:, np.arange(states.shape[1]), heights.argmax(axis=1)]
    return states


def resolving_step(model: Model, sampler: Sampler, step: float, typical: Array, at: Array) -> float:
    """The step itself, or a smaller one that resolves the features at these states."""
    kicks = missed_kicks(model, sampler, step, typical, at)
    if not np.any(kicks > KICK_LIMIT):
        return step
    missed = at[
        :, np.argsort(-kicks, kind="stable")[: min(_MOST_SUMMITS, np.sum(kicks > KICK_LIMIT))]
    ]
    tops = np.hstack([missed, _summits(model, _reach(sampler, step, typical), missed)])
    return largest_passing(
        lambda h: missed_kicks(model, sampler, h, typical, tops).max() / KICK_LIMIT, step
    )


def narrow_feature(evidence: Evidence) -> Check | None:
    """The largest kick that the step misses, anywhere that a trajectory has been."""
    model, tally, step = evidence.model, evidence.tally, evidence.timeline.step
    if not tally.peaks.size:
        return None
    kicks = missed_kicks(model, evidence.estimator, step, tally.ends, tally.peaks[1:])
    finer = step
    if kicks.max() > KICK_LIMIT:
        finer = resolving_step(model, evidence.estimator, step, tally.ends, tally.peaks[1:])
    place = describe_point(
        tally.peaks[1:, kicks.argmax()], range(model.dimension), model.state_names
    )
    return Check(
        "narrow-feature",
        kicks.max(),
        KICK_LIMIT,
        f"The step {step:g} jumps over a narrow feature of the model near {place}, and that bias "
        "is not in the error bar",
        evidence.use(step=finer),
        limits={"step": finer},
    )
