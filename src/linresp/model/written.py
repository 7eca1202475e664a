"""Writing a model's arrays out as scalars, for small ones and for methods that know no loops."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import Shape, array
from linresp.expressions.expansion import count_terms, expansion
from linresp.model.equations import Equations
from linresp.model.named_noises import as_columns, scalar_noises
from linresp.model.sde import Sde
from linresp.model.variation import Rows, Variation, Vector
from linresp.model.walls import FAR, Walls

#: (variables, terms in all loops) up to which a model is always written out, and can be at all.
SMALL = (16, 100)
WRITABLE = (2000, 20_000)
#: And up to which that takes about a second.
SHORT = (100, 600)


def _fits(equations: Equations, limits: tuple[int, int]) -> bool:
    return equations.dimension <= limits[0] and count_terms(*equations.expressions()) <= limits[1]


def is_small(equations: Equations) -> bool:
    """Whether scalars serve better than loops, in which few methods take shared noises."""
    return _fits(equations, SHORT if equations.shared_noises else SMALL)


def is_short_chain(model: Sde) -> bool:
    """Whether it keeps its loops, although writing it out would be quick."""
    return model.equations.has_arrays and _fits(model.equations, SHORT)


def is_writable(equations: Equations) -> bool:
    """Whether the equations can be written out at all."""
    return _fits(equations, WRITABLE)


def require_writable(equations: Equations, needed_by: str) -> None:
    """Refuse, on behalf of a method, a model that is too large to write out."""
    if not is_writable(equations):
        raise InputError(
            f"{needed_by} needs the model written out, which is limited to {WRITABLE[0]} "
            f"variables and {WRITABLE[1]:,} terms."
        )


def _by_entry(
    equations: Equations, entries: Callable[[sp.Expr, Shape], list[sp.Expr]]
) -> Equations:
    """With each entry of an observable as an observable of its own."""
    quantities = equations.quantities

    def split(functions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        result: dict[str, sp.Expr] = {}
        for label, function in functions.items():
            own = entries(function, quantities.shapes[label])
            result.update(zip(quantities.entries(label), own, strict=True))
        return result

    variations = {
        label: replace(v, direct=split(v.direct), unsaid=split(v.unsaid))
        for label, v in equations.variations.items()
    }
    return replace(equations, observables=split(equations.observables), variations=variations)


def with_observables_written(equations: Equations, values: Mapping[sp.Symbol, Any]) -> Equations:
    """For a model of scalars, which keeps no loop, but whose observables may go along a table."""
    if len(equations.quantities.plain_names) > WRITABLE[0]:
        raise InputError(f"observables may have {WRITABLE[0]} entries if the state has no array.")
    return _by_entry(equations, expansion({}, values))


def written_out(equations: Equations, values: Mapping[sp.Symbol, Any]) -> Equations:
    """The same equations with a symbol for each entry of the arrays, and a table's numbers."""
    state = tuple(array(f"x{i}") for i in range(equations.dimension))
    places = zip(equations.state, equations.rows, strict=True)
    noises = scalar_noises(equations.shared_noises)
    columns = [w for own in noises.values() for w in own]
    entries = expansion({x: state[rows.start : rows.stop] for x, rows in places} | noises, values)
    equations = _by_entry(equations, entries)

    def scalar(expression: sp.Expr) -> sp.Expr:
        return entries(expression, ())[0]

    def vector(field: Vector) -> Vector:
        pairs = zip(field, equations.shapes, strict=True)
        return tuple(e for pair in pairs for e in entries(*pair))

    def sigma(noise: Rows) -> Rows:
        found = vector(tuple(sp.Add(*row.values()) for row in noise)) if noise else ()
        if columns:
            return as_columns(found, columns)
        return [{i: entry} if entry != 0 else {} for i, entry in enumerate(found)]

    def variation(old: Variation) -> Variation:
        return replace(old, drift=vector(old.drift), noise=sigma(old.noise))

    walls = {}
    for i, own in equations.walls.items():
        sides = (entries(place, equations.shapes[i]) for place in (own.lower, own.upper))
        for n, (row, lower, upper) in enumerate(zip(equations.rows[i], *sides, strict=True)):
            if (lower, upper) != (-FAR, FAR):
                momentum = None if own.momentum is None else equations.rows[own.momentum][n]
                walls[row] = Walls(lower, upper, momentum)

    return Equations(
        state=state,
        names=equations.entry_names,
        drift=vector(equations.drift),
        noise=sigma(equations.noise),
        columns=len(columns or state),
        variations={label: variation(v) for label, v in equations.variations.items()},
        observables=equations.observables,
        quantities=equations.quantities,
        controls=tuple(map(scalar, equations.controls)),
        walls=walls,
    )
