"""Evenly spread places for particles in a periodic box."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray


def lattice(count: int = 1, dimension: int = 1) -> NDArray[np.float64]:
    """Places in the unit box, as (particle, axis), on the cubic lattice that keeps them widest."""
    corners = np.array(list(itertools.product((0, 0.5), repeat=dimension)))
    # A cell's sites and their distance: simple, face-centred and body-centred.
    cells = [(corners[:1], 1.0)]
    if dimension > 1:
        cells.append((corners[corners.sum(axis=1) % 1 == 0], math.sqrt(0.5)))
        cells.append((corners[[0, -1]], min(1, math.sqrt(dimension) / 2)))

    def across(sites: NDArray[np.float64]) -> int:
        return next(n for n in itertools.count(1) if n**dimension * len(sites) >= count)

    sites, _ = max(cells, key=lambda cell: cell[1] / across(cell[0]))
    origins = np.indices((across(sites),) * dimension).reshape(dimension, -1).T
    places = (origins[:, None] + sites + 0.25).reshape(-1, dimension) / across(sites)
    return places[np.arange(count) * len(places) // count]
