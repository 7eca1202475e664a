"""Keeps a chain on the sphere, or other quadric, to which its SDE holds it.

The projection is smooth and leaves the quadric as it is, so a scheme keeps its weak order. The
weight still gives the derivative of the projected chain, which is a function of the same normals.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.differential import substitution
from linresp.methods.calculus import along, along_noise, generator, generator_change, gradient
from linresp.methods.rates import Array
from linresp.methods.step import Field, Scheme
from linresp.model import Model
from linresp.model.noise import blocks

_LARGEST_BLOCK = 9
_NEWTON_STEPS = 2


def _newton(model: Model, constraint: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
    """One step towards constraint = 0, along its gradient."""
    slopes = gradient(model, constraint)
    length = constraint / sp.Add(*(slope**2 for slope in slopes.values()))
    return {model.state[i]: model.state[i] - length * slope for i, slope in slopes.items()}


def _unshaken(model: Model, variables: Sequence[sp.Symbol]) -> sp.Expr | None:
    """The quadratic in these variables that no noise moves, if there is just one."""
    pairs = itertools.combinations_with_replacement(variables, 2)
    terms = [*variables, *(a * b for a, b in pairs)]
    shakes, points = [along_noise(model, term) for term in terms], model.sample_points(64)
    noises = sorted({k for shake in shakes for k in shake})
    rows = [model.evaluate([s.get(k, sp.S.Zero) for k in noises], points).ravel() for s in shakes]
    sizes = np.linalg.norm(rows, axis=1) + 1e-300
    _, singular, directions = np.linalg.svd(np.transpose(rows) / sizes, full_matrices=False)
    if np.sum(singular < 1e-10) != 1:
        return None
    weights = np.where(np.abs(directions[-1]) > 1e-9, directions[-1] / sizes, 0)
    weights /= weights[np.abs(weights).argmax()]
    return sp.Add(*(sp.Rational(f"{w:.13g}") * t for w, t in zip(weights, terms, strict=True)))


def _attracts(model: Model, constraint: sp.Expr, points: Array, noise_level: float) -> bool:
    """Whether the drift pulls back to the quadric at all these points, so that it may be left."""
    slopes = gradient(model, constraint)
    normal = [slopes.get(i, sp.S.Zero) for i in range(model.dimension)]
    # Lc changes by this much on the way out to a point as far off as the quadric is wide.
    change = along(model, normal, generator(model, constraint))
    lengths = np.linalg.norm(model.evaluate(normal, points), axis=0)
    pulls = (
        model.evaluate([change], points)[0] / lengths * np.ptp(points[list(slopes)], axis=1).max()
    )
    return bool(np.all(pulls < -noise_level))


def constraints(model: Model) -> Iterator[sp.Expr]:
    """Quadratics that are 0 at the start and stay so. A scheme conserves a linear one anyway."""
    for block in () if model.has_arrays else blocks(dict(enumerate(model.noise_rows))):
        varies = any(model.depends_on_state(e) for row in block.values() for e in row.values())
        if (
            not varies
            or not 1 < len(block) <= _LARGEST_BLOCK
            or any(model.periods[i] for i in block)
        ):
            continue
        quadratic = _unshaken(model, [model.state[i] for i in block])
        if quadratic is None or not any(
            map(model.depends_on_state, gradient(model, quadratic).values())
        ):
            continue
        constraint = quadratic - sp.Float(model.evaluate([quadratic], model.start_points())[0, 0])
        points, newton = model.sample_points(16), _newton(model, constraint)
        moved = [newton.get(x, x) for x in model.state]
        off = np.abs(model.evaluate([generator(model, constraint)], points))
        for _ in range(60):
            points = model.evaluate(moved, points)
        speeds = np.abs(model.evaluate(list(along_noise(model, sp.Add(*newton)).values()), points))
        noise_level = 1e-9 * (np.nanmax(off) + np.sum(np.nan_to_num(speeds) ** 2))
        changes = [generator_change(model, forcing, constraint) for forcing in model.forcings]
        values = np.abs(model.evaluate([generator(model, constraint), *changes], points))
        own, *forced = np.median(values, axis=1) <= noise_level
        if own and not all(forced):
            if _attracts(model, constraint, points, noise_level):
                continue
            raise InputError(
                f"The model conserves {model.written(quadratic)}, but a forcing does not, so the "
                "response has no steady value; make the forcing tangent to that constraint."
            )
        if own:
            yield constraint


def _advance(scheme: Scheme, kept: tuple[sp.Expr, ...], model: Model) -> Field:
    update = scheme.advance(model)
    for constraint in kept * _NEWTON_STEPS:
        after = substitution(dict(zip(model.state, update, strict=True)))
        newton = _newton(model, constraint)
        update = tuple(after(newton.get(x, x)) for x in model.state)
    return update


def projected(scheme: Scheme, kept: tuple[sp.Expr, ...]) -> Scheme:
    """The scheme, with each step followed by a return to where these functions are 0."""
    return replace(scheme, advance=functools.partial(_advance, scheme, kept)) if kept else scheme
