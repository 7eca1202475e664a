"""The key `reflecting`: reading it, finding what bounces, and checking where the walls stand."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import choose, symbols_in
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import leaves
from linresp.inputs.text import shown
from linresp.model.declarations import entries_of, pairs_of
from linresp.model.definition import Definition, ShapeError
from linresp.model.equations import Equations
from linresp.model.walls import FAR, Walls
from linresp.properties.domain import Domain
from linresp.properties.vanishing import vanishes, zero_entries

_INFINITY = ("inf", ".inf", "infinity", "oo", "∞")


def _place(definition: Definition, value: Any) -> Any:
    """The entry as it was given, or ±FAR for an infinity that is no name in the model."""
    text = str(value).strip().replace("−", "-")
    word = text.lstrip("+-").strip()
    if word.lower() not in _INFINITY or word in definition.reader.scope.names:
        return value
    return -FAR if text.startswith("-") else FAR


def read_walls(definition: Definition, given: Any) -> dict[int, Walls]:
    """The walls by the variable's index. A key may name some entries of an array."""
    pairs = {}
    for key, value in pairs_of({} if given is None else given, "reflecting", "z: [0, inf]"):
        pairs[key] = [_place(definition, entry) for entry in entries_of(value)]
        if len(pairs[key]) != 2:
            raise ShapeError(
                f"reflecting for {shown(str(key))} must be a lower and an upper wall, such as "
                f"[0, 1] or [0, inf], not {shown(value)}.",
                "reflecting",
            )
    if not pairs:
        return {}

    def side(n: int, missing: sp.Expr) -> list[sp.Expr]:
        own = {key: pair[n] for key, pair in pairs.items() if pair[n] is not missing}
        values, masks = (
            definition.vector(entries, "reflecting", "reflecting")
            for entries in (own, dict.fromkeys(own, 1))
        )
        return [
            choose(mask, definition.fixed(value, f"reflecting: a wall of {name!r}"), missing)
            for name, value, mask in zip(definition.state_names, values, masks, strict=True)
        ]

    # This refuses a key that is unknown or repeated, even if its walls are infinite.
    definition.vector(dict.fromkeys(pairs, 1), "reflecting", "reflecting")
    found = enumerate(map(Walls, side(0, -FAR), side(1, FAR)))
    return {i: own for i, own in found if own != Walls(-FAR, FAR)}


def _momentum(domain: Domain, equations: Equations, i: int) -> int | None:
    """The variable whose reversal reverses the drift of this one, if this one has no noise."""
    x, drift, name = equations.state[i], equations.drift[i], equations.names[i]
    if noise := equations.noise[i]:
        if equations.has_arrays:
            walled = np.isfinite(domain.limits[:, equations.rows[i]]).any(axis=0)
            if np.any(walled & np.ravel(zero_entries(domain, sp.Add(*noise.values())))):
                raise InputError(
                    f"reflecting: only some entries of {name!r} have noise; give those with walls "
                    "and without noise an array of their own."
                )
        return None
    held = sorted(domain.index[s] for s in symbols_in(drift) & domain.index.keys() - {x})
    momenta = [j for j in held if not domain.periods[equations.rows[j]].any()]
    # A heading is no momentum, even if it is not listed as periodic.
    angles = symbols_in(*drift.atoms(sp.sin, sp.cos))
    flips = {p: -p for p in (equations.state[j] for j in momenta) if p not in angles}

    def reverses(*symbols: sp.Symbol) -> bool:
        total = drift + substitution({p: flips[p] for p in symbols})(drift)
        return total == 0 or vanishes(domain, total).is_yes

    single = [p for p in flips if reverses(p)]
    if not (single or (flips and reverses(*flips))):
        return None
    entries = symbols_in(*(leaf for leaf in leaves(drift) if not leaf.is_Symbol))
    if len(single) == 1 and single[0] not in entries:
        j = domain.index[single[0]]
        if equations.shapes[j] == equations.shapes[i] and j not in equations.walls:
            return j
    raise InputError(
        f"reflecting: {name!r} can bounce only if its drift is set by one momentum of its own, "
        "which has no walls; write the model in such variables."
    )


def with_momenta(domain: Domain, equations: Equations) -> Equations:
    """The equations, with each position at a wall knowing its momentum."""
    walls, owners = {}, dict[int, int]()
    for i, own in equations.walls.items():
        walls[i] = replace(own, momentum=(j := _momentum(domain, equations, i)))
        if j is not None and owners.setdefault(j, i) != i:
            first, second, shared = (equations.names[k] for k in (owners[j], i, j))
            raise InputError(
                f"reflecting: {first!r} and {second!r} cannot both bounce, since they share the "
                f"momentum {shared!r}."
            )
    return equations if walls == equations.walls else replace(equations, walls=walls)


def check_walls(domain: Domain, equations: Equations) -> None:
    """Refuse walls that enclose nothing, stand on a circle, or leave the start outside."""
    if not equations.walls:
        return
    rows = zip(equations.entry_names, *domain.limits, domain.periods, domain.centre, strict=True)
    for name, lower, upper, period, start in rows:
        pair = f"[{lower:.10g}, {upper:.10g}]"
        if np.isnan([lower, upper]).any():
            raise InputError(f"reflecting: a wall of {name!r} has no value with these parameters.")
        if not lower < upper:
            raise InputError(
                f"reflecting: the walls of {name!r} are {pair}, but the first must lie below the "
                "second."
            )
        if period and np.isfinite([lower, upper]).any():
            raise InputError(f"reflecting: {name!r} is also periodic; give it walls or a period.")
        if not lower <= start <= upper:
            raise InputError(
                f"reflecting: {name!r} starts at {start:.10g}, outside its walls {pair}; "
                f"{'change' if domain.has_initial else 'set'} 'initial'."
            )
