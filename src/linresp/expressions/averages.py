"""`mean`, `var` and `cov`: each average becomes a symbol, which stands for a function's mean."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import sympy as sp

from linresp.expressions import algebra
from linresp.expressions.algebra import KINKS, ExpressionError, is_whole_power, margins, symbols_in
from linresp.expressions.arrays import At, Loops, Place, Total, index, indices_in, like, whole
from linresp.expressions.entrywise import bounding_box, filled, moving_loops, reindexed, varying

#: Name → the number of its arguments.
STATISTICS = {"mean": 1, "var": 1, "cov": 2}
#: The most terms that a product of deviations, such as (x − mean(x))⁴, is multiplied out into.
_MOST_TERMS = 64


class Divisor(NamedTuple):
    """A function of means that must not vanish, as the user wrote it, and the entry it is in.

    Where one that `is_kink` vanishes, the entry has a value but no derivative.
    """

    value: sp.Expr
    text: str
    owner: str
    is_kink: bool


def is_mean(symbol: sp.Symbol) -> bool:
    """Whether a symbol stands for a mean, or for a response, which is named after one."""
    return symbol.name.startswith("mean")


def holds_means(expression: sp.Expr) -> bool:
    return any(map(is_mean, symbols_in(expression)))


def _tabulated(term: sp.Expr, loops: Loops) -> tuple[sp.Expr, Place]:
    """The array of a term's values on the trips of some loops, and the term's place in it."""
    kept = moving_loops(term, loops)
    box, shape, place = bounding_box(kept, loops)
    fresh = {i: index(depth) + low for depth, (i, low, _) in enumerate(box)}
    nest = tuple(
        tuple(part - low for part in reindexed(loop, fresh))
        for loop, (_, low, _) in zip(kept, box, strict=True)
    )
    return filled(shape, nest, whole(shape)[1], reindexed(term, fresh)), place


class Averages:
    """The means that some expressions take.

    Attributes:
        symbols: each function of the state that is averaged → the symbol for its mean.
        origins: for each of those symbols, the text that first needed it.
        texts: how the user wrote each part of an expression.
    """

    def __init__(self, state: Collection[sp.Symbol]) -> None:
        self.holds_state = varying(frozenset(state))
        self.symbols: dict[sp.Expr, sp.Symbol] = {}
        self.origins: dict[sp.Symbol, str] = {}
        self.texts: dict[sp.Expr, str] = {}
        self.divisors: dict[sp.Expr, Divisor] = {}

    def symbol(self, function: sp.Expr, text: str) -> sp.Symbol:
        """The symbol for the mean of a scalar or an array."""
        symbol = self.symbols.setdefault(function, like(function, f"mean{len(self.symbols)}"))
        self.origins.setdefault(symbol, text)
        return symbol

    def _separated(self, node: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """Write it as a sum of (factor without the state) × (factor without means)."""
        if not self.holds_state(node):
            return [(node, sp.S.One)]
        if not holds_means(node):
            return [(sp.S.One, node)]
        if node.is_Add:
            return [pair for term in node.args for pair in self._separated(term)]
        if not (node.is_Mul or is_whole_power(node)):
            raise ExpressionError(
                "has a mean and a variable inside one function or sum, but they can only be "
                "added and multiplied, as in mean((x - mean(x))^3)"
            )
        terms = {sp.S.One: sp.S.One}
        for factor in node.args if node.is_Mul else [node.base] * node.exp:
            earlier, terms = terms, defaultdict(int)
            for constant, function in self._separated(factor):
                for other, weight in earlier.items():
                    terms[function * other] += constant * weight
            if len(terms) > _MOST_TERMS:
                raise ExpressionError(f"needs over {_MOST_TERMS} means once it is multiplied out")
        return [(weight, function) for function, weight in terms.items()]

    def mean(self, expression: sp.Expr, text: str, loops: Loops, guard: sp.Expr) -> sp.Expr:
        """The mean, in terms of the symbols. The trips on which `guard` is 0 are not looked at."""

        def plain(function: sp.Expr) -> sp.Expr:
            if not self.holds_state(function):
                return function
            if indices_in(function):
                function = algebra.choose(guard, function, sp.S.Zero)
            values, place = _tabulated(algebra.checked(function), loops)
            return At(self.symbol(values, text), *place)

        return sp.Add(*(weight * plain(f) for weight, f in self._separated(expression)))

    def note_divisors(self, node: sp.Basic, loops: Loops, owner: str, kinks: bool) -> None:
        """Note the functions of means at whose zeros an entry has a pole, or any of its `kinks`."""
        if not holds_means(node):
            return
        is_pole = isinstance(node, sp.log) or (
            node.is_Pow and not (node.exp.is_Number and node.exp >= 1)
        )
        is_kink = kinks and isinstance(node, (*KINKS, sp.sign, sp.Heaviside))
        for zero in filter(holds_means, margins(node) if is_pole or is_kink else ()):
            # An entry that no trip visits is 1.
            value, text = _tabulated(zero - 1, loops)[0] + 1, self.texts.get(zero, "")
            self.divisors.setdefault(value, Divisor(value, text, owner, is_kink))
        for part in node.args:
            self.note_divisors(part, node.loops if isinstance(node, Total) else loops, owner, kinks)
