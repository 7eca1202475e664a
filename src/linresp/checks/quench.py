"""Cooling far trajectories, where the basins are those of a potential.

Inside an anharmonic chain a hot spot, or breather, can keep its energy for ever so long. It is no
basin: under forces that have a potential, friction leaves no attractor but the potential's minima.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.estimators.moments import Array
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import like
from linresp.expressions.differential import differential
from linresp.expressions.numeric import Wrap, evaluate, split_rows
from linresp.methods.baoab import langevin_forces
from linresp.model import Model

#: Each round takes out about half of the excess energy. Their lengths in steps vary, so that both
#: fast and slow modes are caught in motion.
_ROUNDS = (16, 64, 256) * 8
#: Two products with the Hessian are the same if they differ by less than this share.
_ROUNDING = 1e-9
_STATES = 8


def conservative_momenta(model: Model, states: Array) -> list[int]:
    """The rows of the momenta, if the forces have a potential at these states; else none."""
    try:
        positions, momenta, forces = zip(*langevin_forces(model), strict=True)
    except InputError:
        return []
    # Round a circle a force can do work for ever, although it is a gradient everywhere.
    turns = (n for n in nodes(*forces) if isinstance(n, sp.sin | sp.cos | sp.tan | sp.Mod | Wrap))
    if any(map(model.depends_on_state, turns)) or any(map(model.is_periodic, positions)):
        return []
    shifts = {model.state[i]: like(model.state[i], f"shift{i}") for i in positions}
    # A slope of 0 has lost its array's shape, which this gives back.
    zeros = {like(model.state[i], f"zero{i}"): f for i, f in zip(positions, forces, strict=True)}
    slopes = [differential(shifts)(force) + zero for zero, force in zeros.items()]
    few, size = states[:, :_STATES], len(model.entries_of(positions))
    given = {**model.parameter_values, **split_rows(model.state, few)}
    given |= split_rows(list(zeros), np.zeros((size, few.shape[1])))
    u, v = np.random.default_rng(0).normal(size=(2, size, few.shape[1]))
    along_u, along_v = (
        evaluate(slopes, given | split_rows(list(shifts.values()), w), few.shape[1:])
        for w in (u, v)
    )
    gaps, scales = v * along_u - u * along_v, np.abs(v * along_u) + np.abs(u * along_v)
    is_symmetric = np.all(np.abs(gaps.sum(axis=0)) <= _ROUNDING * scales.sum(axis=0))
    return model.entries_of(momenta) if is_symmetric else []


def quenched(
    states: Array, home: Array, momenta: list[int], advance: Callable[[Array, int], Array]
) -> Array:
    """The states after rounds that each begin with momenta from `home`."""
    random, states = np.random.default_rng(0), states.copy()
    for steps in _ROUNDS:
        states[momenta] = home[momenta][:, random.integers(home.shape[1], size=states.shape[1])]
        states = advance(states, steps)
    return states
