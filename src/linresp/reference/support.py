"""Where on the real line the law of a single variable lies, at whatever centre and scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from linresp.errors import RunError
from linresp.model import Model
from linresp.reference.boundaries import (
    OFFSETS,
    Interval,
    coefficients,
    is_attainable,
    is_reflecting,
    is_wall,
    nearest_distance,
)
from linresp.reference.grid import Array
from linresp.reference.landmarks import Landmarks
from linresp.reference.refinement import not_confined

#: Two Gauss rules, whose disagreement shows that a cell holds too many ripples.
_RULES = [np.polynomial.legendre.leggauss(count) for count in (20, 24)]
#: The mass must fall by at least this many powers of e before the line ends.
_LEAST_DEPTH = 25.0
#: Points that reach an end stop well within this share of its size, or of its distance.
_CROWDED = 1e-11
#: Points to the width of a narrow feature, for the trapezoid rule to cross it within a few kT.
_PER_WIDTH = 16


@dataclass(frozen=True)
class Profile:
    """Points that thin out away from the law's peak, and how far log(mass) has fallen at each."""

    points: Array
    depths: Array
    #: The reflecting boundary that lies just beyond the first point (0) or the last (−1).
    reflecting: Mapping[int, float]

    def within(self, depth: float) -> Array:
        """The run of points that holds all those less deep than this."""
        inside = np.flatnonzero(self.depths < depth)
        return self.points[max(inside[0] - 1, 0) : inside[-1] + 2]

    @property
    def end_depth(self) -> float:
        return float(min(self.depths[0], self.depths[-1]))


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
    rises, doubts = (slope[1:] + slope[:-1]) / 2 * steps, np.zeros_like(steps)
    bends = np.abs(np.diff(slope, 2, append=np.nan))
    rippled = (bends > 1e-2 * np.abs(slope[1:])) & (bends * np.abs(steps) > 1e-3)
    # A ripple whose period is the spacing looks smooth, so its neighbours vouch for it.
    rippled = np.convolve(rippled, np.ones(129))[64:-64] > 0
    sums = []
    for nodes, weights in _RULES:
        inner = points[:-1][rippled, None] + steps[rippled, None] * (nodes + 1) / 2
        drift, noise = coefficients(model, inner)
        sums.append(drift / noise @ weights * steps[rippled] / 2)
    rises[rippled], doubts[rippled] = sums[1], np.abs(sums[1] - sums[0])
    return rises, doubts


def _side(
    model: Model, centre: float, width: float, end: float, landmarks: Landmarks
) -> tuple[Array, Array]:
    """Points and log density from the centre towards an end, as far as they can be trusted."""
    points = _outwards(centre, width, end)
    if len(points) < 3:
        return points[:0], points[:0]
    if landmarks.points.size:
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
    fallen = distances[fall > 200]
    if fallen.size:
        usable &= (
            distances < 1000 * fallen[0] + 10 * np.abs(np.r_[centre, landmarks.points[0]]).max()
        )
        usable &= (distances <= fallen[0]) | (np.r_[0, np.cumsum(doubts)] < 100 + fall / 10)
    has_rule = np.isinf(end) or is_wall(model, end) or is_reflecting(model, end, centre)
    if not has_rule and is_attainable(model, end, centre):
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


def _unconfined(name: str, interval: Interval, log_mass: Array) -> RunError:
    """The refusal for a law whose mass has not died away at one of the ends."""
    end = interval.lower if log_mass[0] > log_mass[-1] else interval.upper
    if np.isinf(end):
        return not_confined(name)
    return RunError(
        f"The law of {name} piles up at the boundary {name} = {end:g}: there is no stationary "
        "density, or too much of it lies closer to the boundary than the reference solver resolves."
    )


def _require_passable(model: Model, points: Array) -> None:
    values = np.sign(model.evaluate([model.drift[0], *model.diffusion[0]], points[None]))
    stuck = np.all(values[:, 1:] * values[:, :-1] <= 0, axis=0)
    if stuck.any():
        raise RunError(
            f"The drift and the noise both vanish near {model.state_names[0]} = "
            f"{points[stuck.argmax()]:.3g}, so the invariant measure is not unique."
        )


def _to_the_ends(model: Model, interval: Interval, points: Array, depths: Array) -> Profile:
    """The profile, closed at each wall or reflecting boundary that its points crowd up to."""
    points, peak, reflecting = points.copy(), points[depths.argmin()], {}
    for last, end in ((0, interval.lower), (-1, interval.upper)):
        if not abs(points[last] - end) < _CROWDED * max(abs(end), abs(peak - end)):
            continue
        if is_wall(model, end):
            points[last], depths[last] = end, np.inf
        elif is_reflecting(model, end, interval.start):
            kept = np.abs(points - end) >= nearest_distance(end, abs(peak - end))
            points, depths, reflecting[last] = points[kept], depths[kept], end
            depths[last] = np.inf
    return Profile(points, depths, reflecting)


def find_profile(model: Model, landmarks: Landmarks, interval: Interval | None = None) -> Profile:
    """Integrate log p roughly, and move to its peak and its width until they settle.

    The law is sought on the interval, or else on the whole line.
    """
    interval = interval or Interval(model.initial[0] if model.initial else 0.0)
    centre, width = interval.start, 1.0
    for _ in range(12):
        width = min(width, float(interval.clearance(np.array(centre))))
        with np.errstate(all="ignore"):
            below = _side(model, centre, width, interval.lower, landmarks)
            above = _side(model, centre, width, interval.upper, landmarks)
        points, log_density = (np.r_[b[::-1], a] for b, a in zip(below, above, strict=True))
        if len(points) < 3:
            raise RunError(
                f"The drift must be finite and the noise positive near {model.state_names[0]} = "
                f"{centre:g}; set `initial` to a point where they are."
            )
        _require_passable(model, points)
        clearance = interval.clearance(points)
        log_mass = log_density + np.log(np.minimum(np.hypot(points - centre, width), clearance))
        # The density may be infinite at an end, but not the mass per unit of log(distance).
        height = log_density if interval.is_line else log_density + np.log(clearance)
        peak = int(height.argmax())
        distances = np.abs(points - points[peak])[height < height[peak] - 1]
        distances = distances if interval.is_line else np.append(distances, clearance[peak])
        if not distances.size or abs(points[peak] - centre) > 1e20 * width:
            break
        at_an_end = height[peak] - max(height[0], height[-1]) < 1e-3
        if at_an_end and clearance[peak] < 1e-6 * width:
            break
        if abs(points[peak] - centre) < 10 * width and 0.1 < distances.min() / width < 10:
            profile = _to_the_ends(model, interval, points, log_mass.max() - log_mass)
            if profile.end_depth > _LEAST_DEPTH:
                return profile
            break
        centre, width = points[peak], distances.min()
    raise _unconfined(model.state_names[0], interval, log_mass)
