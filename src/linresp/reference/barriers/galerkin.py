"""The Fokker–Planck equation on spectral elements.

For a density p and a test function f the form is ∫ (bp − ∇·(Dp))·∇f, which lets no flux through
the border. As a matrix with a row for each node of p, it is a generator: its rows sum to zero.
"""

from __future__ import annotations

import functools

import numpy as np
import sympy as sp

from linresp.reference.barriers.elimination import (
    Indices,
    StoppedProcess,
    generator_from,
    solve_chain,
)
from linresp.reference.barriers.mesh import LagrangeBasis, Mesh, basis_of
from linresp.reference.barriers.plane import TERMS
from linresp.reference.columns import paired
from linresp.reference.grid import (
    Array,
    Axes,
    Mask,
    batches,
    bisect,
    finite_values,
    gauss_rule,
    inner,
    product_points,
    zeroed,
)
from linresp.reference.landmarks import switches
from linresp.reference.refinement import UnsolvedError

#: Elements whose dense matrices are built at once.
_BATCH = 32
#: A peak behind a lower barrier than this costs the LU too few digits to need a pin.
_SHALLOW = 4.0
_MOST_PINS = 48

#: A function is smooth on an element if this degree misses no more than this share of its mean.
_DEGREE, _SMOOTH = 16, 1e-9
#: On any other, the rules have this many panels along a line. Their spread is the error.
_PANELS = (11, 15, 19, 25, 33)
#: Across the lines no switch is located, so there are this many times more.
_ACROSS = 5
_PANEL_POINTS = 4
#: These place a jump to 1e-8 of an element.
_BISECTIONS = 22


def _templates(basis: LagrangeBasis) -> Array:
    """The form on the unit square for a unit of b₁, b₂, D₁₁, D₁₂ and D₂₂, as [term, node, node]."""
    dx, dy = basis.derivatives
    wx, wy = (basis.weights[:, None] * derivative for derivative in basis.derivatives)
    return np.array([wx, wy, -dx.T @ wx, -dx.T @ wy - dy.T @ wx, -dy.T @ wy])


def _times(matrices: Array, rows: Array) -> Array:
    """Each element's matrix [element, i, j] times the rows [row, element, j]."""
    return (rows.swapaxes(0, 1) @ matrices.mT).swapaxes(0, 1)


