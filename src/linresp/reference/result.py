"""What the stationary solvers return."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.reference.grid import Array


@dataclass(frozen=True)
class Stationary:
    """The limits as h → 0 and T → ∞. Arrays follow the model's order of observables and forcings.

    Attributes:
        response: ρ(θ), [observable, forcing].
        response_error: an estimate from above of its numerical error.
        mean: μ(θ), [observable].
        asymptotic_variance: 2μ(θ̂(θ − μθ)), the limit of T·Var(time average), [observable];
            NaN where it diverges or is lost in rounding.
        weight_variance: μ(|U|²), [forcing]; NaN where no U solves σU = F.
        axes: the nodes along each variable.
        density: the stationary density at those nodes.
    """

    response: Array
    response_error: Array
    mean: Array
    asymptotic_variance: Array
    weight_variance: Array
    axes: tuple[Array, ...]
    density: Array

    @property
    def clr_variance(self) -> Array:
        """The limit of CLR's variance, [observable, forcing]."""
        return np.outer(self.asymptotic_variance, self.weight_variance) + self.response**2
