"""Eliminates a variable for each total c·x that a model conserves, unless a forcing breaks it.

The start sets such a total for ever, so a parameter in `initial` changes the steady state. In the
reduced model that parameter stands in the equations, where every estimator and solver sees it.

Where no total can be eliminated, the variables x − x₀ do the same: the start stands still in them.
That change is exact whether or not anything is conserved, so it needs no proof, and it keeps loops.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import moves_a_jump, symbols_in
from linresp.expressions.differential import differential, partial, substitution
from linresp.methods.calculus import has_constant_noise
from linresp.methods.invariants import (
    MOST_DENSE,
    ROUNDING,
    changes_sums,
    null_space,
    without_rounding,
    written_sum,
)
from linresp.methods.rates import Array
from linresp.model import Model
from linresp.model.building import completed
from linresp.model.graph import clocks
from linresp.model.sde import Variation, Vector, map_values, places
from linresp.model.variation import with_limits
from linresp.model.written import is_short, is_writable
from linresp.transforms.floors import singular_parts
from linresp.transforms.shifts import seeming_shifts
from linresp.transforms.totals import (
    Fixed,
    Total,
    candidates,
    changed_invariant,
    conservable_entries,
    conserved_everywhere,
    eliminations,
    exact_values,
    fields_of,
    is_invariant,
    normals_of,
    own_fields,
    product_pairs,
    proposed_planes,
    start_of,
    values_of,
)

#: Beyond this, the search for shifts would take many seconds.
_MOST_VARIABLES = 2 * MOST_DENSE

#: Angles whose turns are not in a ratio with at most this denominator are not tied by their total.
_MOST_TURNS = 12


def _written(model: Model, normal: Array) -> str:
    return written_sum(normal, list(map(sp.Symbol, model.state_names)))


def _seems_to_break_a_total(model: Model) -> bool:
    if not 0 < len(entries := conservable_entries(model)) <= MOST_DENSE:
        return False
    points = model.sample_points(2)
    pushes = np.hstack([model.evaluate_field(field, points) for field in model.forcings.values()])
    points = np.tile(points, len(model.forcings))
    return bool(pushes[entries].any() and changed_invariant(model, entries, points, pushes))


def _refuse_broken_totals(model: Model) -> None:
    """Refuse a forcing that changes a total, which would drift for ever at any strength."""
    if model.dimension > _MOST_VARIABLES:
        return
    if model.has_arrays:
        if _seems_to_break_a_total(model) and is_writable(model):
            _refuse_broken_totals(model.written_out())
        return
    timed = clocks(model)
    variables = [i for i in candidates(model) if i not in timed]
    fields, values = own_fields(model), exact_values(model, model.parameter_values)
    if not (totals := conserved_everywhere(model, fields, variables, values)):
        return
    normals = normals_of(model, totals)
    for label, variation in model.variations.items():
        fixed = {p: value for p, value in values.items() if p != variation.parameter}
        changes = fields_of(variation.drift, variation.noise)
        # A parameter may change c itself, and yet leave as many totals as there were.
        forced = fields if variation.parameter else fields + changes
        if len(conserved_everywhere(model, forced, variables, fixed)) >= len(totals):
            continue
        pushes = values_of(model, changes, range(model.dimension), model.sample_points(8))
        # The totals that drift unseen are those that a free shift changes.
        for normal in null_space(without_rounding(normals, seeming_shifts(model).T)) @ normals:
            if changes_sums(normal, pushes):
                raise InputError(
                    f"The model conserves {_written(model, normal)}, but forcing {label!r} does "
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
    if not is_invariant(model, planes, fields, values):
        return ""
    for (label, variation), plane in itertools.product(model.variations.items(), planes):
        changes = fields_of(variation.drift, variation.noise)
        if len(plane) > 1 and not is_invariant(model, [plane], changes, values):
            total = _written(model, normals_of(model, [plane])[0])
            return (
                f" The model conserves {total} at its starting value, but forcing {label!r} does "
                "not; make the forcing conserve that total."
            )
    return ""


def _suits_loops(model: Model) -> bool:
    """Whether the noise is constant and reaches every direction, and there is no pole to floor.

    Nothing is then conserved, and no position is left for a splitting scheme.
    """
    kicks = [row[0] for row in model.diffusion]
    unreached = null_space(model.evaluate_field(kicks, model.sample_points(2 * model.dimension)))
    is_plain = has_constant_noise(model) and not any(singular_parts(model, model.drift))
    return is_plain and not len(unreached)


def reduced(model: Model, *, only_if_varied: bool = False, keep_loops: bool = False) -> Model:
    """The model without one variable for each conserved total, or else the model itself.

    With `only_if_varied`, variables are eliminated only if a varied parameter sets a total. The
    result holds for other values of the varied parameters, as far as each forcing lets them act
    on the observables. An InputError names a total that a forcing does not conserve, or a varied
    parameter that acts through the start in another way.

    A short model with shared noises is written out, unless it may `keep_loops` and loses nothing.
    """
    if is_short(model) and not (keep_loops and _suits_loops(model)):
        model = model.written_out()
    model = with_limits(model, everywhere=True)
    _refuse_broken_totals(model)
    shifts = start_shifts(model)
    if model.has_arrays or (only_if_varied and not shifts):
        return with_moving_start(model)
    totals = _totals(model)
    if totals and model.directions:
        # A total is proved at the direction's numbers, so it need not be linear in them.
        return reduced(model.entry_by_entry(), only_if_varied=only_if_varied)
    normals, start = normals_of(model, totals), model.start_points()[:, :1]
    setting = {
        k for k, v in shifts.items() if changes_sums(normals, model.evaluate_field(v, start))
    }
    if not setting:
        # Clocks keep their phases without help, and the pilots know them as they are.
        timed = clocks(model)
        totals = [] if only_if_varied else [total for total in totals if total.keys() - timed]
    # One formula cannot both hold a parameter fixed in θ, and vary it there for another forcing.
    followed = {v.parameter for v in model.variations.values() if v.total}
    if not 0 < len(totals) < model.dimension or followed & _held_fixed(model, totals):
        return with_moving_start(model)
    return with_moving_start(_eliminated(model, totals), setting)


def _totals(model: Model) -> list[Total]:
    """The most totals that can be proved to stay as they start, under every forcing."""
    if not (variables := candidates(model)):
        return []
    variations = model.variations.values()
    fields = own_fields(model) + [fields_of(v.drift, ())[0] for v in variations if not v.parameter]
    unvaried = model.parameter_values.keys() - {v.parameter for v in variations}
    choices: list[Fixed] = [{}, exact_values(model, unvaried)]
    best: list[Total] = []
    for fixed in choices:
        totals = conserved_everywhere(model, fields, variables, fixed)
        best = max(best, [total for total in totals if _turns(model, total) is not None], key=len)
    reals = candidates(model, with_angles=False)
    # A plane may move with a varied parameter, or else lie in a larger one that does not.
    for forced in ([], [field for v in variations for field in fields_of(v.drift, v.noise)]):
        planes = proposed_planes(model, fields + forced, reals)
        # A variable that stays at a fixed point of its own cannot drift off it.
        if len(planes) <= len(best) or all(len(total) == 1 for total in planes):
            break
        if any(is_invariant(model, planes, fields, fixed) for fixed in choices):
            return planes
    return best


def _turns(model: Model, total: Total) -> dict[int, int] | None:
    """After how many turns of each other angle the first variable repeats. None if never."""
    (first, *others), numbers = total, normals_of(model, [total])[0]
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


def _held_fixed(model: Model, totals: Sequence[Total]) -> set[sp.Symbol]:
    """The parameters of the totals that some forcing varies, but holds fixed in an observable."""
    held = {v.parameter for v in model.variations.values() if not v.total}
    own = symbols_in(*model.observables.values())
    return held & own & symbols_in(*eliminations(model, totals).values())


def _eliminated(model: Model, totals: Sequence[Total]) -> Model:
    solved = eliminations(model, totals)
    kept = dict.fromkeys((i for i in range(model.dimension) if i not in solved), 1)
    for total in totals:
        for i, turns in (_turns(model, total) or {}).items():
            kept[i] = int(np.lcm(kept[i], turns))
    renamed = {model.state[i]: model.state[n] for n, i in enumerate(kept)}
    rename, index = substitution(renamed), {i: n for n, i in enumerate(kept)}
    values = renamed | {model.state[i]: rename(e) for i, e in solved.items()}
    # An observable follows a parameter through the totals, so where it must not, it gets a number.
    freeze = substitution(exact_values(model, _held_fixed(model, totals)))
    start = start_of(model)
    restricted = model.altered(
        state=model.state[: len(kept)],
        family_names=tuple(model.family_names[i] for i in kept),
        drift=tuple(model.drift[i] for i in kept),
        noise_rows=[model.noise_rows[i] for i in kept],
        variations={k: _on_rows(_following(model, k, solved), kept) for k in model.variations},
        observables=map_values(freeze, model.observables),
        walls={
            index[i]: replace(own, momentum=None if own.momentum is None else index[own.momentum])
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
    return replace(_displaced(model, label, slopes), total=True)


def _on_rows(variation: Variation, kept: Iterable[int]) -> Variation:
    noise = [variation.noise[i] for i in kept] if variation.noise else []
    drift = tuple(variation.drift[i] for i in kept)
    return replace(variation, drift=drift, noise=noise if any(noise) else ())


def start_shifts(model: Model) -> dict[str, Vector]:
    """How the start moves, ∂x₀/∂ε, for each forcing whose parameter is in `initial`."""
    held = symbols_in(*model.start_formulas or ())
    return {
        label: tuple(partial(entry, variation.parameter) for entry in start_of(model))
        for label, variation in model.variations.items()
        if variation.parameter in held and not variation.follows_start
    }


def _displaced(model: Model, label: str, shift: Sequence[sp.Expr]) -> Variation:
    """The forcing's variation, if it also moves the state by ε·shift in every coefficient.

    The observables' part is a true direct term, whatever `total` says of their own parameters.
    """
    variation = model.variations[label]
    slope = differential({x: v for x, v in zip(model.state, shift, strict=True) if v != 0})
    pairs = zip(variation.drift, model.drift, strict=True)
    drift = tuple(change + slope(b) for change, b in pairs)
    noise = []
    for row, old in zip(model.noise_rows, variation.noise or [{}] * len(drift), strict=True):
        sums = {k: old.get(k, 0) + slope(entry) for k, entry in row.items()}
        noise.append({k: change for k, change in sums.items() if change != 0})
    direct = dict(variation.direct)
    for name, observable in model.observables.items():
        if (change := slope(observable)) != 0:
            direct[name] = direct.get(name, 0) + change
    return replace(variation, drift=drift, noise=noise if any(noise) else (), direct=direct)


def _may_set_a_total(model: Model, label: str, shift: Vector) -> bool:
    """Whether a conserved total may feel the shift. One that is quadratic is refused."""
    entries, start = conservable_entries(model), model.start_points()[:, :1]
    moves = model.evaluate_field(shift, start)
    if not moves[entries].any():
        return False
    pairs = product_pairs(model, entries)
    # One draw of shared noises does not give the mean change of a quadratic.
    if max(len(entries), len(pairs)) > MOST_DENSE or model.shared_noises:
        return True
    planes = [] if model.has_arrays else proposed_planes(model, own_fields(model), entries)
    if changes_sums(normals_of(model, planes), moves) or changed_invariant(
        model, entries, start, moves
    ):
        return True
    if quadratic := changed_invariant(model, entries, start, moves, pairs):
        raise InputError(
            f"The model conserves {quadratic}, and forcing {label!r} changes that through "
            "'initial'; rescale the variables, so that the parameter stands in the equations and "
            "the start is fixed."
        )
    return False


def _following_the_start(model: Model, label: str, shift: Vector) -> Variation:
    moved = {x for x, v in zip(model.state, shift, strict=True) if v != 0}
    parts = (*model.drift, *model.noise_entries, *model.observables.values())
    switched = (part for part in parts if moves_a_jump(part, moved))
    if model.variations[label].moved_jump or not all(map(model.is_continuous, switched)):
        raise InputError(
            f"forcing {label!r} may change a conserved total through 'initial', and also moves a "
            "jump; smooth the jump, or write the model without that total."
        )
    # A push of the parameter itself would leave the start behind.
    return replace(_displaced(model, label, shift), is_pushed_itself=False, follows_start=True)


def with_moving_start(model: Model, acting: Collection[str] = ()) -> Model:
    """The model, with the state following the start wherever that may set a total.

    The forcings in `acting` have set a total that is already eliminated.
    """
    changed = {}
    for label, shift in start_shifts(model).items():
        variation = model.variations[label]
        held = symbols_in(*model.drift, *model.noise_entries, *places(model.walls))
        if _may_set_a_total(model, label, shift):
            changed[label] = _following_the_start(model, label, shift)
        elif not (label in acting or variation.direct or variation.parameter in held):
            raise InputError(
                f"forcing {label!r} varies {model.written(variation.parameter)!r}, which does not "
                "appear in the drift or the diffusion, and sets no conserved total through "
                "'initial'."
            )
    return model.altered(variations=model.variations | changed) if changed else model
