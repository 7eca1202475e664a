"""What the stationary solvers return."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from linresp.reference.grid import Array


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
    direct: Array = field(default_factory=lambda: np.zeros(()))
    unsaid: Array = field(default_factory=lambda: np.zeros(()))

    @property
    def clr_variance(self) -> Array:
        """The limit of CLR's variance, [observable, forcing]."""
        product = np.outer(self.asymptotic_variance, self.weight_variance)
        return product + (self.response - self.direct) ** 2
