"""A model of two variables, in the linear coordinates that suit a product grid."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from linresp.expressions.arrays import Polyline
from linresp.expressions.numeric import Lookup
from linresp.methods.calculus import generator_terms
from linresp.model import Model
from linresp.reference.columns import coefficient_entries, noise_changes
from linresp.reference.grid import wrapped
from linresp.reference.landmarks import Equilibria, Landmarks, scattered, switches, widths_at
from linresp.reference.numerics import Array, crossings
from linresp.reference.result import UnsolvedError

#: The derivatives that a generator may hold.
TERMS = [(0,), (1,), (0, 0), (0, 1), (1, 1)]
#: A correlation of the noises below this is rounding.
UNCORRELATED = 1e-9
#: The axes are turned if that saves this factor in the number of cells.
_WORTH_TURNING = 1.3
_SWITCHES = (sp.Heaviside, sp.sign, sp.Abs, sp.Min, sp.Max, sp.Piecewise, Lookup)

#: Steps to a cell, with which the number of cells is integrated.
_SUBSTEPS = 3


def correlations(noise: Array) -> Array:
    """The size of the two noises' correlation, from D [2, 2, ...]."""
    return np.abs(noise[0, 1]) / np.sqrt(noise[0, 0] * noise[1, 1])


@dataclass(frozen=True)
class Plane:
    """The model in coordinates u, where the state is `basis`·u."""

    model: Model
    basis: Array

    @classmethod
    def find(cls, model: Model, equilibria: Equilibria) -> Plane | None:
        """Coordinates with independent noise on both axes, along the wells if they are oblique."""
        plain = cls(model, np.eye(2))
        noise = plain.coefficients(np.c_[equilibria.points, scattered(model, 64, 1e-2, 1e2)])[1]
        usable = np.isfinite(noise).all(axis=(0, 1)) & (noise[0, 0] > 0) & (noise[1, 1] > 0)
        noise = noise[..., usable]
        if not noise.size or (correlation := correlations(noise).max()) > 1 - UNCORRELATED:
            return None
        independent = correlation < UNCORRELATED
        shapes = noise / noise[0, 0]
        # A wall reflects along its normal, and the elements would reflect along D's image of it.
        changes = (generator_terms(model, range(2), forcing) for forcing in model.forcings)
        if model.walls and any((0, 1) in terms for terms in changes):
            return None
        tests = switches(coefficient_entries(model))
        fixed = any(model.periods) or model.walls or tests
        if fixed or not np.allclose(shapes, shapes[..., :1], rtol=UNCORRELATED, atol=0):
            return plain if independent else None
        # Once the noise is isotropic, it stays so under any rotation.
        root = np.linalg.cholesky(shapes[..., 0])
        inverse = np.linalg.inv(root)
        stiffness = np.linalg.pinv(inverse @ equilibria.covariances[equilibria.stable] @ inverse.T)
        total = np.sum(stiffness / np.einsum("nii->n", stiffness)[:, None, None], axis=0)
        sizes, rotation = np.linalg.eigh(total)
        oblique = 0 < _WORTH_TURNING**2 * sizes.prod() < total.diagonal().prod()
        return plain if independent and not oblique else cls(model, root @ rotation)

    @property
    def bounds(self) -> Array:
        """The ends [end, axis] of each period, or else the walls."""
        pairs = zip(self.model.periods, self.model.limits.T, strict=True)
        return np.transpose([(0, period) if period else walls for period, walls in pairs])

    def states(self, points: Array) -> Array:
        """The model's own variables at these points in u."""
        return wrapped(self.model, np.tensordot(self.basis, points, 1))

    def coordinates(self, states: Array) -> Array:
        """The points in u of these states."""
        return np.tensordot(np.linalg.inv(self.basis), states, 1)

    def evaluate(self, functions: Sequence[sp.Expr], points: Array) -> Array:
        return self.model.evaluate(functions, self.states(points))

    def coefficients(self, points: Array) -> tuple[Array, Array]:
        """The drift b [2, ...] and the diffusivity D [2, 2, ...] in the coordinates u."""
        terms = generator_terms(self.model, range(2))
        return self.transformed(self.evaluate([terms.get(a, sp.S.Zero) for a in TERMS], points))

    def transformed(self, values: Array) -> tuple[Array, Array]:
        """Turn the coefficients of the `TERMS` in the model's own variables into b and D in u."""
        noise = np.array([[values[2], values[3] / 2], [values[3] / 2, values[4]]])
        if np.array_equal(self.basis, np.eye(2)):
            return values[:2], noise
        noise = self.coordinates(self.coordinates(noise).swapaxes(0, 1))
        return self.coordinates(values[:2]), noise

    def diffusivities(self, points: Array) -> Array:
        """The diagonal of D in u."""
        return np.einsum("ii...->i...", self.coefficients(points)[1])

    def slopes(self, points: Array) -> Array:
        """The ratio b/D along each axis, which is ∇log(Dp) in a reversible model."""
        drift, noise = self.coefficients(points)
        return drift / np.einsum("ii...->i...", noise)

    def thermal(self, states: Array) -> Landmarks:
        """The states in u, with the distances over which the drift does the work of kT."""
        points = self.coordinates(states)
        return Landmarks(points, widths_at(points, lambda u, i, far: self.slopes(u)[i] * far))

    def turned(self, landmarks: Landmarks) -> Landmarks:
        """The landmarks in u."""
        crossings = np.abs(self.basis).T @ (1 / landmarks.widths)
        return Landmarks(self.coordinates(landmarks.points), 1 / crossings)

    def stirring(self, equilibria: Equilibria) -> float:
        """The ratio of b/D to the slope of the law at the calmest well or focus, or else 1."""
        inverse, wells = np.linalg.inv(self.basis), np.linalg.det(equilibria.jacobians) > 0
        jacobians = inverse @ equilibria.jacobians[wells] @ self.basis
        covariances = inverse @ equilibria.covariances[wells] @ inverse.T
        speeds = np.einsum("nij,njk,nik->in", jacobians, covariances, jacobians)
        slopes = np.einsum("nii->in", covariances)[::-1] / np.linalg.det(covariances)
        noise = self.diffusivities(inverse @ equilibria.points[:, wells])
        return min(np.max(np.sqrt(speeds / slopes) / noise, axis=0), default=1.0)

    def is_aligned(self, switch: sp.Expr, axis: int) -> bool:
        """Whether a switch depends on no coordinate but this one."""
        held = [switch.has(x) for x in self.model.state]
        return not self.basis[held, 1 - axis].any()

    def follows_switches(self) -> bool:
        """Whether all jumps and kinks of the coefficients are along the axes, and σ has no jump."""
        model, entries = self.model, coefficient_entries(self.model)
        tests = switches(entries)

        def smoothed(node: sp.Expr) -> sp.Expr:
            parts = (a[0] if isinstance(a, sp.Tuple) else a for a in node.args)
            return sp.Add(*(sp.exp(part) for part in parts if not isinstance(part, Polyline)))

        # Any switch of another kind, such as floor, is still there when these are replaced.
        pieces = sp.Tuple(*entries).replace(lambda node: isinstance(node, _SWITCHES), smoothed)
        return (
            all(self.is_aligned(test, 0) or self.is_aligned(test, 1) for test in tests)
            and all(map(model.is_smooth, pieces))
            and all(map(model.is_continuous, sum(model.diffusion, noise_changes(model))))
        )

    def breaks(self, functions: Sequence[sp.Expr], axis: int, scan: Array) -> Array:
        """Where along a scan of an axis the aligned switches of the functions change sign."""
        tests = [test for test in switches(functions) if self.is_aligned(test, axis)]

        def values(test: sp.Expr, places: Array) -> Array:
            return np.nan_to_num(self.evaluate([test], np.outer(np.eye(2)[axis], places))[0])

        def zeros(scan: Array) -> Array:
            found = (crossings(functools.partial(values, t), np.zeros(1), scan) for t in tests)
            return np.concatenate([[], *found])

        # The second pass starts from the first one's zeros, as in |x − c| < w for a tiny w.
        return np.unique(zeros(np.union1d(scan, zeros(scan))))


@dataclass(frozen=True)
class Grading:
    """From `least` to `most` cells on an axis, which may grow by `growth` times the distance."""

    growth: float
    least: int
    most: int

    def edges(self, breaks: Array, places: Array, sizes: Array, period: float | None) -> Array:
        """Edges that include the breaks, for cells of at most `sizes` at `places`."""
        found, largest = [], np.ptp(breaks) / self.least
        for lower, upper in itertools.pairwise(breaks):
            marks = [lower]
            while marks[-1] < upper:
                if len(marks) > self.most * _SUBSTEPS:
                    raise UnsolvedError("the landscape needs too fine a grid")
                distances = np.abs(places - marks[-1])
                if period:
                    distances = np.minimum(distances, np.abs(period - distances))
                size = np.min(sizes + self.growth * distances, initial=largest)
                marks.append(marks[-1] + size / _SUBSTEPS)
            counts = np.arange(len(marks)) / _SUBSTEPS
            total = np.interp(upper, marks, counts)
            found.extend(np.interp(np.linspace(0, total, math.ceil(total) + 1), counts, marks)[:-1])
        return np.append(found, breaks[-1])
