"""The first grid."""

from __future__ import annotations

from linresp.errors import InputError
from linresp.model import Model
from linresp.reference.grid import Axis, Grid


def first_grid(model: Model) -> Grid:
    """A coarse grid that holds the stationary law."""
    if None in model.periods:
        raise InputError("The reference solver needs periodic variables.")
    size = {1: 25, 2: 15, 3: 9}[model.dimension]
    return Grid(tuple(Axis(0.0, period or 0, size, True) for period in model.periods))
