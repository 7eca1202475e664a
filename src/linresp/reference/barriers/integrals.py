"""Integrals of functions that need not be smooth, against the polynomials of each element."""

from __future__ import annotations

import functools

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.reference.barriers.basis import Basis, basis_of
from linresp.reference.barriers.mesh import Mesh
from linresp.reference.barriers.plane import bisect
from linresp.reference.grid import Array, finite_values
from linresp.reference.landmarks import switches

#: A function is smooth on an element if this degree misses no more than this share of its mean.
_DEGREE, _SMOOTH = 16, 1e-9
#: On any other, the rules have this many panels along a line. Their spread is the error.
_PANELS = (11, 15, 19, 25, 33)
#: Across the lines no switch is located, so there are this many times more.
_ACROSS = 5
_PANEL_POINTS = 4
#: These place a jump to 1e-8 of an element.
_BISECTIONS = 22


@functools.cache
def _rule(points: int, panels: int = 1) -> tuple[Array, Array]:
    """A composite Gauss rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    places = np.add.outer(np.arange(panels), (nodes + 1) / 2).ravel() / panels
    return places, np.tile(weights, panels) / (2 * panels)


def _legendre(places: Array) -> Array:
    return np.asarray(np.polynomial.legendre.legvander(2 * places - 1, _DEGREE))


@functools.cache
def _tested(points: int, panels: int = 1) -> tuple[Array, Array]:
    """A rule's places, and the matrix that takes values there to moments."""
    places, weights = _rule(points, panels)
    return places, _legendre(places) * weights[:, None]


class Integrand:
    """A function's Legendre moments on each element, which serve every degree of the law."""

    def __init__(self, mesh: Mesh, function: sp.Expr, what: str) -> None:
        self._mesh, self._function, self._what = mesh, function, what
        self._switches, basis = switches([function]), basis_of(_DEGREE)
        points = mesh.points(basis.nodes)
        values = mesh.plane.evaluate([function], points)[0]
        branches = self._branches(points).reshape(-1, mesh.size, _DEGREE + 1, _DEGREE + 1)
        crossings = np.array([np.diff(branches, axis=i).sum(axis=(0, 2, 3)) for i in (2, 3)])
        masses = np.exp(-mesh.depths) * mesh.widths.prod(axis=0)
        size = np.nansum(masses * np.abs(values).max(axis=1))
        smooth = masses * basis.tails(values).max(axis=0) <= _SMOOTH * size
        places, tests = _tested(_DEGREE + 1)
        squares = self._values(mesh.points(places)).reshape(mesh.size, len(places), -1)
        self._moments = tests.T @ squares @ tests
        self._rough = np.flatnonzero(~smooth | crossings.any(axis=0))
        self._rough_moments = np.empty((len(_PANELS), len(self._rough), _DEGREE + 1, _DEGREE + 1))
        for rule, count in enumerate(_PANELS):
            for row, element in enumerate(self._rough.tolist()):
                axis = int(crossings[:, element].argmax())
                self._rough_moments[rule, row] = self._along_lines(element, axis, count)

    def _values(self, points: Array) -> Array:
        model, states = self._mesh.plane.model, self._mesh.plane.states(points)
        return np.asarray(finite_values(model, [self._function], states, self._what)[0])

    def _branches(self, points: Array) -> NDArray[np.bool_]:
        return self._mesh.plane.evaluate(self._switches, points) > 0

    def _along_lines(self, element: int, axis: int, count: int) -> Array:
        """The moments, from lines along `axis` whose panels are split where they cross a switch."""
        steps, tests = _tested(_PANEL_POINTS, count)
        places, line_tests = _tested(_PANEL_POINTS, _ACROSS * count)

        def points(across: Array, along: Array) -> Array:
            square = np.array(np.broadcast_arrays(across, along))[:: 1 if axis else -1]
            return self._mesh.placed(square.reshape(2, 1, -1), [element]).reshape(square.shape)

        ends = self._branches(points(places[:, None], np.linspace(0, 1, count + 1)))
        lines, panels = np.nonzero(np.diff(ends).any(axis=0))
        values = self._values(points(places[:, None], steps)).reshape(len(places), count, -1)
        values[lines, panels] = 0
        sums = values.reshape(len(places), -1) @ tests

        def is_before(middle: Array) -> NDArray[np.bool_]:
            same = self._branches(points(places[lines], middle)) == ends[:, lines, panels]
            return np.asarray(same.all(axis=0))

        if lines.size:
            lower, upper = panels / count, (panels + 1) / count
            cut = bisect(is_before, lower, upper, _BISECTIONS)
            nodes, shares = _rule(_PANEL_POINTS)
            for first, length in ((lower, cut - lower), (cut, upper - cut)):
                along = first[:, None] + np.outer(length, nodes)
                parts = self._values(points(places[lines, None], along)) * np.outer(length, shares)
                np.add.at(sums, lines, np.einsum("lp,lpk->lk", parts, _legendre(along)))
        return np.asarray(line_tests.T @ sums if axis else sums.T @ line_tests)

    def loads(self, basis: Basis) -> Array:
        """As [rule, element, node], the integrals against the basis."""
        size = basis.degree + 1

        def nodal(moments: Array) -> Array:
            return np.asarray(basis.series.T @ moments[..., :size, :size] @ basis.series)

        loads = np.repeat(nodal(self._moments)[None], len(_PANELS), axis=0)
        loads[:, self._rough] = nodal(self._rough_moments)
        areas = self._mesh.widths.prod(axis=0)
        return np.asarray(loads.reshape(len(_PANELS), len(areas), -1) * areas[:, None])
