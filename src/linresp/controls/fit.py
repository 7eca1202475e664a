"""Fitting g and g₂ on pilot states, and folding them into the model.

μ(Lg) = 0 needs g to have no slope across a wall. Where a position bounces, it needs g to keep its
value as the momentum is reversed. Both conditions are linear in g, and no forcing changes them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.controls.family import Constants, Family
from linresp.estimators.chains import direct_terms
from linresp.estimators.moments import (
    TINY,
    Array,
    fixed_random,
    less_mean,
    or_infinite,
    root_mean_square,
)
from linresp.model import Model
from linresp.model.quantities import consecutive

#: For each function, this many states are put on each wall.
_STATES_PER_FUNCTION = 3
#: A condition this much weaker than the strongest is rounding.
_ROUNDING = 1e-13

#: Directions of the basis whose variance is below this share of the largest are rounding.
_DEGENERATE = 1e-13
#: The halo reaches to about twice the states' spread, and counts as this share of them.
_HALO_REACH, _HALO_WEIGHT = 1.2, 0.01
#: It has one state for this many, and an eighth of its own come from the outermost.
_HALO_THINNING = 4
#: One state in this many is among the outermost, which move out by up to this share of their gap.
_OUTERMOST, _OUTER_REACH = 200, 0.7
#: A state of the halo loses weight as this power of its drift's excess over the largest seen.
_STEEPNESS_POWER = 6
#: Rounding errors add up, so their typical size counts this many times.
_ROUNDING_MARGIN = 4


def _values(families: Sequence[Family], states: Array, *along: int) -> Array:
    """All the basis functions, or their derivatives, as (function, state)."""
    return np.vstack([family.values(states, *along) for family in families])


def _defects(model: Model, families: Sequence[Family], states: Array) -> Iterator[Array]:
    """Yield what must be 0 at each wall, as (function, state)."""
    for i, walls in model.walls.items():
        for place in filter(np.isfinite, model.limits[:, i]):
            points = states.copy()
            points[i] = place
            if walls.momentum is None:
                yield _values(families, points, i)
                continue
            bounced = points.copy()
            bounced[walls.momentum] *= -1
            yield _values(families, points) - _values(families, bounced)


def _allowed_combinations(model: Model, families: Sequence[Family], states: Array) -> Array:
    """The combinations that suit the walls of a model without loops, as (combination, function)."""
    from scipy.linalg import null_space  # It would slow the start of every run.

    states = states[:, : _STATES_PER_FUNCTION * sum(map(len, families))]
    sizes = np.abs(_values(families, states)).max(axis=1) + TINY
    defects = np.hstack(list(_defects(model, families, states))) / sizes[:, None]
    # A function with no value at a wall is left out, and one that is fine alone stays unmixed.
    is_fine = ~defects.any(axis=1)
    is_mixed = np.isfinite(defects).all(axis=1) & ~is_fine
    units, rows = np.diag(1 / sizes), defects[is_mixed]
    if not len(rows):
        return units[is_fine]
    conditions = np.linalg.qr((rows / (np.abs(rows).max(axis=0) + TINY)).T, mode="r")
    mixed = null_space(conditions, _ROUNDING).T @ units[is_mixed]
    return np.vstack([units[is_fine], mixed])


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
        recipe: the series that the basis came from, and its place there.
    """

    model: Model
    families: Sequence[Family]
    first: Array
    second: Array
    residuals: Array
    averaged: Array
    rounding: tuple[Array, Array]
    recipe: tuple[str, int] | None = None

    @property
    def size(self) -> int:
        """The number of functions in the basis."""
        return self.first.shape[1]

    @property
    def means(self) -> Array:
        """The mean of each θ + Lg, which is that of θ."""
        return self.residuals.mean(axis=1)

    def rounding_error(self, sizes: Array) -> Array:
        """What rounding of the coefficients may do to responses of these natural sizes."""
        return _ROUNDING_MARGIN * (self.rounding[0] * sizes + self.rounding[1])

    @property
    def operations(self) -> float:
        """About what the controls add to a step of the kernel."""
        functions = len(self.first) * (1 + self.second.shape[1])
        return functions * sum(family.operations() for family in self.families)

    def controlled(self) -> Model:
        """The model with the same responses, and less variance."""
        model, constants = self.model, Constants()

        def applied(weights: Array, *forcings: str) -> list[sp.Expr]:
            """Apply the generator L, and then each forcing's δL, to the combination."""
            pairs = zip(self.families, consecutive(map(len, self.families)), strict=True)
            parts = [f.folded(weights[own], [None, *forcings], constants) for f, own in pairs]
            return list(map(sp.Add, *parts))

        observables = {}
        direct = {f: dict(v.direct) for f, v in model.variations.items()}
        for i, (label, observable) in enumerate(model.observables.items()):
            image, *changes = applied(self.first[i], *model.forcings)
            observables[label] = observable + image
            for terms, change, weights in zip(
                direct.values(), changes, self.second[i], strict=True
            ):
                terms[label] = sp.Add(terms.get(label, 0), change, *applied(weights))
        variations = {
            f: replace(v, direct=direct[f], is_pushed_in_observables=False)
            for f, v in model.variations.items()
        }
        return model.altered(observables=observables, variations=variations, constants=constants)


