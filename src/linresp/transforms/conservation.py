"""Eliminates a variable for each total c·x that a model conserves, unless a forcing breaks it.

The start sets such a total for ever, so a parameter in `initial` changes the steady state. In the
reduced model that parameter stands in the equations, where every estimator and solver sees it.

Where no total can be eliminated, the variables x − x₀ do the same: the start stands still in them.
That change is exact whether or not anything is conserved, so it needs no proof, and it keeps loops.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import moves_a_jump, symbols_in
from linresp.expressions.differential import differential, partial, substitution
from linresp.methods.calculus import has_constant_noise
from linresp.methods.invariants import changes_sums, null_space
from linresp.model import Model
from linresp.model.building import completed
from linresp.model.graph import clocks
from linresp.model.sde import Variation, Vector, map_values, places
from linresp.model.variation import with_limits
from linresp.model.written import is_short
from linresp.transforms.floors import singular_parts
from linresp.transforms.totals import (
    Total,
    eliminations,
    may_set_a_total,
    normals_of,
    proved_totals,
    refuse_broken_totals,
    start_of,
    turns_of,
    with_numbers,
)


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
    refuse_broken_totals(model)
    shifts = start_shifts(model)
    if model.has_arrays or (only_if_varied and not shifts):
        return with_moving_start(model)
    totals = proved_totals(model)
    if totals and model.directions:
        # A total is proved at the direction's numbers, so it need not be linear in them.
        return reduced(model.entry_by_entry(), only_if_varied=only_if_varied)
    normals = normals_of(model, totals)
    setting = {k for k in shifts if changes_sums(normals, model.numbers(shifts[k]))}
    if not setting:
        # Clocks keep their phases without help, and the pilots know them as they are.
        timed = clocks(model)
        totals = [] if only_if_varied else [total for total in totals if total.keys() - timed]
    # One formula cannot both hold a parameter fixed in θ, and vary it there for another forcing.
    followed = {v.parameter for v in model.variations.values() if v.total}
    if not 0 < len(totals) < model.dimension or followed & _held_fixed(model, totals):
        return with_moving_start(model)
    return with_moving_start(_eliminated(model, totals), setting)


def _held_fixed(model: Model, totals: Sequence[Total]) -> set[sp.Symbol]:
    """The parameters of the totals that some forcing varies, but holds fixed in an observable."""
    held = {v.parameter for v in model.variations.values() if not v.total}
    own = symbols_in(*model.observables.values())
    return held & own & symbols_in(*eliminations(model, totals).values())


def _eliminated(model: Model, totals: Sequence[Total]) -> Model:
    solved = eliminations(model, totals)
    kept = {i: 1 for i in range(model.dimension) if i not in solved}
    for total in totals:
        for i, turns in (turns_of(model, total) or {}).items():
            kept[i] = math.lcm(kept[i], turns)
    renamed = {model.state[i]: model.state[n] for n, i in enumerate(kept)}
    rename = substitution(renamed)
    index: dict[int | None, int] = {i: n for n, i in enumerate(kept)}
    values = renamed | {model.state[i]: rename(e) for i, e in solved.items()}
    # An observable follows a parameter through the totals, so where it must not, it gets a number.
    freeze = with_numbers(model, _held_fixed(model, totals))
    start, variations = start_of(model), model.variations.items()
    restricted = model.altered(
        state=model.state[: len(kept)],
        family_names=tuple(model.family_names[i] for i in kept),
        drift=tuple(model.drift[i] for i in kept),
        noise_rows=[model.noise_rows[i] for i in kept],
        variations={k: _on_rows(_following(model, v, solved), kept) for k, v in variations},
        observables=map_values(freeze, model.observables),
        walls={
            index[i]: replace(w, momentum=index.get(w.momentum)) for i, w in model.walls.items()
        },
        period_formulas=tuple(model.period_formulas[i] * turns for i, turns in kept.items()),
        start_formulas=model.start_formulas and tuple(start[i] for i in kept),
        lattices=(),
    )
    return completed(restricted.rewritten(substitution(values)))


def _following(model: Model, variation: Variation, solved: Mapping[int, sp.Expr]) -> Variation:
    """The variation, with the eliminated variables following its parameter."""
    if variation.parameter not in symbols_in(*solved.values()):
        return variation
    slopes = {model.state[i]: partial(e, variation.parameter) for i, e in solved.items()}
    return replace(_displaced(model, variation, slopes), total=True)


def _on_rows(variation: Variation, kept: Iterable[int]) -> Variation:
    noise = [variation.noise[i] for i in kept if variation.noise]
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


def _displaced(model: Model, variation: Variation, shift: dict[sp.Symbol, sp.Expr]) -> Variation:
    """The variation, if it also moves the state by ε·shift in every coefficient.

    The observables' part is a true direct term, whatever `total` says of their own parameters.
    """
    slope = differential(shift)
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


def _following_the_start(model: Model, label: str, shift: Vector) -> Variation:
    variation = model.variations[label]
    moved = {x: v for x, v in zip(model.state, shift, strict=True) if v != 0}
    parts = (*model.drift, *model.noise_entries, *model.observables.values())
    switched = (part for part in parts if moves_a_jump(part, moved.keys()))
    if variation.moved_jump or not all(map(model.is_continuous, switched)):
        raise InputError(
            f"forcing {label!r} may change a conserved total through 'initial', and also moves a "
            "jump; smooth the jump, or write the model without that total."
        )
    # A push of the parameter itself would leave the start behind.
    return replace(_displaced(model, variation, moved), is_pushed_itself=False, follows_start=True)


def with_moving_start(model: Model, acting: Collection[str] = ()) -> Model:
    """The model, with the state following the start wherever that may set a total.

    The forcings in `acting` have set a total that is already eliminated.
    """
    changed = {}
    for label, shift in start_shifts(model).items():
        variation = model.variations[label]
        held = symbols_in(*model.drift, *model.noise_entries, *places(model.walls))
        if may_set_a_total(model, label, shift):
            changed[label] = _following_the_start(model, label, shift)
        elif not (label in acting or variation.direct or variation.parameter in held):
            raise InputError(
                f"forcing {label!r} varies {model.written(variation.parameter)!r}, which does not "
                "appear in the drift or the diffusion, and sets no conserved total through "
                "'initial'."
            )
    return model.altered(variations=model.variations | changed) if changed else model
