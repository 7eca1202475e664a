"""The Fokker–Planck operator L*p = −∇·(bp) + ∇∇:(Dp), D = σσᵀ/2, by Fourier collocation."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from linresp.errors import RunError
from linresp.methods.calculus import generator_terms
from linresp.model import Model
from linresp.reference.factorisation import HermiteSolver, Solver, factorise, sparse_factors
from linresp.reference.grid import Axes, FourierAxis, FourierGrid, finite_values, odd, regrid
from linresp.reference.numerics import Array
from linresp.reference.result import UnsolvedError

#: Up to this many nodes LU is the faster; up to the second it stands in when GMRES stalls.
_DENSE_NODES = 1500
_FALLBACK_NODES = 7000
_ITERATIONS = 200
#: A drift whose largest value is this many times its median swamps the rest of the operator.
_STEEPEST = 1e5


def _matrix(
    grid: FourierGrid, terms: Mapping[Axes, Array], along: Callable[[FourierAxis, int], Array]
) -> Any:
    """The sparse sum of coefficient × derivative, from the matrix of each order along one axis."""
    total = scipy.sparse.csr_array((grid.size, grid.size))
    for axes, coefficient in terms.items():
        factors = (
            scipy.sparse.coo_array(along(axis, axes.count(i)) if i in axes else np.eye(axis.size))
            for i, axis in enumerate(grid.axes)
        )
        derivative = functools.reduce(scipy.sparse.kron, factors)
        total += scipy.sparse.diags_array(coefficient) @ derivative
    return total


def _difference_preconditioner(grid: FourierGrid, terms: Mapping[Axes, Array]) -> Solver:
    """An approximate inverse of the generator with these coefficients, by finite differences.

    Unlike an FFT it follows the flow, which matters where noise is weak or absent in some variable.
    """
    radius = 3 if grid.size < 15_000 else 2
    offsets = np.arange(-radius, radius + 1)

    def central_difference(axis: FourierAxis, order: int) -> Array:
        stencil = np.linalg.inv(np.vander(offsets, increasing=True))[order] * math.factorial(order)
        column = np.bincount(-offsets % axis.size, stencil / axis.spacing**order)
        return scipy.linalg.circulant(column)

    # A central first difference is blind to the fastest mode, so damp it as upwinding does.
    damping = {
        (i,) * 2 * radius: -2 * (-(spacing**2) / 4) ** radius / spacing * np.abs(terms[i,])
        for i, spacing in enumerate(grid.spacings)
        if (i,) in terms
    }
    matrix = _matrix(grid, {**terms, **damping}, central_difference)
    matrix -= 1e-13 * np.abs(matrix.diagonal()).mean() * scipy.sparse.eye_array(grid.size)
    factors = sparse_factors(matrix.T, 1e-4)
    law = factors.solve(np.ones(grid.size))
    law /= law.sum()

    def precondition(rows: Array, adjoint: bool = False) -> Array:
        if adjoint:
            values = factors.solve(rows - rows @ law, "T")
            return values - values @ law
        masses = factors.solve(rows - rows.mean())
        return masses - masses.sum() * law

    return precondition


class FokkerPlanck:
    """The generator L, as a sum of terms coefficient × derivative, and its adjoint L*."""

    def __init__(self, model: Model, grid: FourierGrid) -> None:
        self.model, self.grid = model, grid
        terms = generator_terms(model, range(model.dimension))
        values = finite_values(model, list(terms.values()), grid.points, "the drift and diffusion")
        self.terms = dict(zip(terms, values, strict=True))
        frequencies = [axis.frequencies for axis in grid.axes]
        frequencies[-1] = frequencies[-1][: grid.shape[-1] // 2 + 1]
        self._waves = np.meshgrid(*frequencies, indexing="ij", sparse=True)

    def _symbol(self, axes: Axes) -> NDArray[np.complex128]:
        """What a derivative in L* does to each Fourier mode. In L it is the conjugate."""
        return np.asarray(math.prod(-1j * self._waves[i] for i in axes))

    def _transform(self, masses: Array) -> NDArray[np.complex128]:
        return scipy.fft.rfftn(masses.reshape(-1, *self.grid.shape), self.grid.shape)

    def _invert(self, spectrum: NDArray[np.complex128]) -> Array:
        return scipy.fft.irfftn(spectrum, self.grid.shape).ravel()

    @property
    def norm(self) -> float:
        """A bound on the operator's size."""
        return sum(np.abs(self._symbol(a)).max() * np.abs(c).max() for a, c in self.terms.items())

    def apply(self, values: Array, adjoint: bool = False) -> Array:
        """Apply the Fokker–Planck operator L*, or if `adjoint` the generator L."""
        if not adjoint:
            return self.pushed(self.terms, values)
        spectrum, terms = self._transform(values), self.terms.items()
        return np.sum([c * self._invert(self._symbol(a).conj() * spectrum) for a, c in terms], 0)

    def pushed(self, terms: Mapping[Axes, Array], masses: Array) -> Array:
        """Apply L* with other coefficients [row, node], with one row after another."""
        parts = [self._symbol(axes) * self._transform(c * masses) for axes, c in terms.items()]
        return self._invert(np.sum(parts, axis=0))

    def factorised(self) -> tuple[Array, Solver]:
        """The stationary law and the operator's inverse, by a dense LU."""
        return factorise(_matrix(self.grid, self.terms, FourierAxis.derivative).toarray())

    def _fourier_preconditioner(self) -> Solver:
        """A preconditioner: LU for the low modes, and averaged coefficients for the others."""
        grid = self.grid
        ratio = np.cbrt(_DENSE_NODES / grid.size)
        coarse = FourierGrid(tuple(replace(a, size=odd(a.size * ratio - 1)) for a in grid.axes))
        _, solve_coarse = FokkerPlanck(self.model, coarse).factorised()
        symbol = np.zeros_like(sum(self._waves), dtype=complex)
        for axes, coefficient in self.terms.items():
            symbol += coefficient.mean() * self._symbol(axes)
            if len(axes) == 1:
                # Transport that averages to zero still sets the operator's size.
                symbol -= coefficient.std() * np.abs(self._symbol(axes)) / 2
        pairs = zip(self._waves, coarse.spacings, strict=True)
        is_low = math.prod(np.abs(wave) * spacing < np.pi for wave, spacing in pairs)
        inverse = 1 / np.where(is_low | (symbol == 0), np.inf, symbol)

        def precondition(rows: Array, adjoint: bool = False) -> Array:
            smooth = solve_coarse(regrid(rows, grid, coarse), adjoint)
            rough = (inverse.conj() if adjoint else inverse) * self._transform(rows)
            return regrid(smooth, coarse, grid) + self._invert(rough)

        return precondition

    def _iterative(self) -> tuple[Array, Solver]:
        from scipy.sparse.linalg import LinearOperator, gmres

        size = self.grid.size
        # In three dimensions a sparse LU fills in too much.
        precondition = (
            _difference_preconditioner(self.grid, self.terms)
            if self.model.dimension < 3
            else self._fourier_preconditioner()
        )

        def solve_one(source: Array, adjoint: bool) -> Array:
            system = LinearOperator(
                (size, size), lambda x: precondition(self.apply(x, adjoint), adjoint), dtype=float
            )
            # Two passes, each from the true residual: the preconditioner itself rounds badly.
            found = np.zeros(size)
            for tolerance in (1e-7, 1e-6):
                target = precondition(source - self.apply(found, adjoint), adjoint)
                step, _ = gmres(system, target, rtol=tolerance, restart=_ITERATIONS, maxiter=1)
                found += step
                allowed = 1e-11 * np.linalg.norm(found) + 10 * tolerance * np.linalg.norm(target)
                if not np.linalg.norm(system @ step - target) <= allowed:
                    raise UnsolvedError("the iterative solver stalled")
            return found

        def solve(rows: Array, adjoint: bool = False) -> Array:
            return np.array([solve_one(r if adjoint else r - r.mean(), adjoint) for r in rows])

        uniform = np.full(size, 1 / size)
        return uniform - solve_one(self.apply(uniform), adjoint=False), solve

    def _require_moderate_drift(self) -> None:
        for i, name in enumerate(self.model.state_names):
            speeds = np.abs(self.terms.get((i,), 0.0))
            if speeds.max() > _STEEPEST * np.median(speeds) > 0:
                raise RunError(
                    f"The drift of {name} reaches {speeds.max() / np.median(speeds):.0e} times its "
                    "median on the rectangle that holds the law, which is too steep for the "
                    "reference solver's grid; use `linresp estimate`."
                )

    def _direct(self, hermite: HermiteSolver | None = None) -> tuple[Array, Solver]:
        try:
            return hermite.invert() if hermite else self.factorised()
        except RunError:
            self._require_moderate_drift()
            raise

    def invert(self) -> tuple[Array, Solver]:
        """The stationary law, and the operator's inverse."""
        if self.grid.size <= _DENSE_NODES:
            return self._direct()
        if hermite := HermiteSolver.find(self.model, self.grid):
            if hermite.fits:
                return self._direct(hermite)
            # On so fine a grid, the iteration has a chance only if noise acts on both variables.
            if not {(0, 0), (1, 1)} <= self.terms.keys():
                raise UnsolvedError("the direct solver's matrix is too large")
        try:
            return self._iterative()
        except UnsolvedError:
            self._require_moderate_drift()
            if self.grid.size > _FALLBACK_NODES:
                raise
        return self._direct()
