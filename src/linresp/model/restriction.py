"""A model's start and periods as expressions, and the model on some of its variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import sympy as sp

from linresp.expressions.expansion import expansion
from linresp.model.building import completed
from linresp.model.equations import Equations
from linresp.model.model import Model
from linresp.model.parts import Parts
from linresp.model.settings import Settings
from linresp.model.variation import Vector


def _by_symbol(model: Model, declared: Vector) -> Vector:
    """One expression for each symbol of the state, from one for each declared variable."""
    if model.has_arrays:
        return declared
    entries, shapes = expansion({}, model.parameter_values), model._parts.declared.settings.shapes
    return tuple(e for pair in zip(declared, shapes, strict=True) for e in entries(*pair))


def declared_start(model: Model) -> Vector:
    """The expressions under `initial`, as they were declared. Without that key they are 0."""
    settings = model._parts.declared.settings
    return settings.initial or (sp.S.Zero,) * len(settings.names)


def start_of(model: Model) -> Vector:
    """The start in terms of the parameters, for each symbol of the state."""
    start = _by_symbol(model, declared_start(model))
    if model.has_arrays or not model._parts.declared.settings.lattices:
        return start
    # A lattice is declared as 0, and only its numbers are known.
    pairs = zip(start, model.initial or (), strict=True)
    return tuple(sp.Rational(repr(value)) if entry == 0 else entry for entry, value in pairs)


def restricted(model: Model, equations: Equations, kept: Mapping[int, int]) -> Model:
    """A model without arrays, with these equations for the kept variables.

    `kept` maps each one's index to the factor by which its period grows.
    """
    declared, start = model._parts.declared, start_of(model)
    indices = range(len(declared.settings.names))
    periods = _by_symbol(model, tuple(declared.settings.periods.get(i, sp.S.Zero) for i in indices))
    settings = Settings(
        equations.names,
        equations.shapes,
        {n: periods[i] * kept[i] for n, i in enumerate(kept) if model.periods[i]},
        None if model.initial is None else tuple(start[i] for i in kept),
    )
    values = settings.values(model.parameter_values)
    parts = Parts(equations, values, replace(declared, settings=settings))
    return model._made_of(completed(parts))
