"""The means of functions of degree two under a normal law, all from one covariance matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linresp.reference.lyapunov.moments import Moments
from linresp.reference.lyapunov.quadratics import Quadratics
from linresp.reference.lyapunov.rounding import Operator, Rounding, Uncertain
from linresp.reference.lyapunov.sparse import Sparse


def _multiplied_out(left: Sparse, right: Sparse) -> Sparse:
    """The coefficient of xᵢxⱼ in each row's product, in column i·n + j."""
    terms = right.take(left.rows).scaled(left.entries)
    columns = left.columns[terms.rows] * right.width + terms.columns
    return replace(terms, width=right.width**2, columns=columns).sent(left.rows, left.height)


class Averages:
    """The mean of (l·z)(r·z) is the product of the means, plus lᵀCr."""

    def __init__(self, functions: Quadratics, rounding: Rounding) -> None:
        weights, size = functions.weights, functions.left.width - 1
        self._weights = Operator(weights, rounding)
        self._left, self._right = (Operator(f, rounding) for f in (functions.left, functions.right))
        left, right = functions.left.between(0, size), functions.right.between(0, size)
        # A product of short sums is multiplied out. One of long sums costs less as a row of LC.
        is_long = left.lengths * right.lengths > size
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        of_short, of_long = (weights.transposed.take(k).transposed for k in (short, long))
        monomials = _multiplied_out(left.take(short), right.take(short))
        self._monomials = Operator(of_short @ monomials, rounding)
        self._long_weights = Operator(of_long, rounding)
        self._long_left = Operator(left.take(long), rounding)
        self._long_right = rounding.dense(right.take(long))

    def _fluctuations(self, covariance: Uncertain) -> Uncertain:
        products = (self._long_left @ covariance) * self._long_right
        long = self._long_weights @ products.mapped(lambda terms: terms.sum(axis=1))
        return self._monomials @ covariance.mapped(np.ravel) + long

    def means(self, moments: Moments) -> Uncertain:
        products = (self._left @ moments.mean) * (self._right @ moments.mean)
        return self._weights @ products + self._fluctuations(moments.covariance)

    def responses(self, moments: Moments, change: Moments) -> Uncertain:
        """The derivative of `means`, from that of the moments."""
        first = (self._left @ change.mean) * (self._right @ moments.mean)
        second = (self._left @ moments.mean) * (self._right @ change.mean)
        return self._weights @ (first + second) + self._fluctuations(change.covariance)
