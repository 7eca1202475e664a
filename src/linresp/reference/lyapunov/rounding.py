"""Follows rounding errors through a computation, by random errors of the same size.

A bound in norms would square the condition number on the way from the covariance to its
derivative, and could not tell a current from the temperature of a mode that hardly relaxes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from linresp.reference.lyapunov.numbers import DOUBLE, EXTENDED, Extended, Sparse, magnitude
from linresp.reference.numerics import Array

#: Along its first axis come a value and then some samples of its error. A linear function whose
#: own rounding does not matter acts on all of them alike.
Uncertain = Extended

#: Each sample costs a Lyapunov solve for each forcing or observable, so a large model gets few.
_SMALL_MODEL, _MANY_SAMPLES, _FEW_SAMPLES = 200, 8, 2
#: The chance that all samples are too small, if every rounding is as bad as it can be.
_CHANCE = 1e-4
#: Extended precision has no BLAS. This many multiplications take it a few tenths of a second.
_MOST_EXTENDED = 10**8
#: With a larger share of its entries filled, a matrix is multiplied faster by BLAS.
_DENSE = 0.05


def sample_count(size: int) -> int:
    """The number of random errors that are followed, in a model with that many variables."""
    return _MANY_SAMPLES if size <= _SMALL_MODEL else _FEW_SAMPLES


def times(left: Uncertain, right: Uncertain) -> Uncertain:
    """The product of each entry. The term of second order counts where both factors are 0."""
    product = left * right[0]
    product[1:] += (left[0] + left[1:]) * right[1:]
    return product


class Rounding:
    """The source of the random errors, for a system with this matrix A."""

    def __init__(self, matrix: Sparse) -> None:
        self.samples = sample_count(matrix.height)
        self._random = np.random.default_rng(0)
        # Equal coefficients round alike, so their errors add up where random ones would cancel.
        self._margin = math.sqrt(matrix.count + 1) * _CHANCE ** (-1 / self.samples)
        # And so may the terms of the last sum, over a row in double precision.
        self._floor = DOUBLE * (matrix.height + 1)

    def draw(self, bound: Array) -> Array:
        return bound * self._random.standard_normal(bound.shape)

    def sampled(self, matrix: Sparse) -> list[Any]:
        """SciPy's sparse arrays for the matrix and for each sample of its error."""
        matrix = matrix.collected()
        errors = (self.draw(matrix.entries.error) for _ in range(self.samples))
        return [matrix.filled(matrix.entries.value), *map(matrix.filled, errors)]

    def dense(self, matrix: Sparse) -> Uncertain:
        return np.array([part.toarray() for part in self.sampled(matrix)])

    def product(self, left: Sparse, right: Sparse) -> Uncertain:
        """The product of two matrices, term by term unless it has more terms than entries."""
        if right.lengths[left.columns].sum() <= left.height * right.width:
            return self.dense(left @ right)
        return Operator(left, self) @ self.dense(right)

    def with_error(self, result: Uncertain) -> Array:
        """The value in double precision, stacked on an estimate from above of its error."""
        doubles = result.astype(float)
        spread = np.hypot.reduce(doubles[1:]) / math.sqrt(self.samples)
        return np.array([doubles[0], self._margin * spread + self._floor * np.abs(doubles[0])])


class Operator:
    """A matrix that passes errors on, and adds those of its entries and of its products."""

    def __init__(self, matrix: Sparse | Uncertain, rounding: Rounding) -> None:
        parts = rounding.sampled(matrix) if isinstance(matrix, Sparse) else matrix
        doubles = [part.astype(float) for part in parts]
        if isinstance(matrix, Sparse) and matrix.count > _DENSE * matrix.height * matrix.width:
            doubles = [part.toarray() for part in doubles]
        self._rounding, self._extended = rounding, parts[0]
        self._double, *self._errors = doubles
        self._sizes = abs(self._double)

    def product(self, operand: Extended) -> tuple[Extended, Array]:
        """The product, in extended precision where that is cheap, and the size of its rounding."""
        sizes = self._sizes @ magnitude(operand)
        if self._extended.size * math.prod(operand.shape[1:]) <= _MOST_EXTENDED:
            return self._extended @ operand, EXTENDED * sizes
        return (self._double @ operand.astype(float)).astype(np.longdouble), DOUBLE * sizes

    def __matmul__(self, operand: Uncertain) -> Uncertain:
        value, bound = self.product(operand[0])
        double, *deviations = operand.astype(float)
        errors = (
            self._double @ deviation + error @ double + self._rounding.draw(bound)
            for deviation, error in zip(deviations, self._errors, strict=False)
        )
        return np.array([value, *errors])
