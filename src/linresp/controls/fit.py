"""Fitting g and g₂ on pilot states, and folding them into the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.controls.family import Constants, Family
from linresp.estimators.chains import direct_terms
from linresp.estimators.moments import Array
from linresp.model import Model

#: Directions of the basis whose variance is below this share of the largest are rounding.
_DEGENERATE = 1e-13


@dataclass(frozen=True)
class Fit:
    """The coefficients of g and g₂, and what they leave at the states that the fit did not see.

    Attributes:
        first: of g, as (observable, function).
        second: of g₂, as (observable, forcing, function).
        residuals: θ + Lg, as (observable, state).
        averaged: δLg + Lg₂ and any direct term, as (observable, forcing, state).
        rounding: of those two, by (observable, forcing): the first as a share of θ's spread, and
            the second as it is.
    """

    model: Model
    families: Sequence[Family]
    first: Array
    second: Array
    residuals: Array
    averaged: Array
    rounding: tuple[Array, Array]

    @property
    def operations(self) -> float:
        """About what the controls add to a step of the kernel."""
        functions = self.first.shape[0] * (1 + self.second.shape[1])
        return functions * sum(family.operations() for family in self.families)

    def controlled(self) -> Model:
        """The model with the same responses, and less variance."""
        model, constants = self.model, Constants()
        edges = np.cumsum([len(family) for family in self.families])[:-1]

        def applied(weights: Array, forcings: Sequence[str | None]) -> list[sp.Expr]:
            pairs = zip(self.families, np.split(weights, edges), strict=True)
            parts = [family.folded(part, forcings, constants) for family, part in pairs]
            return [sp.Add(*terms) for terms in zip(*parts, strict=True)]

        observables, direct = {}, {f: dict(v.direct) for f, v in model.variations.items()}
        for i, (label, observable) in enumerate(model.observables.items()):
            image, *changes = applied(self.first[i], [None, *model.forcings])
            observables[label] = observable + image
            for j, terms in enumerate(direct.values()):
                terms[label] = (
                    terms.get(label, 0) + changes[j] + applied(self.second[i, j], [None])[0]
                )
        variations = {f: replace(v, direct=direct[f]) for f, v in model.variations.items()}
        return model.altered(observables=observables, variations=variations, constants=constants)


def _centred(rows: Array) -> Array:
    return rows - rows.mean(axis=-1, keepdims=True)


def _whitening(rows: Array) -> Array:
    """The matrix whose product with centred rows is orthonormal."""
    gram = rows @ rows.T
    sizes = np.sqrt(np.diag(gram))
    sizes[sizes == 0] = np.inf
    variances, directions = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = variances > _DEGENERATE * variances.max()
    return (directions[:, kept] / np.sqrt(variances[kept])).T / sizes


def _poisson_solver(values: Array, images: Array, fast_share: float) -> Callable[[Array], Array]:
    """The map from rows f to the weights c that make f + c·Lφ nearly constant.

    It minimises |Pr|² + `fast_share`·|r|² for the residual r, where P projects on the φ. The first
    part is Galerkin's condition, and keeps slow modes out of r, where they would cost most.
    """
    values, images = _centred(values), _centred(images)
    tests, trials = _whitening(values), _whitening(images)
    overlap = tests @ (values @ images.T) @ trials.T
    inverse = np.linalg.inv(overlap.T @ overlap + fast_share * np.eye(len(trials)))

    def solve(rows: Array) -> Array:
        weights = np.zeros((len(rows), len(images)))
        # The normal equations lose half the digits, and a second pass wins them back.
        for _ in range(3):
            residuals = (_centred(rows) + weights @ images).T
            slopes = overlap.T @ (tests @ (values @ residuals))
            slopes += fast_share * trials @ (images @ residuals)
            weights -= (trials.T @ (inverse @ slopes)).T
        return weights

    return solve


def fit_controls(model: Model, families: Sequence[Family], states: Array, fast_share: float) -> Fit:
    """Fit on the first half of the states, which are (variable, state), and try the second.

    `fast_share` is the shortest correlation time over the longest.
    """
    half = states.shape[1] // 2

    def images_under(forcing: str | None) -> Array:
        return np.vstack([family.images(forcing, states) for family in families])

    values, images = np.vstack([family.values(states) for family in families]), images_under(None)
    solve = _poisson_solver(values[:, :half], images[:, :half], fast_share)
    observed = model.evaluate(list(model.observables.values()), states)
    first = solve(observed[:, :half])
    averaged = np.stack([first @ images_under(forcing) for forcing in model.forcings], axis=1)
    averaged += model.evaluate(direct_terms(model), states).reshape(averaged.shape)
    second = solve(averaged.reshape(-1, states.shape[1])[:, :half]).reshape(*averaged.shape[:2], -1)
    errors = np.finfo(float).eps * np.sqrt(np.mean(images[:, :1024] ** 2, axis=1))
    relative = np.abs(first) @ errors / (observed.std(axis=1) + 1e-300)
    return Fit(
        model,
        families,
        first,
        second,
        observed[:, half:] + first @ images[:, half:],
        averaged[..., half:] + second @ images[:, half:],
        (relative[:, None], np.abs(second) @ errors),
    )


def decay_rates(family: Family, states: Array) -> Array:
    """The real parts of −L's eigenvalues, for a family that L keeps, up to constants."""
    values, images = _centred(family.values(states)), _centred(family.images(None, states))
    return -np.linalg.eigvals(np.linalg.lstsq(values.T, images.T)[0]).real
