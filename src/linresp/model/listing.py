"""A model's parts in order: named for a refusal, or hashed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import sympy as sp

from linresp.expressions.algebra import nodes

if TYPE_CHECKING:
    from linresp.model.model import Model


def named_entries(model: Model, key: str) -> Iterator[tuple[str, sp.Expr]]:
    """The entries of a key that are not plain numbers, each with the phrase that names it."""
    vectors = {"drift": model.drift} if key == "drift" else {}
    if key == "forcings":
        vectors = {f"forcing {label!r}": field for label, field in model.forcings.items()}
    for what, vector in vectors.items():
        for name, entry in zip(model.family_names, vector, strict=True):
            if not entry.is_Number:
                yield f"{what} for {name!r}", entry
    if key == "diffusion":
        for name, row in zip(model.family_names, model.noise_rows, strict=True):
            for k, entry in row.items():
                column = f", column {k + 1}," if len(row) > 1 else ""
                yield f"diffusion for {name!r}{column}", entry
    if key == "forcings":
        for label, variation in model.variations.items():
            for name, changes in zip(model.family_names, variation.noise, strict=False):
                for entry in changes.values():
                    yield f"the change that forcing {label!r} makes to {name!r}'s noise", entry
    if key == "observables":
        yield from ((f"observable {label!r}", e) for label, e in model.observables.items())


def digest_of(model: Model) -> str:
    """The same for equal equations, labels and values, whatever the names."""
    sigma = [entry for row in model.noise_rows for entry in row.values()]
    fields = [entry for field in model.forcings.values() for entry in field]
    roots = [*model.drift, *sigma, *fields, *model.observables.values()]
    # Parts that a released model cannot have come last, so that its digest stays the same.
    layout = []
    for label, variation in model.variations.items():
        if variation.noise or variation.direct:
            layout.append((label, list(map(list, variation.noise)), list(variation.direct)))
            roots += [entry for row in variation.noise for entry in row.values()]
            roots += variation.direct.values()
    numbers = {node: i for i, node in enumerate(nodes(*roots))}
    parts = (
        [(type(n).__name__, [numbers[a] for a in n.args] or str(n)) for n in numbers],
        [numbers[root] for root in roots],
        [list(row) for row in model.noise_rows],
        (model.noise_dimension, list(model.forcings), list(model.observables)),
        (model.periods, list(model.parameter_values.values()), model.initial),
        *layout,
    )
    return hashlib.sha256(ascii(parts).encode()).hexdigest()
