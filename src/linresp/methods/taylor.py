"""The weak second-order Itô–Taylor scheme, and the weight that is the same step for dZ = U·dW.

Weak order 2 in any dimension and for any σ. It needs two derivatives of b and σ (and of U for the
weight). See Kloeden and Platen, section 14.2, and docs/methods.md for the weight.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import sympy as sp

from linresp.methods.calculus import along_noise, generator
from linresp.methods.euler import dot_noise, girsanov_field
from linresp.methods.step import STEP, Field, Scheme, Weight, normal, two_point
from linresp.model import Model

_REMEDY = "use --scheme euler with the plain weight, or smooth it"


def _double_integrals(model: Model, row: Sequence[sp.Expr]) -> sp.Expr:
    """½ Σ_{j,k} K^j g^k (ΔW^j ΔW^k + V^{jk}), with V^{kk} = −h and V^{kj} = −V^{jk}."""
    slopes: dict[tuple[int, int], sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for k, entry in enumerate(row):
        if entry != 0:
            slopes.update({(j, k): slope for j, slope in along_noise(model, entry).items()})
    terms = []
    for j, k in sorted({(max(pair), min(pair)) for pair in slopes}):
        if j == k:
            terms.append(slopes[j, j] * (normal(j) ** 2 - 1))
            continue
        terms.append((slopes[j, k] + slopes[k, j]) * normal(j) * normal(k))
        # Where the noises commute V drops out, and is then never drawn.
        commutator = slopes[j, k] - slopes[k, j]
        if sp.expand_mul(commutator, deep=False) != 0:
            terms.append(commutator * two_point(j, k))
    return STEP / 2 * sp.Add(*terms)


def taylor_increment(model: Model, drift: sp.Expr, row: Sequence[sp.Expr]) -> sp.Expr:
    """One step of dY = drift dt + row·dW, whose coefficients are functions of the model's state."""
    drift_slopes = along_noise(model, drift)
    corrected_row = [
        entry + STEP / 2 * (generator(model, entry) + drift_slopes.get(k, 0))
        if entry != 0 or k in drift_slopes
        else entry
        for k, entry in enumerate(row)
    ]
    return (
        drift * STEP
        + dot_noise(corrected_row)
        + _double_integrals(model, row)
        + generator(model, drift) * STEP**2 / 2
    )


def _advance(model: Model) -> Field:
    for key in ("drift", "diffusion"):
        model.require_smooth(key, "the taylor2 scheme", _REMEDY)
    rows = zip(model.state, model.drift, model.diffusion, strict=True)
    return tuple(x + taylor_increment(model, drift, row) for x, drift, row in rows)


def taylor_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """Order 2 with a second-order scheme, and nothing to add afterwards."""
    for key in ("diffusion", "forcings"):
        model.require_smooth(key, "the taylor weight", _REMEDY)
    return Weight(taylor_increment(model, sp.S.Zero, girsanov_field(model, forcing)))


TAYLOR2 = Scheme("taylor2", 2, _advance, ("taylor", "modified", "modified-uncorrected", "plain"))
