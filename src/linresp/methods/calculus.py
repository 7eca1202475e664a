"""The operators L and K^k. Results are sparse, so the cost follows a model's couplings."""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.adjoint import TooEntangled, quadratic_mean
from linresp.expressions.algebra import is_whole_power, symbols_in
from linresp.expressions.arrays import At, Total, like
from linresp.expressions.differential import differential, partial, substitution
from linresp.expressions.entrywise import leaves
from linresp.model import Model
from linresp.model.graph import variables_in


def by_symbol(model: Model, field: Sequence[sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """A field's entry for each symbol of the state."""
    return dict(zip(model.state, field, strict=True))


def gradient(model: Model, function: sp.Expr) -> dict[int, sp.Expr]:
    """A function's derivative in each variable that it holds, in a model without arrays."""
    assert not model.has_arrays
    parts: dict[int, list[sp.Expr]] = defaultdict(list)
    for term in sp.Add.make_args(function):
        for i in variables_in(model, term):
            parts[i].append(partial(term, model.state[i]))
    return {i: sp.Add(*parts[i]) for i in sorted(parts)}


def along(model: Model, field: Sequence[sp.Expr], function: sp.Expr) -> sp.Expr:
    """A function's derivative along a field."""
    if model.has_arrays:
        return differential(by_symbol(model, field))(function)
    return sp.Add(*(field[i] * slope for i, slope in gradient(model, function).items()))


def along_noise(model: Model, function: sp.Expr) -> dict[int, sp.Expr]:
    """The derivatives along the columns of σ, K^k f = Σ_i σ^{ik} ∂_i f, that are not zero."""
    result: dict[int, sp.Expr] = defaultdict(int)
    for i, slope in gradient(model, function).items():
        for k, entry in model.noise_rows[i].items():
            result[k] += entry * slope
    return dict(result)


def entrywise_slope(function: sp.Expr, symbol: sp.Symbol) -> sp.Expr | None:
    """Each entry's derivative in the same entry of the symbol, or None if it holds others too."""
    mixed = (leaf for leaf in leaves(function) if not leaf.is_Symbol)
    return None if symbol in symbols_in(*mixed) else partial(function, symbol)


def covariance(model: Model, i: int, j: int, forcing: str | None = None) -> sp.Expr:
    """One entry of σσᵀ, or the change that a forcing makes to it."""
    rows = model.noise_rows
    if forcing is None:
        return sp.Add(*(rows[i][k] * rows[j][k] for k in rows[i].keys() & rows[j].keys()))
    changes = model.variations[forcing].noise
    pairs = ((i, j), (j, i)) if changes else ()
    entries = ((d, rows[b].get(k, 0)) for a, b in pairs for k, d in changes[a].items())
    # Term by term, so that a root in σ cancels against the one that divides δσ.
    return sp.Add(*(term * other for d, other in entries for term in sp.Add.make_args(d)))


def curvature(
    model: Model, left: Sequence[sp.Expr], right: Sequence[sp.Expr], function: sp.Expr
) -> sp.Expr:
    """A function's second derivative along two fields, left·∇²f·right."""
    frozen = [like(x, f"kick{i}") for i, x in enumerate(model.state)]
    form = along(model, right, along(model, frozen, function))
    return substitution(dict(zip(frozen, left, strict=True)))(form)


def noise_mean(form: sp.Expr, variances: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The mean of a quadratic form in arrays of independent noises, unless it is too costly."""
    try:
        return quadratic_mean(form, variances)
    except TooEntangled:
        raise InputError(
            "The second derivatives of a function of an indexed sum would take too long; "
            "use --scheme heun or --scheme euler."
        ) from None


def _array_curvature(model: Model, function: sp.Expr, forcing: str | None) -> sp.Expr:
    """The term σσᵀ : ∇²f or its change for arrays, as the mean of two derivatives along a noise."""
    if model.shared_noises:
        left = right = [row[0] for row in model.diffusion]
        if forcing:
            # δ(σσᵀ) = 2 δσ σᵀ, against a symmetric Hessian.
            right = [2 * row.get(0, sp.S.Zero) for row in model.variations[forcing].noise]
        form = curvature(model, left, right, function)
        return noise_mean(form, dict.fromkeys(model.shared_noises, sp.S.One))
    kicks, variances = {}, {}
    for x, i in model.index.items():
        if (variance := covariance(model, i, i, forcing)) != 0:
            kicks[x] = like(x, f"kick{i}")
            variances[kicks[x]] = variance
    slope = differential(kicks)
    return noise_mean(slope(slope(function)), variances)


def generator(model: Model, function: sp.Expr, forcing: str | None = None) -> sp.Expr:
    """Apply the generator, Lf = b·∇f + ½ σσᵀ : ∇²f, or its change δL under a forcing."""
    drift = model.forcings[forcing] if forcing else model.drift
    if forcing and not model.variations[forcing].noise:
        return along(model, drift, function)
    if model.has_arrays:
        return along(model, drift, function) + _array_curvature(model, function, forcing) / 2
    slopes = gradient(model, function)
    terms = [drift[i] * slope for i, slope in slopes.items()]
    for i, j in itertools.product(slopes, repeat=2):
        if (entry := covariance(model, i, j, forcing)) != 0:
            terms.append(entry * partial(slopes[i], model.state[j]) / 2)
    return sp.Add(*terms)


def has_constant_noise(model: Model) -> bool:
    """Whether σ is the same at every point."""
    return not any(map(model.depends_on_state, model.noise_entries))


def commutes(model: Model) -> bool:
    """True if the noises of arrays certainly commute, since none moves another's size."""
    if model.shared_noises:
        return has_constant_noise(model)
    noisy = {i: row[i] for i, row in enumerate(model.noise_rows) if row}
    return all(
        variables_in(model, entry) & noisy.keys() <= {i}
        and entrywise_slope(entry, model.state[i]) is not None
        for i, entry in noisy.items()
    )


def generator_terms(
    model: Model, variables: Sequence[int], forcing: str | None = None
) -> dict[tuple[int, ...], sp.Expr]:
    """The coefficient of each derivative in these variables: in L, or in δL for a forcing."""
    drift = model.drift if forcing is None else model.forcings[forcing]
    terms: dict[tuple[int, ...], sp.Expr] = {(i,): drift[i] for i in variables}
    for i, j in itertools.combinations_with_replacement(variables, 2):
        entry = covariance(model, i, j, forcing)
        terms[i, j] = entry / 2 if i == j else entry
    return {axes: term for axes, term in terms.items() if term != 0}


def degree(model: Model, function: sp.Expr, *, sines: bool = False) -> float:
    """The degree as a polynomial in the variables, and perhaps their sines; else infinity."""

    @functools.cache
    def walk(node: sp.Basic) -> float:
        parts = [walk(argument) for argument in node.args]
        if not any(parts):
            return float(node in model.index)
        if node.is_Add or node.is_Mul or isinstance(node, At | Total | sp.Tuple):
            return sum(parts) if node.is_Mul else max(parts)
        if is_whole_power(node):
            return parts[0] * int(node.exp)
        is_wave = isinstance(node, sp.sin | sp.cos) and not node.args[0].has(sp.sin, sp.cos)
        return 1 if sines and is_wave and parts[0] == 1 else math.inf

    return walk(function)
