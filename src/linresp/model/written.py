"""Writing a model's arrays out as scalars, for small ones and for methods that know no loops."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import At, Shape, array, exact
from linresp.expressions.differential import derivative
from linresp.expressions.entrywise import count_terms, expansion
from linresp.model.named_noises import as_columns, scalar_noises
from linresp.model.sde import NO_WALLS, Rows, S, Sde, Variation, Vector, Walls, diagonal, map_values

#: (variables, terms in all loops) up to which a model is always written out, and can be at all.
SMALL = (16, 100)
WRITABLE = (2000, 20_000)
#: Few methods take shared noises in loops, so up to this size a model is written out on demand,
SHORT = (100, 600)
#: and with up to this many variables always. Beyond, its kernels take seconds or minutes to build.
_FEW_SHARING = 9


def _fits(sde: Sde, limits: tuple[int, int]) -> bool:
    return sde.dimension <= limits[0] and count_terms(*sde.expressions()) <= limits[1]


def is_short(sde: Sde) -> bool:
    """Whether the model keeps its loops only for the runs that need no scalars."""
    return bool(sde.shared_noises) and _fits(sde, SHORT)


def is_small(sde: Sde) -> bool:
    """Whether the model is written out as it is read. Scalars take more kinds of walls."""
    if sde.shared_noises:
        return is_short(sde) and bool(sde.walls or sde.dimension <= _FEW_SHARING)
    return _fits(sde, SMALL)


def is_writable(sde: Sde) -> bool:
    """Whether the equations can be written out at all."""
    return _fits(sde, WRITABLE)


def _by_entry(sde: S, entries: Callable[[sp.Expr, Shape], list[sp.Expr]]) -> S:
    """The model with each entry of an observable as an observable of its own."""
    quantities = sde.quantities

    def split(functions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        result: dict[str, sp.Expr] = {}
        for label, function in functions.items():
            own = entries(function, quantities.shapes[label])
            result.update(zip(quantities.entries(label), own, strict=True))
        return result

    variations = {
        label: replace(v, direct=split(v.direct), unsaid=split(v.unsaid))
        for label, v in sde.variations.items()
    }
    return sde.altered(observables=split(sde.observables), variations=variations)


def with_observables_written(sde: Sde) -> Sde:
    """Write out the observables of a model of scalars, which may go along a table."""
    if len(sde.quantities.plain_names) > WRITABLE[0]:
        raise InputError(f"observables may have {WRITABLE[0]} entries if the state has no array.")
    return _by_entry(sde, expansion({}, sde.parameter_values))


def _start(sde: Sde) -> Vector | None:
    """The start's entries. Picked and not expanded, they round as before."""
    if sde.start_formulas is None or sde.initial is None:
        return None
    return tuple(
        exact(sde.initial[row]) if i in sde.lattices else At(formula, *place)
        for i, formula in enumerate(sde.start_formulas)
        for row, place in zip(sde.rows[i], np.ndindex(sde.shapes[i]), strict=True)
    )


def written_out(sde: S) -> S:
    """The same equations with a symbol for each entry of the arrays, and a table's numbers.

    What bounces is left to be found again.
    """
    state = tuple(array(f"x{i}") for i in range(sde.dimension))
    own = {x: state[rows.start : rows.stop] for x, rows in zip(sde.state, sde.rows, strict=True)}
    noises = scalar_noises(sde.shared_noises)
    entries = expansion(own | noises, sde.parameter_values)
    sde = _by_entry(sde, entries)

    def vector(field: Vector) -> Vector:
        return tuple(e for pair in zip(field, sde.shapes, strict=True) for e in entries(*pair))

    def kicks(noise: Rows) -> Vector:
        return vector(tuple(sp.Add(*row.values()) for row in noise)) if noise else ()

    def sigma(found: Vector) -> Rows:
        return as_columns(found, noises) if noises else diagonal(found)

    def variation(old: Variation) -> Variation:
        changes = kicks(old.noise)
        if sp.Tuple(*changes).has(sp.nan, sp.zoo):
            # A table's 0 under a root has become 0/0, so σ is differentiated again, in scalars.
            changes = tuple(derivative(kick, old.parameter) for kick in kicks(sde.noise_rows))
        return replace(old, drift=vector(old.drift), noise=sigma(changes))

    walls: dict[int, Walls] = {}
    for i, old in sde.walls.items():
        parts = (entries(part, sde.shapes[i]) for part in (*old.places, old.rule))
        walls.update(zip(sde.rows[i], map(Walls, *parts), strict=True))

    return sde.altered(
        state=state,
        family_names=sde.state_names,
        has_arrays=False,
        drift=vector(sde.drift),
        noise_rows=sigma(kicks(sde.noise_rows)),
        noise_columns=sde.noise_dimension,
        shared_noises=(),
        variations=map_values(variation, sde.variations),
        controls=tuple(entries(control, ())[0] for control in sde.controls),
        walls={row: own for row, own in walls.items() if own.places != NO_WALLS},
        # No forcing may vary a period, so its number will do.
        period_formulas=tuple(exact(period or 0) for period in sde.periods),
        start_formulas=_start(sde),
        lattices=(),
    )
