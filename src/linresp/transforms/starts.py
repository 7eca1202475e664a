"""A varied parameter in `initial`, which matters only where the process never forgets its start.

In the variables x − x₀ the start stands still, and the parameter moves the equations instead. That
change is exact whether or not anything is conserved, so it needs no proof, and it keeps loops.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import moves_a_jump, symbols_in
from linresp.expressions.differential import differential, partial
from linresp.methods.calculus import entrywise_slope
from linresp.methods.rates import Array
from linresp.model import Model
from linresp.model.graph import observed, upstream, variables_in
from linresp.model.noise import blocks
from linresp.model.sde import places
from linresp.model.variation import Variation, Vector
from linresp.transforms.totals import (
    MOST_DENSE,
    ROUNDING,
    candidates,
    changes_sums,
    columns_of,
    null_space,
    numbers_of,
    own_fields,
    proposed_planes,
    start_of,
    values_of,
)

#: Among this many variables, every product of two is tried as a term of a conserved quadratic.
_MOST_PAIRED = 24
#: The terms of a total that a message shows.
_MOST_SHOWN = 6


def start_shifts(model: Model) -> dict[str, Vector]:
    """∂x₀/∂ε, for each forcing whose parameter is in `initial`."""
    held = symbols_in(*model.start_formulas or ())
    return {
        label: tuple(partial(entry, variation.parameter) for entry in start_of(model))
        for label, variation in model.variations.items()
        if variation.parameter in held and not variation.follows_start
    }


def displaced(model: Model, label: str, shift: Sequence[sp.Expr]) -> Variation:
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


def unshaken_entries(model: Model) -> list[int]:
    """The entries of the state that a conserved function may hold: no noise moves one alone."""
    if not model.has_arrays:
        return candidates(model)
    sigma = [sp.Add(*row.values()) for row in model.noise_rows]
    start = model.start_points()[:, :1]
    is_shaken = (model.evaluate_field(sigma, start)[:, 0] != 0) & (not model.shared_noises)
    variables = {i for i in upstream(model, observed(model)) if not is_shaken[model.rows[i]].all()}
    variables -= model.reflected
    sources = {i: variables_in(model, model.drift[i]) for i in variables}

    def is_position(i: int) -> bool:
        """Whether it follows a shaken momentum of its own, entry by entry."""
        others = set().union(variables, *(sources[j] for j in variables - {i}))
        momenta = (
            model.state[j] for j in sources[i] - others if model.shapes[j] == model.shapes[i]
        )
        slopes = (entrywise_slope(model.drift[i], momentum) for momentum in momenta)
        return any(slope is not None and model.evaluate([slope], start).all() for slope in slopes)

    entries = model.entries_of(itertools.filterfalse(is_position, variables))
    return [i for i in entries if not is_shaken[i]]


def _motion(model: Model, entries: Sequence[int], points: Array) -> tuple[Array, Array]:
    """b as (entry, point) and σ as (entry, noise, point), for unshaken entries."""
    with np.errstate(all="ignore"):
        drift = model.evaluate_field(model.drift, points)[list(entries)]
        if model.shared_noises:
            kicks = model.evaluate_field([row[0] for row in model.diffusion], points)
            return drift, kicks[list(entries), None]
    noise = values_of(
        model, [] if model.has_arrays else columns_of(model.noise_rows), entries, points
    )
    return drift, noise.reshape(len(entries), -1, points.shape[1])


def seeming_totals(model: Model, entries: Sequence[int]) -> Array:
    """Rows c over the whole state, for totals of these entries that seem to be conserved."""
    drift, noise = _motion(model, entries, model.sample_points(2 * len(entries) + 8))
    null = null_space(np.hstack([drift, noise.reshape(len(entries), -1)]))
    normals = np.zeros((len(null), model.dimension))
    normals[:, list(entries)] = null
    planes = [] if model.has_arrays else proposed_planes(model, own_fields(model), entries)
    return np.vstack([normals, *(numbers_of(model, plane) for plane in planes)])


def _pairs(model: Model, entries: Sequence[int]) -> list[tuple[int, int]]:
    """The products that a conserved quadratic may hold, by their factors' places in `entries`."""
    reals = {i: n for n, i in enumerate(entries) if not model.periods[i]}
    groups = [list(reals.values())]
    if len(reals) > _MOST_PAIRED:
        rows = {n: {} if model.has_arrays else model.noise_rows[i] for i, n in reals.items()}
        groups = [list(block) for block in blocks(rows)]
    return [pair for group in groups for pair in itertools.combinations_with_replacement(group, 2)]


