"""A hash of everything in a model that a result depends on."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from linresp.expressions.algebra import nodes
from linresp.model.equations import Equations
from linresp.model.settings import Values
from linresp.model.walls import places


def _summary(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return value.shape, hashlib.sha256((value + 0.0).astype("<f8").tobytes()).hexdigest()


def digest_of(equations: Equations, values: Values) -> str:
    """The same for equal equations, labels and values, whatever the names."""
    sigma = [entry for row in equations.noise for entry in row.values()]
    fields = [entry for variation in equations.variations.values() for entry in variation.drift]
    roots = [*equations.drift, *sigma, *fields, *equations.observables.values()]
    # Parts that a released model cannot have come last, so that its digest stays the same.
    layout: list[tuple[str, list[Any], list[str]]] = []
    for label, variation in equations.variations.items():
        if variation.noise or variation.direct:
            layout.append((label, list(map(list, variation.noise)), list(variation.direct)))
            roots += [entry for row in variation.noise for entry in row.values()]
            roots += variation.direct.values()
        if variation.moved_jump:
            layout.append((label, [str(variation.parameter)], [str(variation.total)]))
    quantities = equations.quantities
    if quantities.formulas or quantities.profiles:
        means = [(str(symbol), label) for symbol, label in quantities.means.items()]
        layout.append((str(list(quantities.derived)), means, list(quantities.responses)))
        roots += quantities.formulas
    if equations.walls:
        layout.append(("", [(i, own.momentum) for i, own in equations.walls.items()], ["walls"]))
        roots += places(equations.walls)
    numbers = {node: i for i, node in enumerate(nodes(*roots))}
    parts = (
        [(type(n).__name__, [numbers[a] for a in n.args] or str(n)) for n in numbers],
        [numbers[root] for root in roots],
        [list(row) for row in equations.noise],
        (equations.noise_dimension, list(equations.variations), list(equations.observables)),
        (values.periods, list(map(_summary, values.parameters.values())), values.initial),
        *layout,
    )
    return hashlib.sha256(ascii(parts).encode()).hexdigest()
