"""Refuses a forcing that changes a conserved total on which an observable depends."""

from __future__ import annotations

import itertools

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import JUMPS, nodes
from linresp.methods.calculus import gradient
from linresp.methods.rates import Array
from linresp.model import Model
from linresp.model.graph import clocks
from linresp.model.written import is_writable
from linresp.transforms.starts import seeming_totals, unshaken_entries, written_sum
from linresp.transforms.totals import (
    MOST_DENSE,
    ROUNDING,
    candidates,
    changes_of,
    changes_sums,
    conserved_everywhere,
    exact_values,
    is_invariant,
    null_space,
    numbers_of,
    own_fields,
    proposed_planes,
    values_of,
)

#: The states at which slopes are compared. Too few would leave a model unrefused, as it was.
_POINTS = 8
#: Beyond this, the search for symmetries would take many seconds.
_MOST_VARIABLES = 2 * MOST_DENSE


def _without_rounding(left: Array, right: Array) -> Array:
    """The matrix product, with 0 where its terms cancel."""
    product = left @ right
    return np.where(np.abs(product) > ROUNDING * (np.abs(left) @ np.abs(right)), product, 0)


def _symmetries(model: Model) -> Array:
    """Rows v for shifts of the state that no observable feels, such as a chain's translation."""
    points, everything = model.sample_points(_POINTS), range(model.dimension)

    def slopes(expression: sp.Expr) -> Array:
        values = values_of(model, [gradient(model, expression)], everything, points)
        return np.nan_to_num(values) if values.size else np.zeros(points.shape)

    # A jump has no slope, but what decides it has.
    jumps = [n for n in nodes(*model.expressions()) if isinstance(n, JUMPS) and not n.is_Piecewise]
    sigma = {entry for entry in model.noise_entries if not entry.is_Number}
    felt = [*model.observables.values(), *sigma, *(jump.args[0] for jump in jumps)]
    direct = np.hstack(list(map(slopes, felt)))
    jacobian = np.array([slopes(b).ravel() for b in model.drift])
    found = np.zeros((0, model.dimension))
    while True:
        # A shift may also drive one that is unfelt, as a common velocity drives a translation.
        driven = _without_rounding(null_space(found.T), jacobian).reshape(-1, *points.shape)
        more = null_space(np.hstack([direct, *driven]))
        if len(more) <= len(found):
            return found
        found = more


def _written(model: Model, normal: Array) -> str:
    return written_sum(normal, list(map(sp.Symbol, model.state_names)))


def _seems_to_break_a_total(model: Model) -> bool:
    if not 0 < len(entries := unshaken_entries(model)) <= MOST_DENSE:
        return False
    points = model.sample_points(2)
    pushes = np.hstack([model.evaluate_field(field, points) for field in model.forcings.values()])
    return bool(pushes[entries].any()) and changes_sums(seeming_totals(model, entries), pushes)


def refuse_broken_totals(model: Model) -> None:
    """A total that a forcing changes would drift for ever, at however small a strength."""
    if model.dimension > _MOST_VARIABLES:
        return
    if model.has_arrays:
        if _seems_to_break_a_total(model) and is_writable(model):
            refuse_broken_totals(model.written_out())
        return
    timed = clocks(model)
    variables = [i for i in candidates(model) if i not in timed]
    if not variables:
        return
    fields, values = own_fields(model), exact_values(model, model.parameter_values)
    if not (totals := conserved_everywhere(model, fields, variables, values)):
        return
    points, everything = model.sample_points(_POINTS), range(model.dimension)
    for label, variation in model.variations.items():
        fixed = {p: value for p, value in values.items() if p != variation.parameter}
        changes = changes_of(variation)
        # A parameter may change c itself, and yet leave as many totals as there were.
        forced = fields if variation.parameter else fields + changes
        if len(conserved_everywhere(model, forced, variables, fixed)) >= len(totals):
            continue
        pushes = values_of(model, changes, everything, points)
        normals = np.array([numbers_of(model, total) for total in totals])
        # The totals that drift unseen are those that a symmetry changes.
        for normal in null_space(_without_rounding(normals, _symmetries(model).T)) @ normals:
            if changes_sums(normal[None], pushes):
                total = _written(model, normal)
                raise InputError(
                    f"The model conserves {total}, but forcing {label!r} does "
                    "not, so that total drifts and the response has no steady value; make the "
                    "forcing conserve it, or vary a parameter in 'initial' to change it."
                )


def plane_left_by_a_forcing(model: Model) -> str:
    """A sentence on a plane that holds the model but not a forcing, or else nothing.

    That is no fault if the plane attracts, so it only serves to explain a run that has failed.
    """
    if model.has_arrays:
        return ""
    fields, values = own_fields(model), exact_values(model, model.parameter_values)
    planes = proposed_planes(model, fields, candidates(model, with_angles=False))
    if not planes or not is_invariant(model, planes, fields, values):
        return ""
    for (label, variation), plane in itertools.product(model.variations.items(), planes):
        changes = changes_of(variation)
        if len(plane) > 1 and not is_invariant(model, [plane], changes, values):
            total = _written(model, numbers_of(model, plane))
            return (
                f" The model conserves {total} at its starting value, but forcing {label!r} does "
                "not; make the forcing conserve that total."
            )
    return ""
