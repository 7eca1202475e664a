"""A rough law from the finite volumes of Scharfetter and Gummel.

They make a Markov chain however coarse the grid, and a reversible law is exact at their nodes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from linresp.reference.barriers.elimination import (
    Indices,
    StoppedProcess,
    generator_from,
    solve_chain,
)
from linresp.reference.barriers.plane import UNCORRELATED, Plane
from linresp.reference.grid import Array
from linresp.reference.refinement import UnsolvedError

_GAUSS = np.polynomial.legendre.leggauss(3)
#: A steeper climb across one link is cut to this, which keeps every rate above underflow.
_STEEPEST = 200.0
#: A larger correction of a flux, as a logarithm, would be made on too coarse a grid to trust.
_MOST_EXCESS = 1.5
#: A well has no pin if the LU's relative error passes this.
_ROUNDING = 1e-5
_MOST_ADDED_PINS = 12


class Volumes:
    """The cells between the given edges, numbered row by row.

    Attributes:
        links: for each axis, the two cells [2, n] on either side of each face.
        lengths, rises: for each axis, the length of each link and ∫b/D along it.
    """

    def __init__(self, plane: Plane, edges: Sequence[Array]) -> None:
        self.plane, self.edges = plane, edges
        self.nodes = [(ends[1:] + ends[:-1]) / 2 for ends in edges]
        self.shape = tuple(map(len, self.nodes))
        self.points = np.reshape(np.meshgrid(*self.nodes, indexing="ij"), (2, -1))
        self._widths = np.reshape(np.meshgrid(*map(np.diff, edges), indexing="ij"), (2, -1))
        self.areas = self._widths.prod(axis=0)
        drift, noise = plane.coefficients(self.points)
        self._noise = np.einsum("iin->in", noise)
        self._defined = np.all(np.isfinite(drift + self._noise) & (self._noise > 0), axis=0)
        if np.any(np.abs(noise[0, 1]) > 10 * UNCORRELATED * np.sqrt(self._noise.prod(axis=0))):
            raise UnsolvedError("the correlation of the noises varies")
        self.links, self.lengths, self.rises = zip(*map(self._faces, range(2)), strict=True)

    def _faces(self, axis: int) -> tuple[Indices, Array, Array]:
        cells = np.moveaxis(np.arange(len(self.areas)).reshape(self.shape), axis, 0)
        pairs = np.array([cells, np.roll(cells, -1, axis=0)])
        links = pairs[:, : None if self.plane.model.periods[axis] else -1].reshape(2, -1)
        lengths = self._widths[axis, links].mean(axis=0)
        points = np.repeat(self.points[:, links[0], None], len(_GAUSS[0]), axis=2)
        points[axis] += np.outer(lengths, (_GAUSS[0] + 1) / 2)
        rises = self.plane.slopes(points)[axis] @ _GAUSS[1] * lengths / 2
        passable = self._defined[links].all(axis=0) & np.isfinite(rises)
        return links[:, passable], lengths[passable], rises[passable]

    def nearest(self, points: Array) -> Indices:
        """The cells that hold these points."""
        cells = [
            np.searchsorted(ends, row) - 1 for ends, row in zip(self.edges, points, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(cells, self.shape, mode="clip"))

    def excesses(self, masses: Array) -> Array:
        """The log of the factor by which each link's flux is too large, for a law like this one.

        It is 0 in detailed balance. A flow along the contours makes it the numerical diffusion.
        """
        from scipy.special import exprel

        def log_sinhc(rise: Array) -> Array:
            return np.asarray(np.abs(rise) / 2 + np.log(exprel(-np.abs(rise))))

        logs, rises = np.log(masses / self.areas * self._noise), np.hstack(self.rises)
        steps = np.hstack([np.diff(logs[i, self.links[i]], axis=0)[0] for i in range(2)])
        excesses = log_sinhc(steps) + log_sinhc(steps - rises) - log_sinhc(rises)
        return np.nan_to_num(excesses).clip(-_MOST_EXCESS, _MOST_EXCESS)

    def _generator(self, excesses: Array | float) -> Any:
        from scipy.special import exprel

        rates = [
            (self._noise[i] / self._widths[i])[self.links[i]]
            / (self.lengths[i] * exprel(np.outer([-1, 1], self.rises[i]).clip(None, _STEEPEST)))
            for i in range(2)
        ]
        links = np.hstack(self.links)
        return generator_from(
            (np.hstack(rates) / np.exp(excesses)).ravel(),
            links.ravel(),
            links[::-1].ravel(),
            len(self.areas),
        )

    def masses(self, start: Array, wells: Array, excesses: Array | float = 0.0) -> Array:
        """The stationary masses of the cells that can be reached from a point [2, 1]."""
        from scipy.sparse.csgraph import connected_components

        generator = self._generator(excesses)
        labels = connected_components(generator, directed=False)[1]
        (first,) = self.nearest(start)
        if not self._defined[first]:
            raise UnsolvedError("the noise vanishes at the start")
        reached = np.flatnonzero(labels == labels[first])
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
        law = solve_chain(stopped.rates / totals, np.empty((0, len(pins), len(pins))))[0]
        masses = np.zeros_like(self.areas)
        masses[reached] = law @ (stopped.occupations / totals)
        return masses
