"""Graded edges along one axis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from linresp.reference.grid import Array
from linresp.reference.refinement import UnsolvedError

#: Steps to a cell, with which the number of cells is integrated.
_SUBSTEPS = 3


@dataclass(frozen=True)
class Spacing:
    """Cells of at most `sizes` at `places`, which may grow by `growth` times the distance."""

    places: Array
    sizes: Array
    growth: float
    period: float | None

    def at(self, place: float) -> float:
        distances = np.abs(self.places - place)
        if self.period:
            distances = np.minimum(distances, np.abs(self.period - distances))
        return float(np.min(self.sizes + self.growth * distances, initial=np.inf))

    def edges(self, lower: float, upper: float, largest: float, most: int) -> Array:
        """From `lower` to `upper`, in no more than `most` cells, and none over `largest`."""
        marks = [lower]
        while marks[-1] < upper:
            if len(marks) > most * _SUBSTEPS:
                raise UnsolvedError("the landscape needs too fine a grid")
            marks.append(marks[-1] + min(self.at(marks[-1]), largest) / _SUBSTEPS)
        counts = np.arange(len(marks)) / _SUBSTEPS
        total = float(np.interp(upper, marks, counts))
        edges = np.interp(np.linspace(0, total, math.ceil(total) + 1), counts, marks)
        return np.r_[edges[:-1], upper]
