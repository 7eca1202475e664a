"""The exact expectation of the CLR estimator, at a finite step and a finite or infinite horizon."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linresp.errors import InputError
from linresp.methods import ROOT_STEP, Step, correction_term
from linresp.model import Model
from linresp.reference.box import first_grid
from linresp.reference.chain import Chain
from linresp.reference.grid import Array, Grid, require_smooth_coefficients
from linresp.reference.projection import integrate, project, split_constant
from linresp.reference.refinement import Level, Quantity, refine
from linresp.reference.scales import fast_response, spread
from linresp.reference.transition import Transition

#: Dimension → the largest grid.
_MOST_NODES = {1: 2000, 2: 4000}
_MOST_NORMALS = 3


@dataclass(frozen=True)
class Discrete:
    """What an estimate tends to as the number of trajectories grows.

    Attributes:
        response: weight's name → array [horizon, observable, forcing].
        mean: the expected time average of θ, [horizon, observable].
        error: an estimate from above of the largest numerical error in `response`.
    """

    response: dict[str, Array]
    mean: Array
    error: float


def _initial_law(model: Model, grid: Grid) -> Array:
    factors = []
    for i, axis in enumerate(grid.axes):
        if model.initial is None and axis.periodic:
            factors.append(np.full(axis.size, 1 / axis.size))
            continue
        position = 0.0 if model.initial is None else model.initial[i]
        spectrum = np.exp(1j * axis.frequencies * (axis.nodes[0] - position))
        if not axis.periodic:
            # A sharp cut in frequency would ripple out to where the interval's ends are joined.
            spectrum *= np.exp(-30 * (axis.modes / axis.modes.max()) ** 12)
        factors.append(np.fft.ifft(spectrum).real)
    return functools.reduce(np.kron, factors)


def _solve_on(
    step: Step, time_step: float, steps: Sequence[int | None], burn_in_steps: int, grid: Grid
) -> Level:
    model, points = step.model, grid.points
    chain, start = Chain(Transition(step, time_step).matrices(grid)), _initial_law(model, grid)
    states = np.array(
        [chain.limit if n is None else chain.average(start, burn_in_steps, n) for n in steps]
    )
    observables = [split_constant(model, theta)[1] for theta in model.observables.values()]
    # [observable, horizon, the law and then each weight]
    values, errors = integrate(project(model, observables, grid, "the observables"), states)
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
    floor = np.tile(fast_response(model, grid, law), len(step.weights))
    moved = np.abs(chain.limit).sum(axis=1) + np.r_[0, floor]
    size = spread(model, observables, points, law)
    quantity = Quantity(values, size[:, None, None] * moved, errors)
    return Level(grid, chain.limit / moved[:, None], {"averages": quantity})


def _check(step: Step, time_step: float, steps: Sequence[int | None], burn_in_steps: int) -> None:
    if step.model.dimension not in _MOST_NODES:
        raise InputError(
            f"An estimator's exact expectation is limited to {max(_MOST_NODES)} variables, but "
            f"this model has {step.model.dimension}; use `linresp estimate`."
        )
    if not 0 < len(step.normals) <= _MOST_NORMALS:
        raise InputError(
            f"An estimator's exact expectation needs 1 to {_MOST_NORMALS} noises, but this model "
            f"has {len(step.normals)}; use `linresp estimate`."
        )
    require_smooth_coefficients(step.model, "An estimator's exact expectation")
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
    level = refine(model, solve, first_grid(model), _MOST_NODES[model.dimension])
    averages = level.quantities["averages"]
    values = averages.value.transpose(1, 0, 2)
    responses = np.split(values[:, :, 1:], len(step.weights), axis=2) if step.weights else []
    constants = [split_constant(model, theta)[0] for theta in model.observables.values()]
    return Discrete(
        response=dict(zip(step.weights, responses, strict=True)),
        mean=values[:, :, 0] + constants,
        error=float(averages.error[:, :, 1:].max(initial=0)),
    )
