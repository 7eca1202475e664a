"""A first grid, which on the real line means finding roughly where the law lies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linresp.errors import RunError
from linresp.model import Model
from linresp.reference.grid import Array, Axis, Grid, odd
from linresp.reference.refinement import not_confined
from linresp.reference.support import find_profile

#: Dimension → nodes along a periodic and along a real-line axis.
_PERIODIC_SIZES = {1: 25, 2: 15, 3: 9}
_LINE_SIZES = {1: 65, 2: 37}
_SCAN = 1025
_PATHS = 256
_STEPS = 2000


def _pilot(model: Model) -> Array:
    """Late states [d, sample] of a crude simulation. They only place the grid.

    Heun's step follows the fastest rate in the ensemble, so no scale is assumed.
    """
    random, d = np.random.default_rng(0), model.dimension
    jacobian = [drift.diff(x) for drift in model.drift for x in model.state]
    entries = [*model.drift, *jacobian, *(entry for row in model.diffusion for entry in row)]
    # Starts at several distances and on both sides of the origin, so that other wells are found.
    initial = np.reshape(model.initial or np.zeros(d), (d, 1))
    states = random.normal(size=(d, _PATHS)) * np.geomspace(1e-2, 3, _PATHS)
    states += initial * np.resize([1, 1, 1, -1], _PATHS)
    for i, period in enumerate(model.periods):
        if period:
            states[i] = period * random.random(_PATHS)
    step, kept = 1e-8, []
    for count in range(_STEPS):
        drift, slopes, noise = np.split(model.evaluate(entries, states), [d, d + d * d])
        slopes = np.abs(slopes.reshape(d, d, _PATHS))
        rate = np.sqrt(np.einsum("ijp,jip->p", slopes, slopes).max())
        step = min(1.2 * step, 0.5 / (rate + 1e-300))
        normals = random.normal(size=(model.noise_dimension, _PATHS)) * np.sqrt(step)
        moved = states + np.einsum("ikp,kp->ip", noise.reshape(d, -1, _PATHS), normals)
        states = moved + step / 2 * (drift + model.evaluate(model.drift, moved + step * drift))
        if not np.all(np.abs(states) < 1e30):
            raise RunError(
                "Trajectories escape to infinity, or leave the region where the coefficients are "
                "defined, so the reference solver finds no stationary law."
            )
        if count % 20 == 0:
            kept.append(states)
    early, _, recent, late = np.hsplit(np.hstack(kept), 4)
    for i, period in enumerate(model.periods):
        name = model.state_names[i]
        if period is None and late[i].std() > 2 * early[i].std():
            raise not_confined(name)
        if period is None and not late[i].std() > recent[i].std() / 100 + 1e-12 * abs(late[i, 0]):
            raise RunError(f"No noise reaches {name}, so the stationary law has no density.")
    return late


def _intervals(model: Model) -> Array:
    """For each variable, the two ends of an interval that holds nearly all of the law."""
    if model.dimension == 1:
        return find_profile(model).within(28)[None, [0, -1]]
    with np.errstate(all="ignore"):
        samples = _pilot(model)
    # For a normal law these are 2.6 standard deviations out, and the ends 7.3.
    low, inner_low, inner_high, high = np.quantile(samples, [0.005, 0.16, 0.84, 0.995], axis=1)
    return np.array([low - 3.0 * (inner_low - low), high + 3.0 * (high - inner_high)]).T


def _seeing_coefficients(model: Model, grid: Grid, index: int) -> Axis:
    """A periodic axis, with enough nodes that no narrow feature of the model falls between them."""
    axis = grid.axes[index]
    if not axis.periodic:
        return axis
    random = np.random.default_rng(0)
    points = np.array([np.tile(random.choice(a.nodes, (16, 1)), _SCAN) for a in grid.axes])
    points[index] = replace(axis, size=_SCAN).nodes
    entries = [*model.drift, *sum(model.diffusion, ()), *sum(model.forcings.values(), ())]
    entries += [e for v in model.variations.values() for row in v.noise for e in row.values()]
    spectra = np.abs(np.fft.rfft(np.nan_to_num(model.evaluate(entries, points)))).max(axis=1)
    _, modes = np.nonzero(spectra > 1e-3 * spectra.max(axis=1, keepdims=True))
    return replace(axis, size=max(axis.size, odd(2 * modes.max(initial=0))))


def first_grid(model: Model) -> Grid:
    """A coarse grid that holds the stationary law. Refinement widens it if need be."""
    d = model.dimension
    ends = _intervals(model) if None in model.periods else np.empty((0, 2))
    grid = Grid(
        tuple(
            Axis(0.0, period, _PERIODIC_SIZES[d], periodic=True)
            if period
            else Axis(ends[i, 0], ends[i, 1] - ends[i, 0], _LINE_SIZES[d], periodic=False)
            for i, period in enumerate(model.periods)
        )
    )
    return Grid(tuple(_seeing_coefficients(model, grid, i) for i in range(d)))
