"""The weak second-order Itô–Taylor scheme, and the weight that is the same step for dZ = U·dW.

Weak order 2 in any dimension and for any σ. It needs two derivatives of b and σ (and of U for the
weight). See Kloeden and Platen, section 14.2, and docs/methods.md for the weight.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.adjoint import quadratic_mean
from linresp.methods.calculus import along, along_noise, generator, has_constant_noise
from linresp.methods.euler import apply_noise, dot_noise, girsanov_field
from linresp.methods.step import STEP, Field, Scheme, Weight, normal, normals, two_point
from linresp.model import Model

_REMEDY = "use --scheme euler with the plain weight, or smooth it"
_REMEDY_FOR_ARRAYS = "use --scheme heun, or for Langevin dynamics --scheme baoab"


@functools.lru_cache(maxsize=4)
def _kicks(model: Model) -> Field:
    """σΔW."""
    return tuple(apply_noise(model, row) for row in model.diffusion)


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


def _double_integrals_of_arrays(model: Model, row: Sequence[sp.Expr]) -> sp.Expr:
    """The double integrals without V's signs, which a constant σ leaves no other term to meet."""
    form = dot_noise(model, [along(model, _kicks(model), entry) for entry in row])
    return (form - quadratic_mean(form, dict.fromkeys(normals(model), sp.S.One))) / 2


def taylor_increment(
    model: Model, drift: sp.Expr, row: Sequence[sp.Expr], *, summed: bool = False
) -> sp.Expr:
    """One step of dY = drift dt + row·dW, whose coefficients are functions of the model's state.

    For arrays, Y has an entry for each of the row's unless it is `summed`.
    """
    corrected_row = [e + STEP / 2 * generator(model, e) if e != 0 else e for e in row]
    return (
        drift * STEP
        + (dot_noise if summed else apply_noise)(model, corrected_row)
        + (_double_integrals_of_arrays if model.has_arrays else _double_integrals)(model, row)
        + along(model, _kicks(model), drift) * STEP / 2
        + generator(model, drift) * STEP**2 / 2
    )


def _require_constant_noise(model: Model, what: str) -> None:
    model.require_diagonal_noise(what, "--scheme heun or --scheme euler")
    if model.has_arrays and not has_constant_noise(model):
        raise InputError(f"With arrays, {what} needs a constant diffusion; use --scheme euler.")


def _advance(model: Model) -> Field:
    _require_constant_noise(model, "the taylor2 scheme")
    for key in ("drift", "diffusion"):
        model.require_smooth(
            key, "the taylor2 scheme", _REMEDY_FOR_ARRAYS if model.has_arrays else _REMEDY
        )
    rows = zip(model.state, model.drift, model.diffusion, strict=True)
    return tuple(x + taylor_increment(model, drift, row) for x, drift, row in rows)


def taylor_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """Order 2 with a second-order scheme, and nothing to add afterwards."""
    _require_constant_noise(model, "the taylor weight")
    for key in ("diffusion", "forcings"):
        model.require_smooth(key, "the taylor weight", _REMEDY)
    return Weight(taylor_increment(model, sp.S.Zero, girsanov_field(model, forcing), summed=True))


TAYLOR2 = Scheme(
    "taylor2",
    2,
    _advance,
    ("taylor", "modified", "modified-uncorrected", "plain"),
    takes_arrays=True,
)
