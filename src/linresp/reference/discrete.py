"""The exact expectation of the CLR estimator, at a finite step and a finite or infinite horizon."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.numeric import evaluate
from linresp.methods import ROOT_STEP, Step, correction_term
from linresp.model import Model
from linresp.reference.boundaries import find_interval
from linresp.reference.box import first_grid
from linresp.reference.columns import fast_response, require_smoothness, spread
from linresp.reference.factorisation import factorise
from linresp.reference.grid import FourierAxis, FourierGrid, integrate, odd, project, start_point
from linresp.reference.numerics import Array, batches, product_points
from linresp.reference.refinement import GridSolution, refine, rounding_error
from linresp.reference.result import Quantity, UnsolvedError, explicit_means, split_constants

#: The normal density and its Fourier transform are both below 1e-13 beyond this.
_REACH = 7.8
#: Pairs of a starting point and a noise, times their waves, in one batch that stays in cache.
_BATCH = 2**20
#: Number of normals → the most of them in all. 1e9 is a few seconds of work.
_MOST_WAVES = {1: 1.5e9, 2: 1.5e9, 3: 6e9}

#: Dimension → the largest grid.
_MOST_NODES = {1: 2000, 2: 4000}


class _Transition:
    """One step of a scheme as matrices: Pf = E f(X₁), and Qf = E[f(X₁)ΔY] for each weight."""

    def __init__(self, step: Step, time_step: float) -> None:
        self.step, self.constants = step, step.constants(time_step)
        self.weights = [weight for group in step.weights.values() for weight in group]

    def _evaluate(self, expressions: Sequence[sp.Expr], points: Array, noise: Array) -> Array:
        """Values with shape (expression, point, noise)."""
        step = self.step
        symbols = (*step.model.state, *step.normals, *step.signs)
        values = {**self.constants, **dict(zip(symbols, [*points[..., None], *noise], strict=True))}
        result = evaluate(expressions, values, (points.shape[1], noise.shape[1]))
        if not np.isfinite(result).all():
            raise InputError(
                f"A step of the {step.scheme.name} scheme or its weight is not finite everywhere; "
                "check that the diffusion does not vanish, or take a smaller step."
            )
        return result

    def _noise_rule(self, grid: FourierGrid) -> tuple[Array, Array]:
        """Nodes (noise, count) and probabilities: the trapezoid rule in each G, and every sign.

        The rule is exact, to rounding, for waves slower than 2π/spacing − _REACH. It needs far
        fewer nodes than Gauss–Hermite, most of whose nodes lie where the density is nothing.
        """
        normals, signs = len(self.step.normals), len(self.step.signs)
        highest = [axis.frequencies.max() for axis in grid.axes]
        lines = []
        for k in range(normals):
            probe = np.eye(normals + signs)[:, [k]] * np.arange(-2, 3)
            slopes = np.abs(np.diff(self._evaluate(self.step.update, grid.points, probe)))
            spacing = 2 * np.pi / (np.max(slopes.T @ highest) + _REACH + 1)
            count = math.floor(_REACH / spacing)
            waves = (2.0 * count) ** normals * 2**signs * grid.size * sum(grid.shape)
            if waves > _MOST_WAVES[normals]:
                raise UnsolvedError("the integral over the noise is too large at this step size")
            lines.append(spacing * np.arange(-count, count + 1))
        nodes = product_points(*lines, *[np.array([-1.0, 1.0])] * signs)
        radii = np.sum(nodes[:normals] ** 2, axis=0)
        inside = radii <= _REACH**2
        probabilities = np.exp(-radii[inside] / 2)
        return nodes[:, inside], probabilities / probabilities.sum()

    def matrices(self, grid: FourierGrid) -> Array:
        """P and then each Q, with shape (1 + weights, node, node)."""
        points, (noise, probabilities) = grid.points, self._noise_rule(grid)
        entries = [*self.step.update, sp.S.One, *(w.increment for w in self.weights)]
        result = np.empty((1 + len(self.weights), grid.size, grid.size))
        for part in batches(grid.size, _BATCH // (len(probabilities) * sum(grid.shape))):
            ends, factors = np.split(self._evaluate(entries, points[:, part], noise), [len(points)])
            result[:, part] = _deposit(grid, ends, factors * probabilities)
        return result


def _cosecants(axis: FourierAxis, positions: Array) -> Array:
    """Each node's share of the positions [point, noise], as [point, node, noise], up to a factor.

    This is the barycentric formula of trigonometric interpolation, for an odd number of nodes.
    """
    scale = np.pi / axis.length
    angles, own = (scale * (x - axis.lower) for x in (positions, axis.nodes))
    turns = np.array([np.cos(own), -np.sin(own)]) * (-1) ** np.arange(axis.size)
    sines = turns.T @ np.stack([np.sin(angles), np.cos(angles)], axis=1)
    # A position may fall on a node.
    sines += 1e-100
    return np.reciprocal(sines, out=sines)


def _deposit(grid: FourierGrid, ends: Array, factors: Array) -> Array:
    """Spread `factors` [measure, point, noise] from `ends` [d, point, noise] to the nodes."""
    shares = list(map(_cosecants, grid.axes, ends))
    factors = factors / math.prod(own.sum(axis=1) for own in shares)
    masses = math.prod(shares[:-1], start=factors[:, :, None]) @ shares[-1].mT
    return masses.reshape(len(factors), -1, grid.size)


def _advance(state: Array, matrices: Array) -> Array:
    """A state after the steps that the matrices stand for. The state may be such matrices too."""
    result = state @ matrices[0]
    result[1:] += state[0] @ matrices[1:]
    return result


class _Chain:
    """The law pₙ₊₁ = pₙP and the weighted laws wₙ₊₁ = wₙP + pₙQ, from P and the Q's, stacked.

    A state stacks p and then each w. `limit` is the state as n → ∞, and `solve` inverts P − I.
    The matrices are overwritten.
    """

    def __init__(self, matrices: Array) -> None:
        law, self.solve = factorise(matrices[0] - np.eye(matrices.shape[1]))
        self._weighted = matrices[1:]
        self.limit: Array = np.vstack([law, -self.solve(law @ self._weighted)])
        # P's eigenvalue 1 is removed, so that rounding cannot build up.
        matrices[0] -= law
        #: For each k so far, 2^k steps at once.
        self._powers = [matrices]

    def _decay(self, deviation: Array, count: int) -> Array:
        """A deviation from the limit, `count` steps later."""
        level, sizes = 0, np.abs(deviation).sum(axis=1) + np.abs(self.limit).sum(axis=1)
        # Squaring pays only after about this many products with a vector.
        batch = 2 * (deviation.shape[1] // 16 + 1)
        while count:
            if level == len(self._powers):
                self._powers.append(_advance(self._powers[-1], self._powers[-1]))
            taken = min(count, batch + count % 2)
            for _ in range(taken):
                deviation = _advance(deviation, self._powers[level])
            remaining = np.abs(deviation).sum(axis=1)
            if not remaining[0] < 1e6 * sizes[0]:
                raise UnsolvedError("the chain is unstable on the grid")
            sizes = np.maximum(sizes, remaining)
            if np.all(remaining <= 1e-16 * sizes):
                break
            count, level = (count - taken) // 2, level + 1
        return deviation

    def average(self, law: Array, skipped: int, count: int) -> Array:
        """The mean state over n = skipped, ..., skipped + count − 1, from p₀ = law and w₀ = 0."""
        start = -self.limit
        start[0] += law
        first = self._decay(start, skipped)
        # The sums telescope, which leaves two Poisson equations.
        change = self._decay(first, count) - first
        total = self.solve(change[0])
        weighted = self.solve(change[1:] - total @ self._weighted)
        return self.limit + np.vstack([total, weighted]) / count


@dataclass(frozen=True)
class Discrete:
    """What an estimate tends to as the number of trajectories grows.

    Attributes:
        response: weight's name → array [horizon, observable, forcing]. Under `total: true` it
            includes the expected time average of ∂θ/∂parameter.
        mean: the expected time average of θ, [horizon, observable].
        mean_error: an estimate of its numerical error.
        error: an estimate from above of the largest numerical error in `response`.
        unsaid: that average where `total` was left out, which `response` lacks,
            [horizon, observable, forcing]; NaN if unknown.
    """

    response: dict[str, Array]
    mean: Array
    mean_error: Array
    error: float
    unsaid: Array


def _initial_law(model: Model, grid: FourierGrid) -> Array:
    """The masses of the start. Without `initial` an angle starts uniformly."""
    factors = []
    for axis, position in zip(grid.axes, start_point(model), strict=True):
        spectrum = np.exp(1j * axis.frequencies * (axis.nodes[0] - position))
        if not axis.periodic:
            # A sharp cut in frequency would ripple out to where the interval's ends are joined.
            spectrum *= np.exp(-20 * axis.pitches**8)
        elif not model.initial:
            spectrum[1:] = 0
        factors.append(np.fft.ifft(spectrum).real)
    return product_points(*factors).prod(axis=0)


def _reaching_start(model: Model, grid: FourierGrid) -> FourierGrid:
    """The grid, stretched so that the start lies well inside it."""
    axes = []
    for axis, (position,) in zip(grid.axes, start_point(model), strict=True):
        if not axis.periodic:
            lower = min(axis.lower, position - axis.length / 3)
            length = max(axis.lower + axis.length, position + axis.length / 3) - lower
            axis = FourierAxis(lower, length, odd(axis.size * length / axis.length), periodic=False)
        axes.append(axis)
    return FourierGrid(tuple(axes))


def _solve_on(
    transition: _Transition, steps: Sequence[int | None], burn_in_steps: int, grid: FourierGrid
) -> GridSolution:
    model, points = transition.step.model, grid.points
    chain, start = _Chain(transition.matrices(grid)), _initial_law(model, grid)
    states = np.array(
        [chain.limit if n is None else chain.average(start, burn_in_steps, int(n)) for n in steps]
    )
    law = chain.limit[0]
    sharp = tuple(i for i, period in enumerate(model.periods) if model.initial or not period)

    def averages(functions: Sequence[sp.Expr], projected: Array) -> Quantity:
        """The averages as [the law and then each weight, horizon, function], with θ's spread."""
        values, errors = (part.T for part in integrate(projected, states))
        if burn_in_steps == 0 and len(sharp) == model.dimension:
            # No step has smoothed a function at n = 0, so a jump in it would ring there.
            exact = model.evaluate(functions, start_point(model)[:, 0])
            shares = [1 / n if n else 0 for n in steps]
            values[0] += np.outer(shares, exact - integrate(projected, start)[0])
        spreads = [spread(model, functions, points, masses) for masses in (law, *states[:, 0])]
        return Quantity(values, errors, np.maximum(spreads[0], spreads[1:]))

    def average(functions: Sequence[sp.Expr], what: str) -> Quantity:
        found = averages(functions, project(model, functions, grid, what))
        if not np.isfinite(found.value).all():
            raise InputError(f"The reference solver needs a finite value of {what} at the start.")
        return Quantity(found.value[0], found.error[0], found.scale)

    observables = split_constants(model, model.observables.values())[1]
    projected = project(model, observables, grid, "the observables")
    found = averages(observables, projected)
    for column, weight in enumerate(transition.weights, start=1):
        if weight.correction is not None:
            root = {ROOT_STEP: transition.constants[ROOT_STEP]}
            terms = [correction_term(model, weight, theta).xreplace(root) for theta in observables]
            value, error = integrate(project(model, terms, grid, "∇θ·F"), states[:, 0])
            found.value[column] += value.T
            found.error[column] += error.T
    floor = np.tile(fast_response(model, points, law, grid.spacings), len(transition.step.weights))
    moved = np.abs(chain.limit).sum(axis=1) + np.r_[0, floor]
    sources = (projected[0] - (projected[0] @ law)[:, None]) * law
    transients = tuple(itertools.compress(states[:, 0], steps))
    return GridSolution(
        grid,
        measures=chain.limit / moved[:, None],
        quantities={
            "averages": replace(found, scale=np.multiply.outer(moved, found.scale)),
            **explicit_means(model, average, (len(steps),)),
        },
        # The entries of P − I carry the rounding of P, whose norm is 1, from a sum of many terms.
        rounding=rounding_error(10, sources, chain.solve(sources)),
        transients=transients,
        sharp=sharp if transients else (),
    )


