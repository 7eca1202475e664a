"""The Fokker–Planck operator L*p = −∇·(bp) + ∇∇:(Dp), D = σσᵀ/2, by Fourier collocation."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from linresp.model import Model
from linresp.model.variation import Variation
from linresp.reference.coefficients import Terms, operator_terms
from linresp.reference.differences import difference_preconditioner
from linresp.reference.grid import Array, Grid, finite_values, odd, regrid
from linresp.reference.linear import Solver, factorise
from linresp.reference.refinement import UnsolvedError

#: Up to this many nodes LU is the faster; up to the second it stands in when GMRES stalls.
_DENSE_NODES = 1500
_FALLBACK_NODES = 7000
_ITERATIONS = 200


class FokkerPlanck:
    """A sum of terms derivative(coefficient × p), each derivative named by its axes."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid = model, grid
        self.terms = self._values(operator_terms(model), "the drift and diffusion")
        frequencies = [axis.frequencies for axis in grid.axes]
        frequencies[-1] = frequencies[-1][: grid.shape[-1] // 2 + 1]
        self._waves = np.meshgrid(*frequencies, indexing="ij", sparse=True)

    def _values(self, terms: Terms, what: str) -> dict[tuple[int, ...], Array]:
        values = finite_values(self.model, list(terms.values()), self.grid.points, what)
        return dict(zip(terms, values, strict=True))

    def _symbol(self, axes: tuple[int, ...]) -> NDArray[np.complex128]:
        return np.asarray(math.prod(1j * self._waves[i] for i in axes))

    def _transform(self, masses: Array) -> NDArray[np.complex128]:
        from scipy.fft import rfftn

        return rfftn(masses.reshape(self.grid.shape))

    def _invert(self, spectrum: NDArray[np.complex128]) -> Array:
        from scipy.fft import irfftn

        return irfftn(spectrum, self.grid.shape).ravel()

    @property
    def norm(self) -> float:
        """A bound on the operator's size."""
        sizes = (np.abs(self._symbol(a)).max() * np.abs(c).max() for a, c in self.terms.items())
        return float(sum(sizes))

    def _apply(self, terms: dict[tuple[int, ...], Array], masses: Array) -> Array:
        parts = [self._symbol(axes) * self._transform(c * masses) for axes, c in terms.items()]
        return self._invert(np.sum(parts, axis=0)) if parts else np.zeros_like(masses)

    def apply(self, masses: Array) -> Array:
        """L*p."""
        return self._apply(self.terms, masses)

    def apply_change(self, variation: Variation, masses: Array) -> Array:
        """(∂L*/∂ε)p."""
        terms = self._values(operator_terms(self.model, variation), "the forcings")
        return self._apply(terms, masses)

    def matrix(self) -> Array:
        """The generator A, with p·A = L*p."""
        from scipy import linalg, sparse

        result = np.zeros((self.grid.size, self.grid.size))
        for axes, coefficient in self.terms.items():
            product = sparse.diags_array([1.0])
            for i, axis in enumerate(self.grid.axes):
                factor = sparse.eye_array(axis.size)
                if i in axes:
                    column = np.fft.ifft((1j * axis.frequencies) ** axes.count(i)).real
                    factor = linalg.circulant(column).T
                product = sparse.kron(product, factor, format="coo")
            result[product.row, product.col] += coefficient[product.row] * product.data
        return result

    def _fourier_preconditioner(self) -> Solver:
        """LU for the low modes, and the operator with averaged coefficients for the others."""
        ratio = (_DENSE_NODES / self.grid.size) ** (1 / self.model.dimension)
        coarse = Grid(tuple(replace(a, size=odd(a.size * ratio - 1)) for a in self.grid.axes))
        _, solve_coarse = factorise(FokkerPlanck(self.model, coarse).matrix())
        symbol = np.zeros(np.broadcast_shapes(*(wave.shape for wave in self._waves)), dtype=complex)
        for axes, coefficient in self.terms.items():
            symbol += coefficient.mean() * self._symbol(axes)
            if len(axes) == 1:
                # Transport that averages to zero still sets the operator's size.
                symbol -= coefficient.std() * np.abs(self._symbol(axes)) / 2
        low = np.ones(symbol.shape, dtype=bool)
        for wave, axis in zip(self._waves, coarse.axes, strict=True):
            low &= np.abs(wave) <= axis.frequencies.max() * (1 + 1e-9)
        inverse = np.divide(1, symbol, out=np.zeros_like(symbol), where=~low & (symbol != 0))

        def precondition(source: Array) -> Array:
            smooth = regrid(solve_coarse(regrid(source, self.grid, coarse)), coarse, self.grid)
            return smooth + self._invert(inverse * self._transform(source))

        return precondition

    def _iterative(self) -> tuple[Array, Solver]:
        from scipy.sparse.linalg import LinearOperator, gmres

        size = self.grid.size
        # In three dimensions a sparse LU fills in too much.
        precondition = (
            difference_preconditioner(self.grid, self.terms)
            if self.model.dimension < 3
            else self._fourier_preconditioner()
        )
        operator = LinearOperator((size, size), lambda x: precondition(self.apply(x)), dtype=float)

        def solve_one(source: Array) -> Array:
            # Two passes, each from the true residual: the preconditioner itself rounds badly.
            masses = np.zeros(size)
            for tolerance in (1e-7, 1e-6):
                target = precondition(source - self.apply(masses))
                step, _ = gmres(operator, target, rtol=tolerance, restart=_ITERATIONS, maxiter=1)
                masses += step
                allowed = 1e-11 * np.linalg.norm(masses) + 10 * tolerance * np.linalg.norm(target)
                if not np.linalg.norm(operator @ step - target) <= allowed:
                    raise UnsolvedError("the iterative solver stalled")
            return masses

        def solve(rows: Array) -> Array:
            return np.array([solve_one(row - row.mean()) for row in rows])

        uniform = np.full(size, 1 / size)
        return uniform - solve(self.apply(uniform)[None])[0], solve

    def invert(self) -> tuple[Array, Solver]:
        """The stationary law, and the map from rows f to the x of zero mass with L*x = f."""
        if self.grid.size > _DENSE_NODES:
            try:
                return self._iterative()
            except UnsolvedError:
                if self.grid.size > _FALLBACK_NODES:
                    raise
        return factorise(self.matrix())
