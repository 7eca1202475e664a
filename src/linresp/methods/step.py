"""The vocabulary of schemes and weights: one time step, as SymPy expressions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import Shape, array, like, shape_of
from linresp.model import Model

#: √h is the symbol, so that every step is a power series in it.
ROOT_STEP = sp.Symbol("sqrt_h", positive=True)
STEP = ROOT_STEP**2

Field = tuple[sp.Expr, ...]


def normal(index: int, shape: Shape = ()) -> sp.Symbol:
    """The standard normal G^k, with ΔW^k = √h G^k."""
    return array(f"G{index}", shape)


def normals(model: Model) -> tuple[sp.Symbol, ...]:
    """The normal G^k of each column of σ. An array has the shape of its variable or noise."""
    arrays = model.shared_noises or model.state
    shapes = map(shape_of, arrays) if model.has_arrays else [()] * model.noise_dimension
    return tuple(itertools.starmap(normal, enumerate(shapes)))


def second_normals(model: Model) -> tuple[sp.Symbol, ...]:
    """An independent copy H^k of each normal G^k. With arrays it stands in for the signs V."""
    return tuple(like(g, f"H{k}") for k, g in enumerate(normals(model)))


@dataclass(frozen=True)
class Scheme:
    """A time integrator. `advance` gives X_{n+1} in terms of the state, ROOT_STEP and the noise.

    `weights` names the weights that it can carry, the default first. With `recipe`, its
    `modified` weight comes from the general recipe instead of the paper's formula. A scheme that
    takes part of the drift exactly gives the rest, which limits its step, as `explicit_drift`.
    Unless it `takes_arrays`, a model is written out for it. One that `bounces` reflects
    positions with a momentum itself, and keeps its order in doing so. The bias of one that
    `is_symmetric` has only even powers of the step.
    """

    name: str
    order: int
    advance: Callable[[Model], Field]
    weights: tuple[str, ...]
    recipe: bool = False
    explicit_drift: Callable[[Model], Field] | None = None
    takes_arrays: bool = False
    bounces: bool = False
    is_symmetric: bool = False


@dataclass(frozen=True)
class Weight:
    """One forcing's weight. The time average of `correction`·∇θ is added to the estimate."""

    increment: sp.Expr
    correction: Field | None = None


@dataclass(frozen=True)
class Step:
    """A scheme and some weights, applied to a model. Both back ends read this and nothing else.

    `weights` maps a weight's name to one Weight per forcing, in the model's order. It draws the
    `normals` of the noise, then any `second_normals`, and the fair `signs`, named Vj_k.
    """

    model: Model
    scheme: Scheme
    update: Field
    weights: Mapping[str, tuple[Weight, ...]]
    normals: tuple[sp.Symbol, ...]
    signs: tuple[sp.Symbol, ...]

    def constants(self, step: float) -> dict[sp.Symbol, float]:
        """The value of every symbol that is neither state nor noise."""
        return {**self.model.parameter_values, ROOT_STEP: math.sqrt(step)}


#: Beyond this a count of steps is no longer exact as a float.
MAX_STEPS = 2**53


def count_steps(duration: float, step: float) -> int:
    """The number of whole steps in a duration. A step that is short only by rounding counts."""
    quotient = duration / step
    if not quotient < MAX_STEPS:
        raise InputError(f"A time of {duration:g} is {quotient:.3g} steps of {step:g}: too many.")
    nearest = round(quotient)
    return nearest if math.isclose(quotient, nearest, rel_tol=1e-14) else math.floor(quotient)


def horizon_steps(horizon: float, step: float) -> int:
    """The number of steps N = floor(T/h), which must be at least 1."""
    steps = count_steps(horizon, step)
    if steps < 1:
        raise InputError(f"The horizon {horizon:g} is shorter than one step of {step:g}.")
    return steps


def duration(steps: int, step: float) -> float:
    """The time that so many steps take, without the product's rounding noise."""
    return float(f"{steps * step:.15g}")
