"""The Fokker–Planck equation's coefficients, and what a forcing does to them."""

from __future__ import annotations

import sympy as sp

from linresp.methods.calculus import generator_terms
from linresp.model import Model

#: An operator Σ derivative(coefficient × p), each derivative named by its axes.
Terms = dict[tuple[int, ...], sp.Expr]


def operator_terms(model: Model, forcing: str | None = None) -> Terms:
    """L*p = −∇·(bp) + ∇∇:(Dp) with D = σσᵀ/2, or its derivative in ε under a forcing."""
    terms = generator_terms(model, range(model.dimension), forcing)
    return {axes: -term if len(axes) == 1 else term for axes, term in terms.items()}
