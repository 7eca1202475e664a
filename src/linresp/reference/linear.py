"""Direct solves that know when the matrix is singular."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from linresp.errors import RunError
from linresp.reference.grid import Array

Solver = Callable[[Array], Array]


def _singular() -> RunError:
    return RunError(
        "The invariant measure is not unique, or relaxation to it is too slow to resolve in "
        "double precision; check that the noise reaches every variable."
    )


def factorise(generator: Array) -> tuple[Array, Solver]:
    """The law that a generator keeps, and the map from f to the x of zero mass with x·A = f.

    Rows of the generator A sum to zero, as must those of f. The matrix is overwritten.
    """
    from scipy.linalg import lapack

    size = len(generator)
    # Adding a constant to every entry moves the zero eigenvalue away and leaves the others.
    shift = np.abs(generator.diagonal()).mean() / size or 1.0
    generator -= shift
    norm = lapack.dlange("1", generator.T)
    factors, pivots, _ = lapack.dgetrf(generator.T, overwrite_a=True)
    if not lapack.dgecon(factors, norm)[0] > 1e-15:
        raise _singular()

    def solve(rows: Array) -> Array:
        return lapack.dgetrs(factors, pivots, rows.reshape(-1, size).T)[0].T.reshape(rows.shape)

    law = solve(np.full(size, -shift))
    return law / law.sum(), solve


def factorise_banded(operator: Any, mass: Array) -> tuple[Array, Solver]:
    """The same for a sparse banded A that acts from the left, where `mass`·A = 0."""
    from scipy.linalg import lapack

    entries = operator.tocoo()
    offsets = entries.row - entries.col
    below, above = int(offsets.max()), int(-offsets.min())
    band = np.zeros((2 * below + above + 1, len(mass)), order="F")
    band[below + above + offsets, entries.col] = entries.data
    factors, pivots, _ = lapack.dgbtrf(band, below, above, overwrite_ab=True)
    rounding = np.finfo(float).eps * np.abs(entries.data).max()
    diagonal = factors[below + above]
    diagonal[diagonal == 0] = rounding

    def divide(rows: Array) -> Array:
        return np.asarray(lapack.dgbtrs(factors, below, above, rows.T, pivots)[0].T)

    # A is singular but for rounding, so any mass in a source comes back as a multiple of the law.
    (law,) = divide(mass[None])
    law /= law @ mass

    def solve(rows: Array) -> Array:
        solution = np.zeros_like(rows)
        # The second pass mends what the cancellation of that multiple cost.
        for _ in range(2):
            residual = rows - (operator @ solution.T).T
            solution += divide(residual - np.outer(residual @ mass, law))
            solution -= np.outer(solution @ mass, law)
        return solution

    probe = law * np.random.default_rng(0).normal(size=(1, len(mass)))
    if not rounding * np.abs(solve(probe)).sum() < 1e-3 * np.abs(probe).sum():
        raise _singular()
    return law, solve
