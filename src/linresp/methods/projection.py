"""Keeps a chain on the sphere, or other quadric, to which its SDE holds it.

The projection is smooth and leaves the quadric as it is, so a scheme keeps its weak order. The
weight still gives the derivative of the projected chain, which is a function of the same normals.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import symbols_in
from linresp.expressions.differential import substitution
from linresp.methods.calculus import along, along_noise, by_symbol, generator, gradient
from linresp.methods.invariants import null_space, values_of
from linresp.methods.step import Field, Scheme
from linresp.model import Model
from linresp.model.noise import blocks, transposed
from linresp.model.sde import dense
from linresp.properties.domain import Array

_LARGEST_BLOCK = 9
_NEWTON_STEPS = 2


def _newton(model: Model, constraint: sp.Expr) -> Field:
    """One step towards constraint = 0, along its gradient."""
    slopes = gradient(model, constraint)
    length = constraint / sp.Add(*(slope**2 for slope in slopes.values()))
    return tuple(x - length * slopes.get(i, 0) for x, i in model.index.items())


def _noiseless_quadratics(model: Model) -> Iterator[sp.Expr]:
    """Find the one quadratic that the noises conserve, for each group of variables sharing them."""
    for block in () if model.has_arrays else blocks(dict(enumerate(model.noise_rows))):
        varies = any(model.depends_on_state(e) for row in block.values() for e in row.values())
        if not (varies and 1 < len(block) <= _LARGEST_BLOCK) or any(map(model.is_periodic, block)):
            continue
        terms = [model.state[i] for i in block]
        terms += [a * b for a, b in itertools.combinations_with_replacement(terms, 2)]
        shakes = transposed({n: along_noise(model, term) for n, term in enumerate(terms)}).values()
        found = null_space(values_of(model, shakes, range(len(terms)), model.sample_points(64)))
        if len(found) == 1 and found[0, len(block) :].any():
            weights = found[0] / max(found[0], key=abs)
            pairs = zip(weights, terms, strict=True)
            yield sp.Add(*(sp.Rational(f"{weight:.13g}") * term for weight, term in pairs))


def _attracts(model: Model, constraint: sp.Expr, points: Array, noise_level: float) -> bool:
    """Whether the drift pulls back to the quadric at all these points, so that it may be left."""
    slopes = gradient(model, constraint)
    normal = dense(slopes, model.dimension)
    # Lc changes by this much on the way out to a point as far off as the quadric is wide.
    change = along(model, normal, generator(model, constraint))
    lengths = np.linalg.norm(model.evaluate(normal, points), axis=0)
    width = np.ptp(points[list(slopes)], axis=1).max()
    return bool(np.all(model.evaluate([change], points) / lengths * width < -noise_level))


def constraints(model: Model) -> Iterator[sp.Expr]:
    """Quadratics that are 0 at the start and stay so. A scheme conserves a linear one anyway."""
    for quadratic in _noiseless_quadratics(model):
        constraint = quadratic - model.evaluate([quadratic], model.start_points())[0, 0]
        points, moved = model.sample_points(16), _newton(model, constraint)
        changes = [generator(model, constraint, forcing) for forcing in (None, *model.forcings)]
        off = np.abs(model.evaluate(changes[:1], points))
        for _ in range(60):
            points = model.evaluate(moved, points)
        shakes = along_noise(model, sp.Add(*symbols_in(quadratic)))
        speeds = model.evaluate(list(shakes.values()), points)
        noise_level = 1e-9 * (np.nanmax(off) + np.sum(np.nan_to_num(speeds) ** 2))
        own, *forced = np.median(np.abs(model.evaluate(changes, points)), axis=1) <= noise_level
        if own and all(forced):
            yield constraint
        elif own and not _attracts(model, constraint, points, noise_level):
            raise InputError(
                f"The model conserves {model.written(quadratic)}, but a forcing does not, so the "
                "response has no steady value; make the forcing tangent to that constraint."
            )


def _advance(scheme: Scheme, kept: tuple[sp.Expr, ...], model: Model) -> Field:
    update = scheme.advance(model)
    for constraint in kept * _NEWTON_STEPS:
        after = substitution(by_symbol(model, update))
        update = tuple(map(after, _newton(model, constraint)))
    return update


def projected(scheme: Scheme, kept: tuple[sp.Expr, ...]) -> Scheme:
    """The scheme, with each step followed by a return to where these functions are 0."""
    return replace(scheme, advance=functools.partial(_advance, scheme, kept)) if kept else scheme
