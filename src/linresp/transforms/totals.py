"""Proposes and proves the totals c·x that a model conserves, and proposes conserved quadratics.

Only `conservable_entries`, `changed_invariant` and `start_of` take a model with arrays. `fixed`
gives numbers for some parameters, and a total then holds for every value of the others.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from linresp.expressions.algebra import JUMPS, nodes
from linresp.expressions.arrays import exact, shape_of
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import expansion
from linresp.methods.calculus import entrywise_slope
from linresp.methods.invariants import (
    MOST_DENSE,
    RANK_TOLERANCE,
    ROUNDING,
    changes_sums,
    echelon_form,
    null_space,
    written_sum,
)
from linresp.methods.rates import Array
from linresp.model import Model
from linresp.model.graph import observed, relevant, variables_in
from linresp.model.noise import blocks
from linresp.model.sde import Rows, Vector
from linresp.properties.vanishing import Expander, all_cancel

#: c, by the variable's index. The first entry is 1, and no other total holds that variable.
Total = dict[int, sp.Expr]
#: A vector field's entries that are not zero, by the variable's index.
SparseField = Mapping[int, sp.Expr]
Fixed = Mapping[sp.Basic, sp.Expr]

#: Up to this many variables, planes are looked for. Each new direction costs an evaluation.
_MOST_ON_PLANES = 64
#: Among this many variables, every product of two is tried as a term of a conserved quadratic.
_MOST_PAIRED = 24


def fields_of(drift: Vector, noise: Rows) -> list[SparseField]:
    """A drift and then the columns of a noise, such as δb and δσ."""
    columns: dict[int, dict[int, sp.Expr]] = defaultdict(dict)
    for i, row in enumerate(noise):
        for k, entry in row.items():
            columns[k][i] = entry
    return [{i: entry for i, entry in enumerate(drift) if entry != 0}, *columns.values()]


def own_fields(model: Model) -> list[SparseField]:
    """All the fields that move the state: b and the columns of σ."""
    return fields_of(model.drift, model.noise_rows)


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


def values_of(
    model: Model, fields: Sequence[SparseField], variables: Sequence[int], points: Array
) -> Array:
    """The fields' entries for these variables, with a column for each field and point."""
    held = [field for field in fields if not field.keys().isdisjoint(variables)]
    entries = [field.get(i, sp.S.Zero) for i in variables for field in held]
    return model.evaluate(entries, points).reshape(len(variables), -1)


def candidates(model: Model, *, with_angles: bool = True) -> list[int]:
    """The variables that a total that matters may hold, with the best to eliminate first."""
    switched_off = {
        p: sp.S.Zero for p, value in model.parameter_values.items() if not np.any(value)
    }
    without_zeros = substitution(switched_off)
    columns = [[i for i in c if without_zeros(c[i]) != 0] for c in own_fields(model)[1:]]
    variables = _cancellable(columns, set(relevant(model))) - model.reflected
    if model.initial is None or not with_angles:  # Without `initial`, angles start at random.
        variables = {i for i in variables if not model.periods[i]}
    if not variables:
        return []
    jumps = (node for node in nodes(*model.expressions()) if isinstance(node, JUMPS))
    in_jumps, seen = variables_in(model, *jumps), observed(model)
    sizes = np.abs(model.start_points()[:, 0])
    # An angle can follow a real variable, but not the reverse. No total should move a jump. And a
    # scarce species would be lost in the rounding of an abundant one.
    return sorted(
        variables, key=lambda i: (not model.periods[i], i in in_jumps, i in seen, -sizes[i], -i)
    )


def exact_values(model: Model, parameters: Iterable[sp.Symbol]) -> Fixed:
    """The parameters' values, as the fractions that were written."""
    return {p: exact(model.parameter_values[p]) for p in parameters if not shape_of(p)}


def normals_of(model: Model, totals: Sequence[Total]) -> Array:
    """The totals' weights c in numbers, as (total, variable)."""
    normals, start = np.zeros((len(totals), model.dimension)), model.start_points()[:, 0]
    for row, total in zip(normals, totals, strict=True):
        row[list(total)] = model.evaluate(list(total.values()), start)
    return normals


