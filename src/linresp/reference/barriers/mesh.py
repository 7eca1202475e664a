"""The rectangles of a graded product grid that cover the surveyed region, and integrals on them."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from linresp.reference.barriers.plane import Grading
from linresp.reference.barriers.survey import Survey
from linresp.reference.grid import Indices, finite_values
from linresp.reference.landmarks import Landmarks, switches
from linresp.reference.numerics import Array, Mask, bisect, gauss_rule, product_points, zeroed
from linresp.reference.result import UnsolvedError

#: The density may change by this many powers of e across an element.
_RISE = 8.0
#: An element spans this many widths of a landmark.
_SPAN = 2.0
_GRADING = Grading(growth=0.6, least=4, most=250)
#: With more elements than this, even the lowest degrees would take many seconds.
_MOST_ELEMENTS = 3200
#: An interval is halved if polynomials of this degree miss ∫b/D or log D by more than this.
_TRIAL_DEGREE, _ROUGH = 8, 3e-3
_MOST_HALVINGS = 6
#: Points along an axis at which switches are sought.
_SCAN = 4097
#: Nodes on an edge are evaluated this share of the width inside, on their own side of a jump.
_INSIDE = 1e-11

#: A function is smooth on an element if this degree misses no more than this share of its mean.
_DEGREE, _SMOOTH = 16, 1e-9
#: On any other, the rules have this many panels along a line. Their spread is the error.
_PANELS = (11, 15, 19, 25, 33)
#: Across the lines no switch is located, so there are this many times more.
_ACROSS = 5
_PANEL_POINTS = 4
#: These place a jump to 1e-8 of an element.
_BISECTIONS = 22


class LagrangeBasis:
    """The Lagrange polynomials of one degree on [0, 1], and their products, row by row.

    Attributes:
        series: from the values at the nodes to the Legendre coefficients.
        derivatives: along each axis of the square, from values to values.
        points, on_edge: the nodes of the square, and which lie on its edge.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        # The zeros of its derivative. A general root finder may return them as complex numbers.
        roots = np.r_[-1, roots_jacobi(degree - 1, 1, 1)[0], 1]
        self.nodes = (roots + 1) / 2
        self.series = np.linalg.inv(legendre.legvander(roots, degree))
        # A polynomial's integral is its first Legendre coefficient.
        self.weights = np.kron(self.series[0], self.series[0])
        slope = 2 * legendre.legval(roots, legendre.legder(self.series)).T
        slope -= np.diag(slope.sum(axis=1))
        self.derivatives = np.kron(slope, np.eye(degree + 1)), np.kron(np.eye(degree + 1), slope)
        self.points = product_points(self.nodes, self.nodes)
        self.on_edge = np.any(self.points % 1 == 0, axis=0)

    def at(self, places: Array) -> Array:
        """The polynomials' values at places in [0, 1], as [place, node]."""
        return legendre.legvander(2 * places - 1, self.degree) @ self.series

    def tails(self, values: Array) -> Array:
        """The size of the two highest coefficients along each axis, for values [..., node]."""
        square = values.reshape(*values.shape[:-1], self.degree + 1, -1)
        return np.abs(self.series[-2:] @ [square, square.mT]).max(axis=(-2, -1))


#: The basis of a degree, built once.
basis_of = functools.cache(LagrangeBasis)


