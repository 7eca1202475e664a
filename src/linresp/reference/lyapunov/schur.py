"""Linear systems and Lyapunov equations through one real Schur form, after Bartels and Stewart."""

from __future__ import annotations

import numpy as np

from linresp.reference.grid import Array
from linresp.reference.lyapunov.modular import Integers

#: LAPACK's trsyl is not blocked. Above this size, halving and matrix products are faster.
_LEAF = 48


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
        return lu_solve(lu_factor(operator), -source.ravel(), check_finite=False).reshape(
            source.shape
        )
    lower = _sylvester(left[k:, k:], right, source[k:])
    return np.vstack([_sylvester(left[:k, :k], right, source[:k] + left[:k, k:] @ lower), lower])


def _lyapunov(triangle: Array, source: Array) -> Array:
    """The same with both matrices equal and a symmetric source, at half the cost."""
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


class Schur:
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
