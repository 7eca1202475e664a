"""Which variables act on which. An array counts as one, by its index in the state."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np
import sympy as sp

from linresp.expressions.algebra import symbols_in
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import has_pairs
from linresp.model.model import Model


def switched_off(model: Model) -> set[sp.Symbol]:
    """The parameters whose value is 0, in every entry."""
    return {p for p, value in model.parameter_values.items() if not np.any(value)}


@functools.lru_cache(maxsize=8)
def without_zero_terms(model: Model) -> Model:
    """The model without the terms of b that a parameter of value 0 switches off."""
    pushed = {v.parameter for v in model.variations.values() if v.is_pushed_itself}
    zeros = dict.fromkeys(switched_off(model) - pushed, sp.S.Zero)
    drift = tuple(map(substitution(zeros), model.drift))
    is_sound = not sp.Tuple(*drift).has(sp.nan, sp.zoo, sp.oo, -sp.oo)
    return model.altered(drift=drift) if is_sound and drift != model.drift else model


def _coefficients(model: Model, i: int) -> list[sp.Expr]:
    return [model.drift[i], *model.noise_rows[i].values()]


def _sources(model: Model) -> list[set[int]]:
    """The variables that each equation holds, with the position that may reverse its variable."""
    sources = [variables_in(model, *_coefficients(model, i)) for i in model.index.values()]
    for position, momentum in model.bouncing.items():
        sources[momentum].add(position)
    return sources


def variables_in(model: Model, *expressions: sp.Expr) -> set[int]:
    """The indices of the variables that the expressions hold."""
    return {model.index[s] for s in symbols_in(*expressions) if s in model.index}


def _closure(seeds: Iterable[int], neighbours: list[set[int]]) -> set[int]:
    found = fresh = set(seeds)
    while fresh := {j for i in fresh for j in neighbours[i]} - found:
        found |= fresh
    return found


def upstream(model: Model, variables: Iterable[int]) -> set[int]:
    """The variables, and all that act on them."""
    return _closure(variables, _sources(model))


def downstream(model: Model, variables: Iterable[int]) -> set[int]:
    """The variables, and all that they act on."""
    targets: list[set[int]] = [set() for _ in model.state]
    for i, sources in enumerate(_sources(model)):
        for j in sources:
            targets[j].add(i)
    return _closure(variables, targets)


def moved_by(model: Model, *forcings: str) -> set[int]:
    """The variables that these forcings push, and all that those act on."""
    pushed = []
    for forcing in forcings:
        variation = model.variations[forcing]
        pushed += moved_walls(model, forcing)
        pushed += [i for i, row in enumerate(variation.noise) if row]
        for i, change in enumerate(variation.drift):
            held = symbols_in(*_coefficients(model, i)) if variation.moved_jump else ()
            if change != 0 or variation.parameter in held:
                pushed.append(i)
    return downstream(model, pushed)


def moved_walls(model: Model, forcing: str) -> list[int]:
    """The variables that have a wall which the forcing moves."""
    parameter = model.variations[forcing].parameter
    return [i for i, own in model.walls.items() if parameter in symbols_in(*own.places)]


def is_free_phase(model: Model, i: int) -> bool:
    """Whether a variable turns on a circle with constant drift and noise, so its law is uniform."""
    is_angle = not model.shapes[i] and model.is_periodic(i)
    return is_angle and not variables_in(model, *_coefficients(model, i))


def clocks(model: Model) -> set[int]:
    """The free phases without noise, which stand for time."""
    return {i for i, row in enumerate(model.noise_rows) if not row and is_free_phase(model, i)}


def _rest(model: Model, unshared: set[int]) -> set[int]:
    """These variables, with whatever is driven by the same noise or depends on them."""
    rest = downstream(model, unshared)
    noises = {k for i in rest for k in model.noise_rows[i]}
    sharing = {i for i, row in enumerate(model.noise_rows) if not noises.isdisjoint(row)}
    return rest if sharing <= rest else _rest(model, rest | sharing)


@functools.lru_cache(maxsize=8)
def surroundings(model: Model) -> frozenset[int]:
    """Variables that drive the response but that no forcing can move, or that stand for time.

    All the others must feel a noise of their own, since only that can show how fast they forget.
    """
    model = without_zero_terms(model)
    seen, every = set(relevant(model)), set(model.index.values())
    unmoved = (every - moved_by(model, *model.forcings)) | clocks(model)
    phases = {i for i in unmoved if is_free_phase(model, i)}
    for shared in (phases, clocks(model)) if phases & seen else (unmoved,):
        rest = _rest(model, every - shared)
        if rest & seen <= downstream(model, (i for i in rest if model.noise_rows[i])):
            return frozenset(seen - rest) if rest & seen else frozenset()
    return frozenset()


def observed(model: Model) -> set[int]:
    """The variables that the observables hold."""
    return variables_in(model, *model.observables.values())


def relevant(model: Model) -> list[int]:
    """The indices of the variables that can act on an observable, in order."""
    return sorted(upstream(model, observed(model)))


def is_fluid(model: Model) -> bool:
    """Whether particles start apart in a periodic box, and act on each other in pairs."""
    return model.initial is not None and any(model.periods) and has_pairs(*model.drift)
