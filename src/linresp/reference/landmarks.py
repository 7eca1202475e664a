"""Where a model may have a narrow feature or an equilibrium.

No scan sees a well that is narrower than its spacing. But such a well is a function of an inner
argument, as in exp(−r²/w²) or 1/(1 + r²/w²), and Newton's method finds from afar where that
argument is zero or stationary.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from linresp.expressions.algebra import nodes
from linresp.expressions.differential import partial
from linresp.expressions.interpolation import kink_tests
from linresp.expressions.numeric import Lookup, evaluate
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.reference.grid import start_point, wrapped
from linresp.reference.numerics import Array, Mask, crossings, product_points, zeroed

#: Distances at which a width is sought. They cover any system of units.
_DISTANCES = np.geomspace(1e-24, 1e24, 240)
_STARTS = 16
#: Enough for a multiple root, which Newton's method nears only by a fixed factor a step.
_ITERATIONS = 50
#: An iteration has arrived when a step changes the argument by this share of its unit.
_ARRIVED = 1e-6
#: Functions that have no feature of their own at one place, or whose feature is a switch.
_FEATURELESS = (sp.sin, sp.cos, sp.Abs, sp.sign, sp.Heaviside, sp.Piecewise)
#: From points [d, n] to their steps, and to whether each has arrived.
_Stepper = Callable[[Array], tuple[Array, Mask]]

#: Newton's method starts from this many points, at distances that cover any system of units.
_NEWTON_STARTS = 384
#: Then again from a square grid with this side, over three times the span of what it found.
_SIDE = 20
#: In standard deviations of the local normal law: a step that has arrived, and one zero's size.
_NEWTON_ARRIVED, _SAME = 1e-6, 1e-3


@dataclass(frozen=True)
class Landmarks:
    """Points [d, n], and the width of the feature at each along every axis, which may be ∞."""

    points: Array
    widths: Array

    def __add__(self, other: Landmarks) -> Landmarks:
        return Landmarks(np.c_[self.points, other.points], np.c_[self.widths, other.widths])

    def __getitem__(self, chosen: Mask | list[int]) -> Landmarks:
        return Landmarks(self.points[:, chosen], self.widths[:, chosen])

    def distinct(self) -> Landmarks:
        """Those that remain when each point absorbs those within its widths."""
        sizes = np.log(self.widths.clip(None, 1e300)).sum(axis=0)
        left, kept = np.argsort(sizes, kind="stable"), []
        while left.size:
            kept.append(first := left[0])
            gaps = np.abs(self.points.T[left] - self.points.T[first])
            left = left[np.any(gaps > self.widths.T[first], axis=1)]
        return self[kept]

    def crowded(self, points: Array, per_width: int) -> Array:
        """Points on a line, with more around each landmark that is narrow against their spacing."""
        points = np.sort(points)
        reaches = per_width * np.r_[0, np.diff(points), 0][np.searchsorted(points, self.points[0])]
        added = [points]
        for place, width, reach in zip(self.points[0], self.widths[0], reaches, strict=True):
            if width < reach:
                count = np.ceil(per_width * np.arcsinh(reach / width))
                added.append(place + width * np.sinh(np.arange(0.5 - count, count) / per_width))
        return np.unique(np.concatenate(added).clip(points[0], points[-1]))


def scattered(model: Model, count: int, nearest: float, farthest: float) -> Array:
    """Points round the start at all distances between these, and all over each period."""
    random, distances = np.random.default_rng(0), np.geomspace(nearest, farthest, count)
    points = start_point(model) + random.normal(size=(model.dimension, count)) * distances
    for i, period in enumerate(model.periods):
        if period:
            points[i] = period * (random.permutation(count) + 1 / np.pi) / count
    return points


def _iterate(model: Model, stepper: _Stepper, points: Array) -> Array:
    """Where the points arrive. Those that never do are left out."""
    found = []
    for _ in range(_ITERATIONS):
        steps, arrived = stepper(points := wrapped(model, points))
        found.append(points[:, arrived])
        points = (points + steps)[:, ~arrived & np.isfinite(steps).all(axis=0)]
        if not points.size:
            break
    return np.hstack(found)


def widths_at(points: Array, change: Callable[[Array, int, Array], Array]) -> Array:
    """The least distance along each axis at which `change(moved, axis, distance)` passes 1."""
    widths = np.empty_like(points)
    for i, direction in enumerate(np.eye(len(points))):
        offsets = np.multiply.outer(direction, np.outer([-1, 1], _DISTANCES))
        moved = points[:, :, None, None] + offsets[:, None]
        passed = np.any(np.abs(change(moved, i, _DISTANCES)) > 1, axis=1)
        widths[i] = np.where(passed, _DISTANCES, np.inf).min(axis=1)
    return widths


class _Argument:
    """An inner argument g. Its unit is 1, or |g| if only its relative changes matter."""

    def __init__(self, model: Model, formula: sp.Expr, is_relative: bool) -> None:
        self.model, self.formula, self.is_relative = model, formula, is_relative
        self._slopes = [partial(formula, x) for x in model.state]
        self._curvatures = [partial(slope, x) for slope in self._slopes for x in model.state]

    def _unit(self, values: Array) -> Array | float:
        return np.abs(values) if self.is_relative else 1.0

    def _to_zero(self, points: Array) -> tuple[Array, Mask]:
        value, *slopes = self.model.evaluate([self.formula, *self._slopes], points)
        return -value * slopes / np.square(slopes).sum(axis=0), np.abs(value) < _ARRIVED

    def _to_extremum(self, points: Array) -> tuple[Array, Mask]:
        d = len(points)
        values = self.model.evaluate([self.formula, *self._slopes, *self._curvatures], points)
        slopes, hessians = values[1 : 1 + d], values[1 + d :].T.reshape(-1, d, d)
        # Scaled to a unit diagonal, so that a ridge is told from a change of units.
        sizes = np.sqrt(np.abs(np.einsum("nii->ni", hessians))) + 1e-100
        scaled = zeroed(hessians / sizes[:, None] / sizes[:, :, None])
        inverses = np.linalg.pinv(scaled, 1e-10, hermitian=True)
        steps = -(np.einsum("nij,nj->ni", inverses, slopes.T / sizes) / sizes).T
        gains = np.abs(steps * slopes).sum(axis=0)
        return steps, gains < _ARRIVED * self._unit(values[0])

    def landmarks(self) -> Landmarks:
        model, starts = self.model, scattered(self.model, _STARTS, 0.1, 10)
        found = [starts[:, :0]]
        if not self.is_relative:
            found.append(_iterate(model, self._to_zero, starts))
        if any(entry != 0 for entry in self._curvatures):
            found.append(_iterate(model, self._to_extremum, starts))
        points, formula = np.hstack(found), [self.formula]
        values = model.evaluate(formula, points)[0, :, None, None]
        unit = self._unit(values)
        widths = widths_at(points, lambda at, *_: (model.evaluate(formula, at)[0] - values) / unit)
        # A width that is lost in rounding marks a singularity, which has no scale to resolve.
        return Landmarks(points, widths)[np.all(widths > 1e-13 * np.abs(points) + 1e-23, axis=0)]


def switches(functions: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The expressions whose signs select the branches of the functions."""
    tests = []
    for node in nodes(*functions):
        if isinstance(node, sp.Heaviside | sp.sign | sp.Abs):
            tests.append(node.args[0])
        elif isinstance(node, Lookup):
            tests += kink_tests(node)
        elif isinstance(node, sp.Rel | sp.Min | sp.Max):
            tests += [first - second for first, second in itertools.combinations(node.args, 2)]
    return list(dict.fromkeys(tests))


