"""A variable that only coloured noise drives, seen with its own velocity in place of that noise.

Under dx = (f(x) + cu) dt the law of (x, u) is a ridge along f + cu = 0, which sharpens where f is
steep. In x and w = u + f(x)/c it is a round hill, and the same volume element holds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.expressions.differential import derivative, substitution
from linresp.model import Model
from linresp.reference.closure import balanced_intervals
from linresp.reference.grid import Array, Axis
from linresp.reference.result import Stationary

#: The most nodes along u in the returned density.
_MOST_NODES = 20_000


@dataclass(frozen=True)
class Shear:
    """w = u + offset(x), where x is the variable `driven` and u the other."""

    model: Model
    driven: int
    offset: sp.Expr

    @classmethod
    def find(cls, model: Model) -> Shear | None:
        """The shear, if x has no noise and follows a u that takes no notice of x."""
        if model.periods != (None, None):
            return None
        for i, (x, u) in enumerate([model.state, model.state[::-1]]):
            changes = [e for v in model.variations.values() if v.noise for e in v.noise[i].values()]
            gain = derivative(model.drift[i], u)
            if (
                all(map(model.vanishes, [*model.diffusion[i], *changes]))
                and not sp.Tuple(model.drift[1 - i], *model.diffusion[1 - i]).has(x)
                and not (model.depends_on_state(gain) or model.vanishes(gain))
            ):
                return cls(model, i, substitution({u: sp.S.Zero})(model.drift[i]) / gain)
        return None

    def _offsets(self, positions: Array) -> Array:
        return np.asarray(self.model.evaluate([self.offset], np.array([positions, positions]))[0])

    def bounds(self) -> Array:
        """Ends for each variable. x goes no further than the largest likely u can hold it."""
        i, bounds = self.driven, np.array([[-np.inf, np.inf]] * 2)
        with np.errstate(all="ignore"):
            ends = balanced_intervals(self.model)
        if ends is not None:
            positions = ends[i].mean() + np.ptp(ends[i]) * np.linspace(-2, 2, 4001)
            needed = -self._offsets(positions)
            held = np.flatnonzero((ends[1 - i, 0] < needed) & (needed < ends[1 - i, 1]))
            if held.size:
                edges = np.r_[-np.inf, positions, np.inf]
                bounds[i] = edges[held[0]], edges[held[-1] + 2]
        return bounds

    def restore(self, result: Stationary) -> Stationary:
        """The result with its density in x and u, at the spacing that w had if that fits."""
        i = self.driven
        x, w, density = result.axes[i], result.axes[1 - i], np.moveaxis(result.density, i, 0)
        spacing, offsets = w[1] - w[0], self._offsets(x)
        held = (w - offsets[:, None])[density > max(1e-10 * density.max(), -10 * density.min())]
        stride = math.ceil(np.ptp(held) / spacing / _MOST_NODES)
        u = np.arange(held.min(), held.max() + spacing, stride * spacing)
        # Each row moves by whole nodes, and by a remainder that is a phase in Fourier space.
        whole, remainder = np.divmod(u[0] + offsets - w[0], spacing)
        frequencies = Axis(0.0, spacing * len(w), len(w), periodic=False).frequencies
        rows = np.fft.ifft(np.fft.fft(density) * np.exp(1j * np.outer(remainder, frequencies))).real
        columns = np.clip(whole[:, None] + stride * np.arange(len(u)), -1, len(w)).astype(int)
        density = np.take_along_axis(np.pad(rows, [(0, 0), (0, 1)]), columns, axis=1)
        return replace(result, axes=(u, x) if i else (x, u), density=np.moveaxis(density, 0, i))
