"""The combinations of a basis that may serve as control functions between walls.

μ(Lg) = 0 needs g to have no slope across a wall. Where a position bounces, it needs g to keep its
value as the momentum is reversed. Both conditions are linear in g, and no forcing changes them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from linresp.controls.family import Family
from linresp.estimators.moments import Array
from linresp.model import Model

#: For each function, this many states are put on each wall.
_STATES_PER_FUNCTION = 3
#: A condition this much weaker than the strongest is rounding.
_ROUNDING = 1e-13


def _defects(model: Model, families: Sequence[Family], states: Array) -> Iterator[Array]:
    """For each wall, what must be 0 there, as (function, state)."""
    for i, walls in model.walls.items():
        for place in filter(np.isfinite, model.limits[:, i]):
            points = states.copy()
            points[i] = place
            if walls.momentum is None:
                yield np.vstack([family.slopes(i, points) for family in families])
                continue
            bounced = points.copy()
            bounced[walls.momentum] *= -1
            yield np.vstack([family.values(points) - family.values(bounced) for family in families])


def allowed_combinations(model: Model, families: Sequence[Family], states: Array) -> Array:
    """As (combination, function), for a model without loops."""
    from scipy.linalg import null_space  # It would slow the start of every run.

    states = states[:, : _STATES_PER_FUNCTION * sum(map(len, families))]
    sizes = np.abs(np.vstack([family.values(states) for family in families])).max(axis=1) + 1e-300
    defects = np.hstack(list(_defects(model, families, states))) / sizes[:, None]
    is_defined = np.isfinite(defects).all(axis=1)
    # A function with no value at a wall is left out, and one that is fine alone stays unmixed.
    is_fine = ~defects.any(axis=1)
    units, rows = np.diag(1 / sizes), defects[is_defined & ~is_fine]
    if not len(rows):
        return units[is_fine]
    conditions = np.linalg.qr((rows / (np.abs(rows).max(axis=0) + 1e-300)).T, mode="r")
    mixed = null_space(conditions, _ROUNDING).T @ units[is_defined & ~is_fine]
    return np.vstack([units[is_fine], mixed])
