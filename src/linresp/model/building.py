"""From the keys of a model file to a model's parts, and the checks on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from linresp.inputs import parse_choice
from linresp.model.checks import check_periodic, check_start
from linresp.model.declarations import with_changes
from linresp.model.definition import Definition
from linresp.model.equations import Equations
from linresp.model.parts import Declared, Parts
from linresp.model.variation import ito_drift
from linresp.model.written import is_small, written_out

_CONVENTIONS = ("ito", "stratonovich")


def build(keys: Mapping[str, Any]) -> Parts:
    """Read the keys, which are the arguments of `Model`."""
    definition = Definition(keys["state"], keys["parameters"], keys["sizes"], keys["let"])
    drift = definition.vector(keys["drift"], "drift", "drift")
    noise, columns = definition.diffusion(keys["diffusion"])
    settings = definition.settings(keys["periodic"], keys["initial"])
    if parse_choice(str(keys["convention"]).lower(), "convention", _CONVENTIONS) == "stratonovich":
        drift = ito_drift(definition.state, drift, noise)
    observables = definition.observables(keys["observables"])
    equations = Equations(
        state=definition.state,
        names=definition.state_names,
        drift=drift,
        noise=noise,
        columns=columns,
        variations=definition.forcings(keys["forcings"], drift, noise, observables, settings),
        observables=observables,
        controls=() if keys["controls"] is None else definition.controls(keys["controls"]),
    )
    sizes = definition.sizes
    declared = Declared(definition.parameter_names, sizes, settings, dict(keys) if sizes else {})
    parts = checked(Parts(equations, settings.values(definition.values), declared))
    if equations.has_arrays and is_small(equations):
        return checked(replace(parts, equations=written_out(equations)))
    return parts


def with_values(parts: Parts, changes: Iterable[tuple[Any, Any]]) -> Parts:
    """The parts with other values for some parameters or sizes."""
    declared = parts.declared
    names = map(sp.Symbol, declared.parameter_names)
    current = dict(zip(names, parts.values.parameters.values(), strict=False))
    changed, sizes = with_changes(current, declared.sizes, changes)
    if sizes != declared.sizes:
        return build(declared.keys | {"parameters": changed, "sizes": sizes})
    definition = Definition(list(map(sp.Symbol, parts.equations.names)), changed)
    return checked(replace(parts, values=declared.settings.values(definition.values)))


def checked(parts: Parts) -> Parts:
    """The parts, once all that depends on the parameters' values has been checked."""
    check_start(parts.domain, parts.equations)
    check_periodic(parts.domain, parts.equations)
    return parts
