"""Follows rounding errors through a computation, by random errors of the same size.

A bound in norms would square the condition number on the way from the covariance to its
derivative, and could not tell a current from the temperature of a mode that hardly relaxes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from linresp.reference.grid import Array
from linresp.reference.lyapunov.numbers import DOUBLE, EXTENDED, Extended, Sparse, magnitude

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


@dataclass(frozen=True)
class Uncertain:
    """An array, and along the first axis of `deviations` some samples of its error."""

    value: Extended
    deviations: Array

    @classmethod
    def exact(cls, value: Any, samples: int) -> Uncertain:
        return cls(np.asarray(value, dtype=np.longdouble), np.zeros((samples, *np.shape(value))))

    def __add__(self, other: Uncertain) -> Uncertain:
        return Uncertain(self.value + other.value, self.deviations + other.deviations)

    def __mul__(self, other: Uncertain) -> Uncertain:
        """The product of each entry. The term of second order counts where both factors are 0."""
        first, second = self.value.astype(float), other.value.astype(float)
        deviations = self.deviations * (second + other.deviations) + first * other.deviations
        return Uncertain(self.value * other.value, deviations)

    def mapped(self, function: Any) -> Uncertain:
        """The image under a linear function whose own rounding does not matter."""
        return Uncertain(function(self.value), np.array(list(map(function, self.deviations))))

    def plus_transpose(self) -> Uncertain:
        return self.mapped(lambda matrix: matrix + matrix.T)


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

    def dense(self, matrix: Sparse) -> Uncertain:
        entries, shape = matrix.dense(), (matrix.height, matrix.width)
        deviations = [self.draw(entries.error.reshape(shape)) for _ in range(self.samples)]
        return Uncertain(entries.value.reshape(shape), np.array(deviations))

    def product(self, left: Sparse, right: Sparse) -> Uncertain:
        """The product of two matrices, term by term unless it has more terms than entries."""
        if right.lengths[left.columns].sum() <= left.height * right.width:
            return self.dense(left @ right)
        return Operator(left, self) @ self.dense(right)

    def error(self, result: Uncertain) -> Array:
        """An estimate from above, for the result once it is rounded to double precision."""
        spread = np.hypot.reduce(result.deviations, axis=0) / math.sqrt(self.samples)
        return self._margin * spread + self._floor * magnitude(result.value)


class Operator:
    """A matrix that passes errors on, and adds those of its entries and of its products."""

    def __init__(self, matrix: Sparse | Uncertain, rounding: Rounding) -> None:
        if isinstance(matrix, Sparse):
            matrix = matrix.collected()
            self._extended = matrix.filled(matrix.entries.value)
            errors = (rounding.draw(matrix.entries.error) for _ in range(rounding.samples))
            doubles = [self._extended.astype(float), *map(matrix.filled, errors)]
            if matrix.count > _DENSE * matrix.height * matrix.width:
                doubles = [part.toarray() for part in doubles]
        else:
            self._extended, doubles = matrix.value, [matrix.value.astype(float), *matrix.deviations]
        self._rounding, (self._double, *self._errors) = rounding, doubles
        self._sizes = abs(self._double)

    def product(self, operand: Extended) -> tuple[Extended, Array]:
        """The product, in extended precision where that is cheap, and the size of its rounding."""
        sizes = self._sizes @ magnitude(operand)
        if self._extended.size * math.prod(operand.shape[1:]) <= _MOST_EXTENDED:
            return self._extended @ operand, EXTENDED * sizes
        return (self._double @ operand.astype(float)).astype(np.longdouble), DOUBLE * sizes

    def __matmul__(self, operand: Uncertain) -> Uncertain:
        value, bound = self.product(operand.value)
        double = operand.value.astype(float)
        deviations = [
            self._double @ deviation + error @ double + self._rounding.draw(bound)
            for deviation, error in zip(operand.deviations, self._errors, strict=False)
        ]
        return Uncertain(value, np.array(deviations))
