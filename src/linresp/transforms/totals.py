"""Proposes and proves the totals c·x that a model conserves, and finds a forcing that breaks one.

A proof needs a model without arrays. It gives the `fixed` parameters their numbers, and then holds
for every value of the others. With arrays, and for a conserved quadratic, there is only a guess.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from fractions import Fraction

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from linresp.errors import InputError
from linresp.expressions.algebra import JUMPS, nodes, symbols_in
from linresp.expressions.arrays import exact, shape_of
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import expansion
from linresp.methods.calculus import entrywise_slope
from linresp.methods.invariants import (
    MOST_DENSE,
    RANK_TOLERANCE,
    ROUNDING,
    SparseField,
    changes_sums,
    echelon_form,
    null_space,
    values_of,
    without_rounding,
    written_sum,
)
from linresp.model import Model
from linresp.model.graph import clocks, observed, relevant, switched_off, variables_in
from linresp.model.noise import blocks, transposed
from linresp.model.sde import Rule, Variation, Vector
from linresp.model.written import is_writable
from linresp.properties.domain import Array
from linresp.properties.vanishing import all_cancel, expander
from linresp.transforms.shifts import seeming_shifts

#: c, by the variable's index. The first entry is 1, and no other total holds that variable.
Total = dict[int, sp.Expr]
Fixed = Collection[sp.Symbol]
_Pair = tuple[int, int]

#: Up to this many variables, planes are looked for. Each new direction costs an evaluation.
_MOST_ON_PLANES = 64
#: Among this many variables, every product of two is tried as a term of a conserved quadratic.
_MOST_PAIRED = 24
#: Beyond this, the search for shifts would take many seconds.
_MOST_VARIABLES = 2 * MOST_DENSE
#: Angles whose turns are not in a ratio with at most this denominator are not tied by their total.
_MOST_TURNS = 12


def _fields(*parts: Model | Variation) -> list[SparseField]:
    """The drift and then the columns of the noise, of each model or variation."""
    fields: list[SparseField] = []
    for part in parts:
        noise = part.noise_rows if isinstance(part, Model) else part.noise
        fields.append({i: entry for i, entry in enumerate(part.drift) if entry != 0})
        fields += transposed(dict(enumerate(noise))).values()
    return fields


def _cancellable(conditions: Iterable[Iterable[int]], variables: Iterable[int]) -> set[int]:
    """The variables that a total may hold: in each condition, another of them can cancel it."""
    allowed, count, pending = set(variables), 0, list(conditions)
    while len(allowed) != count:
        count = len(allowed)
        pending.reverse()  # So two sweeps clear a chain, from whichever end.
        for condition in pending:
            if len(held := allowed.intersection(condition)) == 1:
                allowed -= held
    return allowed


def _candidates(model: Model, *, with_angles: bool = True) -> list[int]:
    """The variables that a total that matters may hold, with the best to eliminate first."""
    without_zeros = substitution(dict.fromkeys(switched_off(model), sp.S.Zero))
    columns = [[i for i in c if without_zeros(c[i]) != 0] for c in _fields(model)[1:]]
    variables = _cancellable(columns, relevant(model)) - model.reflected
    if model.initial is None or not with_angles:  # Without `initial`, angles start at random.
        variables = {i for i in variables if not model.periods[i]}
    jumps = (node for node in nodes(*model.expressions()) if isinstance(node, JUMPS))
    in_jumps, seen = variables_in(model, *jumps), observed(model)
    sizes = np.abs(model.domain.centre)
    # An angle can follow a real variable, but not the reverse. No total should move a jump. And a
    # scarce species would be lost in the rounding of an abundant one.
    return sorted(
        variables, key=lambda i: (not model.periods[i], i in in_jumps, i in seen, -sizes[i], -i)
    )


def with_numbers(model: Model, fixed: Fixed) -> Rule:
    """The rule that gives these parameters their values, as the fractions that were written."""
    return substitution({p: exact(model.parameter_values[p]) for p in fixed if not shape_of(p)})


def normals_of(model: Model, totals: Sequence[Total]) -> Array:
    """The totals' weights c in numbers, as (total, variable)."""
    return values_of(model, totals, range(model.dimension), model.domain.centre).T


def _dot(total: Total, field: SparseField) -> sp.Expr:
    return sp.Add(*(total[i] * entry for i, entry in field.items() if i in total))


