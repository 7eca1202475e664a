"""The Fokker–Planck equation's coefficients b and D = σσᵀ/2, and what a forcing does to them."""

from __future__ import annotations

import itertools

import sympy as sp

from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.model.variation import Variation

#: An operator Σ derivative(coefficient × p), each derivative named by its axes.
Terms = dict[tuple[int, ...], sp.Expr]


def diffusivity_change(model: Model, variation: Variation, i: int, j: int) -> sp.Expr:
    """δDⁱʲ. Term by term, so that a root in σ cancels against the one that divides δσ."""
    if not variation.noise:
        return sp.S.Zero
    products = (
        model.diffusion[other][k] * term / 2
        for row, other in ((i, j), (j, i))
        for k, entry in variation.noise[row].items()
        for term in sp.Add.make_args(entry)
    )
    return sp.Add(*products)


def operator_terms(model: Model, variation: Variation | None = None) -> Terms:
    """L*p = −∇·(bp) + ∇∇:(Dp), or its derivative in ε under a variation."""
    terms: Terms = {(i,): -entry for i, entry in enumerate((variation or model).drift)}
    for i, j in itertools.combinations_with_replacement(range(model.dimension), 2):
        entry = (
            diffusivity_change(model, variation, i, j) if variation else covariance(model, i, j) / 2
        )
        terms[i, j] = entry if i == j else 2 * entry
    return {axes: term for axes, term in terms.items() if term != 0}