def _check(step: Step, time_step: float, steps: Sequence[int | None], burn_in_steps: int) -> None:
    model = step.model
    if model.dimension not in _MOST_NODES or len(step.normals) not in _MOST_WAVES:
        raise InputError(
            f"An estimator's exact expectation is limited to {max(_MOST_NODES)} variables and 1 to "
            f"{max(_MOST_WAVES)} noises, but this model has {model.dimension} and "
            f"{len(step.normals)}; use `linresp estimate`."
        )
    if model.directions:
        raise InputError(
            "An estimator's exact expectation needs a forcing for each entry of a table; build the "
            "step from `model.entry_by_entry()`."
        )
    require_smoothness(model, "An estimator's exact expectation")
    if model.walls or (model.periods == (None,) and not find_interval(model).is_line):
        raise InputError(
            "An estimator's exact expectation takes no walls or ends of the line, but this model "
            "has a boundary; use `linresp estimate`, or `linresp reference` without --step."
        )
    if not 0 < time_step < math.inf:
        raise InputError(f"The step must be positive and finite, not {time_step}.")
    is_whole = (n is None or (isinstance(n, numbers.Integral) and n > 0) for n in steps)
    if len(steps) == 0 or not all(is_whole):
        raise InputError(f"Each horizon must be a whole number of steps, at least 1, not {steps}.")
    if not (isinstance(burn_in_steps, numbers.Integral) and burn_in_steps >= 0):
        raise InputError(f"The burn-in must be a whole number of steps, not {burn_in_steps}.")