def _solutions(conditions: Sequence[SparseField], variables: Sequence[int]) -> list[Total]:
    """The c that meet each Σ cᵢ·condition[i] = 0. Earlier variables become the first entries."""
    # An echelon form leaves its last columns free.
    order = list(reversed(variables))
    place = {i: n for n, i in enumerate(order)}

    def scaled(row: SparseField) -> tuple[tuple[int, sp.Expr], ...]:
        held = sorted(row.keys() & place)
        return tuple((place[i], row[i] / row[held[0]]) for i in held)

    # Without their common factors most conditions are plain numbers, and many are the same.
    rows = dict.fromkeys(map(scaled, conditions))
    entries = {n: dict(row) for n, row in enumerate(rows) if row}
    matrix = DomainMatrix.from_dict_sympy(len(rows), len(order), entries)
    found = matrix.to_field().nullspace(divide_last=True).to_Matrix().todod()
    totals = (found[k] for k in sorted(found, reverse=True))
    return [{order[n]: total[n] for n in sorted(total, reverse=True)} for total in totals]


def _conserved_everywhere(
    model: Model, fields: Sequence[SparseField], variables: Sequence[int], fixed: Fixed
) -> list[Total]:
    """The totals of these variables that no field changes, because their terms cancel."""
    terms, at_values = expander(model.index.keys()), with_numbers(model, fixed)
    allowed = set(variables)
    by_term: dict[tuple[int, sp.Expr], dict[int, sp.Expr]] = defaultdict(dict)
    for k, field in enumerate(fields):
        for i in allowed.intersection(field):
            for term, constant in terms(at_values(field[i])).items():
                by_term[k, term][i] = constant
    conditions = list(by_term.values())
    allowed = _cancellable(conditions, allowed)
    if not (variables := [i for i in variables if i in allowed]):
        return []
    if len(variables) <= MOST_DENSE:
        normals = null_space(values_of(model, conditions, variables, model.domain.centre))
        # Most totals have plain fractions for weights, and exact elimination can be slow.
        plain = list(echelon_form(normals, variables))
        if all_cancel(_dot(total, row) for total in plain for row in conditions):
            return plain
        variables = [i for n, i in enumerate(variables) if normals[:, n].any()]
    return _solutions(conditions, variables)


def start_of(model: Model) -> Vector:
    """The start in terms of the parameters, for each symbol of the state. By default it is 0."""
    start = model.start_formulas or (sp.S.Zero,) * len(model.state)
    if model.has_arrays:
        return start
    entries, at_numbers = expansion({}, model.parameter_values), enumerate(model.initial or ())
    # A scalar may stand on a lattice too, which is known only by its numbers.
    spread = {i: exact(value) for i, value in at_numbers if i in model.lattices}
    return tuple(spread.get(i) or entries(e, ())[0] for i, e in enumerate(start))


def eliminations(model: Model, totals: Sequence[Total]) -> dict[int, sp.Expr]:
    """Each total's first variable, in terms of the others and of the start."""
    start, result = start_of(model), {}
    for total in totals:
        first = next(iter(total))
        terms = (c * start[i] - c * model.state[i] for i, c in total.items())
        result[first] = sp.Add(model.state[first], *terms)
    return result


def _proposed_planes(
    model: Model, fields: Sequence[SparseField], variables: Sequence[int]
) -> list[Total]:
    """The totals of the smallest plane through the start to which the fields seem tangent."""
    if not 0 < len(variables) <= _MOST_ON_PLANES:
        return []
    points = model.sample_points(2 * len(variables) + 8)
    start = model.domain.centre[variables, None]
    offsets = points[variables] - start
    scales = np.abs(offsets).max(axis=1, keepdims=True) + np.finfo(float).tiny
    typical = np.nan_to_num(np.abs(values_of(model, fields, variables, model.sample_points(4))))
    normals = np.eye(len(variables))
    while len(normals):
        basis = np.linalg.qr(normals.T * scales)[0]
        tangent = offsets - scales * (basis @ (basis.T @ (offsets / scales)))
        # Near the start, so that the coefficients stay defined.
        points[variables] = start + tangent / 16
        values = values_of(model, fields, variables, points)
        # A field that is 0 here leaves only rounding, which must not pass for a direction.
        values[np.abs(values) < RANK_TOLERANCE * typical.max(axis=1, initial=0)[:, None]] = 0
        if len(fewer := null_space(values)) >= len(normals):
            break
        normals = fewer
    return list(echelon_form(normals, variables))


