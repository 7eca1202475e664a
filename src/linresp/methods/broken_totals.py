"""Refuses a forcing that changes a conserved total on which an observable depends."""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import JUMPS, nodes
from linresp.methods.calculus import gradient
from linresp.methods.rates import Array
from linresp.methods.starts import seeming_totals, unshaken_entries, written_sum
from linresp.methods.totals import (
    MOST_DENSE,
    ROUNDING,
    candidates,
    changes_of,
    changes_sums,
    conserved_everywhere,
    exact_values,
    null_space,
    numbers_of,
    own_fields,
    values_of,
)
from linresp.model import Model
from linresp.model.graph import clocks
from linresp.model.written import is_short_chain


def _seen_totals(model: Model, normals: Array) -> Array:
    """The combinations of these rows on which the observables depend, however indirectly."""
    points = model.sample_points(8)
    everything = range(model.dimension)

    def slopes(expression: sp.Expr) -> Array:
        return np.nan_to_num(values_of(model, [gradient(model, expression)], everything, points))

    # Shifts that change no observable, and that the motion turns into no other kind.
    jumps = [n for n in nodes(*model.expressions()) if isinstance(n, JUMPS) and not n.is_Piecewise]
    seen = np.hstack([*map(slopes, [*model.observables.values(), *(j.args[0] for j in jumps)])])
    jacobians = [{i: slopes(e) for i, e in field.items()} for field in own_fields(model)]
    unseen = null_space(seen)
    while len(unseen):
        covectors, zero = null_space(unseen.T), np.zeros((model.dimension, points.shape[1]))
        # One random covector of those that are seen stands for all of them.
        weights = np.random.default_rng(len(unseen)).uniform(1, 2, len(covectors)) @ covectors
        more = []
        for rows in jacobians:
            terms = [zero, *(weights[i] * row for i, row in rows.items() if row.size)]
            total, size = np.sum(terms, axis=0), np.sum(np.abs(terms), axis=0)
            more.append(np.where(np.abs(total) > ROUNDING * size, total, 0))
        seen = np.hstack([seen, *more])
        if len(fewer := null_space(seen)) >= len(unseen):
            break
        unseen = fewer
    overlaps = normals @ unseen.T
    overlaps[np.abs(overlaps) <= ROUNDING * (np.abs(normals) @ np.abs(unseen.T))] = 0
    return null_space(overlaps) @ normals


def _seems_to_break_a_total(model: Model) -> bool:
    entries, points = unshaken_entries(model), model.sample_points(2)
    pushes = np.hstack([model.evaluate_field(field, points) for field in model.forcings.values()])
    return bool(pushes[entries].any()) and changes_sums(seeming_totals(model, entries), pushes)


def refuse_broken_totals(model: Model) -> None:
    """A total that a forcing changes would drift for ever, at however small a strength."""
    if model.has_arrays:
        if is_short_chain(model) and _seems_to_break_a_total(model):
            refuse_broken_totals(model.written_out())
        return
    timed = clocks(model)
    variables = [i for i in candidates(model) if i not in timed]
    if not variables or model.dimension > MOST_DENSE:
        return
    fields, values = own_fields(model), exact_values(model, model.parameter_values)
    if not (totals := conserved_everywhere(model, fields, variables, values)):
        return
    points, everything = model.sample_points(8), range(model.dimension)
    for label, variation in model.variations.items():
        fixed = {p: value for p, value in values.items() if p != variation.parameter}
        changes = changes_of(variation)
        # A parameter may change c itself, and yet leave as many totals as there were.
        forced = fields if variation.parameter else fields + changes
        if len(conserved_everywhere(model, forced, variables, fixed)) >= len(totals):
            continue
        pushes = values_of(model, changes, everything, points)
        for normal in _seen_totals(model, np.array([numbers_of(model, t) for t in totals])):
            if changes_sums(normal[None], pushes):
                total = written_sum(normal, list(map(sp.Symbol, model.state_names)))
                raise InputError(
                    f"The model conserves {total}, but forcing {label!r} does "
                    "not, so that total drifts and the response has no steady value; make the "
                    "forcing conserve it, or vary a parameter in 'initial' to change it."
                )
