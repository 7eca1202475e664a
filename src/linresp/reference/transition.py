"""One step of a scheme as matrices: Pf = E f(X₁), and Qf = E[f(X₁)ΔY] for each weight."""

from __future__ import annotations

import itertools
import math

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.numeric import evaluate
from linresp.methods import Step
from linresp.reference.grid import Array, Axis, Grid
from linresp.reference.refinement import UnsolvedError

#: The normal density and its Fourier transform are both below 1e-13 beyond this.
_REACH = 7.8
#: Pairs of a starting point and a noise in one chunk, which should stay in cache.
_CHUNK = 2**13
#: Number of normals → the most such pairs times their waves. 1e9 is a few seconds of work.
MOST_WAVES = {1: 1.5e9, 2: 1.5e9, 3: 6e9}


class Transition:
    """A step of a given size, integrated over its noise."""

    def __init__(self, step: Step, time_step: float) -> None:
        self.step, self.constants = step, step.constants(time_step)
        moves = [new - old for new, old in zip(step.update, step.model.state, strict=True)]
        self.moves: list[sp.Expr] = moves
        self.increments = [weight.increment for group in step.weights.values() for weight in group]

    def _evaluate(self, expressions: list[sp.Expr], points: Array, noise: Array) -> Array:
        """Values with shape (expression, point, noise)."""
        step = self.step
        values = {
            **self.constants,
            **dict(zip(step.model.state, points[:, :, None], strict=True)),
            **dict(zip(step.normals + step.signs, noise, strict=True)),
        }
        result = evaluate(expressions, values, (points.shape[1], noise.shape[1]))
        if not np.isfinite(result).all():
            raise InputError(
                f"A step of the {step.scheme.name} scheme or its weight is not finite everywhere; "
                "check that the diffusion does not vanish, or take a smaller step."
            )
        return result

    def _noise_rule(self, grid: Grid) -> tuple[Array, Array]:
        """Nodes (noise, count) and probabilities: the trapezoid rule in each G, and every sign.

        The rule is exact, to rounding, for waves slower than 2π/spacing − _REACH. It needs far
        fewer nodes than Gauss–Hermite, most of whose nodes lie where the density is nothing.
        """
        normals, signs = len(self.step.normals), len(self.step.signs)
        highest = np.array([axis.frequencies.max() for axis in grid.axes])
        lines = []
        for k in range(normals):
            probe = np.zeros((normals + signs, 5))
            probe[k] = np.arange(-2, 3)
            slopes = np.abs(np.diff(self._evaluate(self.moves, grid.points, probe)))
            fastest = np.tensordot(highest, slopes, axes=1).max()
            spacing = 2 * np.pi / (fastest + _REACH + 1)
            count = math.floor(_REACH / spacing)
            waves = (2.0 * count) ** normals * 2**signs * grid.size * sum(grid.shape)
            if waves > MOST_WAVES[normals]:
                raise UnsolvedError("the integral over the noise is too large at this step size")
            lines.append(spacing * np.arange(-count, count + 1))
        mesh = np.meshgrid(*lines, *itertools.repeat([-1.0, 1.0], signs), indexing="ij")
        nodes = np.reshape(mesh, (normals + signs, -1))
        radii = np.sum(nodes[:normals] ** 2, axis=0)
        inside = radii <= _REACH**2
        probabilities = np.exp(-radii[inside] / 2)
        return nodes[:, inside], probabilities / probabilities.sum()

    def matrices(self, grid: Grid) -> Array:
        """P and then each Q, with shape (1 + weights, node, node)."""
        noise, probabilities = self._noise_rule(grid)
        points, dimension = grid.points, len(grid.axes)
        result = np.empty((1 + len(self.increments), grid.size, grid.size))
        # SymPy's tree is walked once per block, and the waves are built chunk by chunk.
        chunk = max(1, _CHUNK // len(probabilities))
        for first in range(0, grid.size, 8 * chunk):
            block = points[:, first : first + 8 * chunk]
            values = self._evaluate(self.moves + self.increments, block, noise)
            ends = block[:, :, None] + values[:dimension]
            factors = np.concatenate([np.ones_like(values[:1]), values[dimension:]]) * probabilities
            for start in range(0, block.shape[1], chunk):
                part = slice(start, start + chunk)
                masses = _deposit(grid, ends[:, part], factors[:, part])
                result[:, first + start : first + start + masses.shape[1]] = masses
        return result


def _waves(axis: Axis, positions: Array) -> NDArray[np.complex128]:
    """e^{−ikx} for k ≥ 0, with shape (point, k, noise)."""
    phase = (axis.nodes[0] - positions) * (2 * np.pi / axis.length)
    base = np.cos(phase) + 1j * np.sin(phase)
    waves = np.empty((axis.size // 2 + 1, *positions.shape), dtype=complex)
    waves[0] = 1
    for k in range(1, len(waves)):
        np.multiply(waves[k - 1], base, out=waves[k])
    return waves.transpose(1, 0, 2)


def _deposit(grid: Grid, ends: Array, factors: Array) -> Array:
    """Spread `factors` [measure, point, noise] from `ends` [d, point, noise] to the nodes."""
    measures, points, _ = factors.shape
    last = _waves(grid.axes[-1], ends[-1]).transpose(0, 2, 1)
    if len(grid.axes) == 1:
        spectrum = factors.transpose(1, 0, 2) @ last
        return np.fft.irfft(spectrum, grid.size).transpose(1, 0, 2)
    # Real and imaginary parts of the first axis's waves give the modes k and −k in one product.
    first = _waves(grid.axes[0], ends[0])
    count = first.shape[1]
    parts = np.concatenate([first.real, first.imag], axis=1)
    weighted = factors.transpose(1, 0, 2)[:, :, None] * parts[:, None]
    right = np.ascontiguousarray(last).view(float)
    product = (weighted.reshape(points, measures * 2 * count, -1) @ right).view(complex)
    cosines, sines = product.reshape(points, measures, 2, count, -1).transpose(2, 1, 0, 3, 4)
    negative = (cosines - 1j * sines)[:, :, :0:-1]
    spectrum = np.concatenate([cosines + 1j * sines, negative], axis=2)
    return np.fft.irfft2(spectrum, grid.shape).reshape(measures, points, -1)