def _dot(total: Total, field: SparseField) -> sp.Expr:
    return sp.Add(*(total[i] * entry for i, entry in field.items() if i in total))


def _solutions(conditions: Sequence[SparseField], variables: Sequence[int]) -> list[Total]:
    """The c that meet each Σ cᵢ·condition[i] = 0. Earlier variables become the first entries."""
    # An echelon form leaves its last columns free.
    order = list(reversed(variables))
    place = {i: n for n, i in enumerate(order)}
    # Without their common factors most conditions are plain numbers, and many are the same.
    parts = ([i for i in sorted(row) if i in place] for row in conditions)
    rows = dict.fromkeys(
        tuple((place[i], row[i] / row[held[0]]) for i in held)
        for row, held in zip(conditions, parts, strict=True)
    )
    entries = {n: dict(row) for n, row in enumerate(rows) if row}
    matrix = DomainMatrix.from_dict_sympy(max(len(rows), 1), len(order), entries)
    echelon, pivots = matrix.to_field().rref()
    found = echelon.nullspace_from_rref(pivots).to_Matrix().todod()
    totals = (found[k] for k in sorted(found, reverse=True))
    return [{order[n]: total[n] for n in sorted(total, reverse=True)} for total in totals]


def conserved_everywhere(
    model: Model, fields: Sequence[SparseField], variables: Sequence[int], fixed: Fixed
) -> list[Total]:
    """The totals of these variables that no field changes, because their terms cancel."""
    expander, with_numbers = Expander(model.index.keys()), substitution(fixed)
    allowed = set(variables)
    by_term: dict[tuple[int, sp.Expr], dict[int, sp.Expr]] = defaultdict(dict)
    for k, field in enumerate(fields):
        for i in allowed.intersection(field):
            for term, constant in expander.terms(with_numbers(field[i])).items():
                by_term[k, term][i] = constant
    conditions = list(by_term.values())
    allowed = _cancellable(conditions, allowed)
    if not (variables := [i for i in variables if i in allowed]):
        return []
    if len(variables) <= MOST_DENSE:
        normals = null_space(values_of(model, conditions, variables, model.start_points()[:, :1]))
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
        first, *others = total
        level = sp.Add(*(c * start[i] for i, c in total.items()))
        result[first] = level - sp.Add(*(total[i] * model.state[i] for i in others))
    return result


def proposed_planes(
    model: Model, fields: Sequence[SparseField], variables: Sequence[int]
) -> list[Total]:
    """The totals of the smallest plane through the start to which the fields seem tangent."""
    if not 0 < len(variables) <= _MOST_ON_PLANES:
        return []
    points = model.sample_points(2 * len(variables) + 8)
    start = model.start_points()[variables, :1]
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


def is_invariant(
    model: Model, totals: Sequence[Total], fields: Sequence[SparseField], fixed: Fixed
) -> bool:
    """True if the fields are proved to be tangent to the plane through the start."""
    onto = substitution({model.state[i]: e for i, e in eliminations(model, totals).items()})
    with_numbers = substitution(fixed)
    return all_cancel(
        with_numbers(onto(_dot(total, field))) for total in totals for field in fields
    )


def conservable_entries(model: Model) -> list[int]:
    """The entries of the state that a conserved function may hold: no noise moves one alone."""
    if not model.has_arrays:
        return candidates(model)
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


def product_pairs(model: Model, entries: Sequence[int]) -> list[tuple[int, int]]:
    """The products that a conserved quadratic may hold, by their factors' places in `entries`."""
    reals = {i: n for n, i in enumerate(entries) if not model.periods[i]}
    groups = [list(reals.values())]
    if len(reals) > _MOST_PAIRED:
        rows = {n: {} if model.has_arrays else model.noise_rows[i] for i, n in reals.items()}
        groups = [list(block) for block in blocks(rows)]
    return [pair for group in groups for pair in itertools.combinations_with_replacement(group, 2)]


@np.errstate(all="ignore")
def changed_invariant(
    model: Model,
    entries: list[int],
    points: Array,
    moves: Array,
    pairs: Sequence[tuple[int, int]] = (),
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
        noise = values_of(
            model, [] if model.has_arrays else own_fields(model)[1:], entries, samples
        )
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
