"""The Fokker–Planck and Poisson equations in one variable, by integrals over Chebyshev panels.

Values have shape (..., panel, node). A panel's ends are among its nodes, so no jump can hide.

With D = σ²/2, ψ′ = b/D and q = Dp, the flux J = ψ′q − q′ is constant. Nothing is inverted, so
barriers of any height and coefficients with jumps cost no accuracy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.special import exprel

from linresp.expressions.numeric import OPERATIONS
from linresp.model import Model
from linresp.reference.boundaries import coefficients
from linresp.reference.grid import Array

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
#: From the values at the nodes to the coefficients, and to the integrals up to each node.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_TO_PRIMITIVE = chebyshev.chebval(_NODES, chebyshev.chebint(_TO_SERIES.T, lbnd=-1)) / 2

#: The three distances from which a tail is continued, in units of δ.
_DISTANCES = np.array([1.0, 4.0, 16.0])
_STRIDE = np.log(_DISTANCES[1])
#: The relative error that rounding leaves in a formula, or in the place of its zero.
_ROUNDING = 2e-15


def nodes(edges: Array) -> Array:
    """The nodes of the panels between these edges."""
    return edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2


def bisect(edges: Array, chosen: NDArray[np.bool_] | slice = slice(None)) -> Array:
    """The edges with the chosen panels cut in two."""
    return np.union1d(edges, (edges[:-1] + np.diff(edges) / 2)[chosen])


def roughness(values: Array, edges: Array) -> Array:
    """The interpolation error on each panel, less what rounding of x and of f explains."""
    tail = np.abs(values @ _TO_SERIES[:, -3:]).max(axis=-1)
    slope = np.ptp(values, axis=-1) / np.diff(edges)
    return tail - 4e-15 * (np.abs(values).max(axis=-1) + slope * np.abs(edges[1:]))


def interpolate(values: Array, edges: Array, points: Array) -> Array:
    """One function at any points between the outer edges."""
    panel = np.clip(np.searchsorted(edges, points) - 1, 0, len(edges) - 2)
    local = 2 * (points - edges[panel]) / np.diff(edges)[panel] - 1
    return np.asarray(chebyshev.chebval(local, (values @ _TO_SERIES)[panel].T, tensor=False))


def _flip(values: Array) -> Array:
    """A function, read from right to left."""
    return values[..., ::-1, ::-1]


@dataclass(frozen=True)
class Panels:
    """Panels of given widths, side by side."""

    widths: Array

    @property
    def weights(self) -> Array:
        return self.widths[:, None] * _TO_PRIMITIVE[:, -1]

    def _within(self, values: Array) -> Array:
        return values @ _TO_PRIMITIVE * self.widths[:, None]

    def primitive(self, values: Array, anchor: int = 0) -> Array:
        """The integral from the left edge of panel `anchor`, near which it is most accurate."""
        within = self._within(values)
        totals = within[:, -1]
        before = -np.cumsum(totals[:anchor][::-1])[::-1]
        return within + np.concatenate([before, [0], np.cumsum(totals[anchor:-1])])[:, None]

    def from_left(self, values: Array, exponent: Array) -> tuple[Array, Array]:
        """∫ values·e^exponent up to each node, as (m, s) for m·e^s, which cannot overflow."""
        scale = np.maximum.accumulate(exponent.max(axis=1))
        within = self._within(values * np.exp(exponent - scale[:, None]))
        carried = [0.0]
        shrinks = np.exp(-np.diff(scale)).tolist()
        for total, shrink in zip(within[:-1, -1].tolist(), shrinks, strict=True):
            carried.append((carried[-1] + total) * shrink)
        return within + np.array(carried)[:, None], scale[:, None]

    def from_right(self, values: Array, exponent: Array) -> tuple[Array, Array]:
        """Like `from_left`, but from each node to the right end."""
        mantissa, scale = Panels(self.widths[::-1]).from_left(_flip(values), _flip(exponent))
        return _flip(mantissa), _flip(scale)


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
            widths, stack = widths[::-1], _flip(stack)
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


@dataclass(frozen=True)
class BoundaryTail:
    """Panels from `end + gap` to the boundary at `end`. Their `edges` are values of log(δ/d).

    The density there goes as d^(ν − 1) at the distance d. With ν = 0.02, half of the mass lies
    within 1e-15 of the boundary. So the panels stop at a distance δ, and go on in the coordinate
    δ·log(d/δ), in which the boundary is infinitely far. There each function is continued as
    A + B·d^α, or as its limit A + B·log d, from three of its values: Aitken's extrapolation.
    """

    end: float
    gap: float
    edges: Array

    @classmethod
    def beyond(cls, model: Model, end: float, cut: float, depth: float) -> BoundaryTail:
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
        depths = nodes(self.edges)
        return _flip(depths) if self.gap > 0 else depths

    def _continued(self, values: Array, depths: Array) -> Array:
        near, middle, far = np.moveaxis(values, -1, 0)[..., None, None]
        ratio = (near - middle) / (middle - far)
        rounding = _ROUNDING * (1 + abs(self.end / self.gap)) * np.abs(near)
        varies = (np.abs(middle - far) > rounding) & (ratio > 0)
        growth, strides = np.log(ratio), depths / _STRIDE
        change = (near - middle) * ratio * strides * exprel(growth * strides) / exprel(growth)
        return near + np.where(varies, change, 0)

    def continued(self, values: Array, power: int) -> Array:
        """f·(d/δ)^power on the panels, from the values of f at `points`."""
        return self._continued(values * _DISTANCES**power, self._depths)

    def _observed(self, model: Model, function: sp.Expr, depths: Array) -> Array:
        """A polynomial in logarithms is continued part by part, since log² d is no power of d."""
        is_power = function.is_Pow and function.exp.is_Integer
        if function.has(sp.log) and (function.is_Add or function.is_Mul or is_power):
            parts = (self._observed(model, part, depths) for part in function.args)
            return OPERATIONS[type(function)](*parts)
        return self._continued(model.evaluate([function], self.points[None]), depths)

    def observed(self, model: Model, functions: Sequence[sp.Expr]) -> Array:
        """The observables on the panels."""
        return np.concatenate([self._observed(model, f, self._depths) for f in functions])

    def missed(self, model: Model, functions: Sequence[sp.Expr]) -> Array:
        """The gap between the observables and their continuations, as far as x can tell."""
        blur = np.copysign(max(_ROUNDING * abs(self.end), np.finfo(float).tiny), self.gap)
        depths = np.minimum(self._depths, np.log(abs(self.gap)) - np.log(2 * abs(blur)))
        points = self.end + self.gap * np.exp(-depths)
        guess = np.concatenate([self._observed(model, f, depths) for f in functions])
        bounds = [model.evaluate(functions, points[None] + shift) for shift in (-blur, blur)]
        return np.clip(guess, np.fmin(*bounds), np.fmax(*bounds)) - guess
