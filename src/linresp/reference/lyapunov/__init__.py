"""The exact solver for linear models: affine drift, constant noise and observables of degree two.

The mean solves a linear system, the covariance a Lyapunov equation, and so do their derivatives.
"""

from linresp.reference.lyapunov.linearity import (
    MOST_VARIABLES,
    count_variables,
    is_linear,
    predicted_seconds,
)
from linresp.reference.lyapunov.solver import solve_linear

__all__ = ["MOST_VARIABLES", "count_variables", "is_linear", "predicted_seconds", "solve_linear"]
