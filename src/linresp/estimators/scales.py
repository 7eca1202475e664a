"""The natural sizes of a push and of a response, whatever the model's units."""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.estimators.moments import Array
from linresp.methods.perturbation import sweeping_push
from linresp.model import Model
from linresp.model.variation import Rows

#: A variable is at rest if its variance is below these shares of the largest in its array, or of
#: its own squared size.
_BESIDE_OTHERS, _BESIDE_ITSELF = 1e-6, 1e-16


def _variances(model: Model, states: Array) -> Array:
    """For a variable at rest, its array's or else its own size sets the scale, if there is one."""
    variances, squares = states.var(axis=1), np.mean(states**2, axis=1)
    largest = np.concatenate([np.full(len(rows), variances[rows].max()) for rows in model.rows])
    variances = np.where(variances < _BESIDE_OTHERS * largest, largest, variances)
    variances = np.where(variances < _BESIDE_ITSELF * squares, squares, variances)
    return np.where(variances > 0, variances, np.inf)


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
    reaches = np.where(reaches, reaches, _variances(model, states)) + 1e-290
    pushes = []
    for forcing, variation in model.variations.items():
        effects = np.mean(model.evaluate_field(variation.drift, states) ** 2, axis=1) * time**2
        if variation.noise:
            effects += 4 * time * squares(variation.noise)
        effect = (np.max if each else np.sum)(effects / reaches)
        smooth = effect**-0.5 if effect else np.inf
        pushes.append(min(smooth, sweeping_push(model, forcing, states)))
    return np.where(np.isinf(pushes), 1.0, pushes)


def natural_sizes(model: Model, states: Array, time: float) -> Array:
    """The responses that would move each observable by its spread, at the natural pushes."""
    spreads = model.evaluate(list(model.observables.values()), states).std(axis=1)
    return spreads[:, None] / natural_pushes(model, states[:, :1024], time)
