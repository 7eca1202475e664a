"""The stationary mean and covariance of a linear system, and their derivatives."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import scipy

from linresp.deadline import interruptibly
from linresp.errors import InputError, RunError
from linresp.model.quantities import consecutive
from linresp.reference.lyapunov.numbers import DOUBLE, Extended, Integers, Sparse, magnitude
from linresp.reference.lyapunov.rounding import Operator, Rounding, Uncertain
from linresp.reference.numerics import Array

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
    if max(source.shape) <= _LEAF:
        solution, scale, is_perturbed = scipy.linalg.lapack.dtrsyl(left, right, -source, tranb="T")
        # LAPACK replaces a rate that is tiny beside the block's largest entry. Halves keep it.
        if not is_perturbed:
            return solution / scale
    k, other = _middle(left), _middle(right)
    if other > k:
        return _sylvester(right, left, source.T).T
    if not k:
        operator = np.kron(left, np.eye(len(right))) + np.kron(np.eye(len(left)), right)
        return scipy.linalg.lapack.dgesv(operator, -source.ravel())[2].reshape(source.shape)
    lower = _sylvester(left[k:, k:], right, source[k:])
    return np.vstack([_sylvester(left[:k, :k], right, source[:k] + left[:k, k:] @ lower), lower])


def _components(matrix: Array) -> list[Integers]:
    """The groups of variables that all act on each other, each before those that act on it."""
    graph = scipy.sparse.csr_array(matrix != 0)
    count, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    groups = [np.flatnonzero(labels == k) for k in range(count)]
    driven = {
        k: {*labels[matrix[:, own].any(axis=1)].tolist()} - {k} for k, own in enumerate(groups)
    }
    return [groups[k] for k in TopologicalSorter(driven).static_order()]


def _real_schur(matrix: Array) -> tuple[Array, Array]:
    """T and the orthogonal V, with matrix = V T Vᵀ.

    This is LAPACK's dgees. `scipy.linalg.schur` calls it too, but holds the interpreter's lock, so
    that nothing could interrupt it for half a minute.
    """
    from scipy.linalg import cython_lapack

    dgees = scipy.LowLevelCallable.from_cython(cython_lapack, "dgees")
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

    def solve(self, source: Array | Extended) -> Array:
        """Solve Ax + source = 0 for a vector, or AX + XAᵀ + source = 0 for a matrix."""
        if not source.any():
            return np.zeros(source.shape)
        turned = self.inverse @ source.astype(float)
        if source.ndim == 1:
            solution = _sylvester(self.triangle, np.zeros((1, 1)), turned[:, None])
            return self.vectors @ solution[:, 0]
        solution = _sylvester(self.triangle, self.triangle, turned @ self.inverse.T)
        solution = self.vectors @ solution @ self.vectors.T
        return (solution + solution.T) / 2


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
    if not np.isfinite(matrix).all():
        raise InputError("A coefficient of the drift has no finite value.")
    groups, blocks, vectors = _components(matrix), [], np.zeros_like(matrix)
    # The rounding of an eigenvalue is proportional to the norm of its balanced group.
    scales, norms = np.ones((2, len(matrix)))
    for group, own in zip(groups, map(np.array, consecutive(map(len, groups))), strict=True):
        block = matrix[np.ix_(group, group)]
        # A large diagonal would stop the balancing early.
        scales[group] = units = scipy.linalg.lapack.dgebal(
            block - np.diag(block.diagonal()), scale=1
        )[3]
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


def _refined(
    matrix: Operator, schur: _Schur, source: Uncertain, rounds: int = _MOST_REFINEMENTS
) -> Uncertain:
    """Solve as `schur` does, and refine until the residual is as small as its own rounding."""
    is_matrix = source.ndim == 3

    def on_both_sides(image: Any) -> Any:
        return image + image.mT if is_matrix else image

    solution, rows = np.zeros(source.shape, np.longdouble), (1,) * is_matrix
    solution[0] = schur.solve(source[0])
    for done in range(rounds):
        image, bound = map(on_both_sides, matrix.product(solution[0]))
        residual = source[0] + image
        # Sums over a row may hide a variable in small units, so the first round is not skipped.
        if done and np.all(magnitude(residual).sum(axis=rows) <= bound.sum(axis=rows)):
            break
        solution[0] += schur.solve(residual)
    residual, *doubts = source + on_both_sides(matrix @ solution)
    solution[1:] = [schur.solve(residual + doubt) for doubt in doubts]
    return solution


def _and_zero(vector: Uncertain) -> Uncertain:
    """A change of x, as one of (x, 1)."""
    return np.pad(vector, [(0, 0), (0, 1)])


class MomentEquations:
    """Solves Am + c = 0 and AC + CAᵀ + σσᵀ = 0, the same differentiated, and their adjoints.

    Attributes:
        mean: that of (x, 1).
        covariance: that of x.
        solve_error: the relative error of one solve without refinement.
    """

    def __init__(self, dynamics: Sparse) -> None:
        """Take the matrix [A c σ]."""
        self.size = size = dynamics.height
        self._matrix, noise = dynamics.square, dynamics.between(size + 1, dynamics.width)
        self._noise = noise.transposed
        self.schur, scales = _stable_schur(self._matrix.doubles())
        self.rounding = rounding = Rounding(self._matrix)
        self._solve = functools.partial(_refined, Operator(self._matrix, rounding), self.schur)
        # Every mode must decay, so the trial has noise on every variable, and one sample.
        trial = self._solve(np.multiply.outer([1, 0], np.diag(scales**2)), rounds=0).astype(float)
        require_in_range(trial[1])
        self.solve_error = np.abs(trial[1].diagonal() / trial[0].diagonal()).max(initial=0)
        if not self.solve_error <= _MOST_SOLVE_ERROR:
            raise RunError(_UNDAMPED)
        self.mean = _and_zero(self._solve(rounding.dense(dynamics.between(size, size + 1))[..., 0]))
        self.mean[0, -1] = 1
        self.covariance = self._solve(rounding.product(noise, self._noise))

    def derivative(self, change: Sparse) -> tuple[Uncertain, Uncertain]:
        """The derivatives of the mean and of the covariance, under that change of [A c σ]."""
        push = Operator(change.between(0, self.size + 1), self.rounding) @ self.mean
        source = self.rounding.product(change.between(self.size + 1, change.width), self._noise)
        source += Operator(change.square, self.rounding) @ self.covariance
        source += source.mT
        return _and_zero(self._solve(push)), self._solve(source)

    def adjoints(self, hessians: Iterable[Uncertain]) -> Iterator[tuple[Uncertain, Uncertain]]:
        """The moments of y = ∇θ̂, where Lθ̂ = μθ − θ, for each θ with this Hessian in (x, 1).

        y is λ + P(x − m), with Aᵀλ + ∇θ(m) = 0 and AᵀP + PA + ∇²θ = 0. Its moments are the mean
        (λ, 0), and P[C σ], which stands for the covariance with x and the noises.
        """
        transposed = Operator(self._matrix.transposed, self.rounding)
        solve = functools.partial(_refined, transposed, self.schur.transposed)
        factors = [Operator(m, self.rounding) for m in (self.covariance, self._noise)]
        for hessian in hessians:
            slope = Operator(hessian[:, :-1], self.rounding) @ self.mean
            curvature = solve(hessian[:, :-1, :-1])
            yield _and_zero(solve(slope)), np.hstack([f @ curvature for f in factors]).mT
