"""Lets any scheme cope with a pole or a root in the coefficients.

Each divisor or radicand d becomes max(d, ℓ). The floor ℓ lies where the step can no longer follow
the motion, so a force stops growing there and pushes back whatever has overshot. As h → 0 so
does ℓ, and the change is one more part of the step's bias.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.expressions.algebra import JUMPS, KINKS, nodes
from linresp.expressions.differential import substitution
from linresp.expressions.floor import Above, Floored
from linresp.methods.calculus import along_noise, generator, gradient
from linresp.methods.rates import Array, local_rates
from linresp.model import Model

#: The step, as the floors see it.
FLOOR_STEP = sp.Symbol("floor_step", positive=True)
#: The values of d at which a zero is approached, as shares of its value at the start.
_APPROACH = 4.0 ** -np.arange(2, 9)
#: What grows by more than this along the approach is singular.
_SINGULAR_GROWTH = 20


@dataclass(frozen=True)
class Edge:
    """The zero of `base`. By Feller's test, the SDE itself gets there if it is `reachable`."""

    base: sp.Expr
    clear: sp.Expr
    reachable: bool


def _coefficients(model: Model) -> list[sp.Expr]:
    return [*model.drift, *(entry for row in model.noise_rows for entry in row.values())]


def _as_power(node: sp.Basic) -> tuple[sp.Expr, sp.Expr] | None:
    """(d, n) for a node that behaves as dⁿ near d = 0. A logarithm counts as a root."""
    if node.is_Pow:
        return node.base, node.exp
    if isinstance(node, sp.tan | sp.cot):
        return (sp.cos if isinstance(node, sp.tan) else sp.sin)(*node.args), sp.S.NegativeOne
    return (node.args[0], sp.S.Half) if isinstance(node, sp.log) else None


def _singular_parts(
    model: Model, expressions: list[sp.Expr]
) -> Iterator[tuple[sp.Expr, sp.Expr, bool]]:
    """Each node that may be singular, its d, and whether it needs d > 0. Arrays get no floors."""
    everything = [] if model.has_arrays else list(nodes(*expressions))
    branches = set(nodes(*(node for node in everything if node.is_Piecewise)))
    for node in everything:
        if (power := _as_power(node)) is None or not model.depends_on_state(power[0]):
            continue
        base, exponent = power[0], model.evaluate([power[1]], model.start_points())[0, 0]
        # A root in a branch or of a kink has been guarded by the model's author.
        guarded = node in branches or any(isinstance(n, JUMPS + KINKS) for n in nodes(base))
        is_root = bool(exponent % 1)
        if (exponent < 0 or (is_root and not guarded)) and model.may_vanish(base):
            yield node, base, is_root and not guarded


def _approach(model: Model, base: sp.Expr, targets: Array) -> Array | None:
    """States near the start, as (variable, target), at which `base` takes these values."""
    slopes, samples = gradient(model, base), model.sample_points(8)
    held = list(slopes)
    points = np.tile(model.start_points()[:, :1, None], (1, len(targets), 8))
    points[held] = samples[held, None]
    for _ in range(80):
        value, *parts = model.evaluate([base, *slopes.values()], points)
        misses = value - targets[:, None]
        found = np.all(np.abs(misses) < 0.01 * np.abs(targets[:, None]), axis=0)
        if found.any():
            return points[:, :, found.argmax()]
        points[held] -= misses * np.array(parts) / np.sum(np.square(parts), axis=0)
    return None


def _blows_up(model: Model, points: Array) -> bool:
    sizes = np.abs(model.evaluate(_coefficients(model), points))
    return bool(np.any(sizes[:, -1] > _SINGULAR_GROWTH * sizes[:, 0]))


