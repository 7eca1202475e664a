"""The Fokker–Planck equation of a small model: which grid takes it."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from linresp.errors import InputError
from linresp.methods.euler import girsanov_field
from linresp.model import Model
from linresp.model.variation import SWITCHES_ON_NOISE
from linresp.model.walls import MOVES_A_WALL
from linresp.reference.collocation import MOST_NODES, solve_by_collocation
from linresp.reference.planar import WALLS_NEED, solve_in_two_variables
from linresp.reference.projection import split_constant
from linresp.reference.quadrature import has_positive_noise, solve_by_quadrature
from linresp.reference.result import Stationary


def _weight_rate(model: Model, forcing: str) -> sp.Expr:
    """|U|², or NaN where the noise cannot imitate the forcing."""
    try:
        return sp.Add(*(u**2 for u in girsanov_field(model, forcing)))
    except InputError:
        return sp.nan


def require_a_grid(model: Model) -> None:
    """Refuse what the model's form alone shows that no grid can take."""
    for forcing, variation in model.variations.items():
        moves_its_wall = variation.moved_jump == MOVES_A_WALL and model.dimension != 2
        if not (moves_its_wall or variation.moved_jump == SWITCHES_ON_NOISE):
            model.require_derivatives("the reference solver", forcing)
    if model.dimension not in MOST_NODES:
        raise InputError(
            f"The reference solver takes linear models, and others of up to {max(MOST_NODES)} "
            f"variables, but this one has {model.dimension}; use `linresp estimate`."
        )
    if model.walls and (model.dimension > 2 or not all(model.noise_rows)):
        raise InputError(WALLS_NEED)
    if model.dimension == 3 and None in model.periods:
        raise InputError(
            "In three variables the reference solver needs all of them periodic, or a linear "
            "model; use `linresp estimate`."
        )


def solve_on_a_grid(model: Model) -> Stationary:
    """Solve the equation and its derivative in ε."""
    require_a_grid(model)
    model = model.written_out("The reference solver")
    parts = [split_constant(model, observable) for observable in model.observables.values()]
    observables = [rest for _, rest in parts]
    rates = [_weight_rate(model, forcing) for forcing in model.forcings]
    if model.dimension == 1 and has_positive_noise(model):
        result = solve_by_quadrature(model, observables, rates)
    elif model.dimension == 2:
        result = solve_in_two_variables(model, observables, rates)
    else:
        result = solve_by_collocation(model, observables, rates)
    return replace(result, mean=result.mean + [constant for constant, _ in parts])