def with_kinks(model: Model, scan: Array) -> Array:
    """Places on the line in order, with one more just on either side of each kink of a lookup."""

    def values(argument: sp.Expr, places: Array) -> Array:
        return model.evaluate([argument], places[None])[0]

    lookups = (node.args for node in nodes(*model.expressions()) if isinstance(node, Lookup))
    for argument, xs in sorted({(x, line.xs) for x, line in lookups}, key=str):
        levels = evaluate([xs], model.parameter_values)
        kinks = crossings(functools.partial(values, argument), levels, scan)
        gaps = 4 * np.spacing(np.abs(kinks) + np.ptp(scan))
        scan = np.union1d(scan, np.clip([kinks - gaps, kinks + gaps], scan[0], scan[-1]))
    return scan


@np.errstate(all="ignore")
def find_landmarks(model: Model, functions: Sequence[sp.Expr]) -> Landmarks:
    """The places of the features of these functions. Polynomials, roots and sines have none."""
    # A switch that changes sign close to its extremum marks out a small patch.
    arguments = [(test, True) for test in switches(functions)]
    for node in nodes(*functions):
        if node.is_Pow and not (node.exp.is_Number and node.exp > 0):
            arguments += [(node.base, True), (node.exp, False)]
        elif node.is_Function and len(node.args) == 1 and not isinstance(node, _FEATURELESS):
            arguments.append((node.args[0], isinstance(node, sp.log)))
    found = Landmarks(*np.empty((2, model.dimension, 0)))
    for formula, is_relative in dict.fromkeys(arguments):
        if isinstance(formula, sp.Expr) and model.depends_on_state(formula):
            found += _Argument(model, formula, is_relative).landmarks()
    return found.distinct()


