"""Direct solvers for a generator: dense LU, and banded LU in Hermite functions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import scipy
import sympy as sp

from linresp.errors import RunError
from linresp.expressions.differential import partial
from linresp.methods.calculus import generator_terms
from linresp.model import Model
from linresp.reference.grid import FourierGrid, finite_values
from linresp.reference.numerics import Array


class Solver(Protocol):
    """Inverts a generator L, row by row."""

    def __call__(self, rows: Array, adjoint: bool = False) -> Array:
        """Solve L*x = f, both of zero mass; or if `adjoint`, Lx = f where μf = 0."""


_SINGULAR = (
    "The invariant measure is not unique, or relaxation to it is too slow to resolve in double "
    "precision; check that the noise reaches every variable."
)

_HIGHEST_DEGREE = 3
#: Beyond this many functions the first of them underflows at the ends of the interval.
_MOST_FUNCTIONS = 881
#: Entries of the factors: 480 MB, and a few seconds of work.
_MOST_ENTRIES = 6e7
#: (the axes of a derivative, a power) → the derivative of that order of its coefficient.
_Series = Mapping[tuple[tuple[int, ...], int], sp.Expr]


def factorise(generator: Array) -> tuple[Array, Solver]:
    """The law that a generator keeps, and its inverse.

    Rows of the generator sum to zero. The matrix is overwritten.
    """
    size = len(generator)
    # Adding a constant to every entry moves the zero eigenvalue away and leaves the others.
    shift = np.abs(generator.diagonal()).mean() / size or 1.0
    generator -= shift
    norm = scipy.linalg.lapack.dlange("1", generator.T)
    factors, pivots, _ = scipy.linalg.lapack.dgetrf(generator.T, overwrite_a=True)
    if not scipy.linalg.lapack.dgecon(factors, norm)[0] > 1e-15:
        raise RunError(_SINGULAR)

    def solve(rows: Array, adjoint: bool = False) -> Array:
        return scipy.linalg.lapack.dgetrs(factors, pivots, rows.T, trans=adjoint)[0].T

    law = solve(np.full(size, -shift))
    return law / law.sum(), solve


def sparse_factors(matrix: Any, threshold: float) -> Any:
    """The LU of a matrix with a symmetric pattern. A pivot below the threshold is exchanged."""
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True}
    )


def _factorise_banded(operator: Any, mass: Array) -> tuple[Array, Solver]:
    """The law and the inverse of a sparse banded A that acts from the left, where `mass`·A = 0."""
    entries = operator.tocoo()
    offsets = entries.row - entries.col
    below, above = offsets.max(), -offsets.min()
    band = np.zeros((2 * below + above + 1, len(mass)), order="F")
    band[below + above + offsets, entries.col] = entries.data
    factors, pivots, _ = scipy.linalg.lapack.dgbtrf(band, below, above, overwrite_ab=True)
    rounding = np.finfo(float).eps * np.abs(entries.data).max()
    diagonal = factors[below + above]
    diagonal[diagonal == 0] = rounding

    def divide(rows: Array, adjoint: bool = False) -> Array:
        return scipy.linalg.lapack.dgbtrs(factors, below, above, rows.T, pivots, trans=adjoint)[0].T

    # A is singular but for rounding, so any mass in a source comes back as a multiple of the law.
    law = divide(mass)
    law /= law @ mass

    def solve(rows: Array, adjoint: bool = False) -> Array:
        matrix, left, right = (operator.T, law, mass) if adjoint else (operator, mass, law)
        solution = np.zeros_like(rows)
        # The second pass mends what the cancellation of that multiple cost.
        for _ in range(2):
            residual = rows - (matrix @ solution.T).T
            solution += divide(residual - np.outer(residual @ left, right), adjoint)
            solution -= np.outer(solution @ left, right)
        return solution

    probe = law * np.random.default_rng(0).normal(size=(1, len(mass)))
    if not rounding * np.abs(solve(probe)).sum() < 1e-3 * np.abs(probe).sum():
        raise RunError(_SINGULAR)
    return law, solve


def _series(model: Model, index: int) -> _Series | None:
    """The coefficients' derivatives in one variable, or None if they do not end."""
    series = {}
    for axes, term in generator_terms(model, range(2)).items():
        for power in range(_HIGHEST_DEGREE + 1):
            if term != 0:
                series[axes, power], term = term, partial(term, model.state[index])
        if term != 0:
            return None
    return series


