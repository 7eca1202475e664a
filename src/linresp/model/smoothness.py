"""Whether an expression can be differentiated in the state."""

from __future__ import annotations

import sympy as sp

from linresp.model.algebra import JUMPS, KINKS, nodes
from linresp.model.domain import Domain

_WORDS = {
    sp.Heaviside: "a comparison or heaviside",
    sp.Piecewise: "a piecewise function",
    sp.Max: "max or abs",
}


def roughness(domain: Domain, expression: sp.Expr) -> str | None:
    """The part that is not smooth, in words, or None."""
    for node in nodes(expression):
        if isinstance(node, JUMPS + KINKS) and domain.variables(node):
            return _WORDS.get(type(node), type(node).__name__.lower())
    return None
