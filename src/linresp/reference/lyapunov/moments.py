"""The stationary mean and covariance of a linear system, and their derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.errors import InputError, RunError
from linresp.reference.grid import Array
from linresp.reference.lyapunov.numbers import DOUBLE, magnitude
from linresp.reference.lyapunov.rounding import Operator, Rounding, Uncertain
from linresp.reference.lyapunov.schur import Schur
from linresp.reference.lyapunov.sparse import Sparse
from linresp.reference.lyapunov.system import Dynamics

#: A growth rate above this share of the matrix's norm is real. A double eigenvalue moves by √ε.
_SURELY_GROWING = 1e-7
#: If one solve is off by more than this share, neither refinement nor the error can be trusted.
_MOST_SOLVE_ERROR = 0.2
#: Enough to gain the last three digits, at that worst rate of convergence.
_MOST_REFINEMENTS = 8
_UNDAMPED = (
    "A mode of this linear model is undamped, or relaxes so slowly beside the fastest that "
    "rounding hides its rate, so no steady state can be found. Add some damping; or, if a total "
    "should be conserved, write its terms so that they cancel exactly."
)


@dataclass(frozen=True)
class Moments:
    """The mean of (x, 1) and the covariance of x, or the derivative of each."""

    mean: Uncertain
    covariance: Uncertain


def require_in_range(*results: Array) -> None:
    """Refuse after an overflow."""
    if not all(np.isfinite(result).all() for result in results):
        raise RunError(
            "The moments of this linear model are beyond the range of double precision; rescale "
            "its variables."
        )


def stable_schur(matrix: Sparse) -> Schur:
    """The Schur form of A, once all its modes are seen to decay."""
    doubles = matrix.doubles()
    if not np.isfinite(doubles).all():
        raise InputError("A coefficient of the drift has no finite value.")
    schur = Schur(doubles)
    if np.any(schur.rates < -_SURELY_GROWING * schur.norms):
        raise InputError(
            f"This linear model is unstable: a mode grows at the rate {-schur.rates.min():.3g}, so "
            "there is no steady state; check the signs and sizes of the couplings."
        )
    if not np.all(schur.rates > DOUBLE * schur.norms):
        raise RunError(_UNDAMPED)
    return schur


class SteadyState:
    """Solves Am + c = 0 and AC + CAᵀ + σσᵀ = 0, and the same equations differentiated.

    Attributes:
        solve_error: the relative error of one solve without refinement.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        matrix, self._noise = dynamics.matrix, dynamics.noise
        self.schur, self.rounding = stable_schur(matrix), Rounding(matrix)
        self._matrix = Operator(matrix, self.rounding)
        self.solve_error = self._trial_error()
        if not self.solve_error <= _MOST_SOLVE_ERROR:
            raise RunError(_UNDAMPED)
        origin = Uncertain.exact(np.append(np.zeros(matrix.height), 1), self.rounding.samples)
        mean = self._mean(Operator(dynamics.drift, self.rounding) @ origin) + origin
        self.moments = Moments(mean, self._solve(self._outer(dynamics.noise)))

    def derivative(self, change: Dynamics) -> Moments:
        """Of the moments, under that change of the coefficients."""
        push = Operator(change.drift, self.rounding) @ self.moments.mean
        source = self._outer(change.noise)
        if change.matrix.count:
            source += Operator(change.matrix, self.rounding) @ self.moments.covariance
        return Moments(self._mean(push), self._solve(source.plus_transpose()))

    def _mean(self, source: Uncertain) -> Uncertain:
        return self._solve(source).mapped(lambda mean: np.append(mean, 0))

    def _outer(self, left: Sparse) -> Uncertain:
        """left·σᵀ."""
        right = self._noise.transposed
        if right.lengths[left.columns].sum() <= right.height * right.width:
            return self.rounding.dense(left @ right)
        return Operator(left, self.rounding) @ self.rounding.dense(right)

    def _trial_error(self) -> float:
        """With noise on every variable, since a mode that σ does not reach must decay as well."""
        source = Uncertain.exact(np.diag(self.schur.scales**2), samples=1)
        trial = self._solve(source, refinements=0)
        require_in_range(trial.deviations)
        errors = np.abs(trial.deviations[0].diagonal() / trial.value.diagonal().astype(float))
        return float(errors.max(initial=0))

    def _solve(self, source: Uncertain, refinements: int = _MOST_REFINEMENTS) -> Uncertain:
        """As `Schur.solve`, and refined until the residual is as small as its own rounding."""
        is_matrix = source.value.ndim == 2
        solution = self.schur.solve(source.value.astype(float)).astype(np.longdouble)
        for done in range(refinements):
            image, bound = self._matrix.product(solution)
            if is_matrix:
                image, bound = image + image.T, bound + bound.T
            residual, rows = source.value + image, (1,) * is_matrix
            # Sums over a row may hide a variable in small units, so the first round is not skipped.
            if done and np.all(magnitude(residual).sum(axis=rows) <= bound.sum(axis=rows)):
                break
            solution += self.schur.solve(residual.astype(float))
        left = self._matrix @ Uncertain.exact(solution, len(source.deviations))
        rest = source + (left.plus_transpose() if is_matrix else left)
        doubts = rest.deviations + rest.value.astype(float)
        return Uncertain(solution, np.array(list(map(self.schur.solve, doubts))))
