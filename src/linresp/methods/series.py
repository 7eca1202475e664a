"""Power series by arithmetic on their terms, far faster than differentiating a whole step."""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable

import sympy as sp

from linresp.expressions.algebra import in_branches
from linresp.expressions.differential import derivative, substitution

#: Power → coefficient.
Series = dict[int, sp.Expr]


def _collect(terms: Iterable[tuple[int, sp.Expr]]) -> Series:
    groups = defaultdict(list)
    for power, coefficient in terms:
        groups[power].append(coefficient)
    return {power: total for power, group in groups.items() if (total := sp.Add(*group)) != 0}


def multiply(factors: Iterable[Series], order: float = math.inf) -> Series:
    """The product, up to the power `order`."""
    product = {0: sp.S.One}
    for factor in factors:
        pairs = itertools.product(product.items(), factor.items())
        product = _collect((m + n, a * b) for (m, a), (n, b) in pairs if m + n <= order)
    return product


def _compose(node: sp.Expr, arguments: list[Series], order: int) -> Series:
    """Taylor's formula for a function of series, about their constant terms."""
    starts = [argument.get(0, sp.S.Zero) for argument in arguments]
    rests = [{n: c for n, c in argument.items() if n} for argument in arguments]
    moving = {sp.Dummy(real=True): i for i, rest in enumerate(rests) if rest}
    slots = {i: slot for slot, i in moving.items()}
    function = node.func(*(slots.get(i, start) for i, start in enumerate(starts)))
    at_start = {slot: starts[i] for slot, i in moving.items()}
    terms: list[tuple[int, sp.Expr]] = []
    for count in range(order + 1):
        for choice in itertools.product(moving, repeat=count):
            slope = substitution(at_start)(functools.reduce(derivative, choice, function))
            product = multiply((rests[moving[slot]] for slot in choice), order)
            terms += [(n, slope * c / math.factorial(count)) for n, c in product.items()]
    return _collect(terms)


def expand(expression: sp.Expr, symbol: sp.Symbol, order: int | None = None) -> Series:
    """The series in `symbol` about 0. Without an order, the expression must be a polynomial."""
    limit = math.inf if order is None else order

    def coefficient(power: int, node: sp.Expr) -> sp.Expr:
        return walk(node).get(power, sp.S.Zero)

    @functools.cache
    def walk(node: sp.Expr) -> Series:
        if not node.has(symbol):
            return {0: node}
        if node == symbol:
            return {1: sp.S.One}
        if node.is_Piecewise and not any(pair.cond.has(symbol) for pair in node.args):
            powers = sorted({n for pair in node.args for n in walk(pair.expr)})
            return {n: in_branches(node, functools.partial(coefficient, n)) for n in powers}
        parts = [walk(argument) for argument in node.args]
        if node.is_Add:
            return _collect(term for part in parts for term in part.items())
        if node.is_Mul:
            return multiply(parts, limit)
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return multiply([parts[0]] * int(node.exp), limit)
        if order is None:
            raise sp.PolynomialError(f"{node} is not a polynomial in {symbol}")
        return _compose(node, parts, order)

    return walk(expression)
