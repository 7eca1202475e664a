"""A linear model's moments after a very long time, in decimals of 200 digits.

It shares nothing with the solver: SymPy expands the written-out model, the moments follow from the
start by doubling the time, and a response is a finite difference. So free and conserved directions
need no treatment.
"""

import decimal
from decimal import Decimal

import numpy as np
import sympy as sp

from linresp.transforms.totals import start_of

DIGITS = 200
PUSH = sp.Rational(1, 10**40)
#: Far beyond any relaxation time that the solver accepts, in units of the fastest.
DOUBLINGS = 90
TAYLOR_TERMS = 24


def _decimal(number):
    return Decimal(str(sp.N(number, DIGITS)))


def _form(expression, state):
    """Q, with expression = zᵀQz for z = (x, 1). A linear term is in the last column."""
    size = len(state)
    form = np.full((size + 1, size + 1), Decimal(0))
    for powers, coefficient in sp.Poly(expression, *state, domain="EX").terms():
        first, second = [*np.repeat(range(size), powers), size, size][:2]
        form[first, second] = _decimal(coefficient)
    return form


def _second_moments(drift, diffusion, start):
    """E[zzᵀ] for dz = drift·z dt + noise."""
    # The norm of a power is blind to units, as that of the matrix is not.
    rate = np.abs(np.linalg.matrix_power(np.abs(drift), 64)).max() ** (Decimal(1) / 64) or 1
    step = 1 / Decimal(rate) / 2**10
    flow = term = np.eye(len(drift), dtype=int).astype(object)
    covariance = part = diffusion * step
    for k in range(1, TAYLOR_TERMS):
        term = drift @ term * (step / k)
        part = drift @ part * (step / (k + 1))
        part = part + part.T
        flow, covariance = flow + term, covariance + part
    for _ in range(DOUBLINGS):
        flow, covariance = flow @ flow, covariance + flow @ covariance @ flow.T
    return covariance + np.outer(flow @ start, flow @ start)


def _means(model, variation=None):
    fixed = {s: sp.Rational(repr(v)) for s, v in model.parameter_values.items() if not np.ndim(v)}
    values, drift, state = dict(fixed), model.drift, model.state
    if variation and variation.parameter is None:
        drift = [b + PUSH * f for b, f in zip(drift, variation.drift, strict=True)]
    elif variation:
        values[variation.parameter] += PUSH
    rows = [_form(b.xreplace(values), state)[:, -1] for b in (*drift, sp.S.Zero)]
    sigma = [[_decimal(entry.xreplace(values)) for entry in row] for row in model.diffusion]
    sigma = np.array([*sigma, [0] * model.noise_dimension])
    start = np.array([_decimal(x.xreplace(values)) for x in (*start_of(model), sp.S.One)])
    moments = _second_moments(np.array(rows), sigma @ sigma.T, start)
    own = values if variation and variation.total else fixed
    forms = (_form(f.xreplace(own), state) for f in model.observables.values())
    return np.array([np.sum(form * moments) for form in forms])


def exact(model):
    """The means, and the responses as [observable, forcing]."""
    model = model.written_out()
    with decimal.localcontext(prec=DIGITS):
        means = _means(model)
        changes = [_means(model, variation) - means for variation in model.variations.values()]
        return means.astype(float), (np.transpose(changes) / _decimal(PUSH)).astype(float)
