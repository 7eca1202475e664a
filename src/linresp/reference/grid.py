"""Fourier grids, and the values and integrals of functions on them.

A real-line variable is cut to an interval, whose ends are then joined. A measure is stored as
its masses at the nodes, so that integrating is a dot product.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.model import Model
from linresp.reference.numerics import Array, over_rules, product_points

Indices = NDArray[np.intp]
#: A derivative, named by the axes along which it is taken.
Axes = tuple[int, ...]

#: Each function is sampled on this many shifted grids. Their spread is the quadrature error.
_SHIFTS = 5
_SMOOTH_POINTS = 2**13
_ROUGH_POINTS = 2**19


def odd(size: float) -> int:
    """The next odd number. Odd sizes have no Nyquist mode, whose derivative is ambiguous."""
    return math.ceil(size) | 1


@dataclass(frozen=True)
class FourierAxis:
    """Equally spaced nodes from `lower`, over a period or an interval of the real line."""

    lower: float
    length: float
    size: int
    periodic: bool

    @property
    def spacing(self) -> float:
        return self.length / self.size

    @property
    def nodes(self) -> Array:
        # On the line the join lies midway between two nodes, so that both ends are treated alike.
        offset = 0.0 if self.periodic else 0.5
        return self.lower + (np.arange(self.size) + offset) * self.spacing

    @property
    def frequencies(self) -> Array:
        """The wave numbers, in the FFT's order."""
        return np.asarray(np.fft.fftfreq(self.size, self.spacing / (2 * np.pi)))

    @property
    def pitches(self) -> Array:
        """Each wave number's size, as a share of the highest."""
        return np.abs(self.frequencies) / self.frequencies.max()

    def derivative(self, order: int) -> Array:
        """The matrix that differentiates values at the nodes."""
        if not order:
            return np.eye(self.size)
        return scipy.linalg.circulant(np.fft.ifft((1j * self.frequencies) ** order).real)


@dataclass(frozen=True)
class FourierGrid:
    """A product of axes."""

    axes: tuple[FourierAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def points(self) -> Array:
        """The nodes, with shape (d, size)."""
        return product_points(*(axis.nodes for axis in self.axes))

    @property
    def spacings(self) -> Array:
        return np.array([axis.spacing for axis in self.axes])

    def __str__(self) -> str:
        return " × ".join(map(str, self.shape))


def regrid(values: Array, source: FourierGrid, target: FourierGrid) -> Array:
    """Move the Fourier modes that both grids hold to the target's nodes, for values [..., node]."""
    leading = values.shape[:-1]
    values = values.reshape(*leading, *source.shape)
    # The finest axis goes first, which leaves the least work for the others.
    for i in np.argsort(source.shape, kind="stable")[::-1]:
        old, new, own = source.axes[i], target.axes[i], len(leading) + i
        count = (min(old.size, new.size) + 1) // 2
        spectrum = np.fft.rfft(values.swapaxes(own, -1), norm="forward")[..., :count]
        distance = (new.nodes[0] - old.nodes[0]) / old.length
        spectrum *= np.exp(2j * np.pi * distance * np.arange(count))
        values = np.fft.irfft(spectrum, new.size, norm="forward").swapaxes(own, -1)
    return values.reshape(*leading, target.size)


def start_point(model: Model) -> Array:
    """Where the process starts, or else the origin, as [d, 1]."""
    return np.reshape(model.initial or np.zeros(model.dimension), (-1, 1))


def wrapped(model: Model, points: Array) -> Array:
    """The points [d, ...] with each angle in its first period."""
    pairs = zip(points, model.periods, strict=True)
    return np.array([row % period if period else row for row, period in pairs])


def written_point(model: Model, point: Array) -> str:
    """A state as a message shows it, such as `x = 7, y = 0`."""
    return ", ".join(f"{name} = {x:.4g}" for name, x in zip(model.state_names, point, strict=True))


def finite_values(model: Model, expressions: Sequence[sp.Expr], points: Array, what: str) -> Array:
    """Evaluate expressions at points, and refuse a value that is undefined or infinite."""
    values = model.evaluate(expressions, points)
    bad = ~np.isfinite(values).all(axis=0)
    if bad.any():
        raise InputError(
            f"The reference solver needs {what} on the whole domain, but there is no finite value "
            f"at {written_point(model, points[:, bad][:, 0])}."
        )
    return values


def _fine_grids(model: Model, function: sp.Expr, grid: FourierGrid) -> Iterator[FourierGrid]:
    """The shifted grids on which a function is sampled."""
    used = [function.has(x) for x in model.state]
    budget = _SMOOTH_POINTS if model.is_smooth(function) else _ROUGH_POINTS
    wanted = budget ** (1 / max(1, sum(used)))
    for shift in range(_SHIFTS):
        axes = []
        for i, axis in enumerate(grid.axes):
            # Unequal sizes keep a diagonal jump from lining up with the nodes.
            least = int(max(wanted * (1 + i / 13), 1.25 * axis.size))
            size = scipy.fft.next_fast_len(least) if used[i] else 1
            # Each axis meets every offset once, each in a different order.
            offset = (shift * (i + 1) % _SHIFTS + 0.5) / _SHIFTS * axis.length / size
            axes.append(FourierAxis(axis.lower + offset, axis.length, size, periodic=True))
        yield FourierGrid(tuple(axes))


def project(model: Model, functions: Sequence[sp.Expr], grid: FourierGrid, what: str) -> Array:
    """The functions' low modes at the grid's nodes, as [shifted grid, function, node].

    A function need not be smooth. It is sampled on much finer grids and cut to the modes that a
    measure holds, so its dot product with the masses is the fine integral, without Gibbs error.
    """
    parts = [
        [
            regrid(finite_values(model, [f], fine.points, what), fine, grid)
            for fine in _fine_grids(model, f, grid)
        ]
        for f in functions
    ]
    return np.hstack(parts)


def integrate(functions: Array, masses: Array) -> tuple[Array, Array]:
    """Integrals [function, ...] of projected functions against masses [..., node], and errors."""
    return over_rules(np.tensordot(functions, masses, axes=(-1, -1)))
