"""The part of the real line to which a single variable is held, and Feller's test of its ends.

The density there goes as d^(ν − 1) at the distance d. With ν = 0.02, half of the mass lies within
1e-15 of the boundary. So the panels stop at a distance δ, and go on in the coordinate δ·log(d/δ),
in which the boundary is infinitely far. There each function is continued as A + B·d^α, or as its
limit A + B·log d, from three of its values: this is Aitken's extrapolation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.special import exprel

from linresp.errors import RunError
from linresp.expressions.numeric import OPERATIONS
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.reference import panels
from linresp.reference.grid import Array
from linresp.reference.landmarks import switches

#: sinh of these spans 26 decades at a spacing of 0.4%.
OFFSETS = np.sinh((np.arange(15_000) + 0.5) / 250)
#: How many zeros of one subexpression are examined on each side of the start.
_MOST_ZEROS = 32
#: A start on a wall moves in by this share of its size.
_OFF_THE_WALL = 1e-3
#: What changes by this factor over some decades of the distance tends to 0 or ∞.
_TREND = 1.5

#: The three distances, in units of δ.
_DISTANCES = np.array([1.0, 4.0, 16.0])
_STRIDE = np.log(_DISTANCES[1])
#: The relative error that rounding leaves in a formula, or in the place of its zero.
_ROUNDING = 2e-15


@dataclass(frozen=True)
class Interval:
    """A starting point and the ends on either side of it, which may be infinite."""

    start: float
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def is_line(self) -> bool:
        return bool(np.isinf(self.lower) and np.isinf(self.upper))

    def clearance(self, points: Array) -> Array:
        """The distance to the nearer end."""
        return np.minimum(points - self.lower, self.upper - points)


def diffusivity(model: Model) -> sp.Expr:
    """D = σσᵀ/2."""
    return covariance(model, 0, 0) / 2


def coefficients(model: Model, points: Array) -> Array:
    """b and D."""
    return model.evaluate([model.drift[0], diffusivity(model)], points[None])


def _zeros(model: Model, start: float, direction: int) -> Array:
    """Where some part of b or σ changes sign. A pole or a double zero is harder to see."""
    whole = sp.Tuple(model.drift[0], *model.diffusion[0])
    parts = {part for part in whole.atoms(sp.Expr) if part.has(*model.state)}
    parts |= {sp.cos(part.args[0]) for part in whole.atoms(sp.tan)}
    parts |= set(switches(list(whole)))
    points = start + direction * np.r_[0, np.geomspace(1e-30, 1e-3, 200), OFFSETS]
    found = [np.empty(0)]
    for part in parts:
        signs = np.sign(model.evaluate([part], points[None])[0])
        signed = np.flatnonzero(np.abs(signs) == 1)
        changes = np.flatnonzero(np.diff(signs[signed]))[:_MOST_ZEROS]
        if not changes.size:
            continue
        near, far = points[signed[changes]], points[signed[changes + 1]]
        negligible = 1e-15 * np.abs(far - near)
        for _ in range(64):
            middle = (near + far) / 2
            same = np.sign(model.evaluate([part], middle[None])[0]) == signs[signed[changes]]
            near, far = np.where(same, middle, near), np.where(same, far, middle)
        found.append(np.where(np.abs(far) < negligible, 0.0, far))
    return np.concatenate(found)


def _is_singular(model: Model, places: Array, reach: Array) -> NDArray[np.bool_]:
    """Whether, on either side, D tends to 0 or ∞, b to ∞, or one of them is undefined."""
    least = np.maximum(4e-15 * np.abs(places), 1e-60)
    reach = np.maximum(reach, 1e10 * least)
    distances = np.array([1e-3 * reach, 1e-6 * reach, 100 * least, least])
    drift, noise = coefficients(model, np.array([places - distances, places + distances]))
    singular = np.isnan(drift + noise)[:, 1:].all(axis=1)
    for size in (np.abs(drift), noise, 1 / noise):
        singular |= np.all((size[:, 1:] >= _TREND * size[:, :-1]) & (size[:, 1:] > 0), axis=1)
    return np.asarray(singular.any(axis=0))


def _step_inside(model: Model, start: float) -> float:
    """A start on a boundary moves to the side to which the drift carries it."""
    step = 1e-6 * (abs(start) or 1.0)
    drift, noise = coefficients(model, start + step * np.array([-1.0, 0.0, 1.0]))
    name = model.state_names[0]
    if drift[1] == 0 and noise[1] == 0:
        raise RunError(
            f"The drift and the noise both vanish at the start, {name} = {start:g}, so the "
            "invariant measure is not unique; set `initial` on the side that you mean."
        )
    if np.isfinite(drift[1]) and noise[1] == 0:
        return float(start + step * np.sign(drift[1]))
    raise RunError(
        f"The drift must be finite and the noise positive near {name} = {start:g}; set `initial` "
        "to a point where they are."
    )


def find_interval(model: Model) -> Interval:
    """Cut the line at the nearest wall or singular point on each side of the start."""
    start, walls = model.initial[0] if model.initial else 0.0, model.limits[:, 0]
    if start in walls:
        inward = 1 if start == walls[0] else -1
        start += inward * min(np.ptp(walls) / 2, _OFF_THE_WALL * (abs(start) or 1.0))
    ends = []
    with np.errstate(all="ignore"):
        if _is_singular(model, np.array([start]), np.ones(1))[0]:
            start = _step_inside(model, start)
        for direction, wall in zip((-1, 1), walls, strict=True):
            places = _zeros(model, start, direction)
            places = places[_is_singular(model, places, np.abs(places - start))]
            ends.append(direction * float(np.min(direction * places, initial=direction * wall)))
    return Interval(start, *ends)


def is_wall(model: Model, end: float) -> bool:
    """Whether a wall stands at this end, with a finite drift and some noise."""
    if not (np.isfinite(end) and end in model.limits[:, 0]):
        return False
    drift, noise = coefficients(model, np.array(end))
    return bool(np.isfinite(drift) and 0 < noise < np.inf)


def is_attainable(model: Model, end: float, inside: float) -> bool:
    """Feller's test: whether ∫ e^{−ψ(y)} M(y) dy converges at the end, for M(y) = ∫_y e^ψ/D.

    It does if the integrand per unit of log(distance) falls like a power of the distance.
    """
    reach = abs(inside - end)
    least = max(1e-11 * abs(end), 1e-30 * reach)
    points = end + np.sign(inside - end) * np.geomspace(max(reach / 2, 1e3 * least), least, 400)
    drift, noise = coefficients(model, points)
    logs = np.log(np.abs(points - end))
    pull = drift / noise * (points - end)
    rises = (pull[1:] + pull[:-1]) / 2 * np.diff(logs)
    # Each cell's share of e^{−ψ}M, with ψ taken as linear across it.
    sizes = np.maximum(np.abs(rises), 1e-300)
    shares = np.maximum(-rises, 0) + np.log(-np.expm1(-sizes) / sizes) + (logs - np.log(noise))[1:]
    ratios = [-np.inf]
    for rise, share in zip(rises, shares, strict=True):
        ratios.append(np.logaddexp(ratios[-1] - rise, share))
    power = (ratios[-1] - ratios[-100]) / (logs[-1] - logs[-100]) + 1
    return bool(power > 1e-4)


@np.errstate(all="ignore")
def is_reflecting(model: Model, end: float, inside: float) -> bool:
    """Whether the process reaches this end, at which σ vanishes and the drift points inwards."""
    if np.isinf(end) or is_wall(model, end):
        return False
    gaps = np.sign(inside - end) * max(1e-13 * abs(end), 1e-60) * np.array([1, 1e4, -1])
    drift, noise = coefficients(model, end + gaps)
    pull = drift * gaps / noise
    # With noise on the far side too, the process crosses, unless D falls as fast as the distance.
    is_crossed = noise[2] > 0 and _TREND * pull[0] < pull[1] and end not in model.limits[:, 0]
    return bool(
        np.isfinite(model.evaluate(model.diffusion[0], end + gaps[None, :1])).all()
        and 0 < noise[0] < noise[1]
        and pull[0] > 0
        and 1 / _TREND < drift[0] / drift[1] < _TREND
        and not is_crossed
        and is_attainable(model, end, inside)
    )


def nearest_distance(end: float, width: float) -> float:
    """The δ at which rounding of x costs as much as the continuation, for a law of this width."""
    return float(np.sqrt(np.finfo(float).eps * abs(end) * width))


@dataclass(frozen=True)
class Tail:
    """Panels from `end + gap` to the boundary at `end`. Their `edges` are values of log(δ/d)."""

    end: float
    gap: float
    edges: Array

    @classmethod
    def beyond(cls, model: Model, end: float, cut: float, depth: float) -> Tail:
        """The tail from `cut` on, until its mass has fallen by `depth` powers of e."""
        gap = cut - end
        drift, noise = coefficients(model, end + gap * _DISTANCES)
        exponent = 1 + gap * drift[0] / noise[0] - np.log(noise[1] / noise[0]) / _STRIDE
        # The mass falls slowly with depth, and the functions level off quickly.
        shares = np.union1d(np.linspace(0, 1, int(depth)), 0.5 ** np.arange(32))
        return cls(end, gap, shares * depth / abs(exponent))

    @property
    def points(self) -> Array:
        """Where a function's values are needed."""
        return self.end + self.gap * _DISTANCES

    @property
    def widths(self) -> Array:
        """The panels' widths, from left to right."""
        return abs(self.gap) * np.diff(self.edges)[:: -1 if self.gap > 0 else 1]

    @property
    def _depths(self) -> Array:
        depths = panels.nodes(self.edges)
        return panels.flip(depths) if self.gap > 0 else depths

    def _continued(self, values: Array, depths: Array) -> Array:
        near, middle, far = np.moveaxis(values, -1, 0)[..., None, None]
        ratio = (near - middle) / (middle - far)
        rounding = _ROUNDING * (1 + abs(self.end / self.gap)) * np.abs(near)
        varies = (np.abs(middle - far) > rounding) & (ratio > 0)
        growth, strides = np.log(ratio), depths / _STRIDE
        change = (near - middle) * ratio * strides * exprel(growth * strides) / exprel(growth)
        return np.asarray(near + np.where(varies, change, 0))

    def continued(self, values: Array, power: int) -> Array:
        """f·(d/δ)^power on the panels, from the values of f at `points`."""
        return self._continued(values * _DISTANCES**power, self._depths)

    def _observed(self, model: Model, function: sp.Expr, depths: Array) -> Array:
        """A polynomial in logarithms is continued part by part, since log² d is no power of d."""
        is_power = function.is_Pow and function.exp.is_Integer
        if function.has(sp.log) and (function.is_Add or function.is_Mul or is_power):
            parts = (self._observed(model, part, depths) for part in function.args)
            return np.asarray(OPERATIONS[type(function)](*parts))
        return self._continued(model.evaluate([function], self.points[None]), depths)

    def observed(self, model: Model, functions: Sequence[sp.Expr]) -> Array:
        """The observables on the panels."""
        return np.concatenate([self._observed(model, f, self._depths) for f in functions])

    def missed(self, model: Model, functions: Sequence[sp.Expr]) -> Array:
        """By how much the observables differ from their continuations, as far as x can tell."""
        blur = np.copysign(max(_ROUNDING * abs(self.end), np.finfo(float).tiny), self.gap)
        depths = np.minimum(self._depths, np.log(abs(self.gap)) - np.log(2 * abs(blur)))
        points = self.end + self.gap * np.exp(-depths)
        guess = np.concatenate([self._observed(model, f, depths) for f in functions])
        bounds = [model.evaluate(functions, points[None] + shift) for shift in (-blur, blur)]
        return np.asarray(np.clip(guess, np.fmin(*bounds), np.fmax(*bounds)) - guess)
