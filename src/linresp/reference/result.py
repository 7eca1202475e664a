"""What the solvers return, and how they all size, compare and report their answers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from linresp.errors import InputError, RunError
from linresp.expressions.arrays import shape_of
from linresp.expressions.entrywise import expansion
from linresp.model import Model
from linresp.reference.columns import explicit_slopes, levelled, weight_rate
from linresp.reference.grid import FourierGrid
from linresp.reference.numerics import Array

#: The change between two grids is multiplied by this, in case convergence is slow.
_SAFETY = 3
#: A value that nobody asked for is given if its relative error is below this.
_ROUGHLY = 1e-3


class UnsolvedError(RunError):
    """A grid or a method gave no solution. Another may."""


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


#: From functions and their name to their means, as [..., function]. It raises if there are none.
Average = Callable[[Sequence[sp.Expr], str], Quantity]


class Marginals(NamedTuple):
    """Each variable's mean and standard deviation, and the slowest relaxation time."""

    means: Array
    spreads: Array
    time: float


@dataclass(frozen=True)
class Stationary:
    """The limits as h → 0 and T → ∞. Arrays follow the model's observables and `columns`.

    Attributes:
        response: ρ(θ) + `direct`, [observable, column].
        response_error: an estimate from above of its numerical error.
        mean: μ(θ), [observable].
        mean_error: an estimate of its numerical error.
        asymptotic_variance: 2μ(θ̂(θ − μθ)), the limit of T·Var(time average), [observable];
            NaN where it diverges or is lost in rounding.
        weight_variance: μ(|U|²), [column]; NaN for a table, and where no U solves σU = F.
        axes: the nodes along each variable.
        density: the stationary density at those nodes.
        direct: μ(∂θ/∂parameter) under `total: true`, and else 0, [observable, column].
        unsaid: the same where `total` was left out, which `response` lacks; NaN if unknown.
        marginals: what a linear model has in place of a density.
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
    marginals: Marginals | None = None

    @property
    def clr_variance(self) -> Array:
        """The limit of CLR's variance, [observable, column]."""
        product = np.outer(self.asymptotic_variance, self.weight_variance)
        return product + (self.response - self.direct) ** 2


def stationary_from(
    model: Model, found: Mapping[str, Quantity], average: Average, grid: FourierGrid, density: Array
) -> Stationary:
    """The result of a grid solver, from `mean`, `response`, `variance` and the `explicit_means`."""
    response, direct, mean = found["response"], found["direct"], found["mean"]
    weights = np.full(len(model.columns), np.nan)
    for forcing, columns in model.forcing_columns.items():
        with contextlib.suppress(InputError):
            # Where σ vanishes and F does not, the integral diverges and its error is large.
            weight = average([weight_rate(model, forcing)], "U")
            weights[columns] = replace(weight, scale=weight.value).where_known
    return Stationary(
        response=response.value + direct.value,
        response_error=response.error + direct.error,
        mean=mean.value,
        mean_error=mean.floored_error,
        asymptotic_variance=found["variance"].where_known,
        weight_variance=weights,
        axes=tuple(axis.nodes for axis in grid.axes),
        density=density.reshape(grid.shape),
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


def split_constants(model: Model, functions: Iterable[sp.Expr]) -> tuple[Array, Sequence[sp.Expr]]:
    """Each function's additive constant, and the rest. A large constant would cost digits."""
    parts = (function.as_independent(*model.state, as_Add=True) for function in functions)
    constants, rests = zip(*parts, strict=True)
    return model.evaluate(constants, np.zeros(model.dimension)), rests


def explicit_means(
    model: Model, average: Average, leading: tuple[int, ...] = ()
) -> dict[str, Quantity]:
    """The means of ∂θ/∂parameter: `direct` and `unsaid`, each [*leading, observable, column].

    Nobody asked for `unsaid`, so where it fails its error is infinite, and nothing is refused.
    """
    direct, unsaid = np.zeros((2, 3, *leading, len(model.observables), len(model.columns)))
    entries = expansion({}, model.parameter_values)
    for kind, what, function, rows, columns in explicit_slopes(model):
        constants, rests = split_constants(model, entries(function, shape_of(function)))
        try:
            if not np.isfinite(constants).all():
                raise InputError(f"The reference solver needs {what}, which is not finite.")
            found = average(rests, what)
            (direct if kind == "direct" else unsaid)[..., rows, columns] = (
                found.value + constants,
                found.error + 1e-15 * np.abs(constants),
                found.scale + 1e-3 * np.abs(constants),
            )
        except (InputError, RunError):
            if kind == "direct":
                raise
            unsaid[1][..., rows, columns] = np.inf
    direct[2] = levelled(model, direct[2])
    return {"direct": Quantity(*direct), "unsaid": replace(Quantity(*unsaid), optional=True)}
