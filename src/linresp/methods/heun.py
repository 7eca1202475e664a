"""Heun's scheme: weak order 2 from two values of b, and no derivative of it.

It keeps that order across a kink of b, where the Taylor scheme would miss a term. A σ that varies
gets the Taylor scheme's terms, which need two derivatives of it.
"""

from __future__ import annotations

from linresp.expressions.differential import substitution
from linresp.methods.calculus import by_symbol
from linresp.methods.euler import EULER
from linresp.methods.reflection import reflected
from linresp.methods.step import STEP, Field, Scheme
from linresp.methods.taylor import noise_terms
from linresp.model import Model


def _advance(model: Model) -> Field:
    model.require_smooth("diffusion", "the heun scheme", "use --scheme euler")
    ends = by_symbol(model, EULER.advance(model))
    # Beyond a wall b may have no value. A momentum is reversed only once the step is whole.
    inside, walled = reflected(model, ends), [model.state[i] for i in model.walls]
    at_guess = substitution(ends | {x: inside[x] for x in walled})
    return tuple(
        x + b * STEP + noise_terms(model, row) + (at_guess(b) - b) * STEP / 2
        for x, b, row in zip(model.state, model.drift, model.diffusion, strict=True)
    )


HEUN = Scheme("heun", 2, _advance, ("taylor", "plain"), takes_arrays=True)
