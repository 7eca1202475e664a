"""The stationary mean and covariance of a linear system, and their derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.errors import InputError, RunError
from linresp.reference.grid import Array
from linresp.reference.lyapunov.numbers import DOUBLE, Integers, Sparse, magnitude
from linresp.reference.lyapunov.rounding import Operator, Rounding, Uncertain
from linresp.reference.lyapunov.system import Dynamics

#: LAPACK's trsyl is not blocked. Above this size, halving and matrix products are faster.
_LEAF = 48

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


def _middle(triangle: Array) -> int:
    """Where to halve a quasi-triangular matrix without cutting a 2 × 2 block. 0 if nowhere."""
    half = len(triangle) // 2
    return (half + int(half > 0 and triangle[half, half - 1] != 0)) % len(triangle)


def _sylvester(left: Array, right: Array, source: Array) -> Array:
    """X with left·X + X·rightᵀ + source = 0, for upper quasi-triangular matrices."""
    from scipy.linalg import lu_factor, lu_solve
    from scipy.linalg.lapack import dtrsyl

    if max(source.shape) <= _LEAF:
        solution, scale, is_perturbed = dtrsyl(left, right, -source, tranb="T")
        # LAPACK replaces a rate that is tiny beside the block's largest entry. Halves keep it.
        if not is_perturbed:
            return solution / scale
    k, other = _middle(left), _middle(right)
    if other > k:
        return _sylvester(right, left, source.T).T
    if not k:
        operator = np.kron(left, np.eye(len(right))) + np.kron(np.eye(len(left)), right)
        solution = lu_solve(lu_factor(operator), -source.ravel(), check_finite=False)
        return solution.reshape(source.shape)
    lower = _sylvester(left[k:, k:], right, source[k:])
    return np.vstack([_sylvester(left[:k, :k], right, source[:k] + left[:k, k:] @ lower), lower])


def _lyapunov(triangle: Array, source: Array) -> Array:
    """Like `_sylvester` with both matrices equal and a symmetric source, at half the cost."""
    if len(triangle) <= _LEAF:
        # Slow oscillations amplify the skew part of the rounding, which the caller takes for 0.
        solution = _sylvester(triangle, triangle, source)
        return (solution + solution.T) / 2
    k = _middle(triangle)
    first, coupling, last = triangle[:k, :k], triangle[:k, k:], triangle[k:, k:]
    lower = _lyapunov(last, source[k:, k:])
    corner = _sylvester(first, last, source[:k, k:] + coupling @ lower)
    passed = coupling @ corner.T
    upper = _lyapunov(first, source[:k, :k] + passed + passed.T)
    return np.block([[upper, corner], [corner.T, lower]])


def _components(matrix: Array) -> list[Integers]:
    """The groups of variables that all act on each other, each before those that act on it."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(csr_array(matrix != 0), connection="strong")
    feels = np.zeros((count, count), dtype=bool)
    rows, columns = np.nonzero(matrix)
    feels[labels[rows], labels[columns]] = True
    np.fill_diagonal(feels, False)
    waiting, groups = feels.sum(axis=0), []
    while len(ready := np.flatnonzero(waiting == 0)):
        groups += [np.flatnonzero(labels == label) for label in ready]
        waiting -= feels[ready].sum(axis=0)
        waiting[ready] = -1
    return groups


