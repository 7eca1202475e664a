"""Whether an expression is zero, or constant, at a model's parameters and over all its states."""

from __future__ import annotations

import functools
from collections.abc import Set

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import KINKS, in_branches, nodes
from linresp.expressions.arrays import At, Total, holds_arrays, size_of
from linresp.expressions.entrywise import varying
from linresp.properties.answer import Answer, no, unknown, yes
from linresp.properties.domain import Array, Domain, evaluate_with_error
from linresp.properties.templates import freed, may_hide, shape_with

#: These are zero where all their arguments are.
_KEEP_ZERO = (sp.Add, *KINKS, sp.sign, sp.sin, sp.tan, sp.sinh, sp.tanh, sp.atan, sp.erf)
#: With its branches freed an identity is analytic, so a few generic points settle it.
_GENERIC_POINTS = 32


def support(domain: Domain, expression: sp.Expr, free: Set[sp.Symbol] = frozenset()) -> sp.Expr:
    """A constant that is positive in the entries that may differ from zero, and else 0.

    What is constant is evaluated at every index. For the rest, only a zero factor counts.
    """
    varies = varying(domain.index.keys() | free)

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        if node.is_Number:
            return sp.Integer(node != 0)
        if not varies(node):
            return sp.Abs(sp.sign(node, evaluate=False), evaluate=False)
        if isinstance(node, At):
            return At(walk(node.array), *node.place)
        if isinstance(node, Total):
            return node.mapped(walk)
        if node.is_Piecewise:
            if any(varies(pair.cond) for pair in node.args):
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


def _is_rounding(value: Array, error: Array) -> bool:
    finite = np.isfinite(value)
    return bool(finite.any() and np.all(np.abs(value[finite]) <= error[finite]))


def _cancels_in_every_branch(domain: Domain, expression: sp.Expr) -> bool:
    points = domain.sample(_GENERIC_POINTS)
    values = functools.partial(domain.value, points=points)
    free = {n for n in nodes(expression) if domain.holds_state(n) and may_hide(n, values)}
    if not free:
        return True
    (formula,), choices = freed([expression], free)
    known = domain.values(expression, points) | choices
    return _is_rounding(*evaluate_with_error(formula, known, shape_with(choices, _GENERIC_POINTS)))


def vanishes(domain: Domain, expression: sp.Expr) -> Answer:
    """Whether the expression is zero, up to its own rounding error, wherever it is defined."""
    if expression.is_Number:
        return Answer(bool(expression.is_zero), "it is a number")
    is_constant = not domain.holds_state(expression)
    if not is_constant and zero_entries(domain, expression).all():
        return yes("each term has a factor that is zero")
    points = domain.centre[:, None] if is_constant else domain.probes
    value, error = domain.value_and_error(expression, points)
    if not np.isfinite(value).any():
        return unknown("it has no value where it was tried")
    if not _is_rounding(value, error):
        return no("it differs from zero at some point")
    if is_constant:
        return yes("it is a constant, and zero at every index")
    if not holds_arrays(expression) and _cancels_in_every_branch(domain, expression):
        return yes("its terms cancel in every branch")
    return unknown("it is zero where it was tried, but may not be elsewhere")


def stays_constant(domain: Domain, expression: sp.Expr) -> Answer:
    """Whether each entry of the expression has the same value at every state."""
    if not domain.holds_state(expression):
        return yes("it holds no variable")
    value, error = domain.value_and_error(expression, domain.probes)
    with np.errstate(invalid="ignore"):
        if np.any(np.abs(value - value[..., :1]) > error + error[..., :1]):
            return no("it differs between two points")
    return unknown("it holds a variable, but is the same where it was tried")