class Galerkin:
    """The stationary law at one degree, and its responses. Densities are [..., element, node].

    Attributes:
        weights: the area that each node stands for.
        on_cut: which nodes lie where the mesh ends although the plane goes on.
        rounding: the relative error that the elimination may have left.
    """

    def __init__(self, mesh: Mesh, basis: LagrangeBasis) -> None:
        self.mesh, self.basis = mesh, basis
        self.points = mesh.points(basis.nodes)
        self.weights = np.outer(mesh.areas, basis.weights)
        self._templates, self._numbers = _templates(basis), mesh.edge_nodes(basis)
        self.on_cut = mesh.on_cut(basis)
        factors = self._factors(*mesh.plane.coefficients(self.points))
        if not np.isfinite(factors).all():
            raise UnsolvedError("a coefficient is not finite where the law lies")
        # The drift across each node's share of an edge, at no less than diffusion's own speed.
        self._exits = np.abs(factors).sum(axis=0) * basis.weights / np.sqrt(basis.weights[0])
        condensed = self._condense(factors)
        sources, targets = np.broadcast_arrays(self._numbers[:, :, None], self._numbers[:, None])
        generator = generator_from(condensed, sources, targets, self._numbers.max() + 1)
        self._stopped = stopped = StoppedProcess(generator, self._pins())
        # Far from 0, the nodes' own places are rounded too.
        self.rounding = stopped.rounding + 1e-15 * np.max(np.abs(mesh.corners) / mesh.widths)
        occupations = self._extend(stopped.occupations, self._entering.mT)
        totals = np.tensordot(occupations, self.weights)
        self._occupations = occupations / totals[:, None, None]
        self._committors = self._extend(stopped.committors, self._leaving)
        self._shares, self._steps, self._slowest = solve_chain(stopped.rates / totals[:, None])
        self.density = np.tensordot(self._shares, self._occupations, 1)

    def _factors(self, drift: Array, noise: Array) -> Array:
        """What multiplies each row of each template, as [term, element, node]."""
        dx, dy = self.mesh.widths[:, :, None]
        units = np.array([dy, dx, dy / dx, np.ones_like(dx), dx / dy])
        return np.array([*drift, *noise[0], noise[1, 1]]) * units

    def _condense(self, factors: Array) -> Array:
        """Eliminate the inside of each element, and return the rates between its edge nodes."""
        edge, count = self.basis.on_edge, self.mesh.size
        order, inside, outer = np.argsort(edge, kind="stable"), int((~edge).sum()), int(edge.sum())
        templates = self._templates[:, order[:, None], order].swapaxes(0, 1).copy()
        self._inverses, self._leaving = (np.empty((count, inside, n)) for n in (inside, outer))
        self._entering, rates = (np.empty((count, outer, n)) for n in (inside, outer))
        for part in batches(count, _BATCH):
            matrices = (factors[:, part][:, :, order].T @ templates).swapaxes(0, 1)
            (own, out), (into, along) = (
                np.split(rows, [inside], axis=2) for rows in np.split(matrices, [inside], axis=1)
            )
            self._inverses[part] = inverses = -np.linalg.inv(own)
            self._leaving[part], self._entering[part] = inverses @ out, into @ inverses
            rates[part] = along + into @ self._leaving[part]
        return rates

    def _pins(self) -> Indices:
        """The nodes to pin: the nearest to each surveyed peak on an edge of its element."""
        highest, *others = self.mesh.survey.peaks
        others = sorted((p for p in others if p.barrier > _SHALLOW), key=lambda p: -p.barrier)
        cells = [peak.node for peak in (highest, *others[:_MOST_PINS])]
        elements, places = self.mesh.locate(self.mesh.survey.volumes.points[:, cells])
        nodes = product_points(self.basis.nodes, self.basis.nodes)[:, None, self.basis.on_edge]
        nearest = np.sum((nodes - places[:, :, None]) ** 2, axis=0).argmin(axis=1)
        return np.unique(self._numbers[elements, nearest][elements >= 0])

    def _extend(self, rows: Array, inward: Array) -> Array:
        """The values at all nodes, from those on the edges."""
        values = np.empty((len(rows), *self.weights.shape))
        values[..., self.basis.on_edge] = on_edges = rows[:, self._numbers]
        values[..., ~self.basis.on_edge] = _times(inward, on_edges)
        return values

    def _gathered(self, on_edges: Array) -> Array:
        """The sums over the elements that share each node on an edge."""
        return np.array([np.bincount(self._numbers.ravel(), row.ravel()) for row in on_edges])

    def _until_a_pin(self, loads: Array) -> Array:
        """The mean time integrals of some functions, from each node until a pin is met."""
        edge = self.basis.on_edge
        on_edges = loads[..., edge] + _times(self._entering, loads[..., ~edge])
        result = self._extend(self._stopped.accumulated(self._gathered(on_edges)), self._leaving)
        result[..., ~edge] += _times(self._inverses, loads[..., ~edge])
        return result

    def responses(self, loads: Array) -> tuple[Array, Array]:
        """The responses as `paired` gives them, and the variances, from the loads of θ − μθ.

        θ̂ is what builds up until a pin is met, plus its value at that pin. That value is measured
        from the pin that was last left, since its digits would not reach to the slopes in a well.
        """
        plane, edge, fast = self.mesh.plane, self.basis.on_edge, self._until_a_pin(loads)
        steps = np.inner(inner(loads, self._occupations), self._steps)

        def weights(axes: Axes) -> Array:
            unit = np.eye(len(TERMS))[TERMS.index(axes), :, None, None]
            parts = list(zip(self._factors(*plane.transformed(unit)), self._templates, strict=True))
            result, slopes = (
                sum(factor * (values @ template.T) for factor, template in parts if factor.any())
                for values in (fast, self._committors)
            )
            result *= self.density
            for pin, occupation in enumerate(self._shares[:, None, None] * self._occupations):
                result += occupation * np.tensordot(steps[:, pin], slopes, 1)
            if len(axes) == 2:
                # δD has no jump, so what neighbours have on an edge cancels, and is no size.
                shared = self._gathered(result[..., edge]) / np.bincount(self._numbers.ravel())
                result[..., edge] = shared[:, self._numbers]
            return result.reshape(len(loads), -1)

        sources = loads * self.density
        slow = inner(sources, self._committors) * steps[:, self._shares.argmax()]
        variances = 2 * (np.sum(sources * fast, axis=(1, 2)) + slow.sum(axis=1))
        return paired(plane.model, plane.states(self.points).reshape(2, -1), weights), variances

    def misplaced(self) -> float:
        """The mass that the cut may move between wells: the flux onto it, for the slowest time."""
        flux = np.sum(np.abs(self.density * self._exits)[self.on_cut])
        return float(flux * self._slowest)


