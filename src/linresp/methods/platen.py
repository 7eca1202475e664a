"""Platen's derivative-free scheme of weak order 2, for one variable (Kloeden and Platen, 15.1).

It evaluates b twice and σ three times. Its weight comes from the recipe.
"""

from __future__ import annotations

from linresp.expressions.differential import substitution
from linresp.methods.recipe import RECIPE_WEIGHTS, scalar_coefficients
from linresp.methods.step import ROOT_STEP, STEP, Field, Scheme, normal
from linresp.model import Model


def _advance(model: Model) -> Field:
    x, b, sigma = scalar_coefficients(model, "platen2")
    noise = normal(0)
    drifted = x + b * STEP
    predicted = substitution({x: drifted + sigma * ROOT_STEP * noise})(b)
    above = substitution({x: drifted + sigma * ROOT_STEP})(sigma)
    below = substitution({x: drifted - sigma * ROOT_STEP})(sigma)
    return (
        x
        + (predicted + b) * STEP / 2
        + (above + below + 2 * sigma) * ROOT_STEP * noise / 4
        + (above - below) * ROOT_STEP * (noise**2 - 1) / 4,
    )


PLATEN2 = Scheme("platen2", 2, _advance, RECIPE_WEIGHTS, recipe=True)
