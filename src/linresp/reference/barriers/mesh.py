"""The rectangles of a graded product grid that cover the surveyed region, and their polynomials."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from linresp.reference.barriers.elimination import Indices
from linresp.reference.barriers.plane import Spacing
from linresp.reference.barriers.survey import Survey
from linresp.reference.grid import Array, Mask, product_points
from linresp.reference.landmarks import Landmarks
from linresp.reference.refinement import UnsolvedError

#: The density may change by this many powers of e across an element.
_RISE = 8.0
#: An element spans this many widths of a landmark, and grows by this share of its distance.
_SPAN, _GROWTH = 2.0, 0.6
_LEAST_INTERVALS, _MOST_INTERVALS = 4, 250
#: With more elements than this, even the lowest degrees would take many seconds.
_MOST_ELEMENTS = 3200
#: An interval is halved if polynomials of this degree miss ∫b/D or log D by more than this.
_TRIAL_DEGREE, _ROUGH = 8, 3e-3
_MOST_HALVINGS = 6
#: Points along an axis at which switches are sought.
_SCAN = 4097
#: Nodes on an edge are evaluated this share of the width inside, on their own side of a jump.
_INSIDE = 1e-11


class LagrangeBasis:
    """The Lagrange polynomials of one degree on [0, 1], and their products, row by row.

    Attributes:
        series: from the values at the nodes to the Legendre coefficients.
        derivatives: along each axis of the square, from values to values.
        on_edge: which nodes of the square lie on its edge.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        highest = np.eye(degree + 1)[degree]
        # The zeros of its derivative. A general root finder may return them as complex numbers.
        roots = np.r_[-1, roots_jacobi(degree - 1, 1, 1)[0], 1]
        self.nodes = (roots + 1) / 2
        weights = 1 / (degree * (degree + 1) * legendre.legval(roots, highest) ** 2)
        self.weights = np.kron(weights, weights)
        self.series = np.linalg.inv(legendre.legvander(roots, degree))
        slope = 2 * legendre.legval(roots, legendre.legder(self.series)).T
        slope -= np.diag(slope.sum(axis=1))
        self.derivatives = np.kron(slope, np.eye(degree + 1)), np.kron(np.eye(degree + 1), slope)
        ends = np.arange(degree + 1) % degree == 0
        self.on_edge = np.logical_or.outer(ends, ends).ravel()

    def at(self, places: Array) -> Array:
        """The polynomials' values at places in [0, 1], as [place, node]."""
        return legendre.legvander(2 * places - 1, self.degree) @ self.series

    def tails(self, values: Array) -> Array:
        """The size of the two highest coefficients along each axis, for values [..., node]."""
        square = values.reshape(*values.shape[:-1], self.degree + 1, self.degree + 1)
        tails = [self.series[-2:] @ square, square @ self.series[-2:].T]
        return np.array([np.abs(tail).max(axis=(-2, -1)) for tail in tails])


#: The basis of a degree, built once.
basis_of = functools.cache(LagrangeBasis)


class Mesh:
    """The elements between these edges that touch the region.

    Attributes:
        cells: [axis, element], the interval that each element takes.
        corners, widths: [axis, element].
        depths: the least surveyed depth in each element.
    """

    def __init__(self, survey: Survey, edges: Sequence[Array]) -> None:
        self.survey, self.plane, self.edges = survey, survey.volumes.plane, edges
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

    def placed(self, square: Array, chosen: list[int] | slice = slice(None)) -> Array:
        """Points [axis, node] of the unit square in some elements, as [axis, element, node]."""
        corners, widths = self.corners[:, chosen, None], self.widths[:, chosen, None]
        inside = _INSIDE + 1e-15 * np.abs(corners) / widths
        return corners + widths * square[:, None].clip(inside, 1 - inside)

    def points(self, places: Array) -> Array:
        """The points in every element whose two coordinates are among these places in [0, 1]."""
        return self.placed(product_points(places, places))

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """The element of each point, or −1 if it has none, and its place in that element."""
        cells = [
            np.searchsorted(e, row, "right") for e, row in zip(self.edges, points, strict=True)
        ]
        elements = np.pad(self._numbers, 1, constant_values=-1)[tuple(cells)]
        return elements, (points - self.corners[:, elements]) / self.widths[:, elements]

    def edge_nodes(self, basis: LagrangeBasis) -> Indices:
        """Number the nodes on the edges, [element, node], so that neighbours share them."""
        local = np.divmod(np.flatnonzero(basis.on_edge), basis.degree + 1)
        lines = [basis.degree * i[:, None] + j for i, j in zip(self.cells, local, strict=True)]
        counts = [
            basis.degree * (len(ends) - 1) + (period is None)
            for ends, period in zip(self.edges, self.plane.model.periods, strict=True)
        ]
        flat = np.ravel_multi_index(lines, counts, mode="wrap")
        return np.unique(flat, return_inverse=True)[1].reshape(self.size, -1)

    def on_cut(self, basis: LagrangeBasis) -> Mask:
        """Which nodes [element, node] lie where the mesh ends although the plane goes on."""
        model, side = self.plane.model, basis.degree + 1
        cut = np.zeros((self.size, side, side), bool)
        for axis, (end, step) in itertools.product(range(2), [(0, -1), (-1, 1)]):
            beyond = np.roll(self._numbers, -step, axis) < 0
            if not model.periods[axis]:
                np.moveaxis(beyond, axis, 0)[end] = self.edges[axis][end] != model.limits[end, axis]
            np.moveaxis(cut, axis + 1, 0)[end] |= beyond[*self.cells, None]
        return cut.reshape(self.size, -1)

    def halved(self) -> Mesh | None:
        """The mesh with each interval halved on which b or D is rough; None if there is none."""
        basis = basis_of(_TRIAL_DEGREE)
        points = self.points(basis.nodes)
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
    volumes, plane = survey.volumes, survey.volumes.plane
    period, cuts = plane.model.periods[axis], volumes.edges[axis]
    held = np.flatnonzero(survey.region.reshape(volumes.shape).any(axis=1 - axis))
    lower, upper = (0.0, period) if period else (cuts[held[0]], cuts[held[-1] + 1])
    places = np.r_[volumes.nodes[axis], marks.points[axis]]
    sizes = np.r_[_RISE * survey.scales(axis), _SPAN * marks.widths[axis]]
    spacing, largest = Spacing(places, sizes, _GROWTH, period), (upper - lower) / _LEAST_INTERVALS
    scan = np.linspace(lower, upper, _SCAN)
    breaks = np.r_[lower, plane.breaks(plane.model.expressions(), axis, scan)]
    # Two switches at one place may differ by rounding.
    breaks = np.r_[breaks[np.diff(breaks, append=upper) > _INSIDE * (upper - lower)], upper]
    breaks[0] = lower
    pieces = [spacing.edges(a, b, largest, _MOST_INTERVALS) for a, b in itertools.pairwise(breaks)]
    return np.unique(np.concatenate(pieces))


def find_mesh(survey: Survey, landmarks: Landmarks) -> Mesh:
    """Elements that follow the law's slope and the landmarks, and end at the model's jumps."""
    marks = survey.volumes.plane.turned(landmarks)
    mesh = Mesh(survey, [_edges(survey, marks, axis) for axis in range(2)])
    for _ in range(_MOST_HALVINGS):
        if (finer := mesh.halved()) is None:
            return mesh
        mesh = finer
    raise UnsolvedError("the drift or the noise is too rough")
