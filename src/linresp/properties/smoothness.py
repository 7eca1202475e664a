"""Whether an expression can be differentiated in the state."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from linresp.expressions.algebra import JUMPS, KINKS, nodes
from linresp.expressions.numeric import Piecewise, Wrap
from linresp.properties.answer import Answer, no, yes
from linresp.properties.domain import Domain
from linresp.properties.jumps import jumps
from linresp.properties.switches import divisors_across
from linresp.properties.zeros import factors, find_zeros

_WORDS = {
    sp.Heaviside: "a comparison or heaviside",
    Piecewise: "a piecewise function",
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
    for divisor in divisors_across(node):
        yield divisor, f"{name} across a pole"


def is_smooth(domain: Domain, expression: sp.Expr) -> Answer:
    """Whether it has derivatives in the state. If not, the reason names the part that has none.

    In loops, a pole or a root is taken to be out of reach, and a minimum image to make no kink.
    """
    for node in nodes(expression):
        # A choice by the indices or the parameters alone is as smooth as its branches.
        deciding = [pair.cond for pair in node.args] if node.is_Piecewise else [node]
        is_rough = isinstance(node, JUMPS + KINKS) and any(map(domain.holds_state, deciding))
        if is_rough and not (domain.has_arrays and isinstance(node, Wrap)):
            is_cutoff = domain.has_arrays and node.is_Piecewise
            return no(
                "a cutoff" if is_cutoff else _WORDS.get(type(node), type(node).__name__.lower())
            )
        for hazard, words in () if domain.has_arrays else _hazards(domain, node):
            for factor in factors(domain, hazard):
                if find_zeros(domain.restricted(domain.variables(factor)), factor):
                    return no(words)
    if domain.has_arrays and not (jump := jumps(domain, expression)).is_no:
        return Answer(False if jump.is_yes else None, jump.reason)
    return yes("it is made of smooth functions")
