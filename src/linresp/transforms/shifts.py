"""Finds a model's free shifts: the directions in which the state moves unseen by the response.

Nothing changes a conserved total, and nothing feels a free shift, such as that of a polymer's
centre of mass. Neither relaxes, and neither needs to. A total is eliminated. To eliminate a shift
would mix the noises, so the kernel keeps it, and it is taken out of the states that pilots see.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import JUMPS, nodes, rebuilt
from linresp.expressions.arrays import At, Total, exact
from linresp.expressions.differential import TINY
from linresp.expressions.entrywise import has_pairs, varying
from linresp.expressions.numeric import Lookup
from linresp.methods.calculus import degree
from linresp.methods.invariants import (
    MOST_DENSE,
    RANK_TOLERANCE,
    ROUNDING,
    echelon_form,
    null_space,
    without_rounding,
)
from linresp.methods.rates import Slopes
from linresp.model import Model
from linresp.model.graph import is_fluid, observed, upstream, variables_in, without_zero_terms
from linresp.model.sde import Rule
from linresp.properties.domain import Array

#: An axis of an array that is no longer than this may be that of space.
_SPACE = 3
#: The units are unknown, so a model is looked at on each of these scales, and shifted by the next.
_SCALES = 1e3 ** np.arange(-3, 4)
#: Among more groups, a shift must leave b as it is. To narrow them may else take a round for each.
_MOST_DRIVEN = 32
#: A factor in each exponent, which keeps an exponential from overflowing on a large scale.
_RATE = sp.Symbol("exponential_rate", real=True)


@dataclass(frozen=True)
class Shifts:
    """The free shifts of a model, as `directions` of shape (variable, shift).

    Each is 1 in its own variable among the `pivots`, and 0 in the others'.
    """

    model: Model
    directions: Array
    pivots: list[int]

    def removed(self, states: Array) -> Array:
        """The states, of shape (d, ...), shifted back as near to the start as they can be."""
        if not self.pivots:
            return states
        amounts = (states.T - self.model.domain.centre) @ np.linalg.pinv(self.directions).T
        return states - (amounts @ self.directions.T).T

    @np.errstate(all="ignore")
    def keep(self, function: sp.Expr) -> bool:
        """True if the function is shown to be invariant."""
        if not self.pivots:
            return True
        slopes = (Slopes(self.model, [rule(function)]) for rule in _generic_rules(self.model))
        found = (_with_sizes(one, _points(self.directions), self.directions) for one in slopes)
        return any(_are_rounding(*pair).all() for pair in found)

    @functools.cached_property
    def relative(self) -> list[sp.Expr]:
        """Each scalar variable, less the shift that takes the pivots to 0. That is invariant."""
        state = self.model.state
        return [
            x - sum(exact(c) * state[p] for p, c in zip(self.pivots, row, strict=True))
            for x, row in zip(state, self.directions, strict=True)
        ]


def _generic(model: Model, keeps_exp: bool) -> Rule:
    """The rule that puts an arbitrary function, which is nowhere flat, in the place of each one.

    What is then invariant is so with any functions, however far away a wall or a bump may lie. Only
    H(a) + H(−a) = 1 still holds, and with `keeps_exp` the laws of exp and log, as for a softmax.
    """
    varies = varying(model.index.keys())
    numbers: dict[object, int] = defaultdict(itertools.count(2).__next__)

    def bump(a: sp.Expr, *name: object) -> sp.Expr:
        # A low power changes as much on any scale. Unevaluated, it spares SymPy's search for signs.
        low = sp.Pow(sp.Pow(a, 2, evaluate=False) + TINY, sp.Rational(1, 32), evaluate=False)
        return sp.Pow(numbers[name] + low, -1, evaluate=False)

    def step(a: sp.Expr, tie: sp.Expr = sp.S.Half) -> sp.Expr:
        return sp.S.Half + bump(a) * (sp.sign(a, evaluate=False) + tie - sp.S.Half)

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        if not node.args or not varies(node):
            return node
        if node.is_Piecewise and varies(node.args[0].cond):
            (inside, holds), (outside, _) = node.args
            return walk(outside) + step(walk(holds.lhs - holds.rhs)) * walk(inside - outside)
        a, *_ = parts = tuple(map(walk, node.args))
        is_rational = node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer)
        if is_rational or isinstance(node, At | Total | sp.Piecewise | sp.Tuple):
            return rebuilt(node, parts)
        if isinstance(node, Lookup):
            return step(a) + bump(a, node.func, parts[1])
        if isinstance(node, sp.Heaviside):
            return step(*parts)
        if isinstance(node, sp.Min | sp.Max):
            side = 1 if isinstance(node, sp.Max) else -1
            return functools.reduce(lambda x, y: x + (y - x) * step(side * (y - x)), parts)
        if isinstance(node, sp.Abs):
            return a * (2 * step(a) - 1)
        if keeps_exp and isinstance(node, sp.exp) and degree(model, a) == 1:
            return sp.exp(_RATE * a, evaluate=False)
        if keeps_exp and isinstance(node, sp.log):
            return sp.log(a**2, evaluate=False) / (2 * _RATE)
        growth = (a**2 + TINY) ** (parts[1] / 2) if node.is_Pow else 1
        return growth * sp.Mul(*(step(x) + bump(x, node.func, n) for n, x in enumerate(parts)))

    return walk


def _generic_rules(model: Model) -> list[Rule]:
    has_exp = any(isinstance(node, sp.exp) for node in nodes(*model.expressions()))
    return [_generic(model, keeps_exp) for keeps_exp in sorted({False, has_exp})]


def _points(directions: Array, seed: int = 0) -> Array:
    """A point on each scale, and each of those shifted far along the directions, either way."""
    random, count = np.random.default_rng(seed), len(_SCALES) - 1
    near = random.normal(size=(len(directions), count)) * _SCALES[:-1]
    far = directions @ random.normal(size=(directions.shape[1], count)) * _SCALES[1:]
    return np.hstack([near, near + far, near - far])


def _with_sizes(slopes: Slopes, points: Array, directions: Array) -> tuple[Array, Array]:
    """The slopes' values, and the size of the terms that cancel in each, which rounding shows."""
    rate = {_RATE: 1 / np.abs(points[..., None]).max(axis=0, initial=1)}
    both = slopes.at(points, np.hstack([directions, np.pi * directions]), rate)
    once, again = np.split(both, 2, axis=-1)
    return once, np.abs(once) + np.abs(again / np.pi - once) / np.finfo(float).eps


