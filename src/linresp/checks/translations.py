"""Shifts of the state that nothing resists and that the response cannot see.

A polymer's centre of mass is one. It never relaxes, and no pilot should wait for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from linresp.estimators.moments import Array
from linresp.model import Model

Field = Sequence[sp.Expr]
_POINTS, _NUDGE = 8, 1e-5
#: A slope below this share of its function's steepest is rounding.
_FLAT = 1e-6
#: An axis of an array that is no longer than this may be that of space.
_SPACE = 3
#: A shift must still be free this many spreads away, where a wall may stand.
_FAR = 1e3


@dataclass(frozen=True)
class Translations:
    """`directions` is (variable, shift), and orthonormal when each variable is in its `units`."""

    directions: Array
    units: Array

    def removed(self, states: Array) -> Array:
        """The states, of shape (d, ...), moved back to where these shifts are 0."""
        amounts = np.tensordot(self.directions.T / self.units, states, 1)
        return states - np.tensordot(self.units[:, None] * self.directions, amounts, 1)


def _groups(model: Model) -> Array:
    """As (variable, group), which variables move together: a scalar alone, or all particles."""
    labels = np.arange(model.dimension)
    for rows, shape in zip(model.rows, model.shapes, strict=True):
        own = labels[rows].reshape(shape)
        first = own[tuple(slice(None if size <= _SPACE else 1) for size in shape)]
        labels[rows] = np.broadcast_to(first, shape).ravel()
    return (labels[:, None] == np.unique(labels)).astype(float)


def _flat_among(directions: Array, slopes: Array) -> Array:
    """The combinations of the directions in which all the slopes, as (..., direction), vanish."""
    rows = slopes.reshape(-1, directions.shape[1])
    sizes, combinations = np.linalg.eigh(rows.T @ rows)
    return directions @ combinations[:, sizes < _FLAT**2 * max(1, sizes.max())]


def _free_at(
    model: Model, functions: list[sp.Expr], fields: Sequence[Field], points: Array, units: Array
) -> Array:
    groups = _groups(model)
    basis = groups / np.sqrt(groups.sum(axis=0))
    # An array's functions may be flat along every group, so one more shift gives their scale.
    generic = np.random.default_rng(0).normal(size=(len(basis), int(model.has_arrays)))
    shifts = (units[:, None] * np.hstack([basis, generic]))[:, None]
    above, below = points[..., None] + shifts, points[..., None] - shifts

    def flat(unseen: Array, changes: Array, allowed: Array | None = None) -> Array:
        """Where the changes, as (row, point, shift), vanish or lie among the allowed shifts."""
        if not unseen.shape[1]:
            return unseen
        changes = np.nan_to_num(changes, posinf=0, neginf=0)
        scales = np.abs(changes).max(axis=-1, keepdims=True)
        along = changes[..., : basis.shape[1]] @ unseen
        if allowed is not None:
            along -= np.tensordot(allowed, np.tensordot(allowed.T, along, 1), 1)
            scales = scales.max(axis=0)
        return _flat_among(unseen, along / (scales + 1e-300))

    changes = model.evaluate(functions, above) - model.evaluate(functions, below)
    is_walled = np.isfinite(model.limits).any(axis=0) @ groups > 0
    unseen = flat(np.eye(len(is_walled))[:, ~is_walled], changes)
    moves = [
        (model.evaluate_field(field, above) - model.evaluate_field(field, below))
        / units[:, None, None]
        for field in fields
    ]
    # An unseen shift may change a field, but only by another unseen shift.
    count = 0
    while count != (count := unseen.shape[1]):
        for move in moves:
            unseen = flat(unseen, move, basis @ unseen)
    return basis @ (flat(unseen, moves[0]) if moves else unseen)


def free_translations(
    model: Model, functions: list[sp.Expr], fields: Sequence[Field] = ()
) -> Translations:
    """The shifts that change neither the functions nor the first field, which is the drift.

    They may change the other fields, where that cannot reach the functions. A shear flow, for one,
    only carries a shifted polymer along.
    """
    points, groups = model.sample_points(model.affordable(_POINTS, 2)), _groups(model)
    spreads = points.std(axis=1) + 1e-3 * np.abs(points).mean(axis=1)
    spreads = groups @ (spreads @ groups / groups.sum(axis=0))
    free = _free_at(model, functions, fields, points, _NUDGE * spreads)
    if fields and free.size:
        mixed = free @ np.random.default_rng(0).normal(size=(free.shape[1], points.shape[1]))
        away = _FAR * spreads[:, None] * mixed / np.abs(mixed).max(axis=0)
        points = np.hstack([points, points + away, points - away])
        free = _free_at(model, functions, fields, points, _NUDGE * spreads)
    return Translations(free, spreads + 1e-300)
