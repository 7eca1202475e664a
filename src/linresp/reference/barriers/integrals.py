"""Integrals of functions that need not be smooth, against the polynomials of each element."""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.reference.barriers.basis import Basis, basis_of
from linresp.reference.barriers.elimination import Indices
from linresp.reference.barriers.mesh import Mesh
from linresp.reference.grid import Array, finite_values
from linresp.reference.landmarks import switches

#: A function is smooth on an element if this degree resolves it to this share of its size.
_DEGREE, _SMOOTH = 16, 1e-8
#: On any other, each axis is cut into this many panels. The rules' spread is the error.
_PANELS = (23, 29, 31, 37, 41)
_PANEL_POINTS = 4
_BATCH = 16


def _rule(points: int, panels: int = 1) -> tuple[Array, Array]:
    """A composite Gauss rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    places = np.add.outer(np.arange(panels), (nodes + 1) / 2).ravel() / panels
    return places, np.tile(weights, panels) / (2 * panels)


class Integrand:
    """A function's Legendre moments on each element, which serve every degree of the law."""

    def __init__(self, mesh: Mesh, function: sp.Expr, what: str) -> None:
        self._mesh, self._function, self._what = mesh, function, what
        basis, everywhere = basis_of(_DEGREE), np.arange(mesh.size)
        points = mesh.points(basis.nodes)
        values = mesh.plane.evaluate([function], points)[0]
        branches = mesh.plane.evaluate(switches([function]), points) > 0
        smooth = basis.tails(values).max(axis=0) <= _SMOOTH * np.abs(values).max(axis=1)
        smooth &= np.all(branches == branches[..., :1], axis=(0, 2))
        self._moments = self._integrate(everywhere, *_rule(_DEGREE + 1))
        self._rough = np.flatnonzero(~smooth)
        self._rough_moments = np.array(
            [self._integrate(self._rough, *_rule(_PANEL_POINTS, count)) for count in _PANELS]
        )

    def _integrate(self, elements: Indices, places: Array, weights: Array) -> Array:
        mesh, plane = self._mesh, self._mesh.plane
        tests = np.polynomial.legendre.legvander(2 * places - 1, _DEGREE) * weights[:, None]
        moments = np.empty((len(elements), _DEGREE + 1, _DEGREE + 1))
        batch = _BATCH if len(places) > _DEGREE + 1 else mesh.size
        for first in range(0, len(elements), batch):
            states = plane.states(mesh.points(places, elements[first : first + batch]))
            values = finite_values(plane.model, [self._function], states, self._what)
            moments[first : first + batch] = tests.T @ values.reshape(-1, *places.shape * 2) @ tests
        return np.asarray(moments * mesh.widths[:, elements].prod(axis=0)[:, None, None])

    def loads(self, basis: Basis) -> Array:
        """As [rule, element, node], the integrals against the basis."""
        size = basis.degree + 1

        def nodal(moments: Array) -> Array:
            return np.asarray(basis.series.T @ moments[..., :size, :size] @ basis.series)

        loads = np.repeat(nodal(self._moments)[None], len(_PANELS), axis=0)
        loads[:, self._rough] = nodal(self._rough_moments)
        return loads.reshape(len(_PANELS), self._mesh.size, -1)
