"""The stationary mean and covariance of a linear system, and their derivatives."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from linresp.deadline import interruptibly
from linresp.errors import InputError, RunError
from linresp.model.quantities import consecutive
from linresp.reference.grid import Array
from linresp.reference.lyapunov.numbers import DOUBLE, Integers, magnitude
from linresp.reference.lyapunov.rounding import Operator, Rounding, Uncertain
from linresp.reference.lyapunov.system import Dynamics

#: LAPACK's trsyl is not blocked. Above this size, halving and matrix products are faster.
_LEAF = 48

#: LAPACK's workspace for each variable, which is enough for its blocked methods.
_WORK = 200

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
    """X with T·X + X·Tᵀ + source = 0 for a symmetric source, at half the cost of `_sylvester`."""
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
    feels[tuple(labels[np.array(np.nonzero(matrix))])] = True
    np.fill_diagonal(feels, False)
    waiting, groups = feels.sum(axis=0), []
    while len(ready := np.flatnonzero(waiting == 0)):
        groups += [np.flatnonzero(labels == label) for label in ready]
        waiting -= feels[ready].sum(axis=0)
        waiting[ready] = -1
    return groups


def _real_schur(matrix: Array) -> tuple[Array, Array]:
    """T and the orthogonal V, with matrix = V T Vᵀ.

    This is LAPACK's dgees. `scipy.linalg.schur` calls it too, but holds the interpreter's lock, so
    that nothing could interrupt it for half a minute.
    """
    from scipy import LowLevelCallable
    from scipy.linalg import cython_lapack

    dgees = LowLevelCallable.from_cython(cython_lapack, "dgees")
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = opened(("PyCapsule_GetPointer", ctypes.pythonapi))(
        dgees.function, dgees.signature.encode()
    )
    triangle, vectors = np.array(matrix, order="F"), np.empty(matrix.shape, order="F")
    work, real, imaginary = np.empty((3, _WORK * len(matrix)))
    size, length, unused, failure = np.array([[len(matrix)], [len(work)], [0], [0]])
    arguments = [np.array(b"V"), np.array(b"N"), unused, size, triangle, size, unused, real]
    arguments += [imaginary, vectors, size, work, length, unused, failure]
    interruptibly(lambda: ctypes.CFUNCTYPE(None)(address)(*(a.ctypes for a in arguments)))
    if failure:
        raise RunError(
            "The eigenvalues of this linear model were not found; rescale its variables."
        )
    return triangle, vectors


@dataclass(frozen=True)
class _Schur:
    """A = V T V⁻¹, with T upper quasi-triangular and V orthogonal but for a scale in each row."""

    vectors: Array
    triangle: Array
    inverse: Array

    @property
    def transposed(self) -> _Schur:
        """The form of Aᵀ. In reverse order, Tᵀ is upper quasi-triangular again."""
        parts = self.inverse.T[:, ::-1], self.triangle.T[::-1, ::-1], self.vectors.T[::-1]
        return _Schur(*map(np.ascontiguousarray, parts))

    def solve(self, source: Array) -> Array:
        """Solve Ax + source = 0 for a vector, or AX + XAᵀ + source = 0 for a matrix."""
        if not source.any():
            return np.zeros(source.shape)
        turned = self.inverse @ source
        if source.ndim == 1:
            solution = _sylvester(self.triangle, np.zeros((1, 1)), turned[:, None])
            return self.vectors @ solution[:, 0]
        solution = _lyapunov(self.triangle, turned @ self.inverse.T)
        solution = self.vectors @ solution @ self.vectors.T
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


def _stable_schur(matrix: Array) -> tuple[_Schur, Array]:
    """The Schur form of A once all its modes are seen to decay, and each variable's own unit.

    Each group of variables that act on each other is balanced and factored alone. So a cascade
    keeps its rates exactly, however equal or far apart they are.
    """
    from scipy.linalg.lapack import dgebal

    if not np.isfinite(matrix).all():
        raise InputError("A coefficient of the drift has no finite value.")
    groups, blocks, vectors = _components(matrix), [], np.zeros_like(matrix)
    # The rounding of an eigenvalue is proportional to the norm of its balanced group.
    scales, norms = np.ones((2, len(matrix)))
    for group, own in zip(groups, map(np.array, consecutive(map(len, groups))), strict=True):
        block = matrix[np.ix_(group, group)]
        # A large diagonal would stop the balancing early.
        scales[group] = units = dgebal(block - np.diag(block.diagonal()), scale=1)[3]
        balanced = block * units / units[:, None]
        triangle, vectors[np.ix_(group, own)] = _real_schur(balanced)
        norms[own] = np.linalg.norm(balanced, 1)
        blocks.append((np.ix_(own, own), triangle))
    vectors, inverse = scales[:, None] * vectors, vectors.T / scales
    whole = inverse @ matrix @ vectors
    for place, triangle in blocks:
        whole[place] = triangle
    rates = -whole.diagonal()
    if np.any(rates < -_SURELY_GROWING * norms):
        raise InputError(
            f"This linear model is unstable: a mode grows at the rate {-rates.min():.3g}, so "
            "there is no steady state; check the signs and sizes of the couplings."
        )
    if not np.all(rates > DOUBLE * norms):
        raise RunError(_UNDAMPED)
    return _Schur(vectors, whole, inverse), scales


@dataclass(frozen=True)
class _Equations:
    """Ax + source = 0 for a vector, and AX + XAᵀ + source = 0 for a matrix, with their errors."""

    matrix: Operator
    schur: _Schur

    def solve(self, source: Uncertain, refinements: int = _MOST_REFINEMENTS) -> Uncertain:
        """Solve, and refine until the residual is as small as its own rounding."""
        is_matrix = source.value.ndim == 2
        solution = self.schur.solve(source.value.astype(float)).astype(np.longdouble)
        for done in range(refinements):
            image, bound = self.matrix.product(solution)
            if is_matrix:
                image, bound = image + image.T, bound + bound.T
            residual, rows = source.value + image, (1,) * is_matrix
            # Sums over a row may hide a variable in small units, so the first round is not skipped.
            if done and np.all(magnitude(residual).sum(axis=rows) <= bound.sum(axis=rows)):
                break
            solution += self.schur.solve(residual.astype(float))
        left = self.matrix @ Uncertain.exact(solution, len(source.deviations))
        rest = source + (left.plus_transpose() if is_matrix else left)
        doubts = rest.deviations + rest.value.astype(float)
        return Uncertain(solution, np.array(list(map(self.schur.solve, doubts))))


class MomentEquations:
    """Solves Am + c = 0 and AC + CAᵀ + σσᵀ = 0, the same differentiated, and their adjoints.

    Attributes:
        solve_error: the relative error of one solve without refinement.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._matrix, self._noise = dynamics.matrix, dynamics.noise.transposed
        self.schur, scales = _stable_schur(self._matrix.doubles())
        self.rounding = rounding = Rounding(self._matrix)
        self._solve = _Equations(Operator(self._matrix, rounding), self.schur).solve
        # Every mode must decay, so the trial has noise on every variable.
        trial = self._solve(Uncertain.exact(np.diag(scales**2), samples=1), refinements=0)
        require_in_range(trial.deviations)
        errors = np.abs(trial.deviations[0].diagonal() / trial.value.diagonal().astype(float))
        self.solve_error = errors.max(initial=0)
        if not self.solve_error <= _MOST_SOLVE_ERROR:
            raise RunError(_UNDAMPED)
        origin = Uncertain.exact(np.append(0 * scales, 1), rounding.samples)
        mean = self._mean(Operator(dynamics.drift, rounding) @ origin) + origin
        covariance = self._solve(rounding.product(dynamics.noise, self._noise))
        self.moments = GaussianMoments(mean, covariance)

    def _mean(self, source: Uncertain) -> Uncertain:
        return self._solve(source).mapped(lambda mean: np.append(mean, 0))

    def derivative(self, change: Dynamics) -> GaussianMoments:
        """The derivative of the moments, under that change of the coefficients."""
        push = Operator(change.drift, self.rounding) @ self.moments.mean
        source = self.rounding.product(change.noise, self._noise)
        if change.matrix.count:
            source += Operator(change.matrix, self.rounding) @ self.moments.covariance
        return GaussianMoments(self._mean(push), self._solve(source.plus_transpose()))

    def adjoints(self, hessians: Iterable[Uncertain]) -> Iterator[tuple[Uncertain, ...]]:
        """The moments of y = ∇θ̂, where Lθ̂ = μθ − θ, for each θ with this Hessian in (x, 1).

        y is λ + P(x − m), with Aᵀλ + ∇θ(m) = 0 and AᵀP + PA + ∇²θ = 0. Its moments are the mean λ,
        the covariance PC with x, and Pσ, which stands for that with the noises.
        """
        rounding = self.rounding
        solve = _Equations(Operator(self._matrix.transposed, rounding), self.schur.transposed).solve
        factors = [Operator(m, rounding) for m in (self.moments.covariance, self._noise)]
        for hessian in hessians:
            slope = (Operator(hessian, rounding) @ self.moments.mean).mapped(lambda v: v[:-1])
            curvature = solve(hessian.mapped(lambda matrix: matrix[:-1, :-1]))
            yield solve(slope), *((factor @ curvature).mapped(np.transpose) for factor in factors)
