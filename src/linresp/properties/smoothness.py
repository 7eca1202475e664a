"""Whether an expression can be differentiated in the state."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from linresp.expressions.algebra import JUMPS, KINKS, nodes
from linresp.properties.array_domain import ArrayDomain
from linresp.properties.domain import Domain
from linresp.properties.zeros import factors, find_zeros

_WORDS = {
    sp.Heaviside: "a comparison or heaviside",
    sp.Piecewise: "a piecewise function",
    sp.Max: "max or abs",
}


def _hazards(domain: Domain, node: sp.Basic) -> Iterator[tuple[sp.Expr, str]]:
    """Functions at whose zeros an otherwise smooth node has a kink or a jump."""
    name = type(node).__name__
    if node.is_Pow:
        exponent = node.exp
        if domain.variables(exponent) or domain.value(exponent, domain.centre) % 1:
            yield node.base, "a root or fractional power of something that reaches zero"
    elif isinstance(node, sp.asin | sp.acos | sp.acosh):
        for end in (1, -1):
            yield node.args[0] - end, f"{name} of something that reaches {end}"
    elif isinstance(node, sp.atan2):
        y, x = node.args
        yield sp.Add(sp.Abs(y, evaluate=False), sp.Max(x, 0, evaluate=False)), "the jump of atan2"
    elif isinstance(node, sp.atan | sp.tanh | sp.erf | sp.erfc):
        # These stay finite across a pole of their argument, and jump there.
        for factor in sp.Mul.make_args(node.args[0]):
            if isinstance(factor, sp.tan | sp.cot):
                divisor = sp.cos if isinstance(factor, sp.tan) else sp.sin
                yield divisor(factor.args[0]), f"{name} across a pole"
            elif factor.is_Pow and factor.exp.is_negative:
                yield factor.base, f"{name} across a pole"


def roughness(domain: Domain, expression: sp.Expr) -> str | None:
    """The part that is not smooth, in words, or None."""
    if isinstance(domain, ArrayDomain):
        return domain.roughness(expression)
    for node in nodes(expression):
        if isinstance(node, JUMPS + KINKS) and domain.variables(node):
            return _WORDS.get(type(node), type(node).__name__.lower())
        for hazard, words in _hazards(domain, node):
            for factor in factors(domain, hazard):
                if find_zeros(domain.restricted(domain.variables(factor)), factor):
                    return words
    return None
