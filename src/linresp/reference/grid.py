"""Fourier grids. A real-line variable is cut to an interval, whose ends are then joined.

A measure is stored as its masses at the nodes, so that integrating is a dot product.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.methods.calculus import generator_terms
from linresp.model import Model

Array = NDArray[np.float64]

#: An operator Σ derivative(coefficient × p), each derivative named by its axes.
Terms = dict[tuple[int, ...], sp.Expr]


def odd(size: float) -> int:
    """The next odd number. Odd sizes have no Nyquist mode, whose derivative is ambiguous."""
    return math.ceil(size) | 1


@dataclass(frozen=True)
class Axis:
    """Equally spaced nodes from `lower`, over a period or an interval of the real line."""

    lower: float
    length: float
    size: int
    periodic: bool

    @property
    def nodes(self) -> Array:
        # On the line the join lies midway between two nodes, so that both ends are treated alike.
        offset = 0.0 if self.periodic else 0.5
        return self.lower + (np.arange(self.size) + offset) * (self.length / self.size)

    @property
    def modes(self) -> NDArray[np.int64]:
        """Whole wave numbers, in the FFT's order."""
        return np.fft.ifftshift(np.arange(self.size) - self.size // 2)

    @property
    def frequencies(self) -> Array:
        return self.modes.astype(np.float64) * (2 * np.pi / self.length)

    def derivative(self, order: int) -> Array:
        """The matrix that differentiates values at the nodes."""
        from scipy.linalg import circulant

        if not order:
            return np.eye(self.size)
        return np.asarray(circulant(np.fft.ifft((1j * self.frequencies) ** order).real))


@dataclass(frozen=True)
class Grid:
    """A product of axes."""

    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def points(self) -> Array:
        """The nodes, with shape (d, size)."""
        mesh = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return np.reshape(mesh, (len(self.axes), -1))

    @property
    def spacings(self) -> Array:
        return np.array([axis.length / axis.size for axis in self.axes])

    @property
    def cell(self) -> float:
        """The volume that one node stands for."""
        return math.prod(axis.length / axis.size for axis in self.axes)

    def __str__(self) -> str:
        return " × ".join(map(str, self.shape))


def resample(values: Array, dimension: int, source: Axis, target: Axis) -> Array:
    """Move the Fourier modes that both axes hold to the nodes of `target`, along one dimension."""
    if source == target:
        return values
    count = min(source.size - 1, target.size - 1) // 2 + 1
    spectrum = np.fft.rfft(np.moveaxis(values, dimension, -1), norm="forward")[..., :count]
    distance = (target.nodes[0] - source.nodes[0]) / source.length
    spectrum *= np.exp(2j * np.pi * distance * np.arange(count))
    return np.moveaxis(np.fft.irfft(spectrum, target.size, norm="forward"), -1, dimension)


def regrid(values: Array, source: Grid, target: Grid) -> Array:
    """`resample` along every axis, for functions stored flat in the last dimension."""
    leading = values.shape[:-1]
    values = values.reshape(*leading, *source.shape)
    for i, pair in enumerate(zip(source.axes, target.axes, strict=True)):
        values = resample(values, len(leading) + i, *pair)
    return values.reshape(*leading, target.size)


def finite_values(model: Model, expressions: Sequence[sp.Expr], points: Array, what: str) -> Array:
    """`Model.evaluate`, refusing a value that is undefined or infinite."""
    values = model.evaluate(expressions, points)
    bad = ~np.isfinite(values).all(axis=0)
    if bad.any():
        place = zip(model.state_names, points[:, bad][:, 0], strict=True)
        raise InputError(
            f"The reference solver needs {what} on the whole domain, but there is no finite value "
            f"at {', '.join(f'{name} = {value:.4g}' for name, value in place)}."
        )
    return values


def noise_changes(model: Model) -> tuple[sp.Expr, ...]:
    """The entries of δσ, for all forcings."""
    return tuple(e for v in model.variations.values() for row in v.noise for e in row.values())


def coefficient_entries(model: Model) -> dict[str, tuple[sp.Expr, ...]]:
    """The entries of b, of σ, and of what the forcings do to them."""
    return {
        "drift": model.drift,
        "diffusion": sum(model.diffusion, ()),
        "forcing": sum(model.forcings.values(), noise_changes(model)),
    }


def require_smooth_coefficients(model: Model, needed_by: str) -> None:
    """At a jump, values at the nodes converge too erratically for two grids to show the error."""
    for what, expressions in coefficient_entries(model).items():
        if not all(map(model.is_smooth, expressions)):
            raise InputError(
                f"{needed_by} needs smooth coefficients, but the {what} has a jump or a kink; "
                "smooth it, or use `linresp estimate`."
            )


def operator_terms(model: Model, forcing: str | None = None) -> Terms:
    """L*p = −∇·(bp) + ∇∇:(Dp) with D = σσᵀ/2, or its derivative in ε under a forcing."""
    terms = generator_terms(model, range(model.dimension), forcing)
    return {axes: -term if len(axes) == 1 else term for axes, term in terms.items()}