def _whitening(rows: Array) -> Array:
    """The matrix whose product with centred rows is orthonormal."""
    gram = rows @ rows.T
    sizes = or_infinite(np.sqrt(np.diag(gram)))
    variances, directions = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = variances > _DEGENERATE * variances.max(initial=0)
    return (directions[:, kept] / np.sqrt(variances[kept])).T / sizes


def _poisson_solver(
    values: Array, images: Array, centred: Callable[[Array], Array], fast_share: float
) -> Callable[[Array], Array]:
    """The map from rows f to the weights c that make f + c·Lφ nearly constant.

    It minimises |Pr|² + `fast_share`·|r|² for the residual r, where P projects on the φ. The first
    part is Galerkin's condition, and keeps slow modes out of r, where they would cost most. It
    takes only as many of the states as `values` has.
    """
    values, images, count = less_mean(values), centred(images), values.shape[1]
    tests, trials = _whitening(values), _whitening(images)
    overlap = tests @ (values @ images[:, :count].T) @ trials.T
    inverse = np.linalg.inv(overlap.T @ overlap + fast_share * np.eye(len(trials)))

    def solve(rows: Array) -> Array:
        weights, rows = np.zeros((len(rows), len(images))), centred(rows)
        # The normal equations lose half the digits, and further passes win them back.
        for _ in range(3):
            residuals = (rows + weights @ images).T
            slopes = overlap.T @ (tests @ (values @ residuals[:count]))
            slopes += fast_share * trials @ (images @ residuals)
            weights -= (trials.T @ (inverse @ slopes)).T
        return weights

    return solve


def _halo(model: Model, states: Array) -> tuple[Array, Array]:
    """States around and between the given ones, and the weight of each against one of those.

    On the sampled region alone, the mean time to leave it would pass for a function whose Lg is
    constant and not 0. Adding it would move the estimate into a tail that no short run visits.
    The Poisson equation holds everywhere, so asking for it a little farther out prevents that.
    """
    random = fixed_random()
    count = states.shape[1] // _HALO_THINNING
    first, second, third = random.choice(states.T, (3, count)).mT
    halo = first + random.uniform(0, _HALO_REACH, count) * (second - third)
    # A law with a shoulder has its edge far beyond its spread, so the outermost also move out.
    gaps = less_mean(states) * (model.domain.periods == 0)[:, None]
    distances = np.abs(gaps / (gaps.std(axis=1, keepdims=True) + TINY)).max(axis=0)
    ranks = np.argsort(-distances, kind="stable")
    outer = np.resize(ranks[: 1 + len(ranks) // _OUTERMOST], count // 8)
    moves = random.uniform(0, _OUTER_REACH, len(outer)) * gaps[:, outer]
    halo[:, : len(outer)] = states[:, outer] + moves
    usual, there = (np.abs(model.evaluate_field(model.drift, points)) for points in (states, halo))
    # Far up a steep wall there is no mass at all.
    steepness = np.max(there / (usual.max(axis=1, keepdims=True) + TINY), axis=0)
    is_defined = np.isfinite(model.evaluate(model.expressions(), halo)).all(axis=0)
    is_defined &= ~model.domain.is_beyond_walls(halo)
    weights = _HALO_THINNING * _HALO_WEIGHT / np.maximum(steepness, 1) ** _STEEPNESS_POWER
    return halo[:, is_defined], weights[is_defined]


def fit_controls(model: Model, families: Sequence[Family], states: Array, fast_share: float) -> Fit:
    """Fit on the first half of the states, which are (variable, state), and try the second.

    `fast_share` is the shortest correlation time over the longest.
    """
    half = states.shape[1] // 2
    halo, weights = _halo(model, states[:, :half])
    points = np.hstack([states[:, :half], halo, states[:, half:]])
    used = half + len(weights)
    roots = np.sqrt(np.r_[np.ones(half), weights])

    def centred(rows: Array) -> Array:
        rows = (rows[:, :used] - rows[:, :half].mean(axis=1, keepdims=True)) * roots
        np.nan_to_num(rows[:, half:], copy=False, posinf=0, neginf=0)
        return rows

    def images_under(forcing: str | None) -> Array:
        return np.vstack([family.images(forcing, points) for family in families])

    values = _values(families, states[:, :half])
    images = images_under(None)
    allowed, combined = np.eye(len(values)), (values, images)
    if model.walls and not model.has_arrays:
        allowed = _allowed_combinations(model, families, states)
        combined = allowed @ values, allowed @ images
    solve = _poisson_solver(*combined, centred, fast_share)
    observed = model.observe(points)
    first = solve(observed) @ allowed
    averaged = np.stack([first @ images_under(forcing) for forcing in model.forcings], axis=1)
    averaged += model.evaluate(direct_terms(model), points).reshape(averaged.shape)
    second = (solve(np.concatenate(averaged)) @ allowed).reshape(*averaged.shape[:2], -1)
    errors = np.finfo(float).eps * root_mean_square(images[:, :half])
    relative = np.abs(first) @ errors / (observed[:, :half].std(axis=1) + TINY)
    return Fit(
        model,
        families,
        first,
        second,
        observed[:, used:] + first @ images[:, used:],
        averaged[..., used:] + second @ images[:, used:],
        (relative[:, None], np.abs(second) @ errors),
    )


def decay_rates(family: Family, states: Array) -> Array:
    """The real parts of −L's eigenvalues, for a family that L keeps, up to constants."""
    values = less_mean(family.values(states))
    images = less_mean(family.images(None, states))
    return -np.linalg.eigvals(np.linalg.lstsq(values.T, images.T)[0]).real