def _is_invariant(
    model: Model, totals: Sequence[Total], fields: Sequence[SparseField], fixed: Fixed
) -> bool:
    """True if the fields are proved to be tangent to the plane through the start."""
    onto = substitution({model.state[i]: e for i, e in eliminations(model, totals).items()})
    at_values = with_numbers(model, fixed)
    return all_cancel(at_values(onto(_dot(total, field))) for total in totals for field in fields)


def turns_of(model: Model, total: Total) -> dict[int, int] | None:
    """After how many turns of each other angle the first variable repeats. None if never."""
    (first, *others), numbers = total, normals_of(model, [total])[0]
    if not np.isfinite(numbers).all():
        return None
    varied = {variation.parameter for variation in model.variations.values()}
    period, turns = model.periods[first], {}
    for i in others:
        if not (own := model.periods[i]):
            continue
        if not period or varied & symbols_in(total[i]):
            return None
        ratio = numbers[i] * own / period
        fraction = Fraction(ratio).limit_denominator(_MOST_TURNS)
        if abs(fraction - ratio) > ROUNDING * abs(ratio):
            return None
        turns[i] = fraction.denominator
    return turns


def proved_totals(model: Model) -> list[Total]:
    """The most totals that can be proved to stay as they start, under every forcing."""
    if not (variables := _candidates(model)):
        return []
    variations = model.variations.values()
    fields = _fields(model, *(v for v in variations if not v.parameter))
    choices = (), model.parameter_values.keys() - {v.parameter for v in variations}
    best: list[Total] = []
    for fixed in choices:
        totals = _conserved_everywhere(model, fields, variables, fixed)
        best = max(best, [total for total in totals if turns_of(model, total) is not None], key=len)
    reals = _candidates(model, with_angles=False)
    # A plane may move with a varied parameter, or else lie in a larger one that does not.
    for forced in ([], _fields(*variations)):
        planes = _proposed_planes(model, fields + forced, reals)
        # A variable that stays at a fixed point of its own cannot drift off it.
        if len(planes) <= len(best) or all(len(total) == 1 for total in planes):
            break
        if any(_is_invariant(model, planes, fields, fixed) for fixed in choices):
            return planes
    return best


def _conservable_entries(model: Model) -> list[int]:
    """The entries of the state that a conserved function may hold: no noise moves one alone."""
    if not model.has_arrays:
        return _candidates(model)
    sigma = [sp.Add(*row.values()) for row in model.noise_rows]
    start = model.start_points()[:, :1]
    is_noisy = (model.evaluate_field(sigma, start)[:, 0] != 0) & (not model.shared_noises)
    variables = {i for i in relevant(model) if not is_noisy[model.rows[i]].all()}
    variables -= model.reflected
    sources = {i: variables_in(model, model.drift[i]) for i in variables}

    def is_position(i: int) -> bool:
        """Whether it follows a noisy momentum of its own, entry by entry."""
        others = set().union(variables, *(sources[j] for j in variables - {i}))
        momenta = (
            model.state[j] for j in sources[i] - others if model.shapes[j] == model.shapes[i]
        )
        slopes = (entrywise_slope(model.drift[i], momentum) for momentum in momenta)
        return any(slope is not None and model.evaluate([slope], start).all() for slope in slopes)

    entries = model.entries_of(itertools.filterfalse(is_position, variables))
    return [i for i in entries if not is_noisy[i]]


def _product_pairs(model: Model, entries: Sequence[int]) -> list[_Pair]:
    """The products that a conserved quadratic may hold, by their factors' places in `entries`."""
    reals = [(n, i) for n, i in enumerate(entries) if not model.periods[i]]
    rows = {n: {} if model.has_arrays else model.noise_rows[i] for n, i in reals}
    groups = blocks(rows) if len(rows) > _MOST_PAIRED else [rows]
    return [pair for group in groups for pair in itertools.combinations_with_replacement(group, 2)]


