"""A hash of everything in a model that a result depends on."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from linresp.expressions.algebra import nodes
from linresp.model.sde import Sde
from linresp.model.walls import places


def _summary(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return value.shape, hashlib.sha256((value + 0.0).astype("<f8").tobytes()).hexdigest()


def digest_of(sde: Sde) -> str:
    """The same for equal equations, labels and values, whatever the names."""
    fields = [entry for variation in sde.variations.values() for entry in variation.drift]
    roots = [*sde.drift, *sde.noise_entries, *fields, *sde.observables.values()]
    # Parts that a released model cannot have come last, so that its digest stays the same.
    layout: list[tuple[str, list[Any], list[str]]] = []
    for label, variation in sde.variations.items():
        if variation.noise or variation.direct:
            layout.append((label, list(map(list, variation.noise)), list(variation.direct)))
            roots += [entry for row in variation.noise for entry in row.values()]
            roots += variation.direct.values()
        if variation.moved_jump:
            layout.append((label, [str(variation.parameter)], [str(variation.total)]))
    quantities = sde.quantities
    if quantities.formulas or quantities.profiles:
        means = [(str(symbol), label) for symbol, label in quantities.means.items()]
        layout.append((str(list(quantities.derived)), means, list(quantities.responses)))
        kinks = [divisor.value for divisor in quantities.divisors if divisor.is_kink]
        roots += [formula for formula in quantities.formulas if formula not in kinks]
    if sde.walls:
        layout.append(("", [(i, own.momentum) for i, own in sde.walls.items()], ["walls"]))
        roots += places(sde.walls)
        roots += [own.stops for own in sde.walls.values() if not own.stops.is_Number]
    numbers = {node: i for i, node in enumerate(nodes(*roots))}
    parts = (
        [(type(n).__name__, [numbers[a] for a in n.args] or str(n)) for n in numbers],
        [numbers[root] for root in roots],
        [list(row) for row in sde.noise_rows],
        (sde.noise_dimension, list(sde.variations), list(sde.observables)),
        (sde.periods, list(map(_summary, sde.parameter_values.values())), sde.initial),
        *layout,
    )
    return hashlib.sha256(ascii(parts).encode()).hexdigest()
