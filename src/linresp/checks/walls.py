"""A wall or a guarded root at which the noise vanishes, and which the process reaches all the same.

With σ² ∝ d at the distance d, the density goes as d^(ν − 1), where ν = 2bd/σ². The step's bias is
then of about order ν, which may be too low for any extrapolation.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.checks.evidence import Evidence
from linresp.estimators.moments import Array
from linresp.model import Model
from linresp.result import Check
from linresp.transforms.floors import guarded_orders

#: An extrapolation assumes order ½ there, and needs a margin.
_LOWEST_ORDER = 0.7
#: Such a wall gathers the density, so this many states show it.
_STATES = 512
#: Noise has vanished once its variance is this share of that within a step's reach.
_VANISHED = 1e-6
#: Shared noises are evaluated at random draws, and this many give a variance to a fifth.
_DRAWS = 50


def _variances(model: Model, states: Array) -> Array:
    """What the noise adds to each variable's variance in unit time."""
    squares = [sp.Add(*(entry**2 for entry in row.values())) for row in model.noise_rows]
    copies = np.repeat(states[..., None], _DRAWS if model.shared_noises else 1, axis=-1)
    return model.evaluate_field(squares, copies).mean(axis=-1)


def vanishing_noise(evidence: Evidence) -> Check | None:
    """The number of variables that come within a step of such a wall."""
    model = evidence.model
    if not model.walls:
        return None
    states = evidence.tally.ends[:, : model.affordable(_STATES, 8)]
    here, is_slow = _variances(model, states), np.zeros(model.dimension, dtype=bool)
    for side in model.limits[..., None]:
        gaps = states - side
        is_near = gaps**2 < here * evidence.timeline.step
        at_wall = np.where(is_near, side, states)
        drift, there = model.evaluate_field(model.drift, at_wall), _variances(model, at_wall)
        is_weak = 2 * drift * gaps < _LOWEST_ORDER * here
        is_slow |= np.any(is_near & is_weak & (there < _VANISHED * here), axis=1)
    return Check(
        "wall",
        int(is_slow.sum()),
        0,
        f"The noise on {model.state_names[is_slow.argmax()]} vanishes at a wall that it reaches, "
        "where the step's bias falls too slowly to be measured",
        "move that wall to where some noise is left",
    )


def steep_observable(evidence: Evidence) -> Check | None:
    """Whether θ is so steep where a guarded root vanishes that the bias is not of order ½."""
    model, step = evidence.model, evidence.timeline.step
    with np.errstate(all="ignore"):
        for base, orders in guarded_orders(model, step, evidence.tally.ends):
            if (is_slow := orders < 0.5).any():
                return Check(
                    "boundary",
                    int(is_slow.sum()),
                    0,
                    f"The noise vanishes at the boundary {model.written(base)} = 0, where "
                    f"{model.observable_names[is_slow.argmax()]!r} is so steep that the step's "
                    "bias falls too slowly to be measured",
                    "smooth it there, or in one variable use `linresp reference`",
                )
    return None
