"""A first Fourier grid, which on the real line means finding roughly where the law lies.

In two variables a crude simulation says where. Normal laws that the dynamics keep, found by
implicit steps, take over where weak damping, stiffness or the units keep it from relaxing.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import RunError
from linresp.expressions.differential import partial
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.reference.boundaries import OFFSETS, find_interval, find_profile, not_confined
from linresp.reference.columns import column_terms
from linresp.reference.grid import FourierAxis, FourierGrid, odd, start_point
from linresp.reference.landmarks import find_landmarks, scattered
from linresp.reference.numerics import Array, midpoints, outward_sums, product_points, zeroed

_PATHS = 256
_SIMULATED_STEPS = 2000
#: The least decay per step at which the start is forgotten, and Heun's own heating is small.
_LEAST_DECAY = 0.03

_STARTS = 16
_IMPLICIT_STEPS = 300
#: The change of the Jacobian that one step aims at, relative to the matrix that it inverts.
_CHANGE = 0.25
#: An interval ends where the density has fallen by this many powers of e.
_DEPTH = 28.0
#: Places along a line, up to 10⁵ standard deviations on either side.
_RAY = np.union1d(0, np.outer([-1, 1], OFFSETS[:3000]))
#: Further out the points step over ripples of the drift, so a fall there proves nothing.
_FARTHEST = 300.0
_NORMALS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_ANGLES = 16

#: Dimension → nodes along a periodic and along a real-line axis.
_PERIODIC_SIZES = {1: 25, 2: 15, 3: 9}
_LINE_SIZES = {1: 65, 2: 37}
_SCAN = 1025
#: The simulation's interval gives way to one that is shorter by the first factor, as by a steep
#: wall, or longer by the second, as where there is another well.
_MUCH_SHORTER = 1.2
_MUCH_LONGER = 1.5


def _starts(model: Model, count: int) -> Array:
    """Starts at several distances and on both sides of the origin, to find other wells."""
    starts = scattered(model, count, 1e-2, 3)
    starts[:, 3::4] -= 2 * start_point(model)
    return starts


class _Simulation:
    """A crude ensemble on the plane, by Heun's scheme at a step that follows its fastest rate.

    Attributes:
        states: the late ones, [d, sample].
        ends: of an interval for each variable that holds nearly all of the law.
        relaxed: whether the run was long against the slowest decay of the variables on the line.
        contracting: whether the flow shrinks areas at every state, which rules out a limit cycle.
    """

    def __init__(self, model: Model) -> None:
        random = np.random.default_rng(1)
        if all(map(model.vanishes, model.noise_entries)):
            raise RunError("The model has no noise, so the stationary law has no density.")
        jacobian = [partial(drift, x) for drift in model.drift for x in model.state]
        entries = [*model.drift, *jacobian, *itertools.chain(*model.diffusion)]
        states, step, kept = _starts(model, _PATHS), 1e-8, []
        for _ in range(_SIMULATED_STEPS):
            drift, slopes, noise = np.split(model.evaluate(entries, states), [2, 6])
            slopes = np.abs(slopes.reshape(2, 2, _PATHS))
            rate = np.sqrt(np.einsum("ijp,jip->p", slopes, slopes).max())
            step = min(1.2 * step, 0.5 / (rate + 1e-300))
            normals = random.normal(size=(model.noise_dimension, _PATHS)) * np.sqrt(step)
            moved = states + np.einsum("ikp,kp->ip", noise.reshape(2, -1, _PATHS), normals)
            states = moved + step / 2 * (drift + model.evaluate(model.drift, moved + step * drift))
            if not np.all(np.abs(states) < 1e30):
                raise RunError(
                    "Trajectories escape to infinity, or leave the region where the coefficients "
                    "are defined, so the reference solver finds no stationary law."
                )
            kept.append(states)
        quarters = np.hsplit(np.hstack(kept[::20]), 4)
        late, (first, _, earlier, last) = quarters[-1], np.std(quarters, axis=2)
        lines = [i for i, period in enumerate(model.periods) if period is None]
        for i in lines:
            name = model.state_names[i]
            if last[i] > 2 * first[i]:
                raise not_confined(name)
            if not last[i] > earlier[i] / 100 + 1e-12 * abs(late[i, 0]):
                raise RunError(f"No noise reaches {name}, so the stationary law has no density.")
        slopes = np.nan_to_num(model.evaluate(jacobian, late)).reshape(2, 2, -1)
        decay = -np.linalg.eigvals(slopes.mean(axis=2)[np.ix_(lines, lines)]).real.max()
        is_shrinking = np.any(earlier[lines] > 1.3 * last[lines])
        self.relaxed = decay * step > _LEAST_DECAY and not is_shrinking
        self.states, self.contracting = late, np.all(np.trace(slopes) < 0)
        # For a normal law these are 2.6 standard deviations out, and the ends 7.3.
        outer, inner = np.quantile(late, [[0.005, 0.995], [0.16, 0.84]], axis=1)
        self.ends = np.transpose(outer + 3 * (outer - inner))


def _eigenvalues(matrices: Array) -> NDArray[np.inexact]:
    return np.linalg.eigvals(zeroed(matrices))


def _lyapunov(slopes: Array, sources: Array) -> Array:
    """Solve JC + CJᵀ + source = 0 for C, for each start."""
    d = slopes.shape[-1]
    matrices = np.kron(slopes, np.eye(d)) + np.kron(np.eye(d), slopes)
    solutions = np.linalg.solve(matrices, -sources.reshape(-1, d * d, 1))
    return np.asarray(solutions, float).reshape(slopes.shape)


@dataclass(frozen=True)
class _Closure:
    """Normal laws in the variables `free`. Any other is an angle, and is taken as uniform."""

    model: Model
    free: list[int]

    def _evaluate(self, functions: list[sp.Expr], points: Array) -> Array:
        """The values at points in the free variables, averaged over any angle."""
        angles = np.zeros(1)
        if len(self.free) == 1:
            angles = np.linspace(0, max(filter(None, self.model.periods)), _ANGLES, endpoint=False)
        whole = np.zeros((2, *points.shape[1:], 1)) + angles
        whole[self.free] = points[..., None]
        return self.model.evaluate(functions, whole).mean(axis=-1)

    def balance(self, means: Array) -> Iterable[tuple[Array, Array, Array]]:
        """The mean, the covariance and the average Jacobian, for each start that comes to rest."""
        model, (count, d) = self.model, means.shape
        pairs = list(itertools.product(self.free, repeat=2))
        entries = [model.drift[i] for i in self.free]
        entries += [partial(model.drift[i], model.state[j]) for i, j in pairs]
        entries += [covariance(model, i, j) for i, j in pairs]
        normals = product_points(*[_NORMALS] * d)
        weights = product_points(*[_WEIGHTS / _WEIGHTS.sum()] * d).prod(axis=0)

        def averages(means: Array, spreads: Array) -> list[Array]:
            """The means of b, its Jacobian and σσᵀ under each normal law."""
            sizes = np.sqrt(np.abs(np.einsum("sii->si", spreads)))[:, :, None] + 1e-150
            values, vectors = np.linalg.eigh(np.nan_to_num(spreads / sizes / sizes.mT))
            offsets = sizes * vectors * np.sqrt(np.abs(values))[:, None] @ normals
            found = self._evaluate(entries, (means[:, :, None] + offsets).swapaxes(0, 1))
            parts = np.split((found @ weights).T, [d, d + d * d], axis=1)
            return [part.reshape(count, d, -1) for part in parts]

        spreads, steps = np.zeros((count, d, d)), np.full(count, 1e-20)
        drift, slopes, noise = map(np.nan_to_num, averages(means, spreads))
        for _ in range(_IMPLICIT_STEPS):
            # A long implicit step would hide an instability.
            growth = _eigenvalues(slopes).real.max(axis=1)
            steps = steps.clip(1e-300, 0.25 / np.maximum(growth, 1e-30))
            rates = np.eye(d) / steps[:, None, None]
            inverse = np.linalg.inv(rates - slopes)
            moved = means + (inverse @ drift)[:, :, 0]
            spread = _lyapunov(slopes - rates / 2, rates @ spreads + noise)
            found = averages(moved, spread)
            change = np.abs(_eigenvalues(inverse @ (found[1] - slopes))).max(axis=1)
            change[~np.isfinite(np.concatenate(found, axis=2)).all(axis=(1, 2))] = np.inf
            good = change < 2 * _CHANGE
            olds = (means, spreads, drift, slopes, noise)
            for old, new in zip(olds, (moved, spread, *found), strict=True):
                old[good] = new[good]
            steps *= np.clip(_CHANGE / change, 0.25, 4)
            if np.all(-growth * steps > 1e6):
                break
        stable = _eigenvalues(slopes).real.max(axis=1) < 0
        means, drift, slopes, noise = (part[stable] for part in (means, drift, slopes, noise))
        spreads = _lyapunov(slopes, noise)
        remaining = np.linalg.solve(slopes, drift)[:, :, 0]
        resting = np.all(remaining**2 < np.einsum("sii->si", spreads), axis=1)
        return zip(means[resting], spreads[resting], slopes[resting], strict=True)

    def reach(self, mean: Array, spread: Array, slopes: Array, k: int) -> Array:
        """The two ends for the free variable k; NaN if the density does not die away.

        ∇log p = −C⁻¹J⁻¹b holds for a normal law, and with the true b also for a particle in any
        potential. It is integrated along the likeliest way out, and so meets other wells on it.
        """
        size = np.sqrt(spread[k, k])
        points = mean[:, None] + np.outer(spread[k] / size, _RAY)
        drift = self._evaluate([self.model.drift[i] for i in self.free], points)
        slope = -np.linalg.inv(slopes)[k] @ drift / size
        heights = outward_sums(midpoints(slope) * np.diff(_RAY), len(_RAY) // 2)
        places, heights = points[k, np.isfinite(heights)], heights[np.isfinite(heights)]
        first, last = np.flatnonzero(heights >= heights.max() - _DEPTH)[[0, -1]]
        ends = np.r_[np.nan, places, np.nan][[first, last + 2]]
        return np.where(np.abs(ends - mean[k]) < _FARTHEST * size, ends, np.nan)


@np.errstate(all="ignore")
def balanced_intervals(model: Model) -> Array | None:
    """An interval for each real variable that holds the laws reached from several starts.

    None if there is no such law, or if the density does not die away around one.
    """
    periods = np.array([period or np.inf for period in model.periods])
    lines, starts = np.flatnonzero(np.isinf(periods)).tolist(), _starts(model, _STARTS)
    # The one start that assumes no unit of length.
    starts[:, 0] = model.initial or 0.0
    ends = []
    # An angle may run round, or stay in a well.
    for free in {tuple(lines), (0, 1)}:
        closure = _Closure(model, list(free))
        try:
            laws = closure.balance(starts[closure.free].T)
        except np.linalg.LinAlgError:
            continue
        ends += [
            [closure.reach(mean, spread, slopes, free.index(i)) for i in lines]
            for mean, spread, slopes in laws
            if np.all(np.sqrt(spread.diagonal()) < periods[closure.free] / 4)
        ]
    if not ends or np.isnan(ends).any():
        return None
    result = np.zeros((2, 2))
    result[lines] = np.c_[np.min(ends, axis=(0, 2)), np.max(ends, axis=(0, 2))]
    return result


@np.errstate(all="ignore")
def _intervals(model: Model) -> Array:
    """The ends of an interval for each variable that holds nearly all of the law."""
    if model.dimension == 1:
        landmarks = find_landmarks(model, [*model.drift, *model.noise_entries])
        return find_profile(model, landmarks, find_interval(model)).within(_DEPTH)[None, [0, -1]]
    try:
        simulation = _Simulation(model)
    except RunError:
        # Under weak damping, the simulation's own heating looks like an escape.
        if (balanced := balanced_intervals(model)) is None:
            raise
        return balanced
    ends, superseded = simulation.ends, simulation.contracting and not simulation.relaxed
    if (any(model.periods) and not superseded) or (balanced := balanced_intervals(model)) is None:
        return ends
    if superseded:
        return balanced
    holds = np.all((balanced[:, :1] < simulation.states) & (simulation.states < balanced[:, 1:]))
    ratios = np.diff(balanced) / np.diff(ends)
    # Around a limit cycle the balanced laws reach much too far.
    longer = (ratios > _MUCH_LONGER) & simulation.contracting
    return np.where(holds & ((ratios < 1 / _MUCH_SHORTER) | longer), balanced, ends)


def _seeing_coefficients(model: Model, axes: list[FourierAxis], index: int) -> FourierAxis:
    """A periodic axis, with enough nodes that no narrow feature of the model falls between them."""
    axis = axes[index]
    if not axis.periodic:
        return axis
    random = np.random.default_rng(0)
    points = np.array([np.tile(random.choice(a.nodes, (16, 1)), _SCAN) for a in axes])
    points[index] = replace(axis, size=_SCAN).nodes
    own = np.nan_to_num(model.evaluate([*model.drift, *model.noise_entries], points))
    values = np.vstack([own, *column_terms(model, points).values()])
    spectra = np.abs(np.fft.rfft(values)).max(axis=1)
    _, modes = np.nonzero(spectra > 1e-3 * spectra.max(axis=1, keepdims=True))
    return replace(axis, size=max(axis.size, odd(2 * modes.max(initial=0))))


def first_grid(model: Model, bounds: Array) -> FourierGrid:
    """A coarse grid that holds the stationary law. Refinement widens it if need be.

    The law is known not to pass the `bounds`, which are [end, variable] as a model's limits are.
    """
    d = model.dimension
    lower, upper = _intervals(model).T.clip(*bounds) if None in model.periods else bounds
    axes = [
        FourierAxis(0.0, period, _PERIODIC_SIZES[d], periodic=True)
        if period
        else FourierAxis(lower[i], upper[i] - lower[i], _LINE_SIZES[d], periodic=False)
        for i, period in enumerate(model.periods)
    ]
    return FourierGrid(tuple(_seeing_coefficients(model, axes, i) for i in range(d)))