def _floor(model: Model, base: sp.Expr, is_root: bool) -> tuple[sp.Expr, Edge] | None:
    """What replaces `base`, or None if nothing blows up at its zero."""
    starts = model.evaluate([base], model.start_points())[0]
    if not np.abs(starts).max() > 0:
        starts = model.evaluate([base], model.sample_points(8))[0]
    side = 1 if is_root or starts[0] > 0 else -1
    distances = np.abs(starts).max() * _APPROACH
    points = _approach(model, base, side * distances)
    if points is None:
        return None
    if not (is_root or _blows_up(model, points)):
        return None
    jitter = sp.Add(*(part**2 for part in along_noise(model, base).values()))
    noise, pull = model.evaluate([jitter, base * generator(model, base)], points)
    slopes = np.abs(model.evaluate(list(gradient(model, base).values()), points)).max(axis=0)
    nudges = 1e-3 * distances / slopes + 1e-12 * np.abs(points)
    rates = np.maximum(local_rates(model, model.drift, points, nudges), noise / distances**2)
    if not rates[-1] > _SINGULAR_GROWTH * rates[0]:
        return None
    # The rate grows as a power of 1/d, and the floor is where it reaches 1/h.
    power = np.log(distances[-3] / distances[-1]) / np.log(rates[-1] / rates[-3])
    level = sp.Float(distances[-1]) * (sp.Float(rates[-1]) * FLOOR_STEP) ** sp.Float(power)
    reachable = bool(2 * pull[-1] < 0.98 * noise[-1])
    shifted = model.start_points() + np.array([[period or 0] for period in model.periods])
    one_sided = np.all(
        side * model.evaluate([base], np.hstack([model.start_points(), shifted])) > 0
    )
    if is_root or one_sided:
        return side * Floored(side * base, level), Edge(base, Above(side * base, level), reachable)
    # Both signs of d are in use, so the force passes smoothly through zero.
    return Floored(base**2, level**2) / base, Edge(base, Above(base**2, level**2), reachable)


def _rebuilt(node: sp.Expr, base: sp.Expr) -> sp.Expr:
    if isinstance(node, sp.tan | sp.cot):
        return (sp.sin if isinstance(node, sp.tan) else sp.cos)(*node.args) / base
    return node.func(base, *node.args[1:])


def is_singular(model: Model) -> bool:
    """Whether b or σ holds a divisor or a radicand that may vanish."""
    return any(_singular_parts(model, _coefficients(model)))


def has_removable_pole(model: Model) -> bool:
    """As in x/(1 − e⁻ˣ), where the derivatives that a scheme takes lose every digit."""
    with np.errstate(all="ignore"):
        for _, base, is_root in _singular_parts(model, _coefficients(model)):
            size = np.nanmedian(np.abs(model.evaluate([base], model.sample_points(8))))
            points = (
                None if is_root or base.has(Floored) else _approach(model, base, size * _APPROACH)
            )
            if points is not None and _approach(model, base, -size * _APPROACH[-1:]) is not None:
                return not _blows_up(model, points)
    return False


def floored(model: Model) -> tuple[Model, tuple[Edge, ...]]:
    """The model with floors, and its edges. Without a singularity it is the model itself."""
    bases: dict[sp.Expr, bool] = {}
    for _, base, is_root in _singular_parts(model, _coefficients(model)):
        bases[base] = is_root or bases.get(base, False)
    with np.errstate(all="ignore"):
        found = {b: floor for b, is_root in bases.items() if (floor := _floor(model, b, is_root))}
    if not found:
        return model, ()
    parts = _singular_parts(model, model.expressions())
    guard = substitution({n: _rebuilt(n, found[b][0]) for n, b, _ in parts if b in found})
    guarded = model.rewritten(guard, {FLOOR_STEP: 1e-6})
    edges = (replace(edge, clear=guard(edge.clear)) for _, edge in found.values())
    return guarded, tuple(edges)


def at_step(model: Model, step: float) -> Model:
    """The model with its floors, if it has any, set for this step."""
    is_floored = FLOOR_STEP in model.parameter_values
    return model.altered(constants={FLOOR_STEP: step}) if is_floored else model
