"""From the keys of a model file to its equations, and the checks on them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import TooMuchWork
from linresp.inputs import parse_choice
from linresp.model.checks import check_periodic, check_settings, check_start
from linresp.model.definition import Definition
from linresp.model.given import with_fitting_files
from linresp.model.named_noises import ito_drift_of_kicks, noise_draws
from linresp.model.reflecting import check_walls, read_walls, wall_warnings, with_momenta
from linresp.model.sde import Sde, places
from linresp.model.singular import with_limits, with_moved_jumps
from linresp.model.variation import ito_drift
from linresp.model.written import is_small, with_observables_written, written_out
from linresp.properties.smoothness import jumps

S = TypeVar("S", bound=Sde)
_CONVENTIONS = ("ito", "stratonovich")


def build(keys: Mapping[str, Any], name: str, path: Path | None) -> Sde:
    """Read the keys, which are the arguments of `Model`. One that is optional may be missing."""

    def with_these_tables(keys: Mapping[str, Any]) -> Sde:
        try:
            return _build(keys, Definition(keys), name, path)
        except InputError as error:
            if not isinstance(error.__context__, TooMuchWork):
                raise
        # Without arrays a sum is written out, unless that turns out to be too much work.
        return _build(keys, Definition(keys, keeps_loops=True), name, path)

    return with_fitting_files(keys, with_these_tables)


def _build(keys: Mapping[str, Any], definition: Definition, name: str, path: Path | None) -> Sde:
    drift = definition.vector(keys["drift"], "drift", missing=None)
    noise, columns, shared = definition.diffusion(keys["diffusion"])
    periods = definition.periods(keys.get("periodic"))
    start, lattices = definition.start(keys.get("initial"))
    word = str(keys.get("convention", "ito")).lower()
    convention = parse_choice(word, "convention", _CONVENTIONS)
    if convention == "stratonovich":
        given = (definition.state, drift, noise)
        drift = ito_drift_of_kicks(*given, shared) if shared else ito_drift(*given)
    observables, quantities = definition.observables(
        keys["observables"], keys.get("derived"), keys["forcings"]
    )
    walls = read_walls(definition, keys.get("reflecting"))
    elsewhere = (*(start or ()), *places(walls))
    sde = Sde(
        state=definition.state,
        family_names=definition.state_names,
        has_arrays=definition.has_arrays,
        drift=drift,
        noise_rows=noise,
        noise_columns=columns,
        shared_noises=shared,
        variations=definition.forcings(
            keys["forcings"], drift, noise, observables, periods, elsewhere
        ),
        observables=observables,
        quantities=quantities,
        controls=definition.controls(keys.get("controls")),
        walls=walls,
        period_formulas=periods,
        start_formulas=start,
        lattices=lattices,
        parameter_values=definition.values | noise_draws(shared),
        parameter_names=definition.parameter_names,
        meanings=tuple(definition.given.meanings),
        sizes=definition.sizes,
        keys=_copied(keys),
        warnings=(),
        name=name,
        path=path,
    )
    definition.require_no_noise(sde)
    definition.check_tables()
    check_settings(sde)
    if convention == "stratonovich" and not all(
        jumps(sde.domain, entry).is_no for entry in sde.noise_entries
    ):
        raise InputError("convention: stratonovich needs a diffusion without jumps.")
    if quantities.profiles and not sde.has_arrays:
        sde = with_observables_written(sde)
    sde = with_limits(sde, everywhere=False)
    if sde.has_arrays and is_small(sde):
        _check(sde)
        sde = written_out(sde.altered(parameter_values=definition.values))
    sde = completed(sde)
    warnings = (*definition.warnings, *wall_warnings(sde))
    return sde.altered(warnings=warnings) if warnings else sde


def _copied(value: Any) -> Any:
    """The caller may go on to change the lists and mappings that it gave."""
    if isinstance(value, Mapping):
        return {key: _copied(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | sp.MutableDenseMatrix):
        return value.copy()
    return list(map(_copied, value)) if isinstance(value, list) else value


def _check(sde: Sde) -> None:
    for check in (check_settings, check_walls, check_start, check_periodic):
        check(sde)


def completed(sde: S) -> S:
    """The model, checked at its parameters' values, with its momenta and moved jumps marked."""
    _check(sde)
    walls, variations = with_momenta(sde), with_moved_jumps(sde)
    is_marked = (walls, variations) == (sde.walls, sde.variations)
    return sde if is_marked else sde.altered(walls=walls, variations=variations)
