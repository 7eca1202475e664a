"""The linear algebra that proposes a model's invariants, from its values at some states.

An invariant is a null vector. A conserved total is a left one of all the fields that move the
state, a conserved quadratic one of the changes that they make to monomials, and a free shift a
right one of their Jacobians. Whoever relies on an invariant must still prove it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np
import sympy as sp

from linresp.model import Model
from linresp.model.noise import balanced
from linresp.properties.domain import Array

#: A singular value below this share of the largest is rounding.
RANK_TOLERANCE = 1e-10
#: A sum below this share of its terms' sizes is rounding.
ROUNDING = 1e-8
#: Up to this many variables, a dense numerical rank is quicker than an exact one.
MOST_DENSE = 400
#: A numerical coefficient is read as a fraction with at most this denominator.
_LARGEST_DENOMINATOR = 10**6
#: The terms of a sum that a message shows.
_MOST_SHOWN = 6

#: A vector field's entries that are not zero, by the variable's index.
SparseField = Mapping[int, sp.Expr]


def values_of(
    model: Model, fields: Iterable[SparseField], variables: Sequence[int], points: Array
) -> Array:
    """The fields' entries for these variables, with a column for each field and point."""
    held = [field for field in fields if not field.keys().isdisjoint(variables)]
    entries = [field.get(i, sp.S.Zero) for i in variables for field in held]
    return model.evaluate(entries, points).reshape(len(variables), -1)


def null_space(matrix: Array) -> Array:
    """Rows c that span the solutions of c·matrix = 0, whatever the units of rows and columns."""
    matrix = matrix[:, np.isfinite(matrix).all(axis=0) & matrix.any(axis=0)]
    if not matrix.size:
        return np.eye(len(matrix))
    matrix, scales = balanced(matrix, 1)
    matrix, _ = balanced(matrix, 0)
    left, singular, _ = np.linalg.svd(matrix, full_matrices=len(matrix) > matrix.shape[1])
    null = left[:, np.sum(singular > RANK_TOLERANCE * singular[0]) :]
    return (np.where(np.abs(null) > RANK_TOLERANCE, null, 0) / scales).T


def without_rounding(left: Array, right: Array) -> Array:
    """The matrix product, with 0 where its terms cancel."""
    product = left @ right
    return np.where(np.abs(product) > ROUNDING * (np.abs(left) @ np.abs(right)), product, 0)


def changes_sums(normals: Array, vectors: Array) -> bool:
    """Whether some row c has c·v ≠ 0, beyond rounding, for some column v."""
    return bool(without_rounding(normals, np.nan_to_num(vectors, posinf=0, neginf=0)).any())


def echelon_form(normals: Array, variables: Sequence[int]) -> Iterator[dict[int, sp.Expr]]:
    """The rows in echelon form, by variable, with their entries read as fractions."""
    rows, firsts = normals.copy(), dict[int, int]()
    for column, sizes in enumerate(np.abs(normals).T):
        choices = np.abs(rows[:, column])
        choices[list(firsts)] = 0
        if np.any(choices > ROUNDING * sizes.max(initial=0)):
            best = int(choices.argmax())
            firsts[best] = column
            pivot = rows[best] / rows[best, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[best] = pivot
    for row, first in firsts.items():
        numbers = (Fraction(c).limit_denominator(_LARGEST_DENOMINATOR) for c in rows[row, first:])
        yield {i: sp.Rational(c) for i, c in zip(variables[first:], numbers, strict=True) if c}


def written_sum(weights: Array, terms: Sequence[sp.Expr]) -> str:
    """A weighted sum as text for a message, scaled so that the first weight is 1."""
    held = np.flatnonzero(np.abs(weights) > ROUNDING * np.abs(weights).max())
    weights = weights / weights[held[0]]
    parts = (sp.Number(f"{weights[i]:.4g}") * terms[i] for i in held[:_MOST_SHOWN])
    text = sp.sstr(sp.Add(*parts), full_prec=False).replace("**", "^")
    return text + " + ..." * (len(held) > _MOST_SHOWN)
