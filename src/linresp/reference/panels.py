"""Integrals over an interval cut into panels, with a Chebyshev interpolant on each.

Values have shape (..., panel, node). A panel's ends are among its nodes, so no jump can hide.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from linresp.reference.grid import Array

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
#: From the values at the nodes to the coefficients, and to the integrals up to each node.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_TO_PRIMITIVE = chebyshev.chebval(_NODES, chebyshev.chebint(_TO_SERIES.T, lbnd=-1)) / 2


def nodes(edges: Array) -> Array:
    """The nodes of the panels between these edges."""
    return edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2


def bisect(edges: Array, chosen: NDArray[np.bool_] | slice = slice(None)) -> Array:
    """The edges with the chosen panels cut in two."""
    return np.union1d(edges, (edges[:-1] + np.diff(edges) / 2)[chosen])


def roughness(values: Array, edges: Array) -> Array:
    """The interpolation error on each panel, less what rounding of x and of f explains."""
    tail = np.abs(values @ _TO_SERIES[:, -3:]).max(axis=-1)
    slope = np.ptp(values, axis=-1) / np.diff(edges)
    return tail - 4e-15 * (np.abs(values).max(axis=-1) + slope * np.abs(edges[1:]))


def interpolate(values: Array, edges: Array, points: Array) -> Array:
    """One function at any points between the outer edges."""
    panel = np.clip(np.searchsorted(edges, points) - 1, 0, len(edges) - 2)
    local = 2 * (points - edges[panel]) / np.diff(edges)[panel] - 1
    return np.asarray(chebyshev.chebval(local, (values @ _TO_SERIES)[panel].T, tensor=False))


def flip(values: Array) -> Array:
    """The same function, read from right to left."""
    return values[..., ::-1, ::-1]


@dataclass(frozen=True)
class Panels:
    """Panels of given widths, side by side."""

    widths: Array

    @property
    def weights(self) -> Array:
        return self.widths[:, None] * _TO_PRIMITIVE[:, -1]

    def _within(self, values: Array) -> Array:
        return values @ _TO_PRIMITIVE * self.widths[:, None]

    def primitive(self, values: Array, anchor: int = 0) -> Array:
        """The integral from the left edge of panel `anchor`, near which it is most accurate."""
        within = self._within(values)
        totals = within[:, -1]
        before = -np.cumsum(totals[:anchor][::-1])[::-1]
        return within + np.concatenate([before, [0], np.cumsum(totals[anchor:-1])])[:, None]

    def from_left(self, values: Array, exponent: Array) -> tuple[Array, Array]:
        """∫ values·e^exponent up to each node, as (m, s) for m·e^s, which cannot overflow."""
        scale = np.maximum.accumulate(exponent.max(axis=1))
        within = self._within(values * np.exp(exponent - scale[:, None]))
        carried = [0.0]
        shrinks = np.exp(-np.diff(scale)).tolist()
        for total, shrink in zip(within[:-1, -1].tolist(), shrinks, strict=True):
            carried.append((carried[-1] + total) * shrink)
        return within + np.array(carried)[:, None], scale[:, None]

    def from_right(self, values: Array, exponent: Array) -> tuple[Array, Array]:
        """The same integral from each node to the right end."""
        mantissa, scale = Panels(self.widths[::-1]).from_left(flip(values), flip(exponent))
        return flip(mantissa), flip(scale)
