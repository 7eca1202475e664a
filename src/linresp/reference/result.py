"""What the solvers return, and how they all size, compare and report their answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.errors import InputError, RunError
from linresp.expressions.arrays import summed
from linresp.methods.calculus import covariance
from linresp.methods.euler import girsanov_field
from linresp.model import Model
from linresp.reference.grid import Array, operator_terms

#: The change between two grids is multiplied by this, in case convergence is slow.
_SAFETY = 3
#: A value that nobody asked for is given if its relative error is below this.
_ROUGHLY = 1e-3

#: From a function and its name to its mean, error and natural size. It raises if there is no mean.
Average = Callable[[sp.Expr, str], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class Quantity:
    """Values, the error that comparing two grids would not reveal, and their natural size."""

    value: Array
    error: Array
    scale: Array
    #: Refined for only while that is cheap. The caller must look at its error.
    optional: bool = False

    @property
    def floored_error(self) -> Array:
        """The error, which for a value of 0 is at least its rounding."""
        return self.error + 1e-13 * self.scale

    @property
    def where_known(self) -> Array:
        """The values, with NaN in place of those that did not settle."""
        return np.where(self.error <= _ROUGHLY * self.scale, self.value, np.nan)


@dataclass(frozen=True)
class Stationary:
    """The limits as h → 0 and T → ∞. Arrays follow the model's order of observables and forcings.

    Attributes:
        response: ρ(θ) + `direct`, [observable, forcing].
        response_error: an estimate from above of its numerical error.
        mean: μ(θ), [observable].
        mean_error: an estimate of its numerical error.
        asymptotic_variance: 2μ(θ̂(θ − μθ)), the limit of T·Var(time average), [observable];
            NaN where it diverges or is lost in rounding.
        weight_variance: μ(|U|²), [forcing]; NaN where no U solves σU = F.
        axes: the nodes along each variable.
        density: the stationary density at those nodes.
        direct: μ(∂θ/∂parameter) under `total: true`, and else 0, [observable, forcing].
        unsaid: the same where `total` was left out, which `response` lacks; NaN if unknown.
    """

    response: Array
    response_error: Array
    mean: Array
    mean_error: Array
    asymptotic_variance: Array
    weight_variance: Array
    axes: tuple[Array, ...]
    density: Array
    direct: Array
    unsaid: Array

    @property
    def clr_variance(self) -> Array:
        """The limit of CLR's variance, [observable, forcing]."""
        product = np.outer(self.asymptotic_variance, self.weight_variance)
        return product + (self.response - self.direct) ** 2


def stationary_from(
    found: Mapping[str, Quantity],
    variance: Array,
    weight_variance: Array,
    axes: tuple[Array, ...],
    density: Array,
) -> Stationary:
    """The result of a grid solver, which has found `mean`, `response` and the `explicit_means`."""
    response, direct, mean = found["response"], found["direct"], found["mean"]
    return Stationary(
        response=response.value + direct.value,
        response_error=response.error + direct.error,
        mean=mean.value,
        mean_error=mean.floored_error,
        asymptotic_variance=variance,
        weight_variance=weight_variance,
        axes=axes,
        density=density,
        direct=direct.value,
        unsaid=found["unsaid"].where_known,
    )


def compare(
    found: dict[str, Quantity], previous: dict[str, Quantity], rounding: float, least: float = 0.0
) -> tuple[dict[str, Quantity], float, float]:
    """The quantities with their full errors, and the largest required and optional changes.

    The changes are relative, as are `rounding` and the `least` change that is believed.
    """
    quantities, changes = {}, np.zeros(2)
    for name, quantity in found.items():
        earlier = previous[name]
        change = np.abs(quantity.value - earlier.value)
        floor = quantity.error + (rounding + 1e-13) * quantity.scale
        # A finer grid would not reduce the part that is quadrature or rounding error.
        excess = np.max((change - floor - earlier.error) / (quantity.scale + 1e-300), initial=least)
        # One entry's change may be small by chance, so each gets at least the worst one's share.
        error = floor + _SAFETY * np.maximum(change, excess * quantity.scale)
        quantities[name] = replace(quantity, error=error)
        kind = int(quantity.optional)
        changes[kind] = np.maximum(changes[kind], excess)
    return quantities, changes[0], changes[1]