class Equilibria:
    """Points [2, n] as if they were zeros of a field, with the normal law of its linearisation.

    Beyond a wall, the field is that at the wall plus a spring that pulls back to it. So a zero
    there lies behind a place where the process is pressed against the wall and at rest along it.

    Attributes:
        steps: those of Newton's method, [2, n].
        jacobians, covariances: [n, 2, 2].
        stable: which zeros are wells.
        deviations: the standard deviations, [2, n]. Except in a well they only give a scale.
    """

    def __init__(self, model: Model, entries: Sequence[sp.Expr], points: Array) -> None:
        """Take the entries of the field, of its Jacobian and of σσᵀ."""
        self.points, inside = points, points.clip(*model.limits[:, :, None])
        field, slopes, noise = np.split(model.evaluate(entries, inside), [2, 6])
        spring = -np.eye(2).reshape(4, 1)
        a, b, c, d = slopes = np.where(np.tile(inside == points, (2, 1)), slopes, spring)
        self.jacobians, adjugates, noise = (
            np.transpose(part).reshape(-1, 2, 2) for part in (slopes, [d, -b, -c, a], noise)
        )
        determinants, traces = a * d - b * c, a + d
        inverses = adjugates / determinants[:, None, None]
        self.steps = -np.einsum("nij,jn->in", inverses, field + (inside - points))
        # The solution of JC + CJᵀ + σσᵀ = 0 in two variables.
        self.covariances = (noise + inverses @ noise @ adjugates.mT) / (-2 * traces[:, None, None])
        self.stable = (traces < 0) & (determinants > 0)
        self.deviations = np.sqrt(np.abs(np.einsum("nii->in", self.covariances)))


@np.errstate(all="ignore")
def find_equilibria(model: Model, landmarks: Landmarks) -> Equilibria:
    """The zeros of b − ∇·D, at which a reversible law has its peaks.

    Newton's method starts at every scale, and from around each landmark.
    """
    noise = [[covariance(model, i, j) for j in range(2)] for i in range(2)]
    field = [model.drift[i] - sum(map(partial, noise[i], model.state)) / 2 for i in range(2)]
    slopes = (partial(f, x) for f in field for x in model.state)
    linearised = functools.partial(Equilibria, model, [*field, *slopes, *itertools.chain(*noise)])

    def step(points: Array) -> tuple[Array, Mask]:
        local = linearised(points)
        sizes, places = local.deviations, np.abs(points)
        close = np.abs(local.steps) < _NEWTON_ARRIVED * sizes + 1e-15 * places
        # Far out on a steep slope, the width is lost in the rounding of the place.
        return local.steps, np.all(close & np.isfinite(sizes) & (sizes > 1e-11 * places), axis=0)

    def zeros(starts: Array) -> Equilibria:
        points = _iterate(model, step, starts)
        widths = _SAME * linearised(points).deviations + 1e-300
        return linearised(Landmarks(points, widths).distinct().points)

    offsets = np.random.default_rng(0).normal(size=(2, 1, 8)) * np.linspace(0, 1, 8)
    near = landmarks.points[:, :, None] + zeroed(landmarks.widths)[:, :, None] * offsets
    found = zeros(np.c_[scattered(model, _NEWTON_STARTS, 1e-12, 1e12), near.reshape(2, -1)])
    if not (points := found.points).size:
        return found
    lower, upper = np.clip([points.min(axis=1), points.max(axis=1)], *model.limits)
    spans = upper - lower + 10 * found.deviations.min(axis=1)
    lines = np.linspace(lower - spans, upper + spans, _SIDE)
    return zeros(np.c_[points, product_points(*lines.T)])
