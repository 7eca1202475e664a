"""`mean`, `var` and `cov`: each average becomes a symbol, which stands for a function's mean."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence

import sympy as sp

from linresp.expressions import algebra
from linresp.expressions.algebra import ExpressionError, symbols_in
from linresp.expressions.arrays import At, Loops, Place, Total, index, indices_in, like
from linresp.expressions.entrywise import filled, reindexed
from linresp.expressions.numeric import extent

#: Name → the number of its arguments.
STATISTICS = {"mean": 1, "var": 1, "cov": 2}
#: The most terms that a product of deviations, such as (x − mean(x))⁴, is multiplied out into.
_MOST_TERMS = 64


def is_mean(symbol: sp.Symbol) -> bool:
    """Or a response, whose symbol is named after a mean's."""
    return symbol.name.startswith("mean")


def tabulated(term: sp.Expr, loops: Loops) -> tuple[sp.Expr, Place]:
    """The array of a term's values on the trips of some loops, and the term's place in it."""
    needed = set(indices_in(term))
    for loop in reversed(loops):
        needed |= indices_in(sp.Tuple(*loop)) if loop[0] in needed else set()
    if not (kept := [loop for loop in loops if loop[0] in needed]):
        return term, ()
    spans = {i: extent(i, loops) for i, _, _ in kept}
    fresh = {i: index(depth) + spans[i][0] for depth, i in enumerate(spans)}
    nest = tuple(
        (index(depth), reindexed(start, fresh) - spans[i][0], reindexed(stop, fresh) - spans[i][0])
        for depth, (i, start, stop) in enumerate(kept)
    )
    shape = tuple(high - low for low, high in spans.values())
    values = filled(shape, nest, tuple(i for i, _, _ in nest), reindexed(term, fresh))
    return values, tuple(i - low for i, (low, _) in spans.items())


class Averages:
    """The means that some expressions take.

    Attributes:
        symbols: each function of the state that is averaged → the symbol for its mean.
        origins: for each of those symbols, the text that first needed it.
        texts: how the user wrote each part of an expression.
        response: gives `response(observable, forcing)` from two labels, where that is allowed.
    """

    def __init__(self, state: Collection[sp.Symbol]) -> None:
        self._state = frozenset(state)
        self.symbols: dict[sp.Expr, sp.Symbol] = {}
        self.origins: dict[sp.Symbol, str] = {}
        self.texts: dict[sp.Expr, str] = {}
        self.response: Callable[[str, str], sp.Expr] | None = None

    def symbol(self, function: sp.Expr, text: str) -> sp.Symbol:
        """For the mean of a scalar or an array."""
        symbol = self.symbols.setdefault(function, like(function, f"mean{len(self.symbols)}"))
        self.origins.setdefault(symbol, text)
        return symbol

    def holds_state(self, expression: sp.Expr) -> bool:
        return not self._state.isdisjoint(symbols_in(expression))

    def holds_means(self, expression: sp.Expr) -> bool:
        return any(map(is_mean, symbols_in(expression)))

    def _separated(self, node: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """As a sum of (factor without the state) × (factor without means)."""
        if not self.holds_state(node):
            return [(node, sp.S.One)]
        if not self.holds_means(node):
            return [(sp.S.One, node)]
        if node.is_Add:
            return [pair for term in node.args for pair in self._separated(term)]
        is_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
        if not (node.is_Mul or is_power):
            raise ExpressionError(
                "has a mean and a variable inside one function or sum, but they can only be "
                "added and multiplied, as in mean((x - mean(x))^3)"
            )
        terms = {sp.S.One: sp.S.One}
        for factor in [node.base] * int(node.exp) if is_power else node.args:
            earlier, terms = terms, {}
            for constant, function in self._separated(factor):
                for other, weight in earlier.items():
                    terms[function * other] = terms.get(function * other, 0) + constant * weight
            if len(terms) > _MOST_TERMS:
                raise ExpressionError(f"needs over {_MOST_TERMS} means once it is multiplied out")
        return [(weight, function) for function, weight in terms.items()]

    def mean(self, expression: sp.Expr, text: str, loops: Loops, guard: sp.Expr) -> sp.Expr:
        """In terms of the symbols. The trips on which `guard` is 0 are not looked at."""

        def plain(function: sp.Expr) -> sp.Expr:
            if not self.holds_state(function):
                return function
            if indices_in(function):
                function = algebra.choose(guard, function, sp.S.Zero)
            values, place = tabulated(algebra.checked(function), loops)
            return At(self.symbol(values, text), *place)

        return sp.Add(*(weight * plain(f) for weight, f in self._separated(expression)))

    def statistic(
        self, name: str, arguments: list[sp.Expr], text: str, loops: Loops, guard: sp.Expr
    ) -> sp.Expr:
        """One of STATISTICS, applied."""

        def mean(expression: sp.Expr) -> sp.Expr:
            return self.mean(expression, text, loops, guard)

        first, last = arguments[0], arguments[-1]
        return mean(first) if name == "mean" else mean(first * last) - mean(first) * mean(last)

    def divisors(
        self, node: sp.Basic, loops: Loops, kinks: bool
    ) -> Iterator[tuple[sp.Expr, str, bool]]:
        """The functions of means at whose zeros an expression has no slope.

        Each comes with its text, and with whether the expression has a kink or a jump there and
        not a pole. Those are left out without `kinks`.
        """
        if not self.holds_means(node):
            return
        is_pole = isinstance(node, sp.log) or (
            node.is_Pow and not (node.exp.is_Number and node.exp >= 1)
        )
        zeros = node.args[:1] if is_pole else _turns(node) if kinks else ()
        for zero in filter(self.holds_means, zeros):
            # An entry that no trip visits is 1.
            yield tabulated(zero - 1, loops)[0] + 1, self.texts.get(zero, ""), not is_pole
        for part in node.args:
            yield from self.divisors(part, node.loops if isinstance(node, Total) else loops, kinks)


def _turns(node: sp.Basic) -> Sequence[sp.Expr]:
    """The expressions at whose zeros a node turns from one formula to another."""
    if isinstance(node, sp.Max | sp.Min):
        return [a - b for a, b in itertools.combinations(node.args, 2)]
    return node.args[:1] if isinstance(node, sp.Abs | sp.sign | sp.Heaviside) else ()