def _are_rounding(values: Array, sizes: Array) -> NDArray[np.bool_]:
    return np.isfinite(sizes) & (np.abs(values) <= RANK_TOLERANCE * sizes)


def _groups(model: Model, longest: int) -> Array:
    """What may shift together, as (variable, group): the entries along any axis that is longer."""
    labels = np.arange(model.dimension)
    for rows, shape in zip(model.rows, model.shapes, strict=True):
        own = labels[rows].reshape(shape)
        first = own[tuple(slice(None if size <= longest else 1) for size in shape)]
        labels[rows] = np.broadcast_to(first, shape).ravel()
    # An angle has a steady state, and so has a variable between walls.
    held = model.entries_of(model.reflected | set(filter(model.is_periodic, model.index.values())))
    return (labels[:, None] == np.setdiff1d(labels, labels[held])).astype(float)


@np.errstate(all="ignore")
def _sampled_slopes(model: Model, functions: Sequence[sp.Expr], directions: Array) -> Array:
    """The slopes at a few typical states, as (entry, point, direction), with 0 for rounding."""
    points = model.sample_points(model.affordable(8, 2))
    slopes, sizes = _with_sizes(Slopes(model, functions), points, directions)
    return np.where(_are_rounding(slopes, sizes) | ~np.isfinite(slopes), 0, slopes)


def seeming_shifts(model: Model) -> Array:
    """Rows for the shifts that seem free in a model of scalars, even if they turn an angle."""
    # A jump has no slope, but what decides it has.
    jumps = [n for n in nodes(*model.expressions()) if isinstance(n, JUMPS) and not n.is_Piecewise]
    felt = [*model.observables.values(), *set(model.noise_entries), *(j.args[0] for j in jumps)]
    slopes = _sampled_slopes(model, [*model.drift, *felt], np.eye(model.dimension))
    jacobian, direct = np.split(slopes.reshape(len(slopes), -1), [model.dimension])
    found = np.zeros((0, model.dimension))
    while True:
        # A shift may also drive one that is unfelt, as a common velocity drives a translation.
        driven = without_rounding(null_space(found.T), jacobian)
        more = null_space(np.vstack([direct, driven]).reshape(-1, model.dimension).T)
        if len(more) <= len(found):
            return found
        found = more


