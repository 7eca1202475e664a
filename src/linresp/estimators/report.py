"""From arrays of estimates to the rows of a result."""

from __future__ import annotations

from typing import Any

import numpy as np

from linresp.estimators.moments import Array, Estimates
from linresp.model import Model
from linresp.result import Response, half_width


def label(model: Model, **columns: Array | float) -> tuple[Response, ...]:
    """One Response per observable and forcing, from arrays that broadcast to that shape."""
    shape = (len(model.observables), len(model.forcings))
    arrays: dict[str, Any] = {
        name: np.broadcast_to(np.asarray(values, float), shape) for name, values in columns.items()
    }
    return tuple(
        Response(
            observable,
            forcing,
            **{name: a[i, j].item() for name, a in arrays.items() if not np.isnan(a[i, j])},
        )
        for i, observable in enumerate(model.observables)
        for j, forcing in enumerate(model.forcings)
    )


def sampled(model: Model, estimates: Estimates, **more: Array) -> tuple[Response, ...]:
    """Like `label`, with the error bars filled in."""
    value, stderr = estimates.value, estimates.stderr
    margin = half_width(stderr, estimates.count)
    bars = {"stderr": stderr, "low": value - margin, "high": value + margin}
    return label(model, value=value, variance=estimates.variance, **bars, **more)
