"""The modified weight Y of Algorithm 2. Order 2 in one dimension, or with constant σ."""

from __future__ import annotations

import sympy as sp

from linresp.errors import InputError
from linresp.methods.calculus import along, generator, has_constant_noise
from linresp.methods.euler import dot_noise, girsanov_field
from linresp.methods.recipe import recipe_weight
from linresp.methods.step import STEP, Scheme, Weight
from linresp.model import Model


def _paper_weight(model: Model, forcing: str) -> Weight:
    """The paper's scalar and vector weights in one: ΔY = (U + (h/2) σ⁻¹(Kb − Lσ)U)·ΔW."""
    scalar = model.dimension == model.noise_dimension == 1
    if not (scalar or has_constant_noise(model)):
        raise InputError(
            "The modified weight needs a constant diffusion, or one variable with one noise; "
            "use --weight taylor, which is of order 2 for any diffusion."
        )
    force, direction = model.forcings[forcing], girsanov_field(model, forcing)
    # (Kb)U = F·∇b, because σU = F.
    defect = [
        along(model, force, drift)
        - sp.Add(*(generator(model, s) * u for s, u in zip(row, direction, strict=True) if s != 0))
        for drift, row in zip(model.drift, model.diffusion, strict=True)
    ]
    try:
        shift = model.solve_noise(defect, f"the modified weight's term for forcing {forcing!r}")
    except InputError as error:
        raise InputError(f"{str(error).rstrip('.')}; use --weight taylor.") from error
    row = [u + STEP / 2 * s for u, s in zip(direction, shift, strict=True)]
    return Weight(dot_noise(model, row), tuple(STEP / 2 * component for component in force))


def _weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    for key in ("drift", "diffusion"):
        model.require_smooth(key, "the modified weight", "use --weight plain, or smooth it")
    if scheme.recipe:
        return recipe_weight(model, scheme, forcing)
    return _paper_weight(model, forcing)


def modified_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """The weight Y of Algorithm 2, with (h/2)·mean(∇θ·F) added to the estimate."""
    model.require_smooth("observables", "the modified weight", "use --weight taylor")
    return _weight(model, scheme, forcing)


def uncorrected_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """The weight Y with nothing added. Its order is 1, which shows that the term is needed."""
    return Weight(_weight(model, scheme, forcing).increment)