@np.errstate(all="ignore")
def _changed_invariant(
    model: Model, entries: list[int], points: Array, moves: Array, pairs: Sequence[_Pair] = ()
) -> str:
    """A function that seems conserved, but that these moves from these points change, as text.

    Its terms are these entries and the products of the pairs. If there is none, it is empty.
    """
    count, (first, second) = len(entries), np.array(pairs, int).reshape(-1, 2).T
    samples = model.sample_points(2 * (count + len(pairs)) + 8)

    def changes(states: Array, field: Array) -> Array:
        """The rate at which each term changes along a field, given for the entries."""
        x = states[entries]
        return np.concatenate([field, x[first] * field[second] + x[second] * field[first]])

    if model.shared_noises:
        noise = model.evaluate_field([row[0] for row in model.diffusion], samples)[entries]
    else:
        noise = values_of(model, [] if model.has_arrays else _fields(model)[1:], entries, samples)
    noise = noise.reshape(count, -1, samples.shape[1])
    means = changes(samples, model.evaluate_field(model.drift, samples)[entries])
    ito = np.sum(noise[first] * noise[second], axis=1)
    sums = means[count:] + ito
    means[count:] = np.where(np.abs(sums) > ROUNDING * np.abs(ito), sums, 0)
    kicks = changes(samples[:, None], noise).reshape(len(means), -1)
    names = [sp.Symbol(model.state_names[i]) for i in entries]
    for weights in null_space(np.hstack([means, kicks])):
        if changes_sums(weights, changes(points, moves[entries])):
            return written_sum(weights, names + [names[a] * names[b] for a, b in pairs])
    return ""


def may_set_a_total(model: Model, label: str, shift: Vector) -> bool:
    """Whether a conserved total may feel the shift. One that is quadratic is refused."""
    entries, start = _conservable_entries(model), model.start_points()
    moves = model.evaluate_field(shift, start)
    if not moves[entries].any():
        return False
    pairs = _product_pairs(model, entries)
    # One draw of shared noises does not give the mean change of a quadratic.
    if max(len(entries), len(pairs)) > MOST_DENSE or model.shared_noises:
        return True
    planes = [] if model.has_arrays else _proposed_planes(model, _fields(model), entries)
    leaves_a_plane = changes_sums(normals_of(model, planes), moves)
    if leaves_a_plane or _changed_invariant(model, entries, start, moves):
        return True
    if quadratic := _changed_invariant(model, entries, start, moves, pairs):
        raise InputError(
            f"The model conserves {quadratic}, and forcing {label!r} changes that through "
            "'initial'; rescale the variables, so that the parameter stands in the equations and "
            "the start is fixed."
        )
    return False


def _written(model: Model, normal: Array) -> str:
    return written_sum(normal, list(map(sp.Symbol, model.state_names)))


def _seems_to_break_a_total(model: Model) -> bool:
    if not 0 < len(entries := _conservable_entries(model)) <= MOST_DENSE:
        return False
    points = model.sample_points(2)
    pushes = np.hstack([model.evaluate_field(field, points) for field in model.forcings.values()])
    points = np.tile(points, len(model.forcings))
    return bool(pushes[entries].any() and _changed_invariant(model, entries, points, pushes))


def refuse_broken_totals(model: Model) -> None:
    """Refuse a forcing that changes a total, which would drift for ever at any strength."""
    if model.dimension > _MOST_VARIABLES:
        return
    if model.has_arrays:
        if _seems_to_break_a_total(model) and is_writable(model):
            refuse_broken_totals(model.written_out())
        return
    timed = clocks(model)
    variables = [i for i in _candidates(model) if i not in timed]
    fields, parameters = _fields(model), model.parameter_values.keys()
    if not (totals := _conserved_everywhere(model, fields, variables, parameters)):
        return
    normals = normals_of(model, totals)
    for label, variation in model.variations.items():
        changes, fixed = _fields(variation), parameters - {variation.parameter}
        # A parameter may change c itself, and yet leave as many totals as there were.
        forced = fields if variation.parameter else fields + changes
        if len(_conserved_everywhere(model, forced, variables, fixed)) >= len(totals):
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
    fields, parameters = _fields(model), model.parameter_values
    planes = _proposed_planes(model, fields, _candidates(model, with_angles=False))
    if not _is_invariant(model, planes, fields, parameters):
        return ""
    for (label, variation), plane in itertools.product(model.variations.items(), planes):
        if len(plane) > 1 and not _is_invariant(model, [plane], _fields(variation), parameters):
            total = _written(model, normals_of(model, [plane])[0])
            return (
                f" The model conserves {total} at its starting value, but forcing {label!r} does "
                "not; make the forcing conserve that total."
            )
    return ""