def solve_discrete(
    step: Step, time_step: float, steps: Sequence[int | None] = (None,), burn_in_steps: int = 0
) -> Discrete:
    """CLR's expectation for each of the step's weights, in one or two variables.

    Each N in `steps` is a horizon, and None the infinite one. θ is averaged over the N states
    from n = `burn_in_steps`; the weight runs from n = 0.
    """
    _check(step, time_step, steps, burn_in_steps)
    model = step.model
    solve = functools.partial(_solve_on, _Transition(step, time_step), steps, burn_in_steps)
    grid = first_grid(model, model.limits)
    grid = _reaching_start(model, grid) if any(steps) else grid
    causes = "the step may be too large to be stable, the law too sharp, or the start too far out"
    level = refine(solve, grid, _MOST_NODES[model.dimension], causes)
    averages, direct = level.quantities["averages"], level.quantities["direct"]
    responses = averages.value[1:].reshape(-1, len(model.columns), *averages.value.shape[1:])
    return Discrete(
        response=dict(zip(step.weights, np.moveaxis(responses, 1, -1) + direct.value, strict=True)),
        mean=averages.value[0] + split_constants(model, model.observables.values())[0],
        mean_error=averages.floored_error[0],
        error=float(averages.error[1:].max(initial=0) + direct.error.max(initial=0)),
        unsaid=level.quantities["unsaid"].where_known,
    )
