"""The weak second-order Itô–Taylor scheme, and the weight that is the same step for dZ = U·dW.

Weak order 2 in any dimension and for any σ. It needs two derivatives of b and σ (and of U for the
weight). See Kloeden and Platen, section 14.2, and docs/methods.md for the weight.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence

import sympy as sp

from linresp.expressions.differential import substitution
from linresp.methods.calculus import along, along_noise, commutes, curvature, generator, noise_mean
from linresp.methods.euler import apply_noise, dot_noise, girsanov_field
from linresp.methods.step import STEP, Field, Scheme, Weight, normal, normals, second_normals
from linresp.model import Model

_REMEDY = "use --scheme euler with the plain weight, or smooth it"
_REMEDY_FOR_ARRAYS = "use --scheme heun, or for Langevin dynamics --scheme baoab"
_REMEDY_FOR_SHARED = "--scheme heun or --scheme euler"
#: A row times ΔW.
_Product = Callable[[Model, Sequence[sp.Expr]], sp.Expr]


@functools.lru_cache(maxsize=4)
def _kicks(model: Model) -> Field:
    """The noise σΔW that each variable gets in a step."""
    return tuple(apply_noise(model, row) for row in model.diffusion)


def _double_integrals(model: Model, row: Sequence[sp.Expr]) -> sp.Expr:
    """The double integrals ½ Σ K^j g^k (ΔW^j ΔW^k + V^{jk}), with V^{kk} = −h, V^{kj} = −V^{jk}."""
    own = {k: along_noise(model, entry) for k, entry in enumerate(row) if entry != 0}
    slopes = defaultdict(int, {(j, k): own[k][j] for k in own for j in own[k]})
    terms = []
    for j, k in {(max(pair), min(pair)) for pair in slopes}:
        if j == k:
            terms.append(slopes[j, j] * (normal(j) ** 2 - 1))
            continue
        terms.append((slopes[j, k] + slopes[k, j]) * normal(j) * normal(k))
        # V^{jk}/h is a fair sign. Where the noises commute it drops out, and is then never drawn.
        commutator = slopes[j, k] - slopes[k, j]
        if sp.expand_mul(commutator, deep=False) != 0:
            terms.append(commutator * sp.Symbol(f"V{j}_{k}", real=True))
    return STEP / 2 * sp.Add(*terms)


def _noise_terms_of_arrays(model: Model, row: Sequence[sp.Expr], times_noise: _Product) -> sp.Expr:
    """The terms of `noise_terms` for arrays, at a few times the cost of g and σ.

    A sign for each pair of noises would cost too much. With the second normals H,
    h (H^j G^k − H^k G^j)/√2 has the moments of V^{jk}, and its sum is two derivatives along a kick.
    The second derivative along σH has the mean σσᵀ : ∇², which is all that order 2 asks of Lg.
    Where the noises commute, V meets no other term, not even in a weight, and H is not drawn.
    """

    def integral(kicks: Field) -> sp.Expr:
        return times_noise(model, [along(model, kicks, e) for e in row])

    first, second = normals(model), second_normals(model)
    form = integral(_kicks(model))
    symmetric = (form - noise_mean(form, dict.fromkeys(first, sp.S.One))) / 2
    if commutes(model):
        return times_noise(model, _at_half_step(model, row)) + symmetric
    swapped = substitution(dict(zip(first + second, second + first, strict=True)))
    kicks = tuple(map(swapped, _kicks(model)))
    halfway = [
        e + STEP / 2 * along(model, model.drift, e) + curvature(model, kicks, kicks, e) / 4
        for e in row
    ]
    area = integral(kicks)
    return times_noise(model, halfway) + symmetric + (area - swapped(area)) / sp.sqrt(8)


def _at_half_step(model: Model, row: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The row's mean half a step later, g + (h/2) Lg."""
    return [e + STEP / 2 * generator(model, e) if model.depends_on_state(e) else e for e in row]


def noise_terms(
    model: Model, row: Sequence[sp.Expr], times_noise: _Product = apply_noise
) -> sp.Expr:
    """One step of dY = g·dW, for a row g of functions of the model's state.

    For arrays Y has an entry for each of g's, unless the product with the noise sums them.
    """
    if model.has_arrays:
        return _noise_terms_of_arrays(model, row, times_noise)
    return times_noise(model, _at_half_step(model, row)) + _double_integrals(model, row)


def _advance(model: Model) -> Field:
    model.require_diagonal_noise("the taylor2 scheme", _REMEDY_FOR_SHARED)
    remedy = _REMEDY_FOR_ARRAYS if model.has_arrays else _REMEDY
    for key in ("drift", "diffusion"):
        model.require_smooth(key, "the taylor2 scheme", remedy)
    rows = zip(model.state, model.drift, model.diffusion, strict=True)
    return tuple(
        x
        + b * STEP
        + noise_terms(model, row)
        + along(model, _kicks(model), b) * STEP / 2
        + generator(model, b) * STEP**2 / 2
        for x, b, row in rows
    )


def taylor_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """The Taylor step of dZ = U·dW. With a scheme of order 2 it has that order as it is."""
    model.require_diagonal_noise("the taylor weight", _REMEDY_FOR_SHARED)
    for key in ("diffusion", "forcings"):
        model.require_smooth(key, "the taylor weight", _REMEDY)
    return Weight(noise_terms(model, girsanov_field(model, forcing), dot_noise))


TAYLOR2 = Scheme(
    "taylor2",
    2,
    _advance,
    ("taylor", "modified", "modified-uncorrected", "plain"),
    takes_arrays=True,
)
