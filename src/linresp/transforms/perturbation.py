"""The model with its forcings switched on."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import SWITCHES, nodes
from linresp.expressions.differential import partial, substitution
from linresp.expressions.numeric import evaluate
from linresp.model import Model
from linresp.model.graph import moved_walls
from linresp.model.sde import MOVES_A_WALL, SWITCHES_ON_NOISE, map_values

#: A natural push carries a jump past this share of the states, in one direction or the other.
_SWEPT = 0.4
#: The pushes that are tried for that, in units of the parameter's size.
_SHIFTS = 2.0 ** np.arange(-20, 21)
_MOST_STATES = 256


def push_symbol(index: int) -> sp.Symbol:
    """The strength ε of the forcing with that index."""
    return sp.Symbol(f"epsilon{index}", real=True)


def perturbed(model: Model, pushes: Mapping[str, sp.Symbol]) -> Model:
    """The model with b + Σ εδb and σ + Σ εδσ, over these forcings. Each ε is a new parameter.

    A parameter that moves a switch or a wall is pushed itself, and with `total` also in θ.
    """
    drift, noise = list(model.drift), [dict(row) for row in model.noise_rows]
    observables, walls = model.observables, model.walls
    for forcing, push in pushes.items():
        variation = model.variations[forcing]
        if variation.is_pushed_itself:
            shifted = substitution({variation.parameter: variation.parameter + push})
            drift = list(map(shifted, drift))
            noise = [map_values(shifted, row) for row in noise]
            walls = {i: own.rewritten(shifted) for i, own in walls.items()}
            if variation.is_pushed_in_observables:
                observables = map_values(shifted, observables)
            continue
        drift = [b + push * change for b, change in zip(drift, variation.drift, strict=True)]
        for row, changes in zip(noise, variation.noise, strict=False):
            row |= {k: row.get(k, 0) + push * change for k, change in changes.items()}
    constants = dict.fromkeys(pushes.values(), 0.0)
    return model.altered(
        constants, drift=drift, noise_rows=noise, observables=observables, walls=walls
    )


def _wall_push(model: Model, forcing: str, states: NDArray[np.float64]) -> float:
    """The ε that moves a wall as far as its variable spreads."""
    parameter, rate = model.variations[forcing].parameter, 0.0
    for i in moved_walls(model, forcing):
        spreads = states[model.rows[i]].std(axis=1) + 1e-150
        for place in model.walls[i].places:
            speeds = evaluate([partial(place, parameter)], model.parameter_values)
            rate = max(rate, np.max(np.abs(speeds) / spreads))
    return 1 / rate if rate else np.inf


def sweeping_push(model: Model, forcing: str, states: NDArray[np.float64]) -> float:
    """The ε that carries a forcing's jumps past many of the states; infinite if it moves none."""
    variation = model.variations[forcing]
    if variation.moved_jump in ("", SWITCHES_ON_NOISE):
        return np.inf
    parameter, push = variation.parameter, push_symbol(0)
    if variation.moved_jump == MOVES_A_WALL:
        return _wall_push(model, forcing, states)
    parts = [*model.drift, *model.noise_entries]
    parts += model.observables.values() if variation.total else ()
    parts = [part for part in parts if part.has(parameter)]
    # Only the switches move, so a value changes only where one has turned.
    shifted = substitution({parameter: parameter + push})
    moved = substitution({n: shifted(n) for n in nodes(*parts) if isinstance(n, SWITCHES)})
    states = states[:, : model.affordable(_MOST_STATES, 4)]
    unit, swept = abs(model.varied_value(forcing)) or 1.0, list(map(moved, parts))

    def values(shift: float) -> NDArray[np.float64]:
        return model.altered(constants={push: shift}).evaluate(swept, states)

    before = values(0)
    for shift in unit * _SHIFTS:
        changed = ~np.isclose([values(shift), values(-shift)], before, rtol=1e-9, atol=0)
        if changed.any(axis=(0, 1)).mean() >= _SWEPT:
            return float(shift)
    return unit
