"""Null spaces, whose dimension comes from exact residues and never from a small singular value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.errors import RunError
from linresp.reference.grid import Array
from linresp.reference.lyapunov import modular
from linresp.reference.lyapunov.modular import PRIME, Integers
from linresp.reference.lyapunov.numbers import EXTENDED, Numbers, magnitude
from linresp.reference.lyapunov.sparse import Sparse

#: No rounding makes a singular matrix look this regular, by its reciprocal condition number.
_PLAINLY_REGULAR = 1e-11
#: Rounds of scaling the rows and the columns. Units drop out in a few, and no more is needed.
_SWEEPS = 30
#: A solve and two refinements reach extended precision.
_SOLVES = 3
#: Beyond this relative error, a bound of first order cannot be trusted.
_MOST_ERROR = 1e-3
_LOST = (
    "The model has a free or conserved direction, and beside it a rate so slow that rounding "
    "hides which is which; remove the weakest coupling, or make it stronger."
)


@dataclass(frozen=True)
class Basis:
    """Columns that span a subspace. Its rows `pivots` are those of the identity."""

    vectors: Sparse
    pivots: Integers

    def __len__(self) -> int:
        return len(self.pivots)

    @property
    def others(self) -> Integers:
        return np.setdiff1d(np.arange(self.vectors.height), self.pivots)

    @property
    def quotient(self) -> Sparse:
        """The map that slides a vector along the subspace until it lies in the `others`."""
        size, others = self.vectors.height, self.others
        slide = self.vectors.take(others) @ Sparse.selection(self.pivots, size)
        return Sparse.selection(others, size) - slide

    def where_zero(self, images: Sparse) -> Basis:
        """The part that a linear map sends to 0, given its image of each vector."""
        inner = null_space(images)
        return Basis(self.vectors @ inner.vectors, self.pivots[inner.pivots])


def _equilibrated(matrix: Array) -> tuple[Array, Array, Array]:
    """With rows and columns of like size, by Sinkhorn's scaling; and the factors of each."""
    sizes, columns = np.abs(matrix), np.ones(matrix.shape[1])
    for _ in range(_SWEEPS):
        rows = 1 / np.where((sums := sizes @ columns) > 0, sums, 1)
        columns = 1 / np.where((sums := rows @ sizes) > 0, sums, 1)
    return rows[:, None] * matrix * columns, rows, columns


def _is_plainly_regular(matrix: Sparse) -> bool:
    from scipy.linalg.lapack import dgecon, dgetrf

    if matrix.height != matrix.width or not matrix.height:
        return False
    scaled = _equilibrated(matrix.doubles())[0]
    factors, _, is_singular = dgetrf(scaled)
    return not is_singular and dgecon(factors, np.linalg.norm(scaled, 1))[0] > _PLAINLY_REGULAR


def _solved(matrix: Sparse, dimension: int) -> tuple[Integers, Numbers]:
    """The pivots and the flattened vectors of a null space of known dimension, without residues."""
    from scipy.linalg import qr, solve_triangular

    rank = matrix.width - dimension
    scaled, rows, columns = _equilibrated(matrix.doubles())
    if not np.isfinite(scaled).all():
        raise RunError(_LOST)
    orthogonal, triangle, order = qr(scaled, mode="economic", pivoting=True)
    solved, pivots = order[:rank], order[rank:].astype(np.int64)
    if not triangle.diagonal()[:rank].all():
        raise RunError(_LOST)
    inverse = solve_triangular(triangle[:rank, :rank], orthogonal[:, :rank].T)
    inverse *= columns[solved, None] * rows
    vectors = np.zeros((matrix.width, dimension), dtype=np.longdouble)
    vectors[pivots, np.arange(dimension)] = 1
    precise, entries = matrix.filled(matrix.entries.value), matrix.entries
    for _ in range(_SOLVES):
        vectors[solved] -= inverse @ (precise @ vectors).astype(float)
    rounding = entries.error + EXTENDED * matrix.lengths[matrix.rows] * magnitude(entries.value)
    residual = magnitude(precise @ vectors) + matrix.filled(rounding) @ magnitude(vectors)
    error = np.zeros(vectors.shape)
    error[solved] = 2 * np.abs(inverse) @ residual
    worst, largest = (np.max(v / columns[:, None], axis=0) for v in (error, magnitude(vectors)))
    if not np.all(worst <= _MOST_ERROR * largest):
        raise RunError(_LOST)
    return pivots, Numbers(vectors.ravel(), error.ravel(), np.zeros(error.size, dtype=np.int64))


def _normalised(vectors: Integers, pivots: Integers) -> Integers:
    """The rows that span the same space and are the identity in these columns."""
    basis, found = modular.echelon(np.hstack([vectors[:, pivots], vectors]))
    if found.max() >= len(pivots):
        raise RunError(_LOST)
    return basis[np.argsort(found, kind="stable"), len(pivots) :]


def null_space(matrix: Sparse) -> Basis:
    """The vectors that the matrix maps to exactly 0."""
    matrix, width = matrix.collected(), matrix.width
    nothing = Basis(Sparse.zeros(width, 0), np.zeros(0, dtype=np.int64))
    if not matrix.count:
        return Basis(Sparse.selection(np.arange(width), width), np.arange(width))
    if _is_plainly_regular(matrix):
        return nothing
    matrix = matrix.take(np.flatnonzero(matrix.lengths))
    exact = modular.null_vectors(matrix.filled(matrix.entries.residue).toarray())
    if not (dimension := len(exact)):
        return nothing
    support = np.flatnonzero(exact.any(axis=0))
    pivots, found = _solved(matrix.transposed.take(support).transposed, dimension)
    residues = _normalised(exact[:, support], pivots).T.ravel()
    # Most such vectors hold only 0 and ±1, which the residues then confirm to be exact.
    whole = Numbers.whole(np.rint(np.clip(found.value, -PRIME, PRIME)))
    is_whole = (whole.residue == residues) & (magnitude(whole.value - found.value) <= found.error)
    entries = whole.where(is_whole, Numbers(found.value, found.error, residues))
    rows, columns = np.divmod(np.arange(len(entries)), dimension)
    vectors = Sparse(width, dimension, support[rows], columns, entries)
    return Basis(vectors.collected(), support[pivots])
