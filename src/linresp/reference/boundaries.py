"""Where the law of one real variable lies: its boundaries, its centre and its scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.special import exprel

from linresp.errors import RunError
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.reference.grid import start_point
from linresp.reference.landmarks import Landmarks, switches
from linresp.reference.numerics import Array, Mask, bisect, gauss_rule, midpoints

#: sinh of these spans 26 decades at a spacing of 0.4%.
OFFSETS = np.sinh((np.arange(15_000) + 0.5) / 250)
#: How many zeros of one subexpression are examined on each side of the start.
_MOST_ZEROS = 32
#: A start on a wall moves in by this share of its size.
_OFF_THE_WALL = 1e-3
#: What changes by this factor over some decades of the distance tends to 0 or ∞.
_TREND = 1.5

#: The sizes of two Gauss rules, whose disagreement shows that a cell holds too many ripples.
_RULES = (20, 24)
#: The mass must fall by at least this many powers of e before the line ends.
_LEAST_DEPTH = 25.0
#: Points that reach an end stop well within this share of its size, or of its distance.
_CROWDED = 1e-11
#: Below this share of its size elsewhere, D has all but vanished.
_VANISHED = 1e-10
#: Points to the width of a narrow feature, for the trapezoid rule to cross it within a few kT.
_PER_WIDTH = 16


@dataclass(frozen=True)
class Interval:
    """A starting point and the ends on either side of it, which may be infinite."""

    start: float
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def is_line(self) -> bool:
        return bool(np.isinf(self.lower) and np.isinf(self.upper))

    def clearance(self, points: Array | float) -> Array:
        """The distance to the nearer end."""
        return np.minimum(points - self.lower, self.upper - points)


def diffusivity(model: Model) -> sp.Expr:
    """The diffusivity D = σσᵀ/2 of a model in one variable."""
    return covariance(model, 0, 0) / 2


def coefficients(model: Model, points: Array) -> Array:
    """The values of b and D at these points."""
    return model.evaluate([model.drift[0], diffusivity(model)], points[None])


def _zeros(model: Model, start: float, direction: int) -> Array:
    """Where some part of b or σ changes sign. A pole or a double zero is harder to see."""
    whole = sp.Tuple(*model.drift, *model.noise_entries)
    parts = {*filter(model.depends_on_state, whole.atoms(sp.Expr)), *switches(whole.args)}
    parts |= {sp.cos(part.args[0]) for part in whole.atoms(sp.tan)}
    points = start + direction * np.r_[0, np.geomspace(1e-30, 1e-3, 200), OFFSETS]

    def zeros_of(part: sp.Expr) -> Array:
        def signs_at(places: Array) -> Array:
            return np.sign(model.evaluate([part], places[None])[0])

        places = points[np.abs(signs_at(points)) == 1]
        signs = signs_at(places)
        cells = np.flatnonzero(np.diff(signs))[:_MOST_ZEROS]
        near, far = places[cells], places[cells + 1]
        found = bisect(lambda at: signs_at(at) == signs[cells], near, far)
        return np.where(np.abs(found) < 1e-15 * np.abs(far - near), 0.0, found)

    return np.concatenate([[], *map(zeros_of, parts)])


def _is_singular(model: Model, places: Array, reach: Array) -> Mask:
    """Whether, on either side, D tends to 0 or ∞, b to ∞, or one of them is undefined."""
    least = np.maximum(4e-15 * np.abs(places), 1e-60)
    reach = np.maximum(reach, 1e10 * least)
    distances = np.array([1e-3 * reach, 1e-6 * reach, 100 * least, least])
    drift, noise = coefficients(model, np.array([places - distances, places + distances]))
    singular = np.isnan(drift + noise)[:, 1:].all(axis=1)
    for size in (np.abs(drift), noise, 1 / noise):
        singular |= np.all((size[:, 1:] >= _TREND * size[:, :-1]) & (size[:, 1:] > 0), axis=1)
    return singular.any(axis=0)


def _undefined(model: Model, place: float) -> RunError:
    return RunError(
        f"The drift must be finite and the noise positive near {model.state_names[0]} = "
        f"{place:g}; set `initial` to a point where they are. If both vanish there, the invariant "
        "measure is not unique, so choose the side that you mean."
    )


@np.errstate(all="ignore")
def find_interval(model: Model) -> Interval:
    """Cut the line at the nearest wall or singular point on each side of the start."""
    start, walls = start_point(model).item(), model.limits[:, 0]
    if start in walls:
        inward = 1 if start == walls[0] else -1
        start += inward * min(np.ptp(walls) / 2, _OFF_THE_WALL * (abs(start) or 1.0))
    if _is_singular(model, np.array([start]), np.ones(1))[0]:
        drift, noise = coefficients(model, np.array(start))
        if not (0 < abs(drift) < np.inf and noise == 0):
            raise _undefined(model, start)
        # A start on a boundary moves to the side to which the drift carries it.
        start += 1e-6 * (abs(start) or 1.0) * np.sign(drift)
    ends = []
    for direction, wall in zip((-1, 1), walls, strict=True):
        places = _zeros(model, start, direction)
        places = places[_is_singular(model, places, np.abs(places - start))]
        ends.append(direction * float(np.min(direction * places, initial=direction * wall)))
    return Interval(start, *ends)


def _is_wall(model: Model, end: float) -> bool:
    """Whether a wall stands at this finite end, with a finite drift and some noise."""
    drift, noise = coefficients(model, np.array(end))
    return bool(end in model.limits and np.isfinite(drift) and 0 < noise < np.inf)


def _is_attainable(model: Model, end: float, inside: float) -> bool:
    """Feller's test: whether ∫ e^{−ψ(y)} M(y) dy converges at the end, for M(y) = ∫_y e^ψ/D.

    It does if the integrand per unit of log(distance) falls like a power of the distance.
    """
    reach = abs(inside - end)
    least = max(1e-11 * abs(end), 1e-30 * reach)
    points = end + np.sign(inside - end) * np.geomspace(max(reach / 2, 1e3 * least), least, 400)
    drift, noise = coefficients(model, points)
    logs = np.log(np.abs(points - end))
    pull = drift / noise * (points - end)
    rises = midpoints(pull) * np.diff(logs)
    # Each cell's share of e^{−ψ}M, with ψ taken as linear across it.
    shares = np.maximum(-rises, 0) + np.log(exprel(-np.abs(rises))) + (logs - np.log(noise))[1:]
    ratios = [-np.inf]
    for rise, share in zip(rises, shares, strict=True):
        ratios.append(np.logaddexp(ratios[-1] - rise, share))
    power = (ratios[-1] - ratios[-100]) / (logs[-1] - logs[-100]) + 1
    return bool(power > 1e-4)


@np.errstate(all="ignore")
def is_reflecting(model: Model, end: float, inside: float) -> bool:
    """Whether the process reaches this end, at which σ vanishes and the drift points inwards."""
    if np.isinf(end) or _is_wall(model, end):
        return False
    gaps = np.sign(inside - end) * max(1e-13 * abs(end), 1e-60) * np.array([1, 1e4, -1])
    drift, noise = coefficients(model, end + gaps)
    pull = drift * gaps / noise
    # With noise on the far side too, the process crosses, unless D falls as fast as the distance.
    is_crossed = noise[2] > 0 and _TREND * pull[0] < pull[1] and end not in model.limits
    return bool(
        np.isfinite(model.evaluate(model.diffusion[0], end + gaps[None, :1])).all()
        and 0 < noise[0] < noise[1]
        and pull[0] > 0
        and 1 / _TREND < drift[0] / drift[1] < _TREND
        and not is_crossed
        and _is_attainable(model, end, inside)
    )


class _DepthProfile:
    """Points that thin out away from the law's peak, and how far log(mass) has fallen at each.

    It is closed at each wall or reflecting boundary that its points crowd up to.

    Attributes:
        reflecting: the boundary that lies just beyond the first point (0) or the last (−1).
        end_depth: the lesser depth of those two points.
    """

    def __init__(self, model: Model, interval: Interval, points: Array, depths: Array) -> None:
        peak, self.reflecting = points[depths.argmin()], {}
        for last, end in ((0, interval.lower), (-1, interval.upper)):
            if not abs(points[last] - end) < _CROWDED * max(abs(end), abs(peak - end)):
                continue
            if _is_wall(model, end):
                points[last], depths[last] = end, np.inf
            elif is_reflecting(model, end, interval.start):
                # Any nearer, rounding of x would cost more than the continuation of the tail does.
                nearest = np.sqrt(np.finfo(float).eps * abs(end * (peak - end)))
                kept = np.abs(points - end) >= nearest
                points, depths, self.reflecting[last] = points[kept], depths[kept], end
                depths[last] = np.inf
        self.points, self.depths, self.end_depth = points, depths, min(depths[0], depths[-1])

    def within(self, depth: float) -> Array:
        """The run of points that holds all those less deep than this."""
        inside = np.flatnonzero(self.depths < depth)
        return self.points[max(inside[0] - 1, 0) : inside[-1] + 2]


def _outwards(centre: float, width: float, end: float) -> Array:
    """Points that thin out away from the centre, and crowd again towards a finite end."""
    offsets = np.copysign(width * OFFSETS, end - centre)
    if np.isinf(end):
        return centre + offsets
    gap = end - centre
    shrink = -4 * np.log1p(offsets / (4 * gap))
    points = np.where(shrink > -1, centre - gap * np.expm1(shrink), end - gap * np.exp(shrink))
    return points[np.abs(points - end) > 1e-13 * abs(end)]


def _rises(model: Model, points: Array, slope: Array) -> tuple[Array, Array]:
    """The change of ψ across each cell, and the doubt in it where the slope is rippled."""
    steps = np.diff(points)
    rises, doubts = midpoints(slope) * steps, np.zeros_like(steps)
    bends = np.abs(np.diff(slope, 2, append=np.nan))
    rippled = (bends > 1e-2 * np.abs(slope[1:])) & (bends * np.abs(steps) > 1e-3)
    # A ripple whose period is the spacing looks smooth, so its neighbours vouch for it.
    rippled = np.convolve(rippled, np.ones(129))[64:-64] > 0
    sums = []
    for nodes, weights in map(gauss_rule, _RULES):
        inner = points[:-1][rippled, None] + steps[rippled, None] * nodes
        drift, noise = coefficients(model, inner)
        sums.append(drift / noise @ weights * steps[rippled])
    rises[rippled], doubts[rippled] = sums[1], np.abs(sums[1] - sums[0])
    return rises, doubts


def _side(
    model: Model, centre: float, width: float, end: float, landmarks: Landmarks
) -> tuple[Array, Array]:
    """Points and log density from the centre towards an end, as far as they can be trusted."""
    points = _outwards(centre, width, end)
    if len(points) < 3:
        return points[:0], points[:0]
    points = landmarks.crowded(points, _PER_WIDTH)[:: 1 if end > centre else -1]
    distances = np.abs(points - centre)
    drift, noise = coefficients(model, points)
    slope = drift / noise
    rises, doubts = _rises(model, points, slope)
    potential = slope[0] * (points[0] - centre) + np.r_[0, np.cumsum(rises)]
    log_density = potential - np.log(noise)
    usable = np.isfinite(log_density)
    # Look well past the first deep fall for other wells, but not so far that ripples alias.
    fall = np.maximum.accumulate(log_density) - log_density
    fallen = distances[fall > 200].min(initial=np.inf)
    remotest = np.abs(np.r_[centre, landmarks.points[0]]).max()
    usable &= distances < 1000 * fallen + 10 * remotest
    usable &= (distances <= fallen) | (np.r_[0, np.cumsum(doubts)] < 100 + fall / 10)
    has_rule = np.isinf(end) or _is_wall(model, end) or is_reflecting(model, end, centre)
    if not has_rule:
        # A vanishing D that cancels, as 1 − exp(−x) does, ends in steps that are only rounding.
        usable &= (np.diff(noise, prepend=0) != 0) | (noise > _VANISHED * noise[0])
    if not has_rule and _is_attainable(model, end, centre):
        # Behind so high a barrier, what happens at the end does not matter.
        barrier = (np.maximum.accumulate(potential) - potential > 250) & (fall > 200)
        if not barrier.any():
            raise RunError(
                f"The process reaches {model.state_names[0]} = {end:g} in finite time (Feller's "
                "test), where the noise vanishes or a coefficient is singular. The reference "
                "solver takes such a boundary only if a finite drift there points inwards, and no "
                "noise carries the process across."
            )
        usable[barrier.argmax() + 1 :] = False
    usable = np.logical_and.accumulate(usable)
    return points[usable], log_density[usable]


def not_confined(name: str) -> RunError:
    """The refusal for a variable that no interval holds."""
    return RunError(
        f"No interval holds the law of {name}: there is no stationary law, or its tails are too "
        f"heavy for the reference solver. If {name} is an angle, list it under `periodic`; "
        "if nothing depends on it, leave it out."
    )


def _unconfined(model: Model, interval: Interval, peak: float, log_mass: Array) -> RunError:
    """The refusal for a law whose mass has not died away at one of the ends."""
    (name,) = model.state_names
    end = interval.lower if log_mass[0] > log_mass[-1] else interval.upper
    if np.isfinite(end):
        return RunError(
            f"The law of {name} piles up at the boundary {name} = {end:g}: there is no stationary "
            "density, or too much of it lies closer to the boundary than the reference solver "
            "resolves. If the formula for σ cancels there, as 1 − exp(−x) does, rewrite it."
        )
    at_peak, at_start = coefficients(model, np.array([peak, interval.start]))[1]
    if at_peak < _VANISHED * at_start:
        return RunError(
            f"The law of {name} piles up near {name} = {peak:.3g}, where the noise all but "
            "vanishes. If that is a boundary, let σ vanish exactly, as sqrt(max(x, 0)) does."
        )
    return not_confined(name)


def _require_passable(model: Model, points: Array) -> None:
    values = np.sign(model.evaluate([*model.drift, *model.noise_entries], points[None]))
    stuck = np.all(values[:, 1:] * values[:, :-1] <= 0, axis=0)
    if stuck.any():
        raise RunError(
            f"The drift and the noise both vanish near {model.state_names[0]} = "
            f"{points[stuck.argmax()]:.3g}, so the invariant measure is not unique."
        )


@np.errstate(all="ignore")
def find_profile(model: Model, landmarks: Landmarks, interval: Interval) -> _DepthProfile:
    """Integrate log p roughly, and move to its peak and its width until they settle."""
    centre, width = interval.start, 1.0
    for _ in range(12):
        width = min(width, float(interval.clearance(centre)))
        below = _side(model, centre, width, interval.lower, landmarks)
        above = _side(model, centre, width, interval.upper, landmarks)
        points, log_density = np.c_[np.fliplr(below), above]
        if len(points) < 3:
            raise _undefined(model, centre)
        _require_passable(model, points)
        clearance = interval.clearance(points)
        log_mass = log_density + np.log(np.minimum(np.hypot(points - centre, width), clearance))
        # The density may be infinite at an end, but not the mass per unit of log(distance).
        height = log_density if interval.is_line else log_density + np.log(clearance)
        peak = int(height.argmax())
        fallen = points[height < height[peak] - 1]
        spread = np.abs(fallen - points[peak]).min(initial=clearance[peak])
        moved = abs(points[peak] - centre) / width
        at_an_end = height[peak] - max(height[0], height[-1]) < 1e-3
        if np.isinf(spread) or moved > 1e20 or (at_an_end and clearance[peak] < 1e-6 * width):
            break
        if moved < 10 and 0.1 < spread / width < 10:
            profile = _DepthProfile(model, interval, points, log_mass.max() - log_mass)
            if profile.end_depth > _LEAST_DEPTH:
                return profile
            break
        centre, width = points[peak], spread
    raise _unconfined(model, interval, points[peak], log_mass)
