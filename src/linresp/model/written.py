"""Writing a model's arrays out as scalars, for small ones and for methods that know no loops."""

from __future__ import annotations

from typing import TYPE_CHECKING

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import array
from linresp.expressions.expansion import count_terms, expansion
from linresp.model.variation import Rows, Variation, Vector

if TYPE_CHECKING:
    from linresp.model.model import Model

#: (variables, terms in all loops) up to which a model is always written out, and can be at all.
SMALL = (16, 100)
WRITABLE = (2000, 20_000)
#: And up to which that takes about a second.
SHORT = (100, 600)


def _fits(model: Model, limits: tuple[int, int]) -> bool:
    return model.dimension <= limits[0] and count_terms(*model.expressions()) <= limits[1]


def is_small(model: Model) -> bool:
    """Whether scalars serve better than loops."""
    return _fits(model, SMALL)


def is_short_chain(model: Model) -> bool:
    """Whether it keeps its loops, although writing it out would be quick."""
    return model.has_arrays and _fits(model, SHORT)


def require_writable(model: Model, needed_by: str) -> None:
    """Refuse, on behalf of a method, a model that is too large to write out."""
    if not _fits(model, WRITABLE):
        raise InputError(
            f"{needed_by} needs the model written out, which is limited to {WRITABLE[0]} "
            f"variables and {WRITABLE[1]:,} terms."
        )


def write_out(model: Model) -> None:
    """Replace the symbols and expressions of a model that is still being built."""
    state, shapes, rows = (
        tuple(array(f"x{i}") for i in range(model.dimension)),
        model.shapes,
        model.rows,
    )
    entries = expansion(
        {x: state[r.start : r.stop] for x, r in zip(model.state, rows, strict=True)}
    )

    def scalar(expression: sp.Expr) -> sp.Expr:
        return entries(expression, ())[0]

    def vector(field: Vector) -> Vector:
        return tuple(e for pair in zip(field, shapes, strict=True) for e in entries(*pair))

    def diagonal(noise: Rows) -> Rows:
        values = vector(tuple(sp.Add(*row.values()) for row in noise)) if noise else ()
        return [{i: entry} if entry != 0 else {} for i, entry in enumerate(values)]

    def variation(old: Variation) -> Variation:
        direct, unsaid = ({k: scalar(f) for k, f in d.items()} for d in (old.direct, old.unsaid))
        return Variation(vector(old.drift), diagonal(old.noise), direct, unsaid)

    model.drift, model.controls = vector(model.drift), tuple(map(scalar, model.controls))
    model.observables = {label: scalar(f) for label, f in model.observables.items()}
    model.variations = {label: variation(v) for label, v in model.variations.items()}
    model.forcings = {label: v.drift for label, v in model.variations.items()}
    model.family_names = model.state_names
    model._set_noise(diagonal(model.noise_rows), len(state))
    model._set_state(state)
