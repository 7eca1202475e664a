"""Dense solves that know when the matrix is singular."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from linresp.errors import RunError
from linresp.reference.grid import Array

Solver = Callable[[Array], Array]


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
        raise RunError(
            "The invariant measure is not unique, or relaxation to it is too slow to resolve in "
            "double precision; check that the noise reaches every variable."
        )

    def solve(rows: Array) -> Array:
        return lapack.dgetrs(factors, pivots, rows.reshape(-1, size).T)[0].T.reshape(rows.shape)

    law = solve(np.full(size, -shift))
    return law / law.sum(), solve
