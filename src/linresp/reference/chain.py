"""Time averages of a chain's law pₙ and of wₙ = E[δ(Xₙ)Yₙ], for any number of steps.

They obey pₙ₊₁ = pₙP and wₙ₊₁ = wₙP + pₙQ. A state stacks p and then one w for each weight.
"""

from __future__ import annotations

import numpy as np

from linresp.reference.grid import Array
from linresp.reference.linear import factorise
from linresp.reference.refinement import UnsolvedError


def _advance(state: Array, matrices: Array) -> Array:
    result = state @ matrices[0]
    result[1:] += state[0] @ matrices[1:]
    return result


class Chain:
    """Built from P and the Q's, stacked. `limit` is the state as n → ∞; `solve` inverts P − I."""

    def __init__(self, matrices: Array) -> None:
        self._matrices = matrices
        law, self.solve = factorise(matrices[0] - np.eye(matrices.shape[1]))
        self.limit: Array = np.vstack([law, -self.solve(law @ matrices[1:])])
        self._powers: list[Array] = []

    def _power(self, level: int) -> Array:
        """2^level steps at once. P's eigenvalue 1 is removed, so that rounding cannot build up."""
        if not self._powers:
            self._powers.append(self._matrices.copy())
            self._powers[0][0] -= self.limit[0]
        while len(self._powers) <= level:
            last = self._powers[-1]
            square = last @ last[0]
            square[1:] += last[0] @ last[1:]
            self._powers.append(square)
        return self._powers[level]

    def _decay(self, deviation: Array, count: int) -> Array:
        """A deviation from the limit, `count` steps later."""
        level, sizes = 0, np.abs(deviation).sum(axis=1) + np.abs(self.limit).sum(axis=1)
        # Squaring pays only after about this many products with a vector.
        batch = 2 * (deviation.shape[1] // 16 + 1)
        while count:
            taken = min(count, batch + count % 2)
            matrices = self._power(level)
            for _ in range(taken):
                deviation = _advance(deviation, matrices)
            remaining = np.abs(deviation).sum(axis=1)
            if not remaining[0] < 1e6 * sizes[0]:
                raise UnsolvedError("the chain is unstable on the grid")
            sizes = np.maximum(sizes, remaining)
            if np.all(remaining <= 1e-16 * sizes):
                break
            count, level = (count - taken) // 2, level + 1
        return deviation

    def average(self, law: Array, skipped: int, count: int) -> Array:
        """The mean state over n = skipped, ..., skipped + count − 1, from p₀ = law and w₀ = 0."""
        start = -self.limit
        start[0] += law
        first = self._decay(start, skipped)
        # The sums telescope, which leaves two Poisson equations.
        change = self._decay(first, count) - first
        total = self.solve(change[0])
        weighted = self.solve(change[1:] - total @ self._matrices[1:])
        return self.limit + np.vstack([total, weighted]) / count
