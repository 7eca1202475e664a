"""The function S in the Green–Kubo formula, ρ = ∫₀^∞ E[θ(X_t) S(X_0)] dt.

S = −∇·F − F·∇log μ needs the invariant density μ. Under detailed balance the coefficients give it:
∇log μ = (σσᵀ)⁻¹(2b − ∇·σσᵀ).
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.differential import derivative
from linresp.methods.calculus import covariance, gradient
from linresp.methods.step import Field
from linresp.model import Model
from linresp.model.graph import variables_in

_NODES = 2**14


def _refusal(reason: str) -> InputError:
    return InputError(
        f"Green–Kubo needs reversible dynamics, but {reason}; use --estimator windowed."
    )


def _balanced_slopes(model: Model) -> Field:
    flux = [2 * drift for drift in model.drift]
    for j in variables_in(model, *model.noise_entries):
        flux = [f - derivative(covariance(model, i, j), model.state[j]) for i, f in enumerate(flux)]
    try:
        lifted = model.solve_noise(flux, "the drift")
        rows = [model.solve_noise(unit, "a direction") for unit in sp.eye(model.dimension).tolist()]
    except InputError as error:
        raise _refusal("the noise does not act in every direction at every point") from error
    return tuple(sp.Matrix(rows) * sp.Matrix(lifted))


def _require_potential(model: Model, slopes: Field) -> None:
    """The slopes must be the gradient of a function that has the model's periods."""
    derivatives = [gradient(model, slope) for slope in slopes]
    for i, row in enumerate(derivatives):
        for j, entry in row.items():
            if not model.vanishes(entry - derivatives[j].get(i, 0)):
                names = model.state_names
                raise _refusal(f"the drift has a curl in {names[i]} and {names[j]}")
    for i, period in enumerate(model.periods):
        if period is not None:
            loop = np.repeat(model.sample_points(1), _NODES, axis=1)
            loop[i] += period * np.arange(_NODES) / _NODES
            (values,) = model.evaluate([slopes[i]], loop)
            # The trapezoid rule is exact to rounding only on smooth periodic functions.
            accuracy = 1e-9 if model.is_smooth(slopes[i]) else 10 / _NODES
            if not abs(values.mean()) <= accuracy * np.abs(values).mean():
                raise _refusal(f"a net force drives a current around {model.state_names[i]}")


def log_density_slopes(model: Model) -> Field:
    """The gradient ∇log μ of the invariant law. A model without detailed balance is refused."""
    if model.has_arrays:
        raise InputError("Green–Kubo needs model.written_out().")
    for key in ("diffusion",) + ("drift",) * (model.dimension > 1):
        model.require_smooth(key, "Green–Kubo", "use --estimator windowed")
    slopes = _balanced_slopes(model)
    _require_potential(model, slopes)
    return slopes


def conjugate_fluxes(model: Model) -> Field:
    """The conjugate flux S of each forcing."""
    if model.walls:
        raise InputError(
            "Green–Kubo's flux lacks the part that acts at a wall; use --estimator windowed, or "
            "--estimator finite-difference."
        )
    for forcing in model.forcings:
        model.require_fixed_noise(forcing)
    model.require_smooth("forcings", "Green–Kubo", "use --estimator windowed")
    slopes = log_density_slopes(model)
    rows = (zip(force, model.state, slopes, strict=True) for force in model.forcings.values())
    return tuple(-sp.Add(*(derivative(f, x) + f * s for f, x, s in row)) for row in rows)
