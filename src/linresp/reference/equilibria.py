"""The zeros of the drift in two variables: wells, saddles, and the centres of limit cycles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linresp.expressions.differential import partial
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.reference.grid import Array
from linresp.reference.landmarks import Landmarks, iterate, scattered, wrapped

#: Newton's method starts from this many points, spread over 10^±12 in distance.
_STARTS, _DECADES = 384, 12
#: Then again from a square grid with this side, over three times the span of what it found.
_SIDE = 20
#: In standard deviations of the local normal law: a step that has arrived, and one zero's size.
_ARRIVED, _SAME = 1e-6, 1e-3


@dataclass(frozen=True)
class Equilibria:
    """Zeros [2, n], with the Jacobian and the covariance of the linearised law, each [n, 2, 2]."""

    points: Array
    jacobians: Array
    covariances: Array

    @property
    def stable(self) -> NDArray[np.bool_]:
        """Which of them are wells."""
        traces = np.einsum("nii->n", self.jacobians)
        return np.asarray((traces < 0) & (np.linalg.det(self.jacobians) > 0))

    @property
    def deviations(self) -> Array:
        """As [2, n]. At a zero that is not stable they only give a scale."""
        return np.asarray(np.sqrt(np.abs(np.einsum("nii->in", self.covariances))))


class _Newton:
    """Newton's method for b − ∇·D, which vanishes where a reversible law has its peaks."""

    def __init__(self, model: Model) -> None:
        self.model, state = model, model.state
        noise = [[covariance(model, i, j) for j in range(2)] for i in range(2)]
        field = [
            drift - sum(map(partial, row, state)) / 2
            for drift, row in zip(model.drift, noise, strict=True)
        ]
        self.entries = [
            *field,
            *(partial(f, x) for f in field for x in state),
            *noise[0],
            *noise[1],
        ]

    def linearised(self, points: Array) -> tuple[Array, Equilibria]:
        """The steps, and the points as if they were zeros."""
        values = self.model.evaluate(self.entries, points)
        jacobians, noise = (part.T.reshape(-1, 2, 2) for part in (values[2:6], values[6:]))
        a, b, c, d = values[2:6]
        adjugates = np.array([d, -b, -c, a]).T.reshape(-1, 2, 2)
        determinants = (a * d - b * c)[:, None, None]
        # The solution of JC + CJᵀ + σσᵀ = 0 in two variables.
        covariances = noise + adjugates @ noise @ adjugates.swapaxes(1, 2) / determinants
        covariances /= -2 * (a + d)[:, None, None]
        steps = -np.einsum("nij,jn->in", adjugates / determinants, values[:2])
        return steps, Equilibria(points, jacobians, covariances)

    def step(self, points: Array) -> tuple[Array, NDArray[np.bool_]]:
        steps, local = self.linearised(points)
        sizes = local.deviations
        close = np.abs(steps) < _ARRIVED * sizes + 1e-15 * np.abs(points)
        # Far out on a steep slope, the width is lost in the rounding of the place.
        return steps, np.all(close & np.isfinite(sizes) & (sizes > 1e-11 * np.abs(points)), axis=0)

    def distinct(self, points: Array) -> Array:
        sizes = self.linearised(points)[1].deviations
        return points[:, Landmarks(points, _SAME * sizes + 1e-300).distinct()]


def find_equilibria(model: Model, landmarks: Landmarks) -> Equilibria:
    """The zeros that are reached from starts at every scale, and from around each landmark."""
    newton = _Newton(model)
    reach = np.where(np.isfinite(landmarks.widths), landmarks.widths, 0)
    offsets = np.random.default_rng(0).normal(size=(2, 1, 8)) * np.linspace(0, 1, 8)
    near = (landmarks.points[:, :, None] + reach[:, :, None] * offsets).reshape(2, -1)
    with np.errstate(all="ignore"):
        starts = np.c_[scattered(model, _STARTS, _DECADES), wrapped(model, near)]
        found = newton.distinct(iterate(model, newton.step, starts))
        if found.size:
            spans = np.ptp(found, axis=1) + 10 * newton.linearised(found)[1].deviations.min(axis=1)
            lines = np.linspace(found.min(axis=1) - spans, found.max(axis=1) + spans, _SIDE).T
            starts = wrapped(model, np.reshape(np.meshgrid(*lines), (2, -1)))
            found = newton.distinct(np.c_[found, iterate(model, newton.step, starts)])
        return newton.linearised(found)[1]
