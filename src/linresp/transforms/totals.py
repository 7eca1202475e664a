"""Proposes and proves the linear totals c·x that a model conserves.

The model holds no arrays. `fixed` gives numbers for some parameters, and a total then holds for
every value of the others.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from linresp.expressions.algebra import JUMPS, nodes
from linresp.expressions.arrays import exact, shape_of
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import expansion
from linresp.expressions.terms import Expander, all_cancel
from linresp.methods.rates import Array
from linresp.model import Model
from linresp.model.graph import observed, upstream, variables_in
from linresp.model.variation import Variation, Vector

#: c, by the variable's index. The first entry is 1, and no other total holds that variable.
Total = dict[int, sp.Expr]
#: A vector field's entries that are not zero, by the variable's index.
SparseField = Mapping[int, sp.Expr]
Fixed = Mapping[sp.Basic, sp.Expr]

#: A singular value below this share of the largest is rounding.
RANK_TOLERANCE = 1e-10
#: A sum below this share of its terms' sizes is rounding.
ROUNDING = 1e-8
#: Up to this many variables, a dense numerical rank is quicker than an exact one.
MOST_DENSE = 400
#: Up to this many, planes are looked for. Each new direction costs an evaluation of the model.
_MOST_ON_PLANES = 64
#: A numerical coefficient is read as a fraction with at most this denominator.
_LARGEST_DENOMINATOR = 10**6


def own_fields(model: Model) -> list[SparseField]:
    """b and the columns of σ: all the ways in which the state moves."""
    return [sparse(model.drift), *columns_of(model.noise_rows)]


def sparse(field: Sequence[sp.Expr]) -> SparseField:
    """The entries that are not zero."""
    return {i: entry for i, entry in enumerate(field) if entry != 0}


def columns_of(rows: Sequence[Mapping[int, sp.Expr]]) -> list[SparseField]:
    """The columns of σ, or of a change to it."""
    columns: dict[int, dict[int, sp.Expr]] = defaultdict(dict)
    for i, row in enumerate(rows):
        for k, entry in row.items():
            columns[k][i] = entry
    return list(columns.values())


def uncancelled(conditions: Iterable[Iterable[int]], variables: Iterable[int]) -> set[int]:
    """The variables that no total can hold, since in some condition nothing could cancel them."""
    allowed = set(variables)
    members = [allowed.intersection(condition) for condition in conditions]
    places = defaultdict(list)
    for held in members:
        for i in held:
            places[i].append(held)
    found, pending = set(), [held for held in members if len(held) == 1]
    while pending:
        for i in list(pending.pop()):
            found.add(i)
            for held in places[i]:
                held.discard(i)
                pending += [held] * (len(held) == 1)
    return found


def null_space(matrix: Array) -> Array:
    """Rows c that span the solutions of c·matrix = 0, whatever the units of rows and columns."""
    matrix = matrix[:, np.isfinite(matrix).all(axis=0) & matrix.any(axis=0)]
    if not matrix.size:
        return np.eye(len(matrix))
    scales = np.abs(matrix).max(axis=1, keepdims=True)
    scales[scales == 0] = 1
    balanced = matrix / scales
    balanced /= np.abs(balanced).max(axis=0)
    left, singular, _ = np.linalg.svd(balanced, full_matrices=len(matrix) > matrix.shape[1])
    null = left[:, np.sum(singular > RANK_TOLERANCE * singular[0]) :]
    return (np.where(np.abs(null) > RANK_TOLERANCE, null, 0) / scales).T


def values_of(
    model: Model, fields: Sequence[SparseField], variables: Sequence[int], points: Array
) -> Array:
    """The fields' entries for these variables, with a column for each field and point."""
    held = [field for field in fields if not field.keys().isdisjoint(variables)]
    entries = [field.get(i, sp.S.Zero) for i in variables for field in held]
    if not entries:
        return np.zeros((len(variables), 0))
    with np.errstate(all="ignore"):
        return model.evaluate(entries, points).reshape(len(variables), -1)


def candidates(model: Model, *, with_angles: bool = True) -> list[int]:
    """The variables that a total that matters may hold, with the best to eliminate first."""
    relevant = upstream(model, observed(model))
    switched_off = {
        p: sp.S.Zero for p, value in model.parameter_values.items() if not np.any(value)
    }
    without_zeros = substitution(switched_off)
    shaken = [[i for i in c if without_zeros(c[i]) != 0] for c in columns_of(model.noise_rows)]
    variables = relevant - uncancelled(shaken, relevant) - model.reflected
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


def changes_of(variation: Variation) -> list[SparseField]:
    """δb and the columns of δσ."""
    return [sparse(variation.drift), *columns_of(variation.noise)]


def numbers_of(model: Model, total: Total) -> Array:
    """c, with an entry for every variable."""
    result = np.zeros(model.dimension)
    result[list(total)] = model.evaluate(list(total.values()), model.start_points()[:, :1])[:, 0]
    return result


