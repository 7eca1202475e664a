"""Exact arithmetic on residues modulo a prime, which tells a zero from a small number."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]

#: A product of two residues fits 63 bits. One number in this many has the residue 0 by chance.
PRIME = 2_147_483_629
#: With factors below this, double precision sums two million products exactly.
_HALF = 2**16


def power(base: Integers, exponent: int) -> Integers:
    """Entry by entry. A negative power of 0 is 0."""
    result = np.ones_like(base)
    for bit in f"{exponent % (PRIME - 1):b}":
        result = result * result % PRIME
        if bit == "1":
            result = result * base % PRIME
    return result


def _product(left: Integers, right: Integers) -> Integers:
    """The matrix product, by BLAS on the halves of each residue."""
    (a, b), (c, d) = ([half.astype(float) for half in np.divmod(m, _HALF)] for m in (left, right))
    result = np.zeros((len(left), right.shape[1]), dtype=np.int64)
    for digit in (a @ c, a @ d + b @ c, b @ d):
        result = (result * _HALF + digit.astype(np.int64)) % PRIME
    return result


def _cleared(rows: Integers, basis: Integers, pivots: Integers) -> Integers:
    """The rows, less the multiples of the basis that make them 0 in its pivots' columns."""
    factors = rows[:, pivots]
    touched = factors.any(axis=1)
    rows = rows.copy()
    if touched.any():
        rows[touched] = (rows[touched] - _product(factors[touched], basis)) % PRIME
    return rows


def echelon(matrix: Integers) -> tuple[Integers, Integers]:
    """A basis of the rows, and the columns in which it is the identity.

    This is Gauss–Jordan elimination, by halves so that matrix products do the work.
    """
    matrix = matrix[matrix.any(axis=1)]
    if len(matrix) <= 1:
        pivots = np.flatnonzero(matrix)[:1]
        inverse = pow(int(matrix[0, pivots[0]]), -1, PRIME) if len(pivots) else 0
        return matrix * inverse % PRIME, pivots
    half = len(matrix) // 2
    upper, first = echelon(matrix[:half])
    lower, second = echelon(_cleared(matrix[half:], upper, first))
    return np.vstack([_cleared(upper, lower, second), lower]), np.concatenate([first, second])


def null_vectors(matrix: Integers) -> Integers:
    """Rows that span the vectors which the matrix maps to 0."""
    basis, pivots = echelon(matrix)
    free = np.setdiff1d(np.arange(matrix.shape[1]), pivots)
    vectors = np.zeros((len(free), matrix.shape[1]), dtype=np.int64)
    vectors[np.arange(len(free)), free] = 1
    vectors[:, pivots] = -basis[:, free].T % PRIME
    return vectors