class Mesh:
    """The elements between these edges that touch the region.

    Attributes:
        cells: [axis, element], the interval that each element takes.
        corners, widths: [axis, element].
        depths: the least surveyed depth in each element.
        integrand: from a function and its name to its integrals, which are found once.
    """

    def __init__(self, survey: Survey, edges: Sequence[Array]) -> None:
        self.survey, self.plane, self.edges = survey, survey.plane, edges
        depths = np.where(survey.region, survey.depths, np.inf).reshape(survey.volumes.shape)
        for ends, cuts in zip(edges, survey.volumes.edges, strict=True):
            firsts = np.searchsorted(cuts, ends[:-1], "right") - 1
            spans = map(slice, firsts, np.searchsorted(cuts, ends[1:]))
            depths = np.array([depths[span].min(axis=0) for span in spans]).T
        # Where a noise vanishes the mesh ends, and the flux onto that cut counts as an error.
        corners = np.array(np.meshgrid(*edges, indexing="ij"))
        is_sound = np.all(self.plane.diffusivities(corners) > 0, axis=0)
        is_sound = is_sound[1:] & is_sound[:-1]
        self.cells = np.array(np.nonzero(np.isfinite(depths) & is_sound[:, 1:] & is_sound[:, :-1]))
        self.depths, self.size = depths[*self.cells], self.cells.shape[1]
        if self.size > _MOST_ELEMENTS:
            raise UnsolvedError("the landscape needs too fine a grid")
        self._numbers = np.full(depths.shape, -1)
        self._numbers[*self.cells] = np.arange(self.size)
        self.corners = corners[:, *self.cells]
        self.widths = corners[:, *(self.cells + 1)] - self.corners
        self.areas = self.widths.prod(axis=0)
        self.integrand = functools.cache(functools.partial(_Integrand, self))

    def placed(self, square: Array, chosen: list[int] | slice = slice(None)) -> Array:
        """Points [axis, node] of the unit square in some elements, as [axis, element, node]."""
        corners, widths = self.corners[:, chosen, None], self.widths[:, chosen, None]
        inside = _INSIDE + 1e-15 * np.abs(corners) / widths
        return corners + widths * square[:, None].clip(inside, 1 - inside)

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """The element of each point, or −1 if it has none, and its place in that element."""
        cells = [np.searchsorted(e, u, "right") for e, u in zip(self.edges, points, strict=True)]
        elements = np.pad(self._numbers, 1, constant_values=-1)[*cells]
        return elements, (points - self.corners[:, elements]) / self.widths[:, elements]

    def edge_nodes(self, basis: LagrangeBasis) -> tuple[Indices, Mask]:
        """Numbers [element, node on an edge] that neighbours share, and which lie on the cut.

        The cut is where the mesh ends although the plane goes on.
        """
        model, degree = self.plane.model, basis.degree
        local = np.argwhere(basis.on_edge.reshape(degree + 1, -1)).T[:, None]
        lines = degree * self.cells[:, :, None] + local
        counts = degree * np.array(self._numbers.shape) + [p is None for p in model.periods]
        flat = np.ravel_multi_index(tuple(lines), counts, mode="wrap")
        _, numbers, sharers = np.unique(flat, return_inverse=True, return_counts=True)
        places = list(map(np.take, self.edges, lines // degree))
        is_joint = (local % degree == 0) & np.all(model.limits[:, :, None, None] != places, axis=0)
        return numbers, sharers[numbers] < 2 ** is_joint.sum(axis=0)

    def halved(self) -> Mesh | None:
        """The mesh with each interval halved on which b or D is rough; None if there is none."""
        basis = basis_of(_TRIAL_DEGREE)
        points = self.placed(basis.points)
        noise = self.plane.diffusivities(points)
        values = np.array([self.plane.slopes(points) * self.widths[:, :, None], np.log(noise)])
        if not np.isfinite(values).all():
            raise UnsolvedError("the law comes too close to where b or σ is singular")
        # An error of the drift counts twice, in the law and in the test function.
        allowed = _ROUGH * np.exp((self.depths - self.survey.bulk).clip(0) / 2)
        rough = basis.tails(values).max(axis=(1, 2)) > allowed
        middles = self.corners + self.widths / 2
        edges = [np.union1d(self.edges[i], middles[i, rough[i]]) for i in range(2)]
        return Mesh(self.survey, edges) if rough.any() else None


def _edges(survey: Survey, marks: Landmarks, axis: int) -> Array:
    volumes, plane = survey.volumes, survey.plane
    period, cuts = plane.model.periods[axis], volumes.edges[axis]
    held = np.flatnonzero(survey.region.reshape(volumes.shape).any(axis=1 - axis))
    lower, upper = (0.0, period) if period else (cuts[held[0]], cuts[held[-1] + 1])
    places = np.r_[volumes.nodes[axis], marks.points[axis]]
    sizes = np.r_[_RISE * survey.scales(axis), _SPAN * marks.widths[axis]]
    scan = np.linspace(lower, upper, _SCAN)
    breaks = np.r_[lower, plane.breaks(plane.model.expressions(), axis, scan)]
    # Two switches at one place may differ by rounding.
    breaks = np.r_[breaks[np.diff(breaks, append=upper) > _INSIDE * (upper - lower)], upper]
    breaks[0] = lower
    return _GRADING.edges(breaks, places, sizes, period)


def find_mesh(survey: Survey, landmarks: Landmarks) -> Mesh:
    """Elements that follow the law's slope and the landmarks, and end at the model's jumps."""
    marks = survey.plane.turned(landmarks)
    mesh = Mesh(survey, [_edges(survey, marks, axis) for axis in range(2)])
    for _ in range(_MOST_HALVINGS):
        if (finer := mesh.halved()) is None:
            return mesh
        mesh = finer
    raise UnsolvedError("the drift or the noise is too rough")


@functools.cache
def _tested(panels: int) -> tuple[Array, Array]:
    """A composite rule's places, and the matrix that takes values there to loads."""
    places, weights = gauss_rule(_PANEL_POINTS, panels)
    return places, basis_of(_DEGREE).at(places) * weights[:, None]


class _Integrand:
    """A function's integrals against the highest basis, which serve every degree of the law."""

    def __init__(self, mesh: Mesh, function: sp.Expr, what: str) -> None:
        self._mesh, self._function, self._what = mesh, function, what
        self._switches, basis = switches([function]), basis_of(_DEGREE)
        points = mesh.placed(basis.points)
        values = mesh.plane.evaluate([function], points)[0]
        branches = self._branches(points).reshape(-1, mesh.size, _DEGREE + 1, _DEGREE + 1)
        crossings = np.array([np.diff(branches, axis=i).sum(axis=(0, 2, 3)) for i in (2, 3)])
        masses = np.exp(-mesh.depths) * mesh.areas
        size = masses @ np.abs(zeroed(values)).max(axis=1)
        smooth = masses * basis.tails(values).max(axis=0) <= _SMOOTH * size
        rough = np.flatnonzero(~smooth | crossings.any(axis=0))
        rules = len(_PANELS) if rough.size else 1
        self._loads = np.array([values * basis.weights] * rules)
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
        return np.ravel(line_tests.T @ sums if axis else sums.T @ line_tests)

    def loads(self, basis: LagrangeBasis) -> Array:
        """The integrals against the basis, [rule, element, node], with one rule if smooth."""
        change = basis.at(basis_of(_DEGREE).nodes)
        return self._loads @ np.kron(change, change) * self._mesh.areas[:, None]
