"""Find where an expression vanishes inside a model's domain, also where it only touches zero.

Lines through the domain are scanned for minima of |f|, and each minimum is refined. With several
variables, conjugate gradients then look for isolated zeros between the lines. A zero at the edge
of the domain, like that of sqrt(x), does not count.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.arrays import At, Total, indices_in, shape_of
from linresp.expressions.numeric import Floored, Interp, evaluate
from linresp.properties.domain import Array, Domain

#: Gives |f| at some points, and infinity where f has no value.
_Size = Callable[[Array], Array]
#: An interval is the last axis of an array: the least value, and the greatest.
_ANYTHING = (-math.inf, math.inf)
_RANGES = {
    **dict.fromkeys((sp.sin, sp.cos, sp.tanh, sp.erf, sp.sign), (-1.0, 1.0)),
    **dict.fromkeys((sp.exp, sp.Abs), (0.0, math.inf)),
    sp.cosh: (1.0, math.inf),
    sp.atan: (-math.pi / 2, math.pi / 2),
}
#: Keeps rounding from lifting 0.1 + 0.2 − 0.3 cos(x) off zero.
_MARGINS = (-1e-9, 1e-9)

_MOST_MINIMA = 96
_MOST_AXES = 4
#: From the place of a step to those of its bracket.
_BRACKET = np.array([[-1], [0], [1]])
#: Distances from a zero, from near to far, at which a function's approach is watched.
_LADDER = 8.0 ** np.arange(-34, 4)


def _hull(*values: Array) -> Array:
    """The least interval that holds all that lies along their last axes."""
    ends = np.concatenate(np.broadcast_arrays(*values), axis=-1)
    return np.stack([ends.min(axis=-1), ends.max(axis=-1)], axis=-1)


def _times(left: Array, right: Array) -> Array:
    ends = (left, np.flip(left, -1))
    return _hull(*(np.where((end != 0) & (right != 0), end * right, 0.0) for end in ends))


def _power(base: Array, exponent: float) -> Array:
    if exponent % 2 == 0:
        base = np.maximum(base, -np.flip(base, -1)).clip(0)
    return np.where(base[..., :1] < 0, _ANYTHING, _hull(np.abs(base) ** exponent))


@np.errstate(all="ignore")
def excludes_zero(
    expression: sp.Expr, known: Callable[[sp.Expr], Any], tables: Mapping[sp.Symbol, Any]
) -> Any:
    """Where the expression certainly is not zero, by interval arithmetic.

    `known` gives a part's value, or else None. A lookup reads its numbers from the `tables`.
    """

    @functools.cache
    def bounds(node: sp.Expr) -> Any:
        if (value := known(node)) is not None:
            return np.where(np.isfinite(value[..., None]), value[..., None], _ANYTHING)
        if node.is_Add:
            return sum(term + np.abs(term) * _MARGINS for term in map(bounds, node.args))
        if isinstance(node, Floored):
            return bounds(node.args[1]) + np.array([0, math.inf])
        if node.is_Mul:
            return functools.reduce(_times, map(bounds, node.args))
        if node.is_Pow and node.exp.is_Number:
            return _power(bounds(node.base), float(node.exp))
        if isinstance(node, At):
            return _hull(bounds(node.array).ravel())
        if isinstance(node, Interp):
            return _hull(evaluate([node.args[1].ys], tables))
        if isinstance(node, Total):
            # Each entry is so many terms.
            ones = (Total(shape_of(node), node.loops, [(p, sp.S.One)]) for p, _ in node.targets)
            counts = (evaluate([one], {}).reshape(*shape_of(node), 1) for one in ones)
            return sum(map(_times, counts, (_hull(bounds(term).ravel()) for term in node.terms)))
        if node.is_Piecewise and len(node.args) == 2 and isinstance(node.args[0].cond, sp.Gt):
            (inside, condition), (outside, _) = node.args
            test, yes, no = map(bounds, (condition.lhs, inside, outside))
            return np.select([test[..., :1] > 0.5, test[..., 1:] < 0.5], [yes, no], _hull(yes, no))
        return np.array(_RANGES.get(type(node), _ANYTHING))

    return (bounds(expression)[..., 0] > 0) | (bounds(expression)[..., 1] < 0)


def keeps_its_sign(domain: Domain, expression: sp.Expr, apart_from: Any = False) -> bool:
    """True if all entries but those certainly stay away from zero. False proves nothing."""

    def constant(node: sp.Expr) -> Any:
        if domain.holds_state(node) or indices_in(node):
            return None
        return domain.entries(node, domain.centre).reshape(shape_of(node))

    is_clear = np.ravel(excludes_zero(expression, constant, domain.parameters))
    return bool(np.all(is_clear | apart_from))


@dataclass(frozen=True)
class Zeros:
    """The n zeros that were found, and a ladder of points on both sides of each."""

    #: Shape (d, n).
    points: Array
    #: Shape (d, n, 2, rungs).
    ladder: Array
    #: Shape (n, 2, rungs): where the function stands clear of its rounding error.
    clear: Array


def as_power(node: sp.Basic) -> tuple[sp.Expr, sp.Expr]:
    """The d and n for which a node behaves as dⁿ near d = 0. A logarithm counts as a root."""
    if node.is_Pow:
        return node.base, node.exp
    if isinstance(node, sp.tan | sp.cot):
        return (sp.cos if isinstance(node, sp.tan) else sp.sin)(*node.args), sp.S.NegativeOne
    return (node.args[0], sp.S.Half) if isinstance(node, sp.log) else (node, sp.S.One)


def factors(domain: Domain, expression: sp.Expr) -> Iterator[sp.Expr]:
    """The parts that vary with the state, and may vanish where the expression does."""
    if not domain.holds_state(expression):
        return
    if expression.is_Mul or isinstance(expression, sp.Abs):
        for factor in expression.args:
            yield from factors(domain, factor)
    elif expression.is_Pow:
        if not expression.exp.is_negative:
            yield from factors(domain, expression.base)
    elif not isinstance(expression, sp.exp) and not keeps_its_sign(domain, expression):
        yield expression


def _refine(size: _Size, origins: Array, directions: Array, brackets: Array) -> Array:
    """The least point on each line. `brackets` has shape (3, n), and its middle is lowest."""
    low, middle, high = brackets
    for _ in range(20):
        steps = np.vstack([np.linspace(low, middle, 9)[:-1], np.linspace(middle, high, 9)])
        sizes = size(origins[:, None] + directions[:, None] * steps)
        best = np.where(sizes[8] == sizes.min(axis=0), 8, sizes.argmin(axis=0))
        low, middle, high = np.choose(best + _BRACKET, steps, mode="clip")
    return origins + directions * middle


def _axis(domain: Domain, i: int) -> Array:
    """The values of one variable that a scan visits."""
    if domain.periods[i]:
        return domain.periods[i] * np.arange(-2, 1026) / 1024
    outward = np.geomspace(1e-12, 1e9, 400)
    around = np.concatenate([-outward, [0], outward]) * domain.widths[i]
    return np.unique(np.concatenate([around, domain.centre[i] + around]))


def scans(domain: Domain, function: sp.Expr) -> Iterator[tuple[Array, Array, Array]]:
    """Families of parallel lines: origins (d, lines), a direction (d,) and steps along it."""
    count = 1 if len(domain.rows) == 1 else 6
    for i in domain.variables(function)[:_MOST_AXES]:
        origins = domain.sample(count)
        if count > 1:
            origins[:, 0], origins[:, 1] = domain.centre, 0
        origins[i] = 0
        yield origins, np.eye(len(origins))[i], _axis(domain, i)


def _minima(domain: Domain, function: sp.Expr, size: _Size) -> Iterator[tuple[Array, Array]]:
    """For each scan, the minima of |f| along its lines, and the directions of those lines."""
    for origins, direction, steps in scans(domain, function):
        values = domain.value(function, origins[..., None] + direction[:, None, None] * steps)
        left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
        dips = (abs(middle) < abs(left)) & (abs(middle) <= abs(right))
        lines, places = np.nonzero(dips | (np.sign(middle) * np.sign(right) < 0))
        distance = np.abs(steps[places + 1] - domain.centre @ direction)
        keep = np.argsort(distance, kind="stable")[: _MOST_MINIMA * origins.shape[1]]
        along = np.repeat(direction[:, None], len(keep), axis=1)
        brackets = steps[places[keep] + 1 + _BRACKET]
        points = _refine(size, origins[:, lines[keep]], along, brackets)
        yield points, along * domain.widths[:, None]


def _descend(size: _Size, widths: Array, starts: Array) -> Array:
    """Conjugate gradients on |f|, from each starting point, in units of the domain's widths."""
    nudges = 1e-5 * np.diagflat(widths)[:, :, None]
    steps = np.concatenate([[0], np.geomspace(1e-15, 10, 54)])
    points, sizes = starts, size(starts)
    search, previous = np.zeros_like(starts), np.ones_like(starts)
    stalls = 0
    for _ in range(30):
        ahead, behind = (size(points[:, None] + s * nudges) for s in (1, -1))
        slope = np.nan_to_num(ahead - behind, posinf=0, neginf=0)
        memory = (slope * (slope - previous)).sum(axis=0) / (previous**2).sum(axis=0)
        search, previous = np.nan_to_num(np.maximum(memory, 0) * search - slope), slope
        directions = np.nan_to_num(search / np.abs(search).max(axis=0)) * widths
        best = size(points[..., None] + directions[..., None] * steps).argmin(1)
        points = _refine(size, points, directions, steps.take(best + _BRACKET, mode="clip"))
        sizes, before = size(points), sizes
        stalls = 0 if np.any(sizes < 0.7 * before) else stalls + 1
        if stalls == 2:
            break
    return points