def changes_sums(normals: Array, vectors: Array) -> bool:
    """Whether some row c has c·v ≠ 0, beyond rounding, for some column v."""
    vectors = np.nan_to_num(vectors, posinf=0, neginf=0)
    return bool(np.any(np.abs(normals @ vectors) > ROUNDING * (np.abs(normals) @ np.abs(vectors))))


def _dot(total: Total, field: SparseField) -> sp.Expr:
    return sp.Add(*(total[i] * entry for i, entry in field.items() if i in total))


def _solutions(conditions: Sequence[SparseField], variables: Sequence[int]) -> list[Total]:
    """The c that meet each Σ cᵢ·condition[i] = 0. Earlier variables become the first entries."""
    # An echelon form leaves its last columns free.
    order = list(reversed(variables))
    place = {i: n for n, i in enumerate(order)}
    # Without their common factors most conditions are plain numbers, and many are the same.
    rows = dict.fromkeys(
        tuple((place[i], entry / next(iter(row.values()))) for i, entry in row.items())
        for row in conditions
    )
    entries = {n: dict(row) for n, row in enumerate(rows)}
    matrix = DomainMatrix.from_dict_sympy(max(len(rows), 1), len(order), entries)
    echelon, pivots = matrix.to_field().rref()
    totals = {n: {order[n]: sp.S.One} for n in reversed(range(len(order))) if n not in pivots}
    for (row, n), entry in echelon.to_Matrix().todok().items():
        if n in totals:
            totals[n][order[pivots[row]]] = -entry
    return list(totals.values())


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
    allowed -= uncancelled(by_term.values(), allowed)
    variables = [i for i in variables if i in allowed]
    rows = ({i: row[i] for i in sorted(allowed.intersection(row))} for row in by_term.values())
    conditions = [row for row in rows if row]
    if not variables:
        return []
    if len(variables) <= MOST_DENSE:
        numbers = values_of(model, conditions, variables, model.start_points()[:, :1])
        normals = null_space(numbers)
        # Most totals have plain fractions for weights, and exact elimination can be slow.
        plain = list(as_totals(normals, variables))
        if all_cancel(_dot(total, row) for total in plain for row in conditions):
            return plain
        variables = [i for n, i in enumerate(variables) if normals[:, n].any()]
        rows = ({i: row[i] for i in variables if i in row} for row in conditions)
        conditions = [row for row in rows if row]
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


def _normals(model: Model, fields: Sequence[SparseField], variables: Sequence[int]) -> Array:
    """Rows c for the smallest plane through the start to which the fields seem to be tangent."""
    points = model.sample_points(2 * len(variables) + 8)
    start = model.start_points()[variables, :1]
    offsets = points[variables] - start
    scales = np.abs(offsets).max(axis=1, keepdims=True) + np.finfo(float).tiny
    normals = np.eye(len(variables))
    while len(normals):
        basis = np.linalg.qr(normals.T * scales)[0]
        tangent = offsets - scales * (basis @ (basis.T @ (offsets / scales)))
        # Near the start, so that the coefficients stay defined.
        points[variables] = start + tangent / 16
        values = values_of(model, fields, variables, points)
        # A field that is 0 here leaves only rounding, which must not pass for a direction.
        typical = np.nan_to_num(np.abs(values_of(model, fields, variables, model.sample_points(4))))
        values[np.abs(values) < RANK_TOLERANCE * typical.max(axis=1, initial=0)[:, None]] = 0
        fewer = null_space(values)
        if len(fewer) >= len(normals):
            break
        normals = fewer
    return normals


def as_totals(normals: Array, variables: Sequence[int]) -> Iterator[Total]:
    """The rows in echelon form, with their entries read as fractions."""
    rows = normals.copy()
    firsts: list[int] = []
    for column in range(len(variables)):
        done, sizes = len(firsts), np.abs(normals[:, column])
        if done == len(rows) or np.abs(rows[done:, column]).max() <= ROUNDING * sizes.max():
            continue
        best = done + int(np.abs(rows[done:, column]).argmax())
        rows[[done, best]] = rows[[best, done]]
        pivot = rows[done] / rows[done, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[done] = pivot
        firsts.append(column)
    for first, row in zip(firsts, rows, strict=False):
        numbers = [sp.Rational(Fraction(c).limit_denominator(_LARGEST_DENOMINATOR)) for c in row]
        yield {variables[n]: numbers[n] for n in range(first, len(row)) if numbers[n] != 0}


def proposed_planes(
    model: Model, fields: Sequence[SparseField], variables: Sequence[int]
) -> list[Total]:
    """The totals that seem to stay as they are at the start. They are not proved."""
    if not 0 < len(variables) <= _MOST_ON_PLANES:
        return []
    return list(as_totals(_normals(model, fields, variables), variables))


def is_invariant(
    model: Model, totals: Sequence[Total], fields: Sequence[SparseField], fixed: Fixed
) -> bool:
    """True if the fields are proved to be tangent to the plane through the start."""
    onto = substitution({model.state[i]: e for i, e in eliminations(model, totals).items()})
    with_numbers = substitution(fixed)
    return all_cancel(
        with_numbers(onto(_dot(total, field))) for total in totals for field in fields
    )
