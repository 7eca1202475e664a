"""Sets aside what never relaxes: directions that no observable sees, and conserved totals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from linresp.deadline import interruptibly
from linresp.errors import InputError, RunError
from linresp.methods.invariants import written_sum
from linresp.reference.lyapunov.numbers import (
    EXTENDED,
    PRIME,
    Extended,
    Integers,
    Numbers,
    Sparse,
    magnitude,
)
from linresp.reference.lyapunov.system import LinearSystem
from linresp.reference.numerics import Array

#: With factors below this, double precision sums two million products exactly.
_HALF = 2**16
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
class _Subspace:
    """Columns that span a subspace. Its rows `pivots` are those of the identity."""

    vectors: Sparse
    pivots: Integers

    @classmethod
    def along(cls, axes: ArrayLike, size: int) -> _Subspace:
        """The subspace that these axes span."""
        vectors = Sparse.selection(axes, size).transposed
        return cls(vectors, vectors.rows)

    def __len__(self) -> int:
        return len(self.pivots)

    @property
    def others(self) -> Integers:
        return np.setdiff1d(np.arange(self.vectors.height), self.pivots)

    @property
    def quotient(self) -> Sparse:
        """The map that slides a vector along the subspace until it lies in the `others`."""
        size, others = self.vectors.height, self.others
        slide = self.vectors[others] @ Sparse.selection(self.pivots, size)
        return Sparse.selection(others, size) - slide

    def where_zero(self, images: Sparse) -> _Subspace:
        """The part that a linear map sends to 0, given its image of each vector."""
        inner = _null_space(images)
        return _Subspace(self.vectors @ inner.vectors, self.pivots[inner.pivots])


def _product(left: Integers, right: Integers) -> Integers:
    """The product of matrices of residues, by BLAS on the halves of each residue."""
    (a, b), (c, d) = ([half.astype(float) for half in np.divmod(m, _HALF)] for m in (left, right))
    result: Any = 0
    for digit in (a @ c, a @ d + b @ c, b @ d):
        result = (result * _HALF + digit.astype(np.int64)) % PRIME
    return result


def _cleared(rows: Integers, basis: Integers, pivots: Integers) -> Integers:
    """The rows, less the multiples of the basis that make them 0 in its pivots' columns."""
    return (rows - _product(rows[:, pivots], basis)) % PRIME


def _echelon(matrix: Integers) -> tuple[Integers, Integers]:
    """A basis of the rows, and the columns in which it is the identity.

    This is Gauss–Jordan elimination, by halves so that matrix products do the work.
    """
    matrix = matrix[matrix.any(axis=1)]
    if len(matrix) <= 1:
        pivots = np.flatnonzero(matrix)[:1]
        inverse = pow(int(matrix[0, pivots[0]]), -1, PRIME) if len(pivots) else 0
        return matrix * inverse % PRIME, pivots
    half = len(matrix) // 2
    upper, first = _echelon(matrix[:half])
    lower, second = _echelon(_cleared(matrix[half:], upper, first))
    return np.vstack([_cleared(upper, lower, second), lower]), np.concatenate([first, second])


def _null_vectors(matrix: Integers) -> Integers:
    """Rows that span the vectors which the matrix maps to 0."""
    basis, pivots = _echelon(matrix)
    vectors = np.eye(matrix.shape[1], dtype=np.int64)
    vectors[pivots] -= basis
    return np.delete(vectors.T, pivots, axis=0) % PRIME


def _equilibrated(matrix: Array) -> tuple[Array, Array, Array]:
    """The matrix after Sinkhorn's scaling, and the factors of its rows and its columns."""
    sizes, columns = np.abs(matrix), np.ones(matrix.shape[1])
    for _ in range(_SWEEPS):
        rows = 1 / np.where((sums := sizes @ columns) > 0, sums, 1)
        columns = 1 / np.where((sums := rows @ sizes) > 0, sums, 1)
    return rows[:, None] * matrix * columns, rows, columns