def _may_wander(model: Model, groups: Array) -> bool:
    """Whether b and θ seem flat along some shift of what acts on θ. This spares most the proof."""
    relevant = upstream(model, observed(model))
    groups = groups[:, groups[model.entries_of(relevant)].any(axis=0)]
    if not 0 < groups.shape[1] <= MOST_DENSE:
        return False
    drifts = [model.drift[i] for i in relevant]
    # b alone mostly settles it, and a large profile's slopes would fill the memory.
    for functions in (drifts, [*model.observables.values(), *drifts]):
        slopes = _sampled_slopes(model, functions, groups)
        slopes /= np.abs(slopes).max(axis=(1, 2), keepdims=True) + 1e-300
        if np.linalg.matrix_rank(slopes.reshape(-1, groups.shape[1]), ROUNDING) == groups.shape[1]:
            return False
    return True


def _conditions(shifts: Shifts, fixed: Slopes, fields: Sequence[Slopes], groups: Array) -> Array:
    """Rows c, and their sizes, such that c·w = 0 if the groups' weights w make a free shift."""
    points = _points(shifts.directions, seed=len(shifts.pivots))
    found = [_with_sizes(fixed, points, groups)]
    for field in fields:
        spread = functools.partial(shifts.model.spread, field.formulas)
        moves, sizes = map(spread, _with_sizes(field, points, groups))
        if field is not fields[0] or groups.shape[1] <= _MOST_DRIVEN:
            moves -= np.tensordot(shifts.directions, moves[shifts.pivots], 1)
            sizes += np.tensordot(np.abs(shifts.directions), sizes[shifts.pivots], 1)
        found.append((moves, sizes))
    return np.concatenate(found, axis=1).reshape(2, -1, groups.shape[1])


def _proved(model: Model, rule: Rule, groups: Array) -> Shifts:
    """The most shifts that change neither θ nor σ, and change b and F only by such shifts.

    A shear flow, for one, only carries a shifted polymer along. The candidates are narrowed until
    they pass at fresh points.
    """
    direct = [f for v in model.variations.values() for f in v.direct.values()]
    noises = [e for v in model.variations.values() for row in v.noise for e in row.values()]
    seen = [*model.observables.values(), *direct, *model.noise_entries, *noises]
    parts = (seen, model.drift, *model.forcings.values())
    fixed, *fields = (Slopes(model, list(map(rule, part))) for part in parts)
    count, firsts = groups.shape[1], groups.argmax(axis=0).tolist()
    shifts, known = Shifts(model, groups, firsts), np.empty((0, count))
    while shifts.pivots:
        rows, sizes = _conditions(shifts, fixed, fields, groups)
        weights = shifts.directions[firsts]
        if _are_rounding(rows @ weights, sizes @ np.abs(weights)).all():
            return shifts
        # Only a row that has kept most of its digits can propose the next candidates.
        rows[_are_rounding(rows, sizes)] = 0
        largest = np.abs(rows).max(axis=1)
        is_sharp = largest > ROUNDING**0.5 * np.max(sizes * (rows != 0), axis=1)
        known = np.vstack([known, rows[is_sharp] / largest[is_sharp, None]])
        fewer = list(echelon_form(null_space(known.T), range(count)))
        if len(fewer) >= len(shifts.pivots):
            break
        weights = np.array([[float(shift.get(n, 0)) for shift in fewer] for n in range(count)])
        shifts = Shifts(model, groups @ weights, [firsts[min(shift)] for shift in fewer])
    return Shifts(model, groups[:, :0], [])


@functools.lru_cache(maxsize=8)
@np.errstate(all="ignore")
def free_shifts(model: Model) -> Shifts:
    """The shifts that are proved free, and move a variable on which θ or a forcing depends."""
    if (live := without_zero_terms(model)) is not model:
        return replace(free_shifts(live), model=model)
    # Each molecule in an array may also wander by itself.
    is_split = model.has_arrays and not has_pairs(*model.drift)
    choices = [_groups(model, longest) for longest in (_SPACE, MOST_DENSE)[: 1 + is_split]]
    choices = [] if is_fluid(model) else [g for g in choices if _may_wander(model, g)]
    if not choices:
        return Shifts(model, np.zeros((model.dimension, 0)), [])
    # Where F is not the whole change, the shift must stay free as the parameter moves.
    pushed = (v.parameter for v in model.variations.values() if v.is_pushed_itself or v.moved_jump)
    values = model.parameter_values
    moved = model.altered({p: values[p] + (values[p] or 1) / 16 for p in pushed if p})
    found = (_proved(moved, rule, groups) for groups in choices for rule in _generic_rules(model))
    best = max(found, key=lambda shifts: len(shifts.pivots))
    pushes = variables_in(model, *itertools.chain(*model.forcings.values()))
    relevant = model.entries_of(upstream(model, observed(model) | pushes))
    kept = np.flatnonzero(best.directions[relevant].any(axis=0))
    return Shifts(model, best.directions[:, kept], [best.pivots[n] for n in kept])
