"""Whether an expression is zero over all of a model's states.

Most questions are asked at the model's parameters. `expander` and `all_cancel` work on the terms
alone, so what they find holds for any values.
"""

from __future__ import annotations

import functools
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Set

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import KINKS, deciders, in_branches, is_whole_power, nodes
from linresp.expressions.arrays import At, Total, holds_arrays, size_of
from linresp.expressions.entrywise import varying
from linresp.properties.answer import Answer, unknown, yes
from linresp.properties.domain import Array, Domain
from linresp.properties.templates import evaluate_freed, may_hide

#: These are zero where all their arguments are.
_KEEP_ZERO = (sp.Add, *KINKS, sp.sign, sp.sin, sp.tan, sp.sinh, sp.tanh, sp.atan, sp.erf)
#: With its branches freed an identity is analytic, so a few generic points settle it.
_GENERIC_POINTS = 32
#: A product is multiplied out only up to this many terms, and a power up to this exponent.
_MOST_TERMS, _HIGHEST_POWER = 2000, 6
_PRIME = 2**127 - 1

#: A sum, as the constant that multiplies each product of varying factors.
_Terms = dict[sp.Expr, sp.Expr]


def support(domain: Domain, expression: sp.Expr, free: Set[sp.Symbol] = frozenset()) -> sp.Expr:
    """A constant that is positive in the entries that may differ from zero, and else 0.

    What is constant is evaluated at every index. For the rest, only a zero factor counts.
    """
    varies = varying(domain.rows.keys() | free)

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        if node.is_Number:
            return sp.Integer(node != 0)
        if not varies(node):
            return sp.Abs(sp.sign(node, evaluate=False), evaluate=False)
        if isinstance(node, At | Total):
            return node.mapped(walk)
        if node.is_Piecewise:
            if any(map(varies, deciders(node))):
                return sp.Add(*(walk(pair.expr) for pair in node.args))
            return in_branches(node, walk)
        if node.is_Pow and node.exp.is_positive:
            return walk(node.base)
        if node.is_Mul or isinstance(node, _KEEP_ZERO):
            return (sp.Mul if node.is_Mul else sp.Add)(*map(walk, node.args))
        return sp.S.One

    return walk(expression)


def zero_entries(
    domain: Domain, expression: sp.Expr, free: Set[sp.Symbol] = frozenset()
) -> NDArray[np.bool_]:
    """The entries that are certainly zero, whatever the state and the `free` parameters are."""
    is_zero = domain.entries(support(domain, expression, free), domain.centre) == 0
    return np.broadcast_to(is_zero, size_of(expression))


def _is_rounding(value: Array, error: Array) -> Answer:
    if not (finite := np.isfinite(value)).any():
        return unknown("it has no value where it was tried")
    return Answer(bool(np.all(np.abs(value[finite]) <= error[finite])), "its values show that")


def _cancels_in_every_branch(domain: Domain, expression: sp.Expr) -> bool:
    points = domain.sample(_GENERIC_POINTS)
    values = functools.partial(domain.value, points=points)
    free = {n for n in nodes(expression) if domain.holds_state(n) and may_hide(n, values)}
    known, shape = domain.values(expression, points), points.shape[1:]
    return not free or _is_rounding(*evaluate_freed(expression, known, shape, free)).is_yes


def vanishes(domain: Domain, expression: sp.Expr) -> Answer:
    """Whether the expression is zero, up to its own rounding error, wherever it is defined."""
    if expression.is_Number:
        return Answer(bool(expression.is_zero), "it is a number")
    if not domain.holds_state(expression):
        return _is_rounding(*domain.value_and_error(expression, domain.centre[:, None]))
    if zero_entries(domain, expression).all():
        return yes("each term has a factor that is zero")
    if not (seen := _is_rounding(*domain.value_and_error(expression, domain.probes))).is_yes:
        return seen
    if not holds_arrays(expression) and _cancels_in_every_branch(domain, expression):
        return yes("its terms cancel in every branch")
    return unknown("it is zero where it was tried, but may not be elsewhere")


def _collected(pairs: Iterable[tuple[sp.Expr, sp.Expr]]) -> _Terms:
    parts = defaultdict(list)
    for product, constant in pairs:
        # Factors may merge into something with a constant part, as √(2x)·√(2x) does.
        number, rest = product.as_coeff_Mul()
        parts[rest].append(number * constant)
    return {product: total for product, own in parts.items() if (total := sp.Add(*own)) != 0}


def expander(variables: Set[sp.Symbol]) -> Callable[[sp.Expr], _Terms]:
    """The map that multiplies out sums and products, but not in a function, a root or a divisor."""
    varies = varying(variables)

    @functools.cache
    def terms(node: sp.Expr) -> _Terms:
        if not varies(node):
            return _collected([(sp.S.One, node)])
        if node.is_Add:
            return _collected(pair for part in node.args for pair in terms(part).items())
        factors = node.args if node.is_Mul else ()
        if is_whole_power(node) and node.exp <= _HIGHEST_POWER:
            factors = (node.base,) * node.exp
        result = {sp.S.One if factors else node: sp.S.One}
        for factor in map(terms, factors):
            if len(result) * len(factor) > _MOST_TERMS:
                return {node: sp.S.One}
            pairs = itertools.product(result.items(), factor.items())
            result = _collected((f * g, a * b) for (f, a), (g, b) in pairs)
        return result

    return terms


def all_cancel(expressions: Iterable[sp.Expr]) -> bool:
    """True if each is 0 for all values of its symbols. False proves nothing.

    A rational function of degree n that is not 0 vanishes at a random point with probability n/2¹²⁷
    (Schwartz and Zippel). Any other function counts as a new unknown for each value of its
    arguments, so a switch is never taken to be off, however far away it lies.
    """
    generator = random.Random(0)
    drawn: dict[Hashable, int] = defaultdict(lambda: generator.randrange(1, _PRIME))

    @functools.cache
    def residue(node: sp.Basic) -> int:
        if node.is_Rational:
            return node.p * pow(node.q, -1, _PRIME) % _PRIME
        if not node.args:
            return drawn[node]
        parts = tuple(map(residue, node.args))
        if node.is_Add or node.is_Mul:
            return (sum(parts) if node.is_Add else math.prod(parts)) % _PRIME
        if node.is_Pow and node.exp.is_Rational:
            root = parts[0] if node.exp.q == 1 else drawn[parts[0], node.exp.q]
            return pow(root, node.exp.p, _PRIME)
        return drawn[node.func, parts]

    try:
        return not any(map(residue, expressions))
    except ValueError:  # A divisor is 0.
        return False
