"""From the keys of a model file to a model's parts, and the checks on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import is_table
from linresp.inputs import parse_choice
from linresp.model.checks import check_periodic, check_start
from linresp.model.declarations import read_sizes
from linresp.model.definition import Definition
from linresp.model.equations import Equations
from linresp.model.given import with_changes, with_tables
from linresp.model.moved_jumps import with_moved_jumps
from linresp.model.named_noises import ito_drift_of_kicks, noise_draws
from linresp.model.parts import Declared, Parts
from linresp.model.reflecting import check_walls, read_walls, with_momenta
from linresp.model.settings import Values
from linresp.model.variation import Rows, Vector, ito_drift
from linresp.model.walls import places
from linresp.model.written import is_small, with_observables_written, written_out
from linresp.properties.domain import Domain
from linresp.properties.jumps import jumps

_CONVENTIONS = ("ito", "stratonovich")


def build(keys: Mapping[str, Any]) -> Parts:
    """Read the keys, which are the arguments of `Model`."""
    keys = {**keys, "parameters": with_tables(keys["parameters"], Path())}
    definition = Definition(keys)
    drift = definition.vector(keys["drift"], "drift", "drift")
    if definition.noises:
        noise, columns, shared = definition.kicks(keys["diffusion"])
    else:
        (noise, columns), shared = definition.diffusion(keys["diffusion"]), ()
    settings = definition.settings(keys["periodic"], keys["initial"])
    values = settings.values(definition.values | noise_draws(shared))
    if parse_choice(str(keys["convention"]).lower(), "convention", _CONVENTIONS) == "stratonovich":
        _require_continuous_noise(definition.state, noise, values)
        parts_of_sde = (definition.state, drift, noise)
        drift = ito_drift_of_kicks(*parts_of_sde, shared) if shared else ito_drift(*parts_of_sde)
    observables, quantities = definition.observables(
        keys["observables"], keys["derived"], keys["forcings"]
    )
    walls = read_walls(definition, keys.get("reflecting"))
    equations = Equations(
        state=definition.state,
        names=definition.state_names,
        drift=drift,
        noise=noise,
        columns=columns,
        variations=definition.forcings(
            keys["forcings"], drift, noise, observables, settings, places(walls)
        ),
        observables=observables,
        quantities=quantities,
        controls=() if keys["controls"] is None else definition.controls(keys["controls"]),
        walls=walls,
        shared_noises=shared,
    )
    definition.require_no_noise(equations)
    definition.check_tables()
    meanings = tuple(definition.given.meanings)
    declared = Declared(
        definition.parameter_names, meanings, definition.sizes, settings, _copied(keys)
    )
    if quantities.profiles and not equations.has_arrays:
        equations = with_observables_written(equations, values.parameters)
    parts = _checked(Parts(equations, values, declared))
    if equations.has_arrays and is_small(equations):
        values = settings.values(definition.values)
        parts = _checked(Parts(written_out(equations, values.parameters), values, declared))
    return _marked(parts)


def _copied(value: Any) -> Any:
    """The caller may go on to change the lists and mappings that it gave."""
    if isinstance(value, Mapping):
        return {key: _copied(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | sp.MutableDenseMatrix):
        return value.copy()
    return list(map(_copied, value)) if isinstance(value, list) else value


def _require_continuous_noise(state: Vector, noise: Rows, values: Values) -> None:
    entries = [entry for row in noise for entry in row.values()]
    domain = Domain(state, values.parameters, values.periods, values.initial, entries)
    if not all(jumps(domain, entry).is_no for entry in entries):
        raise InputError("convention: stratonovich needs a diffusion without jumps.")


def with_values(parts: Parts, changes: Sequence[tuple[Any, Any]], folder: Path) -> Parts:
    """The parts with other values for some parameters or sizes. A file's path is from `folder`."""
    declared, old = parts.declared, parts.values.parameters
    parameters, sizes = with_changes(declared.keys["parameters"], declared.sizes, changes, folder)
    keys = declared.keys | {"parameters": parameters, "sizes": sizes}
    if read_sizes(sizes) != declared.sizes:
        return build(keys)
    definition = Definition(keys)
    new = definition.values
    # The equations hold the formulas of parameters that follow others, and entries of tables.
    if tuple(definition.given.meanings) != declared.meanings or not all(
        np.array_equal(new[symbol], old[symbol]) for symbol in filter(is_table, new)
    ):
        return build(keys)
    return revalued(
        replace(parts, declared=replace(declared, keys=keys)),
        new | noise_draws(parts.equations.shared_noises),
    )


def revalued(parts: Parts, parameters: dict[sp.Symbol, Any]) -> Parts:
    """The same equations, with these values for their symbols."""
    return completed(replace(parts, values=parts.declared.settings.values(parameters)))


def completed(parts: Parts) -> Parts:
    """New parts, checked and with their momenta and moved jumps marked."""
    return _marked(_checked(parts))


def _marked(parts: Parts) -> Parts:
    equations = with_moved_jumps(parts.domain, with_momenta(parts.domain, parts.equations))
    return parts if equations is parts.equations else replace(parts, equations=equations)


def _checked(parts: Parts) -> Parts:
    """The parts, once all that depends on the parameters' values has been checked."""
    check_walls(parts.domain, parts.equations)
    check_start(parts.domain, parts.equations)
    check_periodic(parts.domain, parts.equations)
    return parts
