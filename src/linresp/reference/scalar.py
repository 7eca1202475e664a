"""In one variable the Fokker–Planck and Poisson equations are solved by integrals.

With D = σ²/2, ψ′ = b/D and q = Dp, the flux J = ψ′q − q′ is constant. Nothing is inverted, so
barriers of any height and coefficients with jumps cost no accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.reference.grid import Array
from linresp.reference.panels import Panels, flip


@dataclass(frozen=True)
class ScalarLaw:
    """The stationary law on some panels. `log_q` is normalised so that ∫q/D = 1."""

    panels: Panels
    periodic: bool
    diffusivity: Array
    potential: Array
    log_q: Array

    @property
    def density(self) -> Array:
        return np.exp(self.log_q) / self.diffusivity

    @property
    def masses(self) -> Array:
        return self.density * self.panels.weights

    def mean(self, values: Array) -> Array:
        """μ(f), for functions stacked in the leading dimensions."""
        return np.sum(values * self.masses, axis=(-2, -1))

    def centre(self, values: Array) -> Array:
        """f − μ(f)."""
        return values - self.mean(values)[..., None, None]

    def score(self, push: Array, heating: Array) -> Array:
        """∂ log p/∂ε, from δψ′ and δD/D. The response of θ is its covariance with this."""
        peak = int(self.log_q.max(axis=1).argmax())
        work = self.panels.primitive(push, peak)
        if self.periodic:
            lap = work[-1, -1] - work[0, 0]
            ahead, _ = _lap(self.panels, self.potential, work, lap)
            total, _ = _lap(self.panels, self.potential, np.ones_like(work), 0.0)
            work = work - ahead / total
        return self.centre(work - heating)

    def asymptotic_variance(self, observable: Array) -> float:
        """2μ(Dθ̂′²), from qθ̂′ + Jθ̂ = C − Φ, where Φ′ = (θ − μθ)p."""
        source = self.centre(observable) / self.diffusivity
        if self.periodic:
            panels, log_q, slope = self._periodic_slope(source)
        else:
            panels, log_q = self.panels, self.log_q
            slope = _flux_ratio(panels, source, log_q)
        return float(2 * np.sum((np.exp(log_q / 2) * slope) ** 2 * panels.weights))

    def _periodic_slope(self, source: Array) -> tuple[Panels, Array, Array]:
        """log q and ±θ̂′, on the circle cut where q is least and run along the flux."""
        tilt = self.potential[-1, -1] - self.potential[0, 0]
        cut = int(self.log_q[:, 0].argmin())
        # χ = ψ − log q is monotone, with χ′ = J/q.
        chi = self.potential - self.log_q
        chi[:cut] += tilt
        widths = np.roll(self.panels.widths, -cut)
        stack = np.roll([source, self.log_q, chi], -cut, axis=1)
        if tilt < 0:
            widths, stack = widths[::-1], flip(stack)
        panels, (source, log_q, chi) = Panels(widths), stack
        chi = chi - chi[-1, -1]
        ratio = _flux_ratio(panels, source, log_q)
        # C makes θ̂ periodic.
        kernel = np.exp(chi - log_q - np.max(chi - log_q))
        inverse_q = np.exp(-log_q - np.max(chi - log_q)) / np.sum(kernel * panels.weights)
        pull = np.sum(np.exp(chi) * ratio * panels.weights) * inverse_q - ratio
        mantissa, scale = panels.from_left(pull, chi)
        poisson = mantissa * np.exp(scale - chi)
        slope = pull + np.expm1(-abs(tilt)) * inverse_q * poisson
        return panels, log_q, slope


def _flux_ratio(panels: Panels, source: Array, log_q: Array) -> Array:
    """Φ/q, with Φ = ∫ source·q taken from the end that spares it cancellation."""
    left, left_scale = panels.from_left(source, log_q)
    right, right_scale = panels.from_right(source, log_q)
    nearer = np.where(left_scale <= right_scale, left, -right)
    return nearer * np.exp(np.minimum(left_scale, right_scale) - log_q)


def _lap(panels: Panels, potential: Array, values: Array, gain: float) -> tuple[Array, Array]:
    """∫ f e^{−ψ} over one period ahead of each node, as (m, s); f(x + L) = f(x) + gain."""
    tilt = potential[-1, -1] - potential[0, 0]
    near, near_scale = panels.from_right(values, -potential)
    far, far_scale = panels.from_left(values + gain, -potential - tilt)
    scale = np.maximum(near_scale, far_scale)
    return near * np.exp(near_scale - scale) + far * np.exp(far_scale - scale), scale


def scalar_law(panels: Panels, slope: Array, diffusivity: Array, periodic: bool) -> ScalarLaw:
    """The law for the slope ψ′: q ∝ e^ψ, or on a circle ∫ e^{ψ(x) − ψ(y)} dy over (x, x + L)."""
    potential = panels.primitive(slope, int(panels.primitive(slope).max(axis=1).argmax()))
    log_q = potential
    if periodic:
        mantissa, scale = _lap(panels, potential, np.ones_like(potential), 0.0)
        log_q = potential + scale + np.log(mantissa)
    log_q = log_q - log_q.max()
    log_q -= np.log(np.sum(np.exp(log_q) / diffusivity * panels.weights))
    return ScalarLaw(panels, periodic, diffusivity, potential, log_q)
