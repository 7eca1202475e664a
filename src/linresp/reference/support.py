"""Where on the real line the law of a single variable lies, at whatever centre and scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from linresp.errors import RunError
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.reference.grid import Array
from linresp.reference.refinement import not_confined

#: sinh of these spans 26 decades at a spacing of 0.4%.
_OFFSETS = np.sinh((np.arange(-15_000, 15_000) + 0.5) / 250)
#: The mass must fall by at least this many powers of e before the line ends.
_LEAST_DEPTH = 25.0


@dataclass(frozen=True)
class Profile:
    """Points that thin out away from the law's peak, and how far log(mass) has fallen at each."""

    points: Array
    depths: Array

    def within(self, depth: float) -> Array:
        """The run of points that holds all those less deep than this."""
        inside = np.flatnonzero(self.depths < depth)
        return self.points[max(inside[0] - 1, 0) : inside[-1] + 2]

    @property
    def end_depth(self) -> float:
        return float(min(self.depths[0], self.depths[-1]))


def diffusivity(model: Model) -> sp.Expr:
    """D = σσᵀ/2."""
    return covariance(model, 0, 0) / 2


def _side(model: Model, centre: float, offsets: Array) -> tuple[Array, Array]:
    """Points and log density outwards from the centre, as far as they can be trusted."""
    points = centre + offsets
    drift, noise = model.evaluate([model.drift[0], diffusivity(model)], points[None])
    slope = drift / noise
    rise = np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(offsets))
    log_density = slope[0] * offsets[0] + np.r_[0, rise] - np.log(noise)
    usable = np.logical_and.accumulate(np.isfinite(log_density))
    # Look well past the first deep fall for other wells, but not so far that ripples alias.
    fallen = np.abs(offsets)[np.maximum.accumulate(log_density) - log_density > 200]
    if fallen.size:
        usable &= np.abs(offsets) < 1000 * fallen[0] + 10 * abs(centre)
    return points[usable], log_density[usable]


def _require_passable(model: Model, points: Array) -> None:
    values = np.sign(model.evaluate([model.drift[0], *model.diffusion[0]], points[None]))
    stuck = np.all(values[:, 1:] * values[:, :-1] <= 0, axis=0)
    if stuck.any():
        raise RunError(
            f"The drift and the noise both vanish near {model.state_names[0]} = "
            f"{points[stuck.argmax()]:.3g}, so the invariant measure is not unique."
        )


def find_profile(model: Model) -> Profile:
    """Integrate log p roughly, and move to its peak and its width until they settle."""
    centre, width = model.initial[0] if model.initial else 0.0, 1.0
    half = len(_OFFSETS) // 2
    for _ in range(12):
        with np.errstate(all="ignore"):
            below = _side(model, centre, width * _OFFSETS[half - 1 :: -1])
            above = _side(model, centre, width * _OFFSETS[half:])
        points, log_density = (np.r_[b[::-1], a] for b, a in zip(below, above, strict=True))
        if len(points) < 3:
            raise RunError(
                f"The drift must be finite and the noise positive near {model.state_names[0]} = "
                f"{centre:g}; set `initial` to a point where they are."
            )
        _require_passable(model, points)
        peak = int(log_density.argmax())
        distances = np.abs(points - points[peak])[log_density < log_density[peak] - 1]
        if not distances.size or abs(points[peak] - centre) > 1e20 * width:
            break
        if abs(points[peak] - centre) < 10 * width and 0.1 < distances.min() / width < 10:
            log_mass = log_density + np.log(np.hypot(points - centre, width))
            profile = Profile(points, log_mass.max() - log_mass)
            if profile.end_depth > _LEAST_DEPTH:
                return profile
            break
        centre, width = points[peak], distances.min()
    raise not_confined(model.state_names[0])
