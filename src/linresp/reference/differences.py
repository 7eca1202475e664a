"""A sparse finite-difference copy of the Fokker–Planck operator, whose LU is a preconditioner.

Unlike an FFT it follows the flow, which matters where noise is weak or absent in some variable.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from linresp.reference.grid import Array, Grid
from linresp.reference.linear import Solver


def _derivative(grid: Grid, axes: tuple[int, ...], radius: int) -> Any:
    """The sparse central difference for a derivative, named by its axes."""
    from scipy import sparse

    offsets = np.arange(-radius, radius + 1)
    product = sparse.eye_array(1)
    for i, axis in enumerate(grid.axes):
        size, order = axis.size, axes.count(i)
        factor = sparse.eye_array(size)
        if order:
            moments = math.factorial(order) * np.eye(len(offsets))[order]
            stencil = np.linalg.solve(np.vander(offsets, increasing=True).T, moments)
            rows = np.repeat(np.arange(size), len(offsets))
            columns = (rows + np.tile(offsets, size)) % size
            entries = np.tile(stencil * (size / axis.length) ** order, size)
            factor = sparse.coo_array((entries, (rows, columns)), shape=(size, size))
        product = sparse.kron(product, factor, format="csr")
    return product


def difference_preconditioner(grid: Grid, terms: Mapping[tuple[int, ...], Array]) -> Solver:
    """An approximate inverse of Σ derivative(coefficient × p), on measures of zero mass."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    radius = 3 if grid.size < 15_000 else 2
    matrix = sparse.csr_array((grid.size, grid.size))
    for axes, coefficient in terms.items():
        matrix += _derivative(grid, axes, radius) @ sparse.diags_array(coefficient)
        if len(axes) == 1:
            # A central first difference is blind to the fastest mode, so damp it as upwinding does.
            spacing = grid.axes[axes[0]].length / grid.shape[axes[0]]
            damping = 2 * (-(spacing**2) / 4) ** radius / spacing * np.abs(coefficient)
            matrix -= _derivative(grid, axes * 2 * radius, radius) @ sparse.diags_array(damping)
    matrix -= 1e-13 * np.abs(matrix.diagonal()).mean() * sparse.eye_array(grid.size)
    factors = splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=1e-4,
        options={"SymmetricMode": True},
    )
    law = factors.solve(np.ones(grid.size))
    law /= law.sum()

    def precondition(source: Array) -> Array:
        masses = factors.solve(source - source.mean())
        return masses - masses.sum() * law

    return precondition
