"""Linear models, which polynomial control variates solve outright however stiff they are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linresp.controls.bases import MOST_FUNCTIONS
from linresp.controls.fit import Fit, decay_rates, fit_controls
from linresp.controls.polynomials import Line, Polynomials, count_monomials
from linresp.estimators.chains import direct_terms
from linresp.estimators.moments import Array
from linresp.methods.calculus import degree, generator_terms
from linresp.model import Model
from linresp.model.graph import observed, upstream
from linresp.transforms.shifts import free_shifts

_HIGHEST_DEGREE = 6
_EXACT = 1e-7


@dataclass(frozen=True)
class ExactControls:
    """A fit that leaves constants, and the slowest relaxation time of the moments."""

    fit: Fit
    time: float


def exact_controls(model: Model, states: Array) -> ExactControls | None:
    """If L keeps the degree of polynomials, and their means decay, any states fix the solution."""
    if model.has_arrays or model.moves_a_jump:
        return None
    variables = sorted(upstream(model, observed(model)))

    def gain(forcing: str | None) -> float:
        terms = generator_terms(model, variables, forcing).items()
        return max((degree(model, c) - len(axes) for axes, c in terms), default=0)

    highest = max(degree(model, f) for f in model.observables.values())
    highest = max(
        highest + max(0, *map(gain, model.forcings)),
        *(degree(model, f) for f in direct_terms(model)),
    )
    if (
        gain(None) > 0
        or not 0 < highest <= _HIGHEST_DEGREE
        or any(model.periods[i] for i in variables)
        or not model.reflected.isdisjoint(variables)
    ):
        return None
    centres, spreads = states.mean(axis=1), states.std(axis=1)
    variables = [i for i in variables if i not in free_shifts(model).pivots]
    axes = {i: Line(centres[i], spreads[i], bounded=False) for i in variables}
    if not spreads[variables].all() or count_monomials(axes, int(highest)) > MOST_FUNCTIONS:
        return None
    family = Polynomials(model, axes, int(highest))
    draws = np.random.default_rng(0).uniform(-2, 2, (model.dimension, 8 * len(family) + 256))
    cloud = centres[:, None] + spreads[:, None] * draws
    rates = decay_rates(family, cloud)
    if not rates.min() > 1e-12 * rates.max():
        return None
    fit = fit_controls(model, [family], cloud, 1.0)
    spread = model.observe(cloud).std(axis=1)
    is_exact = np.all(
        fit.residuals.std(axis=1) <= _EXACT * spread * rates.min() / rates.max() + 1e-14 * spread
    )
    return ExactControls(fit, 1 / rates.min()) if is_exact else None
