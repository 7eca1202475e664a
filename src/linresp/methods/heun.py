"""Heun's scheme: weak order 2 for constant σ, from two values of b and no derivative.

It keeps that order across a kink of b, where the Taylor scheme would miss a term.
"""

from __future__ import annotations

from linresp.errors import InputError
from linresp.expressions.differential import substitution
from linresp.methods.calculus import has_constant_noise
from linresp.methods.euler import EULER
from linresp.methods.reflection import reflected
from linresp.methods.step import STEP, Field, Scheme
from linresp.model import Model


def _advance(model: Model) -> Field:
    if not has_constant_noise(model):
        raise InputError("The heun scheme needs a constant diffusion; use --scheme euler.")
    guess = EULER.advance(model)
    ends = dict(zip(model.state, guess, strict=True))
    # Beyond a wall b may have no value. A momentum is reversed only once the step is whole.
    inside, walled = reflected(model, ends), [model.state[i] for i in model.walls]
    at_guess = substitution(ends | {x: inside[x] for x in walled})
    return tuple(x + (at_guess(b) - b) * STEP / 2 for x, b in zip(guess, model.drift, strict=True))


HEUN = Scheme("heun", 2, _advance, ("taylor", "plain"), takes_arrays=True)