def _functions(points: Array, count: int) -> Array:
    """The orthonormal Hermite functions, [order, point]."""
    values = np.zeros((count, len(points)))
    values[0] = np.exp(-(points**2) / 2) / np.pi**0.25
    for n in range(count - 1):
        values[n + 1] = (2**0.5 * points * values[n] - n**0.5 * values[n - 1]) / (n + 1) ** 0.5
    return values


class HermiteSolver:
    """The operator in Hermite functions of variable `index`, and at the nodes of the other.

    If the coefficients are polynomials in that variable, a velocity for example, the operator is
    banded. Its LU does not mind weak damping or missing noise, which stall an iteration. The
    functions are the orthonormal ones: they assume no temperature, and transport stays
    skew-symmetric in them.

    Attributes:
        needed: whether the variable relaxes without noise. A Fourier axis would keep its ripples.
        entries: how many numbers the factors hold.
    """

    def __init__(self, model: Model, grid: FourierGrid, index: int, series: _Series) -> None:
        self.model, self.grid, self.index, self.series = model, grid, index, series
        self.axis, self.other = grid.axes[index], grid.axes[1 - index]
        self.centre = self.axis.lower + self.axis.length / 2
        # At this width the functions reach a little past both the interval and its top frequency.
        self.width = self.axis.length / math.sqrt(2 * math.pi * self.axis.size)
        self.needed = ((index, index), 0) not in series and ((index,), 1) in series
        reach = max(axes.count(index) + power for axes, power in series)
        self.entries = 3 * reach * self.other.size * grid.size
        self.fits = self.entries <= _MOST_ENTRIES and self.axis.size <= _MOST_FUNCTIONS

    @classmethod
    def find(cls, model: Model, grid: FourierGrid) -> HermiteSolver | None:
        """The best such solver for the grid, if the model allows one."""
        options = [
            cls(model, grid, index, series)
            for index, axis in enumerate(grid.axes)
            if model.dimension == 2 and not axis.periodic and (series := _series(model, index))
        ]
        return min(options, key=lambda s: (not s.fits, not s.needed, s.entries), default=None)

    def _matrix(self) -> Any:
        """The matrix of L*. An odd number of functions makes it conserve mass exactly."""
        from scipy import sparse
        from scipy.sparse.linalg import matrix_power

        index, other = self.index, self.other
        lower = sparse.diags_array(np.sqrt(np.arange(1, self.axis.size) / 2), offsets=1).tocsr()
        slope, position = (lower.T - lower) / self.width, (lower + lower.T) * self.width
        points = np.full((2, other.size), self.centre)
        points[1 - index] = other.nodes
        values = finite_values(self.model, list(self.series.values()), points, "the coefficients")
        parts = []
        for (axes, power), value in zip(self.series, values, strict=True):
            along = matrix_power(slope, axes.count(index)) @ matrix_power(position, power)
            across = other.derivative(axes.count(1 - index)).T * value / math.factorial(power)
            parts.append(sparse.kron(along, across, format="csr"))
        return sum(parts)

    def invert(self) -> tuple[Array, Solver]:
        """The stationary law, and the operator's inverse."""
        axis, across = self.axis, self.other.size
        scaled = (axis.nodes - self.centre) / self.width
        basis = _functions(scaled, axis.size) * math.sqrt(axis.spacing / self.width)
        # The functions' integrals over the whole line. The nodes see only a part of it.
        integrals = np.zeros(axis.size)
        integrals[::2] = np.cumprod(np.sqrt(np.r_[1, 1 - 1 / np.arange(2, axis.size, 2)]))
        kept, solve_series = _factorise_banded(self._matrix(), np.repeat(integrals, across))

        def at_nodes(rows: Array) -> Array:
            masses = basis.T @ rows.reshape(-1, axis.size, across)
            return np.moveaxis(masses, 1, self.index + 1).reshape(rows.shape)

        law = at_nodes(kept)
        law /= law.sum()

        def solve(rows: Array, adjoint: bool = False) -> Array:
            masses = np.moveaxis(rows.reshape(-1, *self.grid.shape), self.index + 1, 1)
            solution = at_nodes(solve_series((basis @ masses).reshape(rows.shape), adjoint))
            return solution if adjoint else solution - np.outer(solution.sum(axis=1), law)

        return law, solve
