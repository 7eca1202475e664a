"""The peaks of a density on a graph, and the passes between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.reference.barriers.elimination import Indices
from linresp.reference.grid import Array


@dataclass(frozen=True)
class Peak:
    """A local maximum. Depths are −log of the density, from the highest peak.

    Attributes:
        saddle: the depth of the best pass to a higher peak; 0 for the highest.
        mass: of its side of that pass.
        lighter: the mass of the lighter side, since a higher peak may be a narrow one.
    """

    node: int
    depth: float
    saddle: float
    mass: float
    lighter: float

    @property
    def barrier(self) -> float:
        return self.saddle - self.depth


def find_peaks(depths: Array, masses: Array, links: Indices) -> list[Peak]:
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
    passes = np.flatnonzero(summits[low] != summits[high])
    passes = passes[np.argsort(low[passes], kind="stable")]
    held = np.bincount(summits, masses[order])
    merged: dict[int, int] = {}

    def root(summit: int) -> int:
        while summit in merged:
            summit = merged[summit]
        return summit

    peaks = [Peak(int(order[0]), 0.0, 0.0, 1.0, 1.0)]
    for below, above in zip(low[passes], high[passes], strict=True):
        first, second = sorted((root(summits[below]), root(summits[above])))
        if first != second:
            merged[second] = first
            node, lighter = int(order[second]), min(held[first], held[second])
            peaks.append(Peak(node, depths[node], depths[order[below]], held[second], lighter))
            held[first] += held[second]
    return peaks