@np.errstate(all="ignore")
def find_zeros(domain: Domain, function: sp.Expr) -> Zeros | None:
    """Zeros with the model defined, and the function not zero, on both sides."""

    def size(points: Array) -> Array:
        return np.fmin(np.abs(domain.value(function, points)), np.inf)

    widths = domain.widths[:, None]
    points, directions = np.concatenate(list(_minima(domain, function, size)), axis=-1)
    if len(domain.variables(function)) > 1:
        lowest = np.argsort(size(points), kind="stable")[:8]
        more = _descend(size, widths, np.hstack([points[:, lowest], domain.typical]))
        slanted = np.random.default_rng(0).uniform(0.5, 1, more.shape) * widths
        points, directions = np.hstack([points, more]), np.hstack([directions, slanted])
    # Tiny coordinates never get to 0, and have no rounding error to hide in.
    snapped = np.where(np.abs(points) < 1e-7 * widths, 0, points)
    points = np.where(size(snapped) <= size(points), snapped, points)
    value, error = domain.value_and_error(function, points)
    is_zero = np.abs(value) <= error
    if len(domain.rows) == 1:  # With more variables, a zero may go on between the walls.
        is_zero &= ~domain.is_beyond_walls(points)
    points, floor = points[:, is_zero], np.abs(value[is_zero, None, None])
    ladder = points[..., None, None] + directions[:, is_zero, None, None] * [-_LADDER, _LADDER]
    value, error = domain.value_and_error(function, ladder)
    clear = np.abs(value) > 1000 * (error + floor)
    nearest = np.take_along_axis(ladder, clear.argmax(axis=2)[None, ..., None], axis=3)[..., 0]
    # A wall lets the process reach a zero, whatever lies beyond it.
    is_open = domain.defined(nearest) | domain.is_beyond_walls(nearest)
    inside = (clear.any(axis=2) & is_open).all(axis=1)
    return Zeros(points[:, inside], ladder[:, inside], clear[inside]) if inside.any() else None


@np.errstate(all="ignore")
def poles(domain: Domain, zeros: Zeros, expression: sp.Expr) -> Array:
    """The zeros at which the expression grows without bound, as (zero, variable)."""
    size, error = np.abs(domain.value_and_error(expression, zeros.ladder))
    trusted = np.logical_and(zeros.clear, size > 30 * error)[..., :-1]
    grows = size[..., :-1] > 1.15 * (size + error)[..., 1:]
    nearest = trusted.argmax(axis=2, keepdims=True)
    return zeros.points.T[np.take_along_axis(trusted & grows, nearest, axis=2).any(axis=(1, 2))]
