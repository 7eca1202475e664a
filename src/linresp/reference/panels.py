"""The Fokker–Planck and Poisson equations in one variable, by integrals over Chebyshev panels.

Values have shape (..., panel, node). A panel's ends are among its nodes, so no jump can hide.

With D = σ²/2, ψ′ = b/D and q = Dp, the flux J = ψ′q − q′ is constant. Nothing is inverted, so
barriers of any height and coefficients with jumps cost no accuracy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.special import exprel, logsumexp

from linresp.expressions.numeric import OPERATIONS
from linresp.model import Model
from linresp.reference.boundaries import coefficients, diffusivity
from linresp.reference.columns import column_terms
from linresp.reference.grid import finite_values
from linresp.reference.numerics import Array, Mask, midpoints, outward_sums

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


def bisect(edges: Array, chosen: Mask | slice = slice(None)) -> Array:
    """The edges with the chosen panels cut in two."""
    return np.union1d(edges, midpoints(edges)[chosen])


def roughness(values: Array, edges: Array) -> Array:
    """The interpolation error on each panel, less what rounding of x and of f explains."""
    tail = np.abs(values @ _TO_SERIES[:, -3:]).max(axis=-1)
    slope = np.ptp(values, axis=-1) / np.diff(edges)
    return tail - 4e-15 * (np.abs(values).max(axis=-1) + slope * np.abs(edges[1:]))


def interpolate(values: Array, edges: Array, points: Array) -> Array:
    """One function at any points between the outer edges."""
    panel = np.searchsorted(edges[1:-1], points)
    local = 2 * (points - edges[panel]) / np.diff(edges)[panel] - 1
    return np.asarray(chebyshev.chebval(local, (values @ _TO_SERIES)[panel].T, tensor=False))


def _flip(values: NDArray[Any]) -> NDArray[Any]:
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
        return within + outward_sums(within[:, -1], anchor)[:-1, None]

    def balance(self, values: Array, sizes: Array) -> tuple[Array, Array]:
        """The primitive of a function whose integral is 0, from the end that rounds the least.

        `sizes` bounds the function, and the second result bounds the primitive likewise.
        """
        ends = 0, len(self.widths)
        left, right = (np.abs(self.primitive(sizes, end)) for end in ends)
        primitives = (self.primitive(values, end) for end in ends)
        return np.where(left <= right, *primitives), np.minimum(left, right)

    def from_left(self, values: Array | float, exponent: Array) -> tuple[Array, Array]:
        """Integrate values·e^exponent up to each node, as (m, s) for m·e^s, to avoid overflow."""
        scale = np.maximum.accumulate(exponent.max(axis=1))
        within = self._within(values * np.exp(exponent - scale[:, None]))
        carried = [0.0]
        for total, shrink in zip(within[:-1, -1], np.exp(-np.diff(scale)), strict=True):
            carried.append((carried[-1] + total) * shrink)
        return within + np.array(carried)[:, None], scale[:, None]


class ScalarLaw:
    """The stationary law on some stretches, side by side.

    On the line q ∝ e^ψ, and on a circle q ∝ ∫ e^{ψ(x) − ψ(y)} dy over (x, x + L).

    Attributes:
        tilt: the rise of ψ from one end to the other.
        log_q: normalised so that ∫q/D = 1.
    """

    def __init__(self, pieces: Sequence[Stretch], periodic: bool) -> None:
        self.pieces, self.periodic = pieces, periodic
        self.panels = panels = Panels(np.concatenate([piece.widths for piece in pieces]))
        self.slope = slope = np.vstack([piece.slope for piece in pieces])
        self.diffusivity = noise = np.vstack([piece.diffusivity for piece in pieces])
        peak = int(panels.primitive(slope).max(axis=1).argmax())
        log_q = self.potential = potential = panels.primitive(slope, peak)
        self.tilt = potential[-1, -1] - potential[0, 0]
        if periodic:
            mirrored = Panels(panels.widths[::-1])
            near, near_scale = map(_flip, mirrored.from_left(1.0, -_flip(potential)))
            far, far_scale = panels.from_left(1.0, -potential - self.tilt)
            scale = np.maximum(near_scale, far_scale)
            lap = near * np.exp(near_scale - scale) + far * np.exp(far_scale - scale)
            log_q = potential + scale + np.log(lap)
        log_q = log_q - log_q.max()
        self.log_q = log_q - np.log(np.sum(np.exp(log_q) / noise * panels.weights))
        self.density = np.exp(self.log_q) / noise
        self.masses = self.density * panels.weights

    def observed(self, functions: Sequence[sp.Expr], what: str) -> Array:
        """Observables on all panels."""
        return np.hstack([piece.observed(functions, what) for piece in self.pieces])

    def mean(self, values: Array) -> Array:
        """The stationary mean of functions stacked in the leading dimensions."""
        return np.sum(values * self.masses, axis=(-2, -1))

    def centre(self, values: Array) -> Array:
        """Subtract each function's stationary mean."""
        return values - self.mean(values)[..., None, None]

    def poisson(self, source: Array, sizes: Array) -> tuple[Array, Array]:
        """Solve Poisson's equation for qθ̂′ and the size of its terms, given (θ − μθ)p and a bound.

        It solves qθ̂′ + Jθ̂ = C − Φ, where Φ′ = (θ − μθ)p. On the line, J and C are 0.
        """
        if not self.periodic:
            return self.panels.balance(-source, sizes)
        # The circle is cut where q is least, and run along the flux.
        tilt, cut = self.tilt, self.log_q[:, 0].argmin()
        order = np.roll(np.arange(source.size).reshape(source.shape), -cut, axis=0)
        order = _flip(order) if tilt < 0 else order
        panels = Panels(self.panels.widths[order[:, 0] // len(_NODES)])
        # χ = ψ − log q is monotone, with χ′ = J/q.
        chi = self.potential - self.log_q
        chi[:cut] += tilt
        chi = chi.take(order) - chi.take(order[-1, -1])
        exponent = chi - self.log_q.take(order)
        exponent -= logsumexp(exponent, b=panels.weights)
        pull = panels.balance(-source.take(order), sizes.take(order))[0]
        # C makes θ̂ periodic.
        pull -= np.sum(pull * np.exp(exponent) * panels.weights)
        mantissa, scale = panels.from_left(pull, exponent)
        slope = pull + np.expm1(-abs(tilt)) * mantissa * np.exp(scale - chi)
        result = np.empty_like(slope)
        result.put(order, -slope if tilt < 0 else slope)
        return result, np.abs(result) + 1e-2 * np.sum(sizes * self.panels.weights)

    def asymptotic_variance(self, slopes: Array) -> Array:
        """The asymptotic variance 2μ(Dθ̂′²), from qθ̂′. Where q underflows, that does too."""
        squares = np.exp(2 * np.log(np.abs(slopes)) - self.log_q)
        return 2 * np.tensordot(squares, self.panels.weights)


class Stretch:
    """A piece of the whole line: some panels, with the slope ψ′ and the diffusivity D on them."""

    def __init__(self, model: Model, points: Array, widths: Array) -> None:
        self.model, self.points, self.widths = model, points, widths
        entries = [model.drift[0], diffusivity(model)]
        drift, self._noise = finite_values(model, entries, points[None], "the drift and diffusion")
        self.slope = self.continued(drift / self._noise, 1)
        self.diffusivity = self.continued(self._noise, -1)

    def changes(self) -> tuple[Array, Array]:
        """The relative changes δb/D and δD/D, for each column."""
        terms, noise = column_terms(self.model, self.points[None]), self._noise
        return self.continued(terms[0,] / noise, 1), self.continued(terms[0, 0] / noise, 0)

    def continued(self, values: Array, power: int) -> Array:
        """A function on the panels, from its values at `points`. Its unit is x^−power."""
        return values

    def observed(self, functions: Sequence[sp.Expr], what: str) -> Array:
        """The observables on the panels."""
        return finite_values(self.model, functions, self.points[None], what)


class BoundaryTail(Stretch):
    """Panels from `cut` to the boundary at `end`, until the mass has fallen by `depth` powers of e.

    The density there goes as d^(ν − 1) at the distance d. With ν = 0.02, half of the mass lies
    within 1e-15 of the boundary. So the panels stop at a distance δ, and go on in the coordinate
    δ·log(d/δ), in which the boundary is infinitely far. There each function is continued as
    A + B·d^α, or as its limit A + B·log d, from three of its values: Aitken's extrapolation.

    Attributes:
        points: where those values are needed.
        widths: of the panels, from left to right.
        is_corrected: whether θ is corrected by its true values, as far as x can tell them.
    """

    def __init__(
        self, model: Model, end: float, cut: float, depth: float, is_corrected: bool
    ) -> None:
        self.end, self.is_corrected = end, is_corrected
        self.gap = gap = cut - end
        drift, noise = coefficients(model, points := end + gap * _DISTANCES)
        exponent = 1 + gap * drift[0] / noise[0] - np.log(noise[1] / noise[0]) / _STRIDE
        # The mass falls slowly with depth, and the functions level off quickly.
        shares = np.union1d(np.linspace(0, 1, int(depth)), 0.5 ** np.arange(32))
        # These are values of log(δ/d), from left to right.
        edges = shares[:: -1 if gap > 0 else 1] * depth / abs(exponent)
        self._depths = nodes(edges)
        super().__init__(model, points, np.abs(gap * np.diff(edges)))

    def _continued(self, values: Array, depths: Array) -> Array:
        near, middle, far = np.moveaxis(values, -1, 0)[..., None, None]
        ratio = (near - middle) / (middle - far)
        rounding = _ROUNDING * (1 + abs(self.end / self.gap)) * np.abs(near)
        varies = (np.abs(middle - far) > rounding) & (ratio > 0)
        growth, strides = np.log(ratio), depths / _STRIDE
        change = (near - middle) * ratio * strides * exprel(growth * strides) / exprel(growth)
        return near + np.where(varies, change, 0)

    def continued(self, values: Array, power: int) -> Array:
        """Continue f·(d/δ)^power onto the panels, from the values of f at `points`."""
        return self._continued(values * _DISTANCES**power, self._depths)

    def _observed(self, function: sp.Expr, depths: Array) -> Array:
        """A polynomial in logarithms is continued part by part, since log² d is no power of d."""
        is_power = function.is_Pow and function.exp.is_Integer
        if function.has(sp.log) and (function.is_Add or function.is_Mul or is_power):
            parts = (self._observed(part, depths) for part in function.args)
            return OPERATIONS[type(function)](*parts)
        return self._continued(self.model.evaluate([function], self.points[None]), depths)

    def observed(self, functions: Sequence[sp.Expr], what: str) -> Array:
        """The observables on the panels."""
        blur = np.copysign(max(_ROUNDING * abs(self.end), np.finfo(float).tiny), self.gap)
        depths = np.minimum(self._depths, np.log(abs(self.gap)) - np.log(2 * abs(blur)))
        values, guess = (
            np.concatenate([self._observed(f, own) for f in functions])
            for own in (self._depths, depths)
        )
        if not self.is_corrected:
            return values
        points = self.end + self.gap * np.exp(-depths)
        bounds = [self.model.evaluate(functions, points[None] + shift) for shift in (-blur, blur)]
        return values + (np.clip(guess, np.fmin(*bounds), np.fmax(*bounds)) - guess)