def spread(model: Model, functions: Sequence[sp.Expr], points: Array, law: Array) -> Array:
    """Roughly each function's standard deviation, and never lost in the rounding of its mean."""
    values = np.nan_to_num(model.evaluate(functions, points), posinf=0, neginf=0)
    weights = np.abs(law) / np.abs(law).sum()
    mean = values @ weights
    return np.sqrt((values - mean[:, None]) ** 2 @ weights) + 1e-3 * np.abs(mean)


def fast_response(model: Model, points: Array, law: Array, spacings: Array) -> Array:
    """For each forcing, the mass that it would move if the law relaxed at its fastest rate."""
    widths = spread(model, model.state, points - (points @ law)[:, None], law)
    widths += spacings

    def typical(field: Sequence[sp.Expr]) -> Array:
        return np.abs(np.nan_to_num(model.evaluate(field, points))) @ (np.abs(law) + 1e-16)

    noise = typical([covariance(model, i, i) for i in range(model.dimension)])
    rate = np.sum(typical(model.drift) / widths + noise / widths**2)
    speeds = [
        np.sum(typical(list(terms.values())) / [widths[list(axes)].prod() for axes in terms])
        for terms in (operator_terms(model, forcing) for forcing in model.forcings)
    ]
    return np.array(speeds) / rate + 1e-300


def weight_rate(model: Model, forcing: str) -> sp.Expr:
    """|U|², or NaN where the noise cannot imitate the forcing."""
    try:
        squares = [u**2 for u in girsanov_field(model, forcing)]
    except InputError:
        return sp.nan
    return sp.Add(*(map(summed, squares, model.shapes) if model.has_arrays else squares))


def _split_constant(model: Model, function: sp.Expr) -> tuple[float, sp.Expr]:
    constant, rest = function.as_independent(*model.state, as_Add=True)
    return model.evaluate([constant], np.zeros((model.dimension, 1))).item(), rest


def split_observables(model: Model) -> tuple[Array, list[sp.Expr]]:
    """Each observable's additive constant, and the rest. A large constant would cost digits."""
    constants, rests = zip(
        *(_split_constant(model, f) for f in model.observables.values()), strict=True
    )
    return np.array(constants), list(rests)


def explicit_means(
    model: Model, average: Average, leading: tuple[int, ...] = ()
) -> dict[str, Quantity]:
    """The means of ∂θ/∂parameter: `direct` and `unsaid`, each [*leading, observable, forcing].

    Nobody asked for `unsaid`, so where it fails its error is infinite, and nothing is refused.
    """
    direct, unsaid = np.zeros((2, 3, *leading, len(model.observables), len(model.variations)))
    for j, (forcing, variation) in enumerate(model.variations.items()):
        for name, slope in {**variation.unsaid, **variation.direct}.items():
            asked = name in variation.direct
            entry = (direct if asked else unsaid)[..., list(model.observables).index(name), j]
            constant, rest = _split_constant(model, slope)
            what = f"the derivative of observable {name!r} under forcing {forcing!r}"
            try:
                if not np.isfinite(constant):
                    raise InputError(f"The reference solver needs {what}, which is not finite.")
                value, error, scale = average(rest, what)
                entry[:] = (
                    value + constant,
                    error + 1e-15 * abs(constant),
                    scale + 1e-3 * abs(constant),
                )
            except (InputError, RunError):
                if asked:
                    raise
                entry[1] = np.inf
    return {"direct": Quantity(*direct), "unsaid": replace(Quantity(*unsaid), optional=True)}
