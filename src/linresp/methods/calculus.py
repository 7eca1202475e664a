"""The operators L and K^k. Results are sparse, so the cost follows a model's couplings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import sympy as sp

from linresp.expressions.algebra import symbols_in
from linresp.expressions.differential import partial
from linresp.model import Model


def gradient(model: Model, function: sp.Expr) -> dict[int, sp.Expr]:
    """∂_i f, for the variables that f holds."""
    parts: dict[int, list[sp.Expr]] = defaultdict(list)
    for term in sp.Add.make_args(function):
        for symbol in symbols_in(term) & model.index.keys():
            parts[model.index[symbol]].append(partial(term, symbol))
    return {i: sp.Add(*parts[i]) for i in sorted(parts)}


def along(model: Model, field: Sequence[sp.Expr], function: sp.Expr) -> sp.Expr:
    """field·∇f."""
    return sp.Add(*(field[i] * slope for i, slope in gradient(model, function).items()))


def along_noise(model: Model, function: sp.Expr) -> dict[int, sp.Expr]:
    """K^k f = Σ_i σ^{ik} ∂_i f, for the k where it is not zero."""
    result: dict[int, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for i, slope in gradient(model, function).items():
        for k, entry in model.noise_rows[i].items():
            result[k] += entry * slope
    return dict(result)


def covariance(model: Model, i: int, j: int) -> sp.Expr:
    """(σσᵀ)^{ij}."""
    left, right = model.noise_rows[i], model.noise_rows[j]
    return sp.Add(*(left[k] * right[k] for k in left.keys() & right.keys()))


def generator(model: Model, function: sp.Expr) -> sp.Expr:
    """Lf = b·∇f + ½ σσᵀ : ∇²f."""
    terms = []
    slopes = gradient(model, function)
    for i, slope in slopes.items():
        terms.append(model.drift[i] * slope)
        for j in slopes:
            if (entry := covariance(model, i, j)) != 0:
                terms.append(entry * partial(slope, model.state[j]) / 2)
    return sp.Add(*terms)


def has_constant_noise(model: Model) -> bool:
    """Whether σ is the same at every point."""
    return not any(
        model.depends_on_state(entry) for row in model.noise_rows for entry in row.values()
    )


def covariance_change(model: Model, forcing: str, i: int, j: int) -> sp.Expr:
    """δ(σσᵀ)^{ij}."""
    changes, rows = model.variations[forcing].noise, model.noise_rows
    pairs = ((i, j), (j, i)) if changes else ()
    return sp.Add(*(d * rows[b].get(k, 0) for a, b in pairs for k, d in changes[a].items()))