@functools.cache
def _tested(panels: int) -> tuple[Array, Array]:
    """A composite rule's places, and the matrix that takes values there to loads."""
    places, weights = gauss_rule(_PANEL_POINTS, panels)
    return places, basis_of(_DEGREE).at(places) * weights[:, None]


class Integrand:
    """A function's integrals against the highest basis, which serve every degree of the law."""

    def __init__(self, mesh: Mesh, function: sp.Expr, what: str) -> None:
        self._mesh, self._function, self._what = mesh, function, what
        self._switches, basis = switches([function]), basis_of(_DEGREE)
        points, squares = mesh.points(basis.nodes), (mesh.size, _DEGREE + 1, _DEGREE + 1)
        values = mesh.plane.evaluate([function], points)[0]
        branches = self._branches(points).reshape(-1, *squares)
        crossings = np.array([np.diff(branches, axis=i).sum(axis=(0, 2, 3)) for i in (2, 3)])
        masses = np.exp(-mesh.depths) * mesh.areas
        size = masses @ np.abs(zeroed(values)).max(axis=1)
        smooth = masses * basis.tails(values).max(axis=0) <= _SMOOTH * size
        rough = np.flatnonzero(~smooth | crossings.any(axis=0))
        rules = len(_PANELS) if rough.size else 1
        self._loads = np.tile((values * basis.weights).reshape(squares), (rules, 1, 1, 1))
        for element in rough.tolist():
            axis = int(crossings[:, element].argmax())
            self._loads[:, element] = [self._along_lines(element, axis, n) for n in _PANELS]

    def _values(self, points: Array) -> Array:
        model, states = self._mesh.plane.model, self._mesh.plane.states(points)
        return finite_values(model, [self._function], states, self._what)[0]

    def _branches(self, points: Array) -> Mask:
        return self._mesh.plane.evaluate(self._switches, points) > 0

    def _along_lines(self, element: int, axis: int, count: int) -> Array:
        """An element's loads, from lines along `axis` whose panels are split at a switch."""
        steps, tests = _tested(count)
        places, line_tests = _tested(_ACROSS * count)

        def points(across: Array, along: Array) -> Array:
            square = np.array(np.broadcast_arrays(across, along))[:: 1 if axis else -1]
            return self._mesh.placed(square.reshape(2, -1), [element]).reshape(square.shape)

        ends = self._branches(points(places[:, None], np.linspace(0, 1, count + 1)))
        lines, panels = np.nonzero(np.diff(ends).any(axis=0))
        values = self._values(points(places[:, None], steps)).reshape(len(places), count, -1)
        values[lines, panels] = 0
        sums = values.reshape(len(places), -1) @ tests

        def is_before(middle: Array) -> Mask:
            return (self._branches(points(places[lines], middle)) == ends[:, lines, panels]).all(0)

        if lines.size:
            lower, upper = panels / count, (panels + 1) / count
            cut = bisect(is_before, lower, upper, _BISECTIONS)
            nodes, shares = gauss_rule(_PANEL_POINTS)
            for first, length in ((lower, cut - lower), (cut, upper - cut)):
                along = first[:, None] + np.outer(length, nodes)
                parts = self._values(points(places[lines, None], along)) * np.outer(length, shares)
                np.add.at(sums, lines, np.einsum("lp,lpk->lk", parts, basis_of(_DEGREE).at(along)))
        return line_tests.T @ sums if axis else sums.T @ line_tests

    def loads(self, basis: LagrangeBasis) -> Array:
        """The integrals against the basis, [rule, element, node], with one rule if smooth."""
        change = basis.at(basis_of(_DEGREE).nodes)
        loads = change.T @ self._loads @ change
        return loads.reshape(*loads.shape[:2], -1) * self._mesh.areas[:, None]