def _moved_quadratic(
    model: Model, entries: Sequence[int], pairs: Sequence[tuple[int, int]], shift: Array
) -> str | None:
    """A quadratic that seems to be conserved and that the shift changes, as text."""
    if not pairs:
        return None
    count, (first, second) = len(entries), np.transpose(pairs)
    points = model.sample_points(2 * (count + len(pairs)) + 8)
    x, (drift, noise) = points[list(entries)], _motion(model, entries, points)

    def changes(x: Array, field: Array) -> Array:
        """Of each variable and each product, along a field."""
        return np.concatenate([field, x[first] * field[second] + x[second] * field[first]])

    with np.errstate(all="ignore"):
        means = changes(x, drift)
        ito = np.sum(noise[first] * noise[second], axis=1)
        sums = means[count:] + ito
        means[count:] = np.where(np.abs(sums) > ROUNDING * np.abs(ito), sums, 0)
        kicks = changes(x[:, None], noise).reshape(len(means), -1)
    conserved = null_space(np.hstack([means, kicks]))
    moved = changes(model.start_points()[list(entries), :1], shift[list(entries)])
    names = [sp.Symbol(model.state_names[i]) for i in entries]
    terms = names + [names[a] * names[b] for a, b in pairs]
    for weights in conserved:
        if changes_sums(weights[None], moved):
            return written_sum(weights, terms)
    return None


def written_sum(weights: Array, terms: Sequence[sp.Expr]) -> str:
    """Σ weights·terms for a message, scaled so that the first weight is 1."""
    held = np.flatnonzero(np.abs(weights) > ROUNDING * np.abs(weights).max()).tolist()
    shown = [sp.Float(weights[i] / weights[held[0]], 4) for i in held[:_MOST_SHOWN]]
    parts = [(int(w) if w % 1 == 0 else w) * terms[i] for w, i in zip(shown, held, strict=False)]
    text = sp.sstr(sp.Add(*parts), full_prec=False).replace("**", "^")
    return text + " + ..." * (len(held) > _MOST_SHOWN)


def _may_set_a_total(model: Model, label: str, shift: Vector) -> bool:
    """False if no conserved total feels the shift. One that is quadratic is refused."""
    entries, start = unshaken_entries(model), model.start_points()[:, :1]
    vector = model.evaluate_field(shift, start)
    if not vector[entries].any():
        return False
    pairs = _pairs(model, entries)
    is_too_large = max(len(entries), len(pairs)) > MOST_DENSE
    # One draw of shared noises does not give the mean change of a quadratic.
    if is_too_large or model.shared_noises or changes_sums(seeming_totals(model, entries), vector):
        return True
    if quadratic := _moved_quadratic(model, entries, pairs, vector):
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
    return replace(displaced(model, label, shift), is_pushed_itself=False, follows_start=True)


def with_moving_start(model: Model, acting: Collection[str] = ()) -> Model:
    """The model, with the state following the start wherever that may set a total.

    The forcings in `acting` have set a total that is already eliminated.
    """
    changed = {}
    for label, shift in start_shifts(model).items():
        variation = model.variations[label]
        if _may_set_a_total(model, label, shift):
            changed[label] = _following_the_start(model, label, shift)
        elif label not in acting and not _acts(model, variation):
            raise InputError(
                f"forcing {label!r} varies {model.written(variation.parameter)!r}, which does not "
                "appear in the drift or the diffusion, and sets no conserved total through "
                "'initial'."
            )
    return model.altered(variations=model.variations | changed) if changed else model


def _acts(model: Model, variation: Variation) -> bool:
    held = symbols_in(*model.drift, *model.noise_entries, *places(model.walls))
    return bool(variation.direct) or variation.parameter in held