def _solved(matrix: Sparse, dimension: int) -> tuple[Integers, Extended, Array]:
    """The pivots of a null space of known dimension, its flattened vectors, and their errors."""
    from scipy.linalg import qr, solve_triangular

    rank = matrix.width - dimension
    scaled, rows, columns = _equilibrated(matrix.doubles())
    if not np.isfinite(scaled).all():
        raise RunError(_LOST)
    orthogonal, triangle, order = interruptibly(lambda: qr(scaled, mode="economic", pivoting=True))
    if not triangle.diagonal()[:rank].all():
        raise RunError(_LOST)
    inverse, pivots = np.zeros_like(scaled.T), order[rank:]
    inverse[order[:rank]] = solve_triangular(triangle[:rank, :rank], orthogonal[:, :rank].T)
    inverse *= np.outer(columns, rows)
    vectors = np.eye(matrix.width, dtype=np.longdouble)[:, pivots]
    precise, entries = matrix.filled(matrix.entries.value), matrix.entries
    for _ in range(_SOLVES):
        vectors -= inverse @ (precise @ vectors).astype(float)
    rounding = entries.error + EXTENDED * matrix.lengths[matrix.rows] * magnitude(entries.value)
    residual = magnitude(precise @ vectors) + matrix.filled(rounding) @ magnitude(vectors)
    error = 2 * np.abs(inverse) @ residual
    worst, largest = (np.max(v / columns[:, None], axis=0) for v in (error, magnitude(vectors)))
    if not np.all(worst <= _MOST_ERROR * largest):
        raise RunError(_LOST)
    return pivots, vectors.ravel(), error.ravel()


def _normalised(vectors: Integers, pivots: Integers) -> Integers:
    """The rows that span the same space and are the identity in these columns."""
    basis, found = _echelon(np.hstack([vectors[:, pivots], vectors]))
    if found.max() >= len(pivots):
        raise RunError(_LOST)
    return basis[np.argsort(found, kind="stable"), len(pivots) :]


def _null_space(matrix: Sparse) -> _Subspace:
    """The vectors that the matrix maps to exactly 0."""
    matrix, width = matrix.collected(), matrix.width
    if not matrix.count:
        return _Subspace.along(range(width), width)
    matrix = matrix[np.flatnonzero(matrix.lengths)]
    exact = _null_vectors(matrix.filled(matrix.entries.residue).toarray())
    if not (dimension := len(exact)):
        return _Subspace.along([], width)
    support = np.flatnonzero(exact.any(axis=0))
    pivots, values, errors = _solved(matrix.at_columns(support), dimension)
    residues = _normalised(exact[:, support], pivots).T.ravel()
    # Most such vectors hold only 0 and ±1, which the residues then confirm to be exact.
    whole = Numbers.whole(np.rint(values.clip(-PRIME, PRIME)))
    is_whole = (whole.residue == residues) & (magnitude(whole.value - values) <= errors)
    entries = whole.where(is_whole, Numbers(values, errors, residues))
    rows, columns = np.divmod(np.arange(len(entries)), dimension)
    vectors = Sparse(width, dimension, support[rows], columns, entries)
    return _Subspace(vectors.collected(), support[pivots])


def _padded(directions: Sparse) -> Sparse:
    """The directions as changes of (x, 1)."""
    return replace(directions, height=directions.height + 1)


def _inclusion(system: LinearSystem, kept: Integers) -> Sparse:
    """The map from (y, 1, w) to (x, 1, w), where x is y in the kept entries and else 0."""
    width = system.own.width
    return Sparse.selection(np.r_[kept, system.size : width], width).transposed


