"""Which part of the plane matters: the wells that hold mass, and the passes between them.

Finite volumes give a rough law. They make a Markov chain however coarse the grid, and a
reversible law is exact at their nodes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import exprel

from linresp.reference.barriers.elimination import StoppedProcess, generator_from, solve_chain
from linresp.reference.barriers.plane import UNCORRELATED, Grading, Plane, correlations
from linresp.reference.grid import Indices, start_point
from linresp.reference.landmarks import Equilibria, Landmarks
from linresp.reference.numerics import Array, Mask, gauss_rule, midpoints, product_points, zeroed
from linresp.reference.result import UnsolvedError

_PLACES, _WEIGHTS = gauss_rule(3)
#: A steeper climb across one link is cut to this, which keeps every rate above underflow.
_STEEPEST = 200.0
#: A larger correction of a flux, as a logarithm, would be made on too coarse a grid to trust.
_MOST_EXCESS = 1.5
#: A well has no pin if the LU's relative error passes this.
_ROUNDING = 1e-5
_MOST_ADDED_PINS = 12

#: The region ends this many powers of e past the highest barrier.
_MARGIN = 27.0
#: It leaves out no more than this share of an observable that grows in the tails.
_LEFT_OUT = 1e-10
#: It passes the saddle of a light well, and the box passes it in turn, by at least this much.
_CLEARANCE = 5.0
#: A rough law may misjudge the depth of a well by this share of its saddle's.
_MISJUDGED = 0.4
#: The first box reaches this many thermal widths past each zero of the drift.
_REACH = 13.0
#: A side that mass reaches moves out by this share of the box.
_WIDENING = 0.4
_MOST_ROUNDS = 10
#: Offsets at which jumps of the drift are sought, in any units.
_FAR = np.sinh(np.linspace(-70, 70, 4001)) / 1e15
#: At a landmark, cells are half its width.
_GRADING = Grading(growth=0.25, least=40, most=400)
#: The density should change by this many powers of e across a cell, with no more cells on an axis.
_RISE, _AFFORDABLE_CELLS = 2.0, 140
#: The grid is laid anew if a cell is this many times too large.
_TOO_COARSE, _MOST_REFINEMENTS = 2.0, 2
#: Numerical diffusion is taken out up to this often, if it changes the fluxes by this share.
_CORRECTIONS, _NEGLIGIBLE_EXCESS = 5, 0.02
#: A correction that moves the highest barrier by less than this is the last.
_SETTLED = 0.7
#: Below the highest barrier, a cell's allowed rise doubles within this many powers of e.
_TAPER = 14.0
#: The weight of b/D against the density's own slope. Flow along a contour needs fewer cells.
_FLOW = 0.3


@dataclass(frozen=True)
class _Peak:
    """A local maximum. Depths are −log of the density, from the highest peak.

    Attributes:
        saddle: the depth of the best pass to a higher peak; 0 for the highest.
        barrier: the climb from the peak to that pass.
        mass: of its side of that pass.
        lighter: the mass of the lighter side, since a higher peak may be a narrow one.
    """

    node: int
    saddle: float
    barrier: float
    mass: float
    lighter: float


def _find_peaks(depths: Array, masses: Array, links: Indices) -> list[_Peak]:
    """The highest peak, and then those joined to it by the links [2, n] at a finite depth."""
    order = np.argsort(depths, kind="stable")
    ranks = np.argsort(order, kind="stable")
    links = ranks[links[:, np.isfinite(depths[links]).all(axis=0)]]
    low, high = links.max(axis=0), links.min(axis=0)
    # Each node climbs to its highest neighbour, and so on up to a summit.
    summits = np.arange(len(depths))
    np.minimum.at(summits, low, high)
    while not np.array_equal(summits, higher := summits[summits]):
        summits = higher
    passes = np.c_[low, high][summits[low] != summits[high]]
    held = np.bincount(summits, masses[order])

    def root(node: int) -> int:
        while summits[node] != node:
            node = summits[node]
        return node

    peaks = [_Peak(order[0], 0.0, 0.0, 1.0, 1.0)]
    for below, above in sorted(passes.tolist()):
        first, second = sorted((root(below), root(above)))
        if first != second:
            summits[second] = first
            node, saddle = order[second], depths[order[below]]
            lighter = min(held[first], held[second])
            peaks.append(_Peak(node, saddle, saddle - depths[node], held[second], lighter))
            held[first] += held[second]
    return peaks


class _Volumes:
    """The cells between the given edges, numbered row by row.

    Attributes:
        links: the two cells [2, n] on either side of each face that can be passed.
        axes, lengths, rises: each link's direction and length, and ∫b/D along it.
    """

    def __init__(self, plane: Plane, edges: Sequence[Array]) -> None:
        self.plane, self.edges = plane, edges
        self.nodes = list(map(midpoints, edges))
        self.shape = tuple(map(len, self.nodes))
        self.points = product_points(*self.nodes)
        self._widths = product_points(*map(np.diff, edges))
        self.areas = self._widths.prod(axis=0)
        drift, noise = plane.coefficients(self.points)
        self._noise = np.einsum("iin->in", noise)
        self._defined = np.all(np.isfinite(drift + self._noise) & (self._noise > 0), axis=0)
        if np.any(correlations(noise) > 10 * UNCORRELATED):
            raise UnsolvedError("the correlation of the noises varies")
        faces = zip(*map(self._faces, range(2)), strict=True)
        self.links, self.axes, self.lengths, self.rises = map(np.hstack, faces)

    def _faces(self, axis: int) -> tuple[Indices, Indices, Array, Array]:
        cells = np.moveaxis(np.arange(len(self.areas)).reshape(self.shape), axis, 0)
        pairs = np.array([cells, np.roll(cells, -1, axis=0)])
        links = pairs[:, : None if self.plane.model.periods[axis] else -1].reshape(2, -1)
        lengths = self._widths[axis, links].mean(axis=0)
        points = np.repeat(self.points[:, links[0], None], len(_PLACES), axis=2)
        points[axis] += np.outer(lengths, _PLACES)
        rises = self.plane.slopes(points)[axis] @ _WEIGHTS * lengths
        passable = self._defined[links].all(axis=0) & np.isfinite(rises)
        return links[:, passable], np.full(passable.sum(), axis), lengths[passable], rises[passable]

    def joined(self, cell: int, allowed: Mask) -> Mask:
        """The cells that can be reached from this one through those allowed."""
        links = self.links[:, allowed[self.links].all(axis=0)]
        graph = scipy.sparse.coo_array((np.ones_like(links[0]), tuple(links)), allowed.shape * 2)
        labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        return labels == labels[cell]

    def nearest(self, points: Array) -> Indices:
        """The cells that hold these points."""
        cells = np.array(list(map(np.searchsorted, self.edges, points))) - 1
        return np.ravel_multi_index(tuple(cells), self.shape, mode="clip")

    def excesses(self, masses: Array) -> Array:
        """The log of the factor by which each link's flux is too large, for a law like this one.

        It is 0 in detailed balance. A flow along the contours makes it the numerical diffusion.
        """

        def log_sinhc(rise: Array) -> Array:
            return np.abs(rise) / 2 + np.log(exprel(-np.abs(rise)))

        tails, heads = np.log(masses / self.areas * self._noise)[self.axes, self.links]
        steps, rises = heads - tails, self.rises
        excesses = log_sinhc(steps) + log_sinhc(steps - rises) - log_sinhc(rises)
        return np.nan_to_num(excesses).clip(-_MOST_EXCESS, _MOST_EXCESS)

    def masses(self, start: Array, wells: Array, excesses: Array | float = 0.0) -> Array:
        """The stationary masses of the cells that can be reached from a point [2, 1]."""
        (first,) = self.nearest(start)
        if not self._defined[first]:
            raise UnsolvedError("the noise vanishes at the start")
        reached = np.flatnonzero(self.joined(first, self._defined))
        climbs = np.outer([-1, 1], self.rises).clip(None, _STEEPEST)
        speeds = (self._noise / self._widths)[self.axes, self.links] / self.lengths
        rates = speeds / exprel(climbs) / np.exp(excesses)
        generator = generator_from(rates, self.links, self.links[::-1], len(self.areas))
        generator = generator[reached][:, reached]
        pins = np.flatnonzero(np.isin(reached, self.nearest(wells)))
        pins = pins if pins.size else np.flatnonzero(reached == first)
        for _ in range(_MOST_ADDED_PINS):
            stopped = StoppedProcess(generator, pins)
            if stopped.rounding < _ROUNDING:
                break
            # A limit cycle, a kink or a wall traps mass too, where the drift has no zero.
            trapped = stopped.occupation(np.ones((1, len(reached))))[0] * generator.diagonal()
            pins = np.union1d(pins, np.nan_to_num(np.abs(trapped)).argmax())
        else:
            raise UnsolvedError("it has too many wells")
        totals = stopped.occupations.sum(axis=1, keepdims=True)
        law = solve_chain(stopped.rates / totals)[0]
        masses = np.zeros_like(self.areas)
        masses[reached] = law @ (stopped.occupations / totals)
        return masses


class Survey:
    """A rough law, and the region of it that an accurate solver needs.

    Attributes:
        depths: −log of the density in each cell, from the highest peak.
        peaks: those that may hold mass, the highest first.
        barrier: the highest that any of them must cross to reach a higher one.
        bulk: the depth down to which the law needs its full relative accuracy.
        level: the depth at which the region ends.
        region: the cells above that level that are joined to the highest peak.
    """

    def __init__(self, volumes: _Volumes, masses: Array) -> None:
        self.plane, self.volumes, self.masses = volumes.plane, volumes, masses
        density = masses.clip(0) / volumes.areas
        self.depths = np.log(density.max()) - np.log(density)
        peaks = _find_peaks(self.depths, masses, volumes.links)
        self.peaks = [p for p in peaks if -np.log(p.mass) < _MARGIN + _MISJUDGED * p.saddle]
        self.barrier = max(peak.barrier for peak in self.peaks)
        # An error in the flux over a pass moves mass in proportion to the lighter side.
        passes = [peak.saddle + np.log(peak.lighter) for peak in self.peaks]
        self.bulk = max(*passes, self._reach() - _MARGIN)
        self.level = max(self.bulk + _MARGIN, *(peak.saddle + _CLEARANCE for peak in self.peaks))
        self.region = volumes.joined(self.peaks[0].node, self.depths < self.level)

    def _reach(self) -> float:
        """The depth beyond which nothing of any ∫|θ − μθ|p is left."""
        values = zeroed(self.plane.model.observe(self.plane.states(self.volumes.points)))
        order = np.argsort(-self.depths, kind="stable")
        weights = np.abs(values - (values @ self.masses)[:, None]) * self.masses
        beyond = np.cumsum(weights[:, order], axis=1)
        needed = np.any(beyond > _LEFT_OUT * beyond[:, -1:], axis=0)
        return self.depths[order][needed].max(initial=0)

    def open_sides(self) -> Mask:
        """The sides [end, axis] of the box at which the law has not died away."""
        depths = self.depths.reshape(self.volumes.shape)
        least = np.array([[depths[end].min(), depths[:, end].min()] for end in (0, -1)])
        return np.isinf(self.plane.bounds) & (least < self.level + _CLEARANCE)

    def scales(self, axis: int) -> Array:
        """The least distance over which the law changes by a factor e, at each node of an axis."""
        volumes = self.volumes
        inside = self.region[volumes.links].any(axis=0) & (volumes.axes == axis)
        links = volumes.links[:, inside]
        depths = self.depths[links]
        rises = np.maximum(np.ptp(depths, axis=0), _FLOW * np.abs(volumes.rises[inside]))
        allowed = 1 + (depths.mean(axis=0) - self.bulk).clip(0, _MARGIN) / _TAPER
        scales = np.full(volumes.shape[axis], np.inf)
        for nodes in np.unravel_index(links, volumes.shape)[axis]:
            np.fmin.at(scales, nodes, volumes.lengths[inside] * allowed / rises)
        return scales

    def sizes(self, axis: int) -> Array:
        """The size that the cells should have at each node of an axis, if that is affordable."""
        scales = self.scales(axis)
        count = np.sum(np.diff(self.volumes.edges[axis]) / scales)
        return scales * max(_RISE, count / _AFFORDABLE_CELLS)


def _first_box(plane: Plane, marks: Landmarks) -> Array:
    """A box [end, axis] over all of a period, up to each wall, and else well past every mark."""
    reach = _REACH * zeroed(marks.widths)
    ends = (marks.points - reach).min(axis=1), (marks.points + reach).max(axis=1)
    box = np.where(np.isfinite(plane.bounds), plane.bounds, ends)
    if not np.all(box[0] < box[1]):
        raise UnsolvedError("nothing confines it")
    return box


def _marks(plane: Plane, equilibria: Equilibria) -> tuple[Landmarks, Array]:
    """The points that the box must hold, and the one among them at which the process starts."""
    model, start = plane.model, start_point(plane.model)
    walls = model.limits[:, :, None]
    states = equilibria.points.clip(*walls)
    states = states[:, np.all(plane.diffusivities(plane.coordinates(states)) > 0, axis=0)]
    states = states if states.size else start.clip(*walls)
    first = np.abs(states - start).sum(axis=0).argmin()
    # A well may have its bottom at a jump of the drift, which no search for zeros finds.
    for axis, period in enumerate(model.periods):
        scan = np.linspace(0, period, len(_FAR)) if period else states[axis, first] + _FAR
        for place in plane.breaks(model.drift, axis, scan).clip(*model.limits[:, axis]):
            states = np.c_[states, np.where(np.arange(2) == axis, place, states[:, first])]
    # The law may pile up against a wall, in a layer with a width of its own.
    for end, axis in np.argwhere(np.isfinite(model.limits)):
        pressed = np.where(np.arange(2)[:, None] == axis, model.limits[end, axis], states)
        states = np.c_[states, np.unique(pressed, axis=1)]
    marks = plane.thermal(states)
    return marks, marks.points[:, [first]]


def _solve(volumes: _Volumes, start: Array, wells: Array) -> Survey:
    """The survey on one grid, solved again without the numerical diffusion if it has any."""
    survey, excesses = Survey(volumes, volumes.masses(start, wells)), None
    for _ in range(_CORRECTIONS):
        found = volumes.excesses(survey.masses)
        if np.abs(found[survey.region[volumes.links[0]]]).mean() < _NEGLIGIBLE_EXCESS:
            break
        # Undamped, the corrections may oscillate.
        excesses = found if excesses is None else (excesses + found) / 2
        last, survey = survey, Survey(volumes, volumes.masses(start, wells, excesses))
        if abs(survey.bulk - last.bulk) < _SETTLED:
            break
    return survey


def find_survey(plane: Plane, equilibria: Equilibria, landmarks: Landmarks) -> Survey:
    """Solve roughly on a box that holds every zero of the drift, and widen it as the law asks."""
    marks, start = _marks(plane, equilibria)
    box, marks = _first_box(plane, marks), marks + plane.turned(landmarks)
    wells = plane.coordinates(equilibria.points[:, equilibria.stable])
    nodes = wanted = [np.empty(0)] * 2
    refinements = 0
    for _ in range(_MOST_ROUNDS):
        edges = []
        for i, ends in enumerate(box.T):
            places, sizes = np.r_[marks.points[i], nodes[i]], np.r_[marks.widths[i] / 2, wanted[i]]
            edges.append(_GRADING.edges(ends, places, sizes, plane.model.periods[i]))
        survey = _solve(_Volumes(plane, edges), start, wells)
        nodes, wanted = survey.volumes.nodes, [survey.sizes(i) for i in range(2)]
        coarse = any(np.any(np.diff(edges[i]) > _TOO_COARSE * wanted[i]) for i in range(2))
        if coarse and refinements < _MOST_REFINEMENTS:
            # Before any widening, since coarse cells spread the law.
            refinements += 1
        elif (sides := survey.open_sides()).any():
            box = box + _WIDENING * sides * np.outer([-1, 1], box[1] - box[0])
        else:
            return survey
    raise UnsolvedError("mass still reaches the sides of the box")
