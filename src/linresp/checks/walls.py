"""A wall at which the noise vanishes, and which the process reaches all the same.

With σ² ∝ d at the distance d, the density goes as d^(ν − 1), where ν = 2bd/σ². The step's bias is
then of about order ν, which may be too low for any extrapolation.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.checks.evidence import Evidence
from linresp.result import Check

#: An extrapolation assumes order ½ there, and needs a margin.
_LOWEST_ORDER = 0.7
#: Noise has vanished once its variance is this share of that within a step's reach.
_VANISHED = 1e-6


def vanishing_noise(evidence: Evidence) -> Check | None:
    """The number of variables that come within a step of such a wall."""
    model = evidence.model
    if not model.walls:
        return None
    states = evidence.tally.ends[:, : model.affordable(evidence.tally.ends.shape[1], 8)]
    variances = [sp.Add(*(entry**2 for entry in row.values())) for row in model.noise_rows]
    here, is_slow = model.evaluate_field(variances, states), np.zeros(model.dimension, dtype=bool)
    for side in model.limits[..., None]:
        gaps = states - side
        is_near = gaps**2 < here * evidence.timeline.step
        at_wall = np.where(is_near, side, states)
        drift, there = (model.evaluate_field(f, at_wall) for f in (model.drift, variances))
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
