"""The natural sizes against which errors are judged. They hold when a value itself is zero."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.reference.coefficients import operator_terms
from linresp.reference.grid import Array


def spread(model: Model, functions: Sequence[sp.Expr], points: Array, law: Array) -> Array:
    """Roughly each function's standard deviation, and never lost in the rounding of its mean."""
    values = np.nan_to_num(model.evaluate(functions, points), posinf=0, neginf=0)
    weights = np.abs(law) / np.abs(law).sum()
    mean = values @ weights
    return np.sqrt((values - mean[:, None]) ** 2 @ weights) + 1e-3 * np.abs(mean)


def fast_response(model: Model, points: Array, law: Array, spacings: Array) -> Array:
    """For each forcing, the mass that it would move if the law relaxed at its fastest rate."""
    widths = spread(model, model.state, points - (points @ law)[:, None], law)
    widths += spacings

    def typical(field: Sequence[sp.Expr]) -> Array:
        return np.abs(np.nan_to_num(model.evaluate(field, points))) @ (np.abs(law) + 1e-16)

    noise = typical([covariance(model, i, i) for i in range(model.dimension)])
    rate = np.sum(typical(model.drift) / widths + noise / widths**2)
    speeds = [
        np.sum(typical(list(terms.values())) / [widths[list(axes)].prod() for axes in terms])
        for terms in (operator_terms(model, forcing) for forcing in model.forcings)
    ]
    return np.array(speeds) / rate + 1e-300


def rounding_error(norm: float, sources: Array, solutions: Array) -> float:
    """The relative error left by rounding: the operator's norm times the slowest relaxation time.

    Each solution is the inverse operator applied to a source (θ − μθ)p.
    """
    times = np.abs(solutions).sum(axis=1) / (np.abs(sources).sum(axis=1) + 1e-300)
    return float(np.finfo(float).eps * norm * times.max())