class _Schur:
    """A = V T V⁻¹, with T upper quasi-triangular and V orthogonal but for a scale in each row.

    Each group of variables that act on each other is balanced and factored alone. So a cascade
    keeps its rates exactly, however equal or far apart they are.

    Attributes:
        scales: the unit of each variable in which its group is balanced.
        rates: minus the real part of each eigenvalue.
        norms: for each, the norm of its balanced group, to which its rounding is proportional.
    """

    def __init__(self, matrix: Array) -> None:
        from scipy.linalg import schur
        from scipy.linalg.lapack import dgebal

        size, first, blocks = len(matrix), 0, []
        self.scales, self.norms, vectors = np.ones(size), np.zeros(size), np.zeros((size, size))
        for group in _components(matrix):
            block, own = matrix[np.ix_(group, group)], slice(first, first + len(group))
            # A large diagonal would stop the balancing early.
            scales = dgebal(block - np.diag(block.diagonal()), scale=1)[3]
            balanced = block * scales / scales[:, None]
            triangle, vectors[group, own] = schur(balanced)
            self.scales[group], self.norms[own] = scales, np.linalg.norm(balanced, 1)
            blocks.append((own, triangle))
            first = own.stop
        self._from_schur, self._to_schur = self.scales[:, None] * vectors, vectors.T / self.scales
        self._triangle = self._to_schur @ matrix @ self._from_schur
        for own, triangle in blocks:
            self._triangle[own, own] = triangle
        self.rates = -self._triangle.diagonal()

    def solve(self, source: Array) -> Array:
        """x with Ax + source = 0 for a vector, and X with AX + XAᵀ + source = 0 for a matrix."""
        if not source.any():
            return np.zeros(source.shape)
        turned = self._to_schur @ source
        if source.ndim == 1:
            solution = _sylvester(self._triangle, np.zeros((1, 1)), turned[:, None])
            return self._from_schur @ solution[:, 0]
        solution = _lyapunov(self._triangle, turned @ self._to_schur.T)
        solution = self._from_schur @ solution @ self._from_schur.T
        return (solution + solution.T) / 2


@dataclass(frozen=True)
class GaussianMoments:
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


def _stable_schur(matrix: Sparse) -> _Schur:
    """The Schur form of A, once all its modes are seen to decay."""
    doubles = matrix.doubles()
    if not np.isfinite(doubles).all():
        raise InputError("A coefficient of the drift has no finite value.")
    schur = _Schur(doubles)
    if np.any(schur.rates < -_SURELY_GROWING * schur.norms):
        raise InputError(
            f"This linear model is unstable: a mode grows at the rate {-schur.rates.min():.3g}, so "
            "there is no steady state; check the signs and sizes of the couplings."
        )
    if not np.all(schur.rates > DOUBLE * schur.norms):
        raise RunError(_UNDAMPED)
    return schur


class MomentEquations:
    """Solves Am + c = 0 and AC + CAᵀ + σσᵀ = 0, and the same equations differentiated.

    Attributes:
        solve_error: the relative error of one solve without refinement.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        matrix, self._noise = dynamics.matrix, dynamics.noise
        self.schur, self.rounding = _stable_schur(matrix), Rounding(matrix)
        self._matrix = Operator(matrix, self.rounding)
        self.solve_error = self._trial_error()
        if not self.solve_error <= _MOST_SOLVE_ERROR:
            raise RunError(_UNDAMPED)
        origin = Uncertain.exact(np.append(np.zeros(matrix.height), 1), self.rounding.samples)
        mean = self._mean(Operator(dynamics.drift, self.rounding) @ origin) + origin
        self.moments = GaussianMoments(mean, self._solve(self._outer(dynamics.noise)))

    def derivative(self, change: Dynamics) -> GaussianMoments:
        """The derivative of the moments, under that change of the coefficients."""
        push = Operator(change.drift, self.rounding) @ self.moments.mean
        source = self._outer(change.noise)
        if change.matrix.count:
            source += Operator(change.matrix, self.rounding) @ self.moments.covariance
        return GaussianMoments(self._mean(push), self._solve(source.plus_transpose()))

    def _mean(self, source: Uncertain) -> Uncertain:
        return self._solve(source).mapped(lambda mean: np.append(mean, 0))

    def _outer(self, left: Sparse) -> Uncertain:
        """left·σᵀ."""
        right = self._noise.transposed
        if right.lengths[left.columns].sum() <= right.height * right.width:
            return self.rounding.dense(left @ right)
        return Operator(left, self.rounding) @ self.rounding.dense(right)

    def _trial_error(self) -> float:
        """The error of a solve with noise on every variable, since every mode must decay."""
        source = Uncertain.exact(np.diag(self.schur.scales**2), samples=1)
        trial = self._solve(source, refinements=0)
        require_in_range(trial.deviations)
        errors = np.abs(trial.deviations[0].diagonal() / trial.value.diagonal().astype(float))
        return float(errors.max(initial=0))

    def _solve(self, source: Uncertain, refinements: int = _MOST_REFINEMENTS) -> Uncertain:
        """Solve, and refine until the residual is as small as its own rounding."""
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
