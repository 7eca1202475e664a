"""Functions of degree two, kept as sums of products so that (Σx)² takes n terms and not n²."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from linresp.reference.lyapunov.modular import PRIME
from linresp.reference.lyapunov.numbers import Numbers
from linresp.reference.lyapunov.sparse import Sparse


def _generic(count: int, seed: int) -> Numbers:
    """Whole numbers so random that a sum weighted by them is 0 only if its terms are."""
    return Numbers.whole(np.random.default_rng(seed).integers(1, PRIME, count))


@dataclass(frozen=True)
class Quadratics:
    """The function in row r is Σₖ weights[r, k] (left[k]·z)(right[k]·z), with z = (x, 1)."""

    weights: Sparse
    left: Sparse
    right: Sparse

    def defined(self) -> tuple[Quadratics, NDArray[np.bool_]]:
        """Without the terms that are not finite, and which rows had any."""
        weights, left, right = parts = (self.weights, self.left, self.right)
        bad = [~np.isfinite(part.entries.value) for part in parts]
        bad[0] |= np.isin(weights.columns, np.append(left.rows[bad[1]], right.rows[bad[2]]))
        finite = Quadratics(*(part.terms(~own) for part, own in zip(parts, bad, strict=True)))
        return finite, weights.terms(bad[0]).lengths > 0

    def substituted(self, embedding: Sparse) -> Quadratics:
        """As functions of y, where z = embedding·y."""
        return replace(self, left=self.left @ embedding, right=self.right @ embedding)

    def combined(self, rows: NDArray[np.bool_]) -> Quadratics:
        """One function that depends on every direction that any of these rows depends on."""
        factors = Sparse.column(_generic(len(rows), seed=0)).terms(rows).transposed
        return replace(self, weights=factors @ self.weights)

    def slopes(self, directions: Sparse) -> Sparse:
        """For a single function, its derivative along each column, as coefficients of z."""
        weights = self.weights.dense()
        first, second = (
            outer.transposed @ (inner @ directions).scaled(weights)
            for outer, inner in ((self.left, self.right), (self.right, self.left))
        )
        return first + second

    def depend_on(self, directions: Sparse) -> NDArray[np.bool_]:
        """Which rows change along some column of `directions`."""
        along = directions @ Sparse.column(_generic(directions.width, seed=1))
        point = Sparse.column(_generic(self.left.width, seed=2))
        first, second = (
            (outer @ along).scaled((inner @ point).dense())
            for outer, inner in ((self.left, self.right), (self.right, self.left))
        )
        return (self.weights @ (first + second)).lengths > 0
