"""A crude simulation, which only places a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.errors import RunError
from linresp.expressions.differential import derivative
from linresp.model import Model
from linresp.reference.grid import Array
from linresp.reference.refinement import not_confined

_PATHS = 256
_STEPS = 2000
#: The least decay per step at which the start is forgotten, and Heun's own heating is small.
_LEAST_DECAY = 0.03


@dataclass(frozen=True)
class Pilot:
    """Late states [d, sample].

    Attributes:
        relaxed: whether the run was long against the slowest decay of the variables on the line.
        contracting: whether the flow shrinks areas at every state, which rules out a limit cycle.
    """

    states: Array
    relaxed: bool
    contracting: bool

    @property
    def intervals(self) -> Array:
        """For each variable, the two ends of an interval that holds nearly all of the law."""
        # For a normal law these are 2.6 standard deviations out, and the ends 7.3.
        shares = [0.005, 0.16, 0.84, 0.995]
        low, inner_low, inner_high, high = np.quantile(self.states, shares, axis=1)
        return np.array([low - 3.0 * (inner_low - low), high + 3.0 * (high - inner_high)]).T


def scattered_starts(model: Model, random: np.random.Generator, count: int) -> Array:
    """Starts at several distances and on both sides of the origin, to find other wells."""
    d = model.dimension
    initial = np.reshape(model.initial or np.zeros(d), (d, 1))
    states = random.normal(size=(d, count)) * np.geomspace(1e-2, 3, count)
    states += initial * np.resize([1, 1, 1, -1], count)
    for i, period in enumerate(model.periods):
        if period:
            states[i] = period * random.random(count)
    return states


def run_pilot(model: Model) -> Pilot:
    """Heun's step follows the fastest rate in the ensemble, so no time scale is assumed."""
    random, d = np.random.default_rng(0), model.dimension
    if all(model.vanishes(entry) for row in model.diffusion for entry in row):
        raise RunError("The model has no noise, so the stationary law has no density.")
    jacobian = [derivative(drift, x) for drift in model.drift for x in model.state]
    entries = [*model.drift, *jacobian, *(entry for row in model.diffusion for entry in row)]
    states = scattered_starts(model, random, _PATHS)
    step, kept = 1e-8, []
    for count in range(_STEPS):
        drift, slopes, noise = np.split(model.evaluate(entries, states), [d, d + d * d])
        slopes = np.abs(slopes.reshape(d, d, _PATHS))
        rate = np.sqrt(np.einsum("ijp,jip->p", slopes, slopes).max())
        step = min(1.2 * step, 0.5 / (rate + 1e-300))
        normals = random.normal(size=(model.noise_dimension, _PATHS)) * np.sqrt(step)
        moved = states + np.einsum("ikp,kp->ip", noise.reshape(d, -1, _PATHS), normals)
        states = moved + step / 2 * (drift + model.evaluate(model.drift, moved + step * drift))
        if not np.all(np.abs(states) < 1e30):
            raise RunError(
                "Trajectories escape to infinity, or leave the region where the coefficients are "
                "defined, so the reference solver finds no stationary law."
            )
        if count % 20 == 0:
            kept.append(states)
    early, _, recent, late = np.hsplit(np.hstack(kept), 4)
    for i, period in enumerate(model.periods):
        name = model.state_names[i]
        if period is None and late[i].std() > 2 * early[i].std():
            raise not_confined(name)
        if period is None and not late[i].std() > recent[i].std() / 100 + 1e-12 * abs(late[i, 0]):
            raise RunError(f"No noise reaches {name}, so the stationary law has no density.")
    lines = [i for i, period in enumerate(model.periods) if period is None]
    slopes = np.nan_to_num(model.evaluate(jacobian, late)).reshape(d, d, -1)
    decay = -np.linalg.eigvals(slopes.mean(axis=2)[np.ix_(lines, lines)]).real.max()
    shrinking = np.any(recent[lines].std(axis=1) > 1.3 * late[lines].std(axis=1))
    relaxed = decay * step > _LEAST_DECAY and not shrinking
    return Pilot(late, bool(relaxed), contracting=bool(np.all(np.trace(slopes) < 0)))
