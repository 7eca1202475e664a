"""Which solver takes a model, and at what cost."""

from __future__ import annotations

import math

from linresp.model import Model


def solver_seconds(model: Model) -> float:
    """About how long a solver takes, or infinity if there is none for this kind of model."""
    is_small = model.dimension <= 2 or (model.dimension == 3 and None not in model.periods)
    return 0.0 if is_small else math.inf
