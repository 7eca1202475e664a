"""A first grid, which on the real line means finding roughly where the law lies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linresp.errors import RunError
from linresp.model import Model
from linresp.reference.closure import balanced_intervals, run_pilot
from linresp.reference.grid import Array, Axis, Grid, coefficient_entries, odd
from linresp.reference.landmarks import find_landmarks
from linresp.reference.support import find_profile

#: Dimension → nodes along a periodic and along a real-line axis.
_PERIODIC_SIZES = {1: 25, 2: 15, 3: 9}
_LINE_SIZES = {1: 65, 2: 37}
_SCAN = 1025
#: The simulation's interval gives way to one that is shorter by the first factor, as by a steep
#: wall, or longer by the second, as where there is another well.
_MUCH_SHORTER = 1.2
_MUCH_LONGER = 1.5


def _intervals(model: Model) -> Array:
    """For each variable, the two ends of an interval that holds nearly all of the law."""
    if model.dimension == 1:
        landmarks = find_landmarks(model, [model.drift[0], *model.diffusion[0]])
        return find_profile(model, landmarks).within(28)[None, [0, -1]]
    try:
        pilot = run_pilot(model)
    except RunError:
        # Under weak damping, the simulation's own heating looks like an escape.
        if (balanced := balanced_intervals(model)) is None:
            raise
        return balanced
    ends, superseded = pilot.intervals, pilot.contracting and not pilot.relaxed
    if (any(model.periods) and not superseded) or (balanced := balanced_intervals(model)) is None:
        return ends
    if superseded:
        return balanced
    holds = np.all((balanced[:, :1] < pilot.states) & (pilot.states < balanced[:, 1:]))
    ratios = np.diff(balanced) / np.diff(ends)
    # Around a limit cycle the balanced laws reach much too far.
    longer = (ratios > _MUCH_LONGER) & pilot.contracting
    return np.where(holds & ((ratios < 1 / _MUCH_SHORTER) | longer), balanced, ends)


def _seeing_coefficients(model: Model, grid: Grid, index: int) -> Axis:
    """A periodic axis, with enough nodes that no narrow feature of the model falls between them."""
    axis = grid.axes[index]
    if not axis.periodic:
        return axis
    random = np.random.default_rng(0)
    points = np.array([np.tile(random.choice(a.nodes, (16, 1)), _SCAN) for a in grid.axes])
    points[index] = replace(axis, size=_SCAN).nodes
    entries = sum(coefficient_entries(model).values(), ())
    spectra = np.abs(np.fft.rfft(np.nan_to_num(model.evaluate(entries, points)))).max(axis=1)
    _, modes = np.nonzero(spectra > 1e-3 * spectra.max(axis=1, keepdims=True))
    return replace(axis, size=max(axis.size, odd(2 * modes.max(initial=0))))


def first_grid(model: Model, bounds: Array | None = None) -> Grid:
    """A coarse grid that holds the stationary law. Refinement widens it if need be.

    `bounds` holds two ends for each variable, which the law is known not to pass.
    """
    d = model.dimension
    with np.errstate(all="ignore"):
        ends = _intervals(model) if None in model.periods else np.empty((0, 2))
    if bounds is not None:
        ends = np.clip(ends, bounds[:, :1], bounds[:, 1:])
    grid = Grid(
        tuple(
            Axis(0.0, period, _PERIODIC_SIZES[d], periodic=True)
            if period
            else Axis(ends[i, 0], ends[i, 1] - ends[i, 0], _LINE_SIZES[d], periodic=False)
            for i, period in enumerate(model.periods)
        )
    )
    return Grid(tuple(_seeing_coefficients(model, grid, i) for i in range(d)))
