"""Whether the step and the floating-point format resolve the motion, judged at sampled states."""

from __future__ import annotations

import numpy as np

from linresp.estimators.moments import Array, effective_count
from linresp.estimators.sampler import Sampler
from linresp.expressions.numeric import evaluate
from linresp.model import Model

#: The step times the drift's fastest rate, beyond which a step is too coarse.
RATE_LIMIT = 0.3
#: The share of its correlation that a coefficient or an observable may lose in one step.
ROUGHNESS_LIMIT = 0.5
#: A step that we choose or suggest is this share of the coarsest acceptable one.
STEP_MARGIN = 0.7
#: Fewer states than this say little about a variance.
MIN_STATES = 100
_MIN_ROUNDING_UNITS = 100
_ITERATIONS = 8


def advance(sampler: Sampler, time_step: float, states: Array) -> Array:
    """The states one step later."""
    step, generator = sampler.steps[0], np.random.default_rng(0)
    values: dict[object, object] = {**sampler.values(time_step)}
    values.update(zip(step.model.state, states, strict=True))
    values.update({g: generator.standard_normal(states.shape[1]) for g in step.normals})
    values.update(dict.fromkeys(step.signs, 0.0))
    return evaluate(step.update, values, states.shape[1:])


def drift_rate(model: Model, states: Array) -> float:
    """The root mean square of the spectral radius of ∇b, by power iteration on differences."""
    states = states[:, :256]
    scale = 1e-6 * (states.std(axis=1, keepdims=True) + 1e-3 * np.abs(states)) + 1e-150
    drift = model.evaluate(model.drift, states)
    direction = np.random.default_rng(0).standard_normal(states.shape)
    growth = np.ones(states.shape[1])
    with np.errstate(all="ignore"):
        for iteration in range(_ITERATIONS):
            direction /= np.linalg.norm(direction, axis=0)
            direction = (model.evaluate(model.drift, states + scale * direction) - drift) / scale
            if iteration >= _ITERATIONS // 2:
                growth *= np.linalg.norm(direction, axis=0)
    radius = np.nan_to_num(growth, posinf=0) ** (2 / _ITERATIONS)
    return float(np.sqrt(np.mean(radius**2)))


def roughness(sampler: Sampler, time_step: float, states: Array) -> float:
    """One less the correlation across a step, for the function of the model that loses most."""
    model = sampler.model
    functions = [*model.drift, *model.observables.values()]
    functions += [
        f for rows in (model.diffusion, model.forcings.values()) for row in rows for f in row
    ]
    functions = [f for f in dict.fromkeys(functions) if model.depends_on_state(f)]
    if states.shape[1] < MIN_STATES or not functions:
        return 0.0
    before = model.evaluate(functions, states)
    after = model.evaluate(functions, advance(sampler, time_step, states))
    with np.errstate(all="ignore"):
        spread = np.var(before, axis=1) + np.var(after, axis=1)
        losses = np.var(after - before, axis=1) / spread
        # A function that is constant up to rounding, or moved by a few states only, says nothing.
        telling = (spread > 1e-24 * np.mean(before**2, axis=1)) & (effective_count(before) > 20)
    return float(np.nan_to_num(losses[telling]).max(initial=0.0))


def coarseness(sampler: Sampler, time_step: float, states: Array) -> float:
    """About the step over the largest step that resolves the model: above 1 it is too coarse."""
    by_rate = time_step * drift_rate(sampler.model, states) / RATE_LIMIT
    loss = min(roughness(sampler, time_step, states), 0.99)
    return max(by_rate, float(np.log1p(-loss) / np.log1p(-ROUGHNESS_LIMIT)))


def _size(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=1))


def _rounding_unit(sampler: Sampler) -> float:
    return float(np.finfo(np.float32 if sampler.precision == "single" else np.float64).eps)


def swallows_forcing(sampler: Sampler, push: float, states: Array) -> bool:
    """Whether `push` × some forcing moves every variable by only a few rounding errors."""
    floor = _MIN_ROUNDING_UNITS * _rounding_unit(sampler) * _size(states)
    forcings = sampler.model.forcings.values()
    moves = (push * _size(sampler.model.evaluate(force, states)) for force in forcings)
    return any(move.any() and np.all(move <= floor) for move in moves)


def rounding_warnings(sampler: Sampler, time_step: float, states: Array) -> list[str]:
    """Where rounding would swallow the drift's step, or an observable's variation."""
    model, single = sampler.model, sampler.precision == "single"
    epsilon = _rounding_unit(sampler)
    remedy = "use --precision double" if single else "shift or rescale the variables"
    warnings = []
    drift_steps = time_step * _size(model.evaluate(model.drift, states))
    noise_steps = _size(advance(sampler, time_step, states) - states)
    for i, name in enumerate(model.state_names):
        move = noise_steps[i] if model.drift[i] == 0 or drift_steps[i] == 0 else drift_steps[i]
        units = move / (epsilon * _size(states[i : i + 1])[0] + 1e-300)
        if units < _MIN_ROUNDING_UNITS and (move > 0 or any(s != 0 for s in model.diffusion[i])):
            warnings.append(
                f"Rounding distorts the motion of {name}: a step moves it by only {units:.2g} "
                f"rounding errors in {sampler.precision} precision; {remedy}."
            )
            break
    for name, observable in model.observables.items():
        # The kernel keeps a constant term out of the lanes.
        varying = observable.as_independent(*model.state, as_Add=True)[1]
        values = model.evaluate([varying], states)
        if single and 0 < values.std() < 1000 * epsilon * _size(values)[0]:
            warnings.append(
                f"Rounding hides the variation of {name!r}, which is {values.std():.2g} against a "
                f"size of {_size(values)[0]:.2g}; {remedy}."
            )
    return warnings
