"""The exact expectation of the CLR estimator, at a finite step and a finite or infinite horizon.

They obey pₙ₊₁ = pₙP and wₙ₊₁ = wₙP + pₙQ. A state stacks p and then one w for each weight.
"""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.methods import ROOT_STEP, Step, correction_term
from linresp.model import Model
from linresp.reference.boundaries import find_interval
from linresp.reference.box import first_grid
from linresp.reference.grid import Array, Axis, Grid, odd, require_smooth_coefficients
from linresp.reference.linear import factorise
from linresp.reference.projection import (
    explicit_means,
    integrate,
    project,
    split_constant,
    where_known,
)
from linresp.reference.refinement import (
    Level,
    Quantity,
    UnsolvedError,
    fast_response,
    refine,
    rounding_error,
    spread,
)
from linresp.reference.transition import MOST_WAVES, Transition

#: Dimension → the largest grid.
_MOST_NODES = {1: 2000, 2: 4000}


def _advance(state: Array, matrices: Array) -> Array:
    result = state @ matrices[0]
    result[1:] += state[0] @ matrices[1:]
    return result


class Chain:
    """Built from P and the Q's, stacked. `limit` is the state as n → ∞; `solve` inverts P − I."""

    def __init__(self, matrices: Array) -> None:
        self._matrices = matrices
        law, self.solve = factorise(matrices[0] - np.eye(matrices.shape[1]))
        self.limit: Array = np.vstack([law, -self.solve(law @ matrices[1:])])
        self._powers: list[Array] = []

    def _power(self, level: int) -> Array:
        """2^level steps at once. P's eigenvalue 1 is removed, so that rounding cannot build up."""
        if not self._powers:
            self._powers.append(self._matrices.copy())
            self._powers[0][0] -= self.limit[0]
        while len(self._powers) <= level:
            last = self._powers[-1]
            square = last @ last[0]
            square[1:] += last[0] @ last[1:]
            self._powers.append(square)
        return self._powers[level]

    def _decay(self, deviation: Array, count: int) -> Array:
        """A deviation from the limit, `count` steps later."""
        level, sizes = 0, np.abs(deviation).sum(axis=1) + np.abs(self.limit).sum(axis=1)
        # Squaring pays only after about this many products with a vector.
        batch = 2 * (deviation.shape[1] // 16 + 1)
        while count:
            taken = min(count, batch + count % 2)
            matrices = self._power(level)
            for _ in range(taken):
                deviation = _advance(deviation, matrices)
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
        weighted = self.solve(change[1:] - total @ self._matrices[1:])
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
    unsaid: Array = field(default_factory=lambda: np.zeros(()))


def _start(model: Model) -> list[float | None]:
    """Where each variable starts; None for uniformly."""
    return list(model.initial or (None if period else 0.0 for period in model.periods))


def _initial_law(model: Model, grid: Grid) -> Array:
    factors = []
    for axis, position in zip(grid.axes, _start(model), strict=True):
        if position is None:
            factors.append(np.full(axis.size, 1 / axis.size))
            continue
        spectrum = np.exp(1j * axis.frequencies * (axis.nodes[0] - position))
        if not axis.periodic:
            # A sharp cut in frequency would ripple out to where the interval's ends are joined.
            spectrum *= np.exp(-20 * (axis.modes / axis.modes.max()) ** 8)
        factors.append(np.fft.ifft(spectrum).real)
    return functools.reduce(np.kron, factors)


def _reaching_start(model: Model, grid: Grid) -> Grid:
    """The grid, stretched so that the start lies well inside it."""
    axes = []
    for axis, position in zip(grid.axes, _start(model), strict=True):
        if position is not None and not axis.periodic:
            lower = min(axis.lower, position - axis.length / 3)
            length = max(axis.lower + axis.length, position + axis.length / 3) - lower
            axis = Axis(lower, length, odd(axis.size * length / axis.length), periodic=False)
        axes.append(axis)
    return Grid(tuple(axes))


def _solve_on(
    step: Step, time_step: float, steps: Sequence[int | None], burn_in_steps: int, grid: Grid
) -> Level:
    model, points = step.model, grid.points
    chain, start = Chain(Transition(step, time_step).matrices(grid)), _initial_law(model, grid)
    states = np.array(
        [chain.limit if n is None else chain.average(start, burn_in_steps, int(n)) for n in steps]
    )
    sharp = tuple(i for i, position in enumerate(_start(model)) if position is not None)

    def averages(functions: list[sp.Expr], projected: Array) -> tuple[Array, Array]:
        """Values and errors, [function, horizon, the law and then each weight]."""
        values, errors = integrate(projected, states)
        if burn_in_steps == 0 and len(sharp) == model.dimension:
            # No step has smoothed a function at n = 0, so a jump in it would ring there.
            exact = model.evaluate(functions, np.array(_start(model))[:, None])[:, 0]
            shares = [1 / n if n else 0 for n in steps]
            values[:, :, 0] += np.outer(exact - integrate(projected, start)[0], shares)
        return values, errors

    def average(function: sp.Expr, what: str) -> tuple[Array, Array, Array]:
        values, errors = averages([function], project(model, [function], grid, what))
        if not np.isfinite(values).all():
            raise InputError(f"The reference solver needs a finite value of {what} at the start.")
        sizes = [spread(model, [function], points, p)[0] for p in (chain.limit[0], *states[:, 0])]
        return values[0, :, 0], np.maximum(sizes[0], sizes[1:]), errors[0, :, 0]

    observables = [split_constant(model, theta)[1] for theta in model.observables.values()]
    projected = project(model, observables, grid, "the observables")
    values, errors = averages(observables, projected)
    weights = [weight for group in step.weights.values() for weight in group]
    for column, weight in enumerate(weights, start=1):
        if weight.correction is not None:
            terms = [
                correction_term(model, weight, theta).xreplace({ROOT_STEP: math.sqrt(time_step)})
                for theta in observables
            ]
            value, error = integrate(project(model, terms, grid, "∇θ·F"), states[:, 0])
            values[:, :, column] += value
            errors[:, :, column] += error
    law = chain.limit[0]
    floor = np.tile(fast_response(model, grid.points, law, grid.spacings), len(step.weights))
    moved = np.abs(chain.limit).sum(axis=1) + np.r_[0, floor]
    sizes = np.array([spread(model, observables, points, p) for p in (law, *states[:, 0])])
    size = np.maximum(sizes[0], sizes[1:]).T
    sources = (projected[0] - (projected[0] @ law)[:, None]) * law
    transients = tuple(state[0] for state, n in zip(states, steps, strict=True) if n)
    return Level(
        grid,
        measures=chain.limit / moved[:, None],
        quantities={
            "averages": Quantity(values, size[:, :, None] * moved, errors),
            **explicit_means(model, average, (len(steps),)),
        },
        # The entries of P − I carry the rounding of P, whose norm is 1, from a sum of many terms.
        rounding=rounding_error(10, sources, chain.solve(sources)),
        transients=transients,
        sharp=sharp if transients else (),
    )


def _check(step: Step, time_step: float, steps: Sequence[int | None], burn_in_steps: int) -> None:
    if step.model.walls:
        raise InputError(
            "An estimator's exact expectation takes no walls; use `linresp estimate`, or "
            "`linresp reference` without --step."
        )
    if step.model.dimension not in _MOST_NODES:
        raise InputError(
            f"An estimator's exact expectation is limited to {max(_MOST_NODES)} variables, but "
            f"this model has {step.model.dimension}; use `linresp estimate`."
        )
    if len(step.normals) not in MOST_WAVES:
        raise InputError(
            f"An estimator's exact expectation needs 1 to {max(MOST_WAVES)} noises, but this model "
            f"has {len(step.normals)}; use `linresp estimate`."
        )
    require_smooth_coefficients(step.model, "An estimator's exact expectation")
    if step.model.periods == (None,) and not find_interval(step.model).is_line:
        raise InputError(
            "An estimator's exact expectation needs a circle or the whole line, but this model "
            "has a boundary; use `linresp estimate`, or `linresp reference` without --step."
        )
    if not 0 < time_step < math.inf:
        raise InputError(f"The step must be positive and finite, not {time_step}.")
    counts = [count for count in steps if count is not None]
    if len(steps) == 0 or not all(isinstance(n, numbers.Integral) and n > 0 for n in counts):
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
    solve = functools.partial(_solve_on, step, time_step, steps, burn_in_steps)
    grid = _reaching_start(model, first_grid(model)) if any(steps) else first_grid(model)
    causes = "the step may be too large to be stable, the law too sharp, or the start too far out"
    level = refine(solve, grid, _MOST_NODES[model.dimension], causes)
    averages, direct = level.quantities["averages"], level.quantities["direct"]
    values = averages.value.transpose(1, 0, 2)
    responses = np.split(values[:, :, 1:], len(step.weights), axis=2) if step.weights else []
    constants = [split_constant(model, theta)[0] for theta in model.observables.values()]
    return Discrete(
        response={k: r + direct.value for k, r in zip(step.weights, responses, strict=True)},
        mean=values[:, :, 0] + constants,
        mean_error=averages.doubt[:, :, 0].T,
        error=float(averages.error[:, :, 1:].max(initial=0) + direct.error.max(initial=0)),
        unsaid=where_known(level.quantities["unsaid"]),
    )
