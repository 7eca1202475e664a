"""The model with its forcings switched on."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from linresp.model import Model


def push_symbol(index: int) -> sp.Symbol:
    """The strength ε of the forcing with that index."""
    return sp.Symbol(f"epsilon{index}", real=True)


def perturbed(model: Model, pushes: Mapping[str, sp.Symbol]) -> Model:
    """b + Σ εδb and σ + Σ εδσ, over these forcings. Each ε is a new parameter."""
    drift, noise = list(model.drift), [dict(row) for row in model.noise_rows]
    for forcing, push in pushes.items():
        variation = model.variations[forcing]
        drift = [b + push * change for b, change in zip(drift, variation.drift, strict=True)]
        for row, changes in zip(noise, variation.noise, strict=False):
            row.update({k: row.get(k, 0) + push * change for k, change in changes.items()})
    constants = dict.fromkeys(pushes.values(), 0.0)
    return model.altered(drift=tuple(drift), noise=noise, constants=constants)
