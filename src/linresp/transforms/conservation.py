"""Eliminates a variable for each total c·x that a model conserves, unless a forcing breaks it.

The start sets such a total for ever, so a parameter in `initial` changes the steady state. In the
reduced model that parameter stands in the equations, where every estimator and solver sees it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import JUMPS, nodes, symbols_in
from linresp.expressions.differential import partial, substitution
from linresp.methods.calculus import gradient
from linresp.methods.rates import Array
from linresp.model import Model
from linresp.model.building import completed
from linresp.model.graph import clocks
from linresp.model.singular import with_limits
from linresp.model.variation import Variation
from linresp.model.written import is_writable
from linresp.transforms.starts import (
    displaced,
    seeming_totals,
    start_shifts,
    unshaken_entries,
    with_moving_start,
    written_sum,
)
from linresp.transforms.totals import (
    MOST_DENSE,
    ROUNDING,
    Fixed,
    Total,
    candidates,
    changes_of,
    changes_sums,
    conserved_everywhere,
    eliminations,
    exact_values,
    is_invariant,
    null_space,
    numbers_of,
    own_fields,
    proposed_planes,
    sparse,
    start_of,
    values_of,
)

#: The states at which slopes are compared. Too few would leave a model unrefused, as it was.
_POINTS = 8
#: Beyond this, the search for symmetries would take many seconds.
_MOST_VARIABLES = 2 * MOST_DENSE

#: Angles whose turns are not in a ratio with at most this denominator are not tied by their total.
_MOST_TURNS = 12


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


def reduced(model: Model, *, only_if_varied: bool = False) -> Model:
    """The model without one variable for each conserved total, or else the model itself.

    With `only_if_varied`, variables are eliminated only if a varied parameter sets a total. The
    result holds for other values of the varied parameters, as far as each forcing lets them act
    on the observables. An InputError names a total that a forcing does not conserve, or a varied
    parameter that acts through the start in another way.
    """
    model = with_limits(model, everywhere=True)
    refuse_broken_totals(model)
    shifts = start_shifts(model)
    if model.has_arrays or (only_if_varied and not shifts):
        return with_moving_start(model)
    totals = _totals(model)
    setting = {label for label, shift in shifts.items() if _are_moved(model, totals, shift)}
    if not setting:
        # Clocks keep their phases without help, and the pilots know them as they are.
        timed = clocks(model)
        totals = [] if only_if_varied else [total for total in totals if total.keys() - timed]
    if not 0 < len(totals) < model.dimension or _has_two_meanings(model, totals):
        return with_moving_start(model)
    return with_moving_start(_eliminated(model, totals), setting)


def _totals(model: Model) -> list[Total]:
    """The most totals that can be proved to stay as they start, under every forcing."""
    if not (variables := candidates(model)):
        return []
    variations = model.variations.values()
    fields = own_fields(model) + [sparse(v.drift) for v in variations if v.parameter is None]
    unvaried = model.parameter_values.keys() - {v.parameter for v in variations}
    choices: list[Fixed] = [{}, exact_values(model, unvaried)]
    best: list[Total] = []
    for fixed in choices:
        totals = conserved_everywhere(model, fields, variables, fixed)
        best = max(best, [total for total in totals if _turns(model, total) is not None], key=len)
    reals = candidates(model, with_angles=False)
    # A plane may move with a varied parameter, or else lie in a larger one that does not.
    for forced in ([], [field for v in variations for field in changes_of(v)]):
        planes = proposed_planes(model, fields + forced, reals)
        # A variable that stays at a fixed point of its own cannot drift off it.
        if len(planes) <= len(best) or all(len(total) == 1 for total in planes):
            break
        if any(is_invariant(model, planes, fields, fixed) for fixed in choices):
            return planes
    return best


def _turns(model: Model, total: Total) -> dict[int, int] | None:
    """After how many turns of each other angle the first variable repeats. None if never."""
    (first, *others), numbers = total, numbers_of(model, total)
    if not np.isfinite(numbers).all():
        return None
    varied = {variation.parameter for variation in model.variations.values()}
    period, turns = model.periods[first], {}
    for i in others:
        if not (own := model.periods[i]):
            continue
        ratio = numbers[i] * own / period if period else None
        if ratio is None or not varied.isdisjoint(symbols_in(total[i])):
            return None
        fraction = Fraction(ratio).limit_denominator(_MOST_TURNS)
        if abs(fraction - ratio) > ROUNDING * abs(ratio):
            return None
        turns[i] = fraction.denominator
    return turns


def _are_moved(model: Model, totals: Sequence[Total], shift: Sequence[sp.Expr]) -> bool:
    normals = np.array([numbers_of(model, total) for total in totals]).reshape(-1, model.dimension)
    return changes_sums(normals, model.evaluate_field(shift, model.start_points()[:, :1]))


def _held_fixed(model: Model, totals: Sequence[Total]) -> set[sp.Symbol]:
    """The parameters of the totals that some forcing varies, but holds fixed in an observable."""
    held = {v.parameter for v in model.variations.values() if not v.total}
    own = symbols_in(*model.observables.values())
    return held & own & symbols_in(*eliminations(model, totals).values())


def _has_two_meanings(model: Model, totals: Sequence[Total]) -> bool:
    """Whether another forcing varies such a parameter in the observables too."""
    followed = {v.parameter for v in model.variations.values() if v.total}
    return not followed.isdisjoint(_held_fixed(model, totals))


def _eliminated(model: Model, totals: Sequence[Total]) -> Model:
    solved = eliminations(model, totals)
    kept = dict.fromkeys((i for i in range(model.dimension) if i not in solved), 1)
    for total in totals:
        for i, turns in (_turns(model, total) or {}).items():
            kept[i] = int(np.lcm(kept[i], turns))
    renamed = {model.state[i]: model.state[n] for n, i in enumerate(kept)}
    rename, places = substitution(renamed), {i: n for n, i in enumerate(kept)}
    values = renamed | {model.state[i]: rename(e) for i, e in solved.items()}
    variations = {label: _following(model, label, solved) for label in model.variations}
    # An observable follows a parameter through the totals, so where it must not, it gets a number.
    freeze = substitution(exact_values(model, _held_fixed(model, totals)))
    start = start_of(model)
    restricted = model.altered(
        state=model.state[: len(kept)],
        family_names=tuple(model.family_names[i] for i in kept),
        drift=tuple(model.drift[i] for i in kept),
        noise_rows=[model.noise_rows[i] for i in kept],
        variations={label: _on_rows(v, kept) for label, v in variations.items()},
        observables={label: freeze(f) for label, f in model.observables.items()},
        walls={
            places[i]: replace(own, momentum=None if own.momentum is None else places[own.momentum])
            for i, own in model.walls.items()
        },
        period_formulas=tuple(model.period_formulas[i] * turns for i, turns in kept.items()),
        start_formulas=model.start_formulas and tuple(start[i] for i in kept),
        lattices=(),
    )
    return completed(restricted.rewritten(substitution(values)))


def _following(model: Model, label: str, solved: Mapping[int, sp.Expr]) -> Variation:
    """The forcing's variation, with the eliminated variables following its parameter."""
    variation = model.variations[label]
    if variation.parameter not in symbols_in(*solved.values()):
        return variation
    rows = range(model.dimension)
    slopes = [partial(solved.get(i, sp.S.Zero), variation.parameter) for i in rows]
    return replace(displaced(model, label, slopes), total=True)


def _on_rows(variation: Variation, kept: Iterable[int]) -> Variation:
    noise = [variation.noise[i] for i in kept] if variation.noise else []
    drift = tuple(variation.drift[i] for i in kept)
    return replace(variation, drift=drift, noise=noise if any(noise) else ())
