"""The mass that lies closer to a reflecting boundary than floating point resolves.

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
from scipy.special import exprel

from linresp.expressions.numeric import OPERATIONS
from linresp.model import Model
from linresp.reference import panels
from linresp.reference.boundaries import coefficients
from linresp.reference.grid import Array

#: The three distances, in units of δ.
_DISTANCES = np.array([1.0, 4.0, 16.0])
_STRIDE = np.log(_DISTANCES[1])
#: The relative error that rounding leaves in a formula, or in the place of its zero.
_ROUNDING = 2e-15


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
