"""The natural sizes of a push and of a response, whatever the model's units."""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.estimators.moments import Array
from linresp.methods.perturbation import sweeping_push
from linresp.model import Model
from linresp.model.variation import Rows


def natural_pushes(model: Model, states: Array, time: float, *, each: bool = False) -> Array:
    """For each forcing, the ε that in one relaxation time does as much as the noise.

    That is to the whole state, or with `each` to the variable that feels it most. For a push on all
    of N particles the two differ by √N.
    """

    def squares(rows: Rows) -> Array:
        field = [sp.Add(*(entry**2 for entry in row.values())) for row in rows]
        return model.evaluate_field(field, states).mean(axis=1)

    # What the noise adds to a variable's variance in that time; without noise, the variance.
    reaches = time * squares(model.noise_rows)
    reaches = np.where(reaches, reaches, states.var(axis=1)) + 1e-290
    pushes = []
    for forcing, variation in model.variations.items():
        effects = np.mean(model.evaluate_field(variation.drift, states) ** 2, axis=1) * time**2
        if variation.noise:
            effects += 4 * time * squares(variation.noise)
        smooth = (
            (np.max if each else np.sum)(effects / reaches) ** -0.5 if effects.any() else np.inf
        )
        pushes.append(min(smooth, sweeping_push(model, forcing, states)))
    return np.where(np.isinf(pushes), 1.0, pushes)


def natural_sizes(model: Model, states: Array, time: float) -> Array:
    """The responses that would move each observable by its spread, at the natural pushes."""
    spreads = model.evaluate(list(model.observables.values()), states).std(axis=1)
    return spreads[:, None] / natural_pushes(model, states[:, :1024], time)