def _without_unseen(system: LinearSystem, unseen: _Subspace) -> LinearSystem:
    """The motion across a subspace, which must not depend on the position along it."""
    is_lost = system.is_lost | system.functions.depend_on(_padded(unseen.vectors))
    embedding = _inclusion(system, unseen.others)
    return replace(system.restricted(unseen.others, unseen.quotient, embedding), is_lost=is_lost)


def _without_totals(system: LinearSystem, totals: _Subspace) -> LinearSystem:
    """The system with one variable for each total written in the others and the start."""
    kept, normals = totals.others, totals.vectors.transposed
    inclusion = _inclusion(system, kept)
    remainders = (normals @ system.start - normals) @ inclusion
    embedding = inclusion + remainders.sent(totals.pivots, inclusion.height)
    return system.restricted(kept, Sparse.selection(kept, system.size), embedding)


def _idle_entries(system: LinearSystem) -> _Subspace:
    """The entries from which no chain of couplings leads to a required function."""
    left, right = system.functions.factors(system.required)
    acts: Any = sum(matrix.filled(np.ones(matrix.count)) for matrix in _matrices(system))
    idle, felt = np.arange(system.size), np.append(left.rows, right.columns)
    while len(fresh := np.intersect1d(idle, felt)):
        idle, felt = np.setdiff1d(idle, fresh), acts[fresh].indices
    return _Subspace.along(idle, system.size)


def _unseen(system: LinearSystem, free: _Subspace) -> _Subspace:
    """The free directions that no function feels, nor any that a forcing turns them into."""
    left, right = system.functions.factors(system.required)
    directions = _padded(free.vectors)
    slopes = left @ (right @ directions) + right.transposed @ (left.transposed @ directions)
    found = free.where_zero(slopes)
    while found:
        quotient = found.quotient
        leaks = [quotient @ (matrix.square @ found.vectors) for _, matrix in system.forced]
        if len(fewer := found.where_zero(Sparse.stacked(leaks, len(found)))) == len(found):
            break
        # What one direction of a table leaves alone, its entries may not. So all of it stays.
        found = _Subspace.along([], system.size) if system.has_tables else fewer
    return found


def _matrices(system: LinearSystem) -> list[Sparse]:
    return [system.own, *(matrix for _, matrix in system.forced)]


def _conserved(totals: _Subspace, *matrices: Sparse) -> _Subspace:
    """The totals that none of these drifts and noises changes."""
    changes = [matrix.transposed @ totals.vectors for matrix in matrices]
    return totals.where_zero(Sparse.stacked(changes, len(totals)))


def _refusal(system: LinearSystem, totals: _Subspace) -> InputError:
    """Says why these totals, which nothing pulls back, cannot be set aside."""

    def written(basis: _Subspace) -> str:
        return written_sum(basis.vectors.doubles()[:, 0], list(map(sp.Symbol, system.names)))

    kept = _conserved(totals, system.own)
    for label, part in system.forced if kept else ():
        if not (fewer := _conserved(kept, part)):
            return InputError(
                f"The model conserves {written(kept)}, but forcing {label!r} does not, or changes "
                "what is conserved; make the forcing conserve that total, or write the model "
                "without it."
            )
        kept = fewer
    return InputError(
        f"Nothing pulls {written(totals)} back, so it diffuses or drifts without end, and an "
        "observable depends on it, at least under a forcing. There is no steady state; confine "
        "it, or observe only differences and velocities."
    )


def relaxing_part(system: LinearSystem) -> LinearSystem:
    """An equivalent system whose matrix A is regular.

    It takes several rounds where one free direction drives another, as a ring's total momentum
    drives its centre.
    """
    if idle := _idle_entries(system):
        system = _without_unseen(system, idle)
    while free := _null_space(system.own.square):
        if unseen := _unseen(system, free):
            system = _without_unseen(system, unseen)
            continue
        totals = _null_space(system.own.square.transposed)
        if not (conserved := _conserved(totals, *_matrices(system))):
            raise _refusal(system, totals)
        system = _without_totals(system, conserved)
    return system
