"""The kernel's watch for narrow features: each trajectory keeps the state of its largest force.

A polynomial of low degree, in the variables or their sines, varies on one scale everywhere, so a
few typical states tell all about it. Only the other terms are watched, and most models have none.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import sympy as sp

from linresp.engine import Variable
from linresp.estimators.chains import ProgramBuilder, alike
from linresp.estimators.moments import Array
from linresp.expressions.arrays import size_of, summed
from linresp.expressions.floor import Above, Floored
from linresp.methods.calculus import along_noise, covariance, degree
from linresp.model import Model

_TAME_DEGREE = 12
_KEPT = 256


@functools.lru_cache(maxsize=4)
def localised_forces(model: Model) -> dict[int, sp.Expr]:
    """For each variable that has one, the part of its drift that could hide a narrow feature."""

    def wild(expression: sp.Expr) -> bool:
        return degree(model, expression, sines=True) > _TAME_DEGREE

    forces = {}
    for i, (drift, row) in enumerate(zip(model.drift, model.noise_rows, strict=True)):
        terms = list(filter(wild, sp.Add.make_args(drift)))
        # A feature of σ acts through the drift of the Stratonovich form.
        terms += [
            -along_noise(model, e).get(k, 0) / 2
            for k, e in row.items()
            if wild(e) and not model.has_arrays
        ]
        if model.depends_on_state(force := sp.Add(*terms)):
            forces[i] = force
    return forces


def watch_peaks(builder: ProgramBuilder) -> slice:
    """Add the largest score so far and the state that had it. Gives their place in the records."""
    model, first = builder.model, size_of(*(v.symbol for v in builder.variables))
    forces = localised_forces(model)
    if not forces:
        return slice(first, first)
    noises = [covariance(model, i, i) for i in forces]
    sizes = [model.evaluate([noise], model.start_points()).mean() for noise in noises]
    # Against its noise, a force has the same unit in every variable.
    units = [sp.Float(1 / size if 0 < size < math.inf else 1) for size in sizes]
    squares = (summed(force**2, model.shapes[i]) for i, force in forces.items())
    score = sp.Add(*(unit * square for unit, square in zip(units, squares, strict=True)))
    kept = (sp.Symbol("peak", real=True), *alike("peak", model))
    is_larger = Above(score, kept[0])
    updates = [old + is_larger * (x - old) for old, x in zip(kept[1:], model.state, strict=True)]
    for symbol, update in zip(kept, (Floored(score, kept[0]), *updates), strict=True):
        builder.variables.append(Variable(symbol, update, sp.S.Zero))
    return slice(first, first + 1 + model.dimension)


def highest(*peaks: Array) -> Array:
    """The columns of largest score, which is their first row."""
    pooled = np.concatenate(peaks, axis=1)
    if not len(pooled):
        return pooled[:, :0]
    pooled = pooled[:, (pooled[0] > 0) & np.isfinite(pooled).all(axis=0)]
    return pooled[:, np.argsort(-pooled[0], kind="stable")[:_KEPT]]
