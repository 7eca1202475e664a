"""The `Domain` of a model that keeps its arrays. A variable is a row of the flat state."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import JUMPS, KINKS, nodes
from linresp.expressions.arrays import At, Total, shape_of
from linresp.expressions.entrywise import leaves, opened, with_leaves
from linresp.expressions.numeric import Wrap, evaluate, split_rows
from linresp.properties.domain import Domain
from linresp.properties.rounding import Array

#: Few points are enough, since each tries a formula at every entry.
_PROBES = 8
_DRAWS = 4096


class ArrayDomain(Domain):
    """Its tests are cheaper than a scalar model's: they do not search for zeros."""

    def __init__(
        self,
        state: Sequence[sp.Symbol],
        parameters: Mapping[sp.Symbol, float],
        periods: Sequence[float | None],
        initial: Sequence[float] | None,
        coefficients: Sequence[sp.Expr],
    ) -> None:
        super().__init__(state, parameters, periods, initial, coefficients)
        self.rows = split_rows(state, np.arange(len(periods)))

    def variables(self, expression: sp.Expr) -> list[int]:
        held = self.symbols(expression)
        return [int(i) for s, rows in self.rows.items() if s in held for i in np.ravel(rows)]

    def entries(self, expression: sp.Expr, points: Array) -> Array:
        """The expression at points of shape (d, ...), with a first axis for its entries."""
        values = {**self.parameters, **split_rows(list(self.index), points)}
        return evaluate([expression], values, points.shape[1:])

    def value(self, expression: sp.Expr, points: Array) -> Array:
        """For an array, the size of its largest entry."""
        entries = self.entries(expression, points)
        return np.abs(entries).max(axis=0) if shape_of(expression) else entries[0]

    @functools.cached_property
    def starts(self) -> Array:
        if self.has_initial or not self.periods.any():
            return self.centre[:, None]
        return np.where(self.periods[:, None] > 0, self.probes, 0.0)

    @functools.cached_property
    def probes(self) -> Array:
        return self.sample(_PROBES)

    def vanishes(self, expression: sp.Expr) -> bool:
        sizes = sum(
            np.abs(self.entries(term, self.probes)) for term in sp.Add.make_args(expression)
        )
        return bool(np.all(np.abs(self.entries(expression, self.probes)) <= 1e-12 * sizes))

    def roughness(self, expression: sp.Expr) -> str | None:
        """The part that is not smooth, in words. A minimum image alone makes no kink."""
        for node in nodes(expression):
            is_rough = isinstance(node, JUMPS + KINKS) and not isinstance(node, Wrap)
            if is_rough and not self.symbols(node).isdisjoint(self.index):
                return "a cutoff or another function that is not smooth"
        return "a jump at half the box" if self.jumps(expression) else None

    def jumps(self, expression: sp.Expr) -> bool:
        """Whether some term has a jump. One that goes to 0 at its cutoff has none."""
        totals = [node for node in nodes(expression) if isinstance(node, Total)]
        terms = [expression, *(opened(term) for total in totals for _, term in total.targets)]
        terms += [node.array for node in nodes(expression) if isinstance(node, At)]
        return any(
            map(self._term_jumps, {t if not t.could_extract_minus_sign() else -t for t in terms})
        )

    def _term_jumps(self, term: sp.Expr) -> bool:
        """Bisects for each switch on lines between random values of the term's leaves."""
        names = {leaf: sp.Dummy(real=True) for leaf in leaves(term)}
        formula, random = with_leaves(term, names.__getitem__), np.random.default_rng(0)
        switches = [n for n in nodes(formula) if isinstance(n, JUMPS) and not n.is_Piecewise]
        moving = {s for leaf, s in names.items() if not self.symbols(leaf).isdisjoint(self.index)}
        switches = [node for node in switches if not moving.isdisjoint(node.free_symbols)]
        if not switches:
            return False
        ends = {s: self._draws(leaf, s in moving, random) for leaf, s in names.items()}

        def at(function: sp.Expr, shares: Any) -> Array:
            values = {s: a + shares * (b - a) for s, (a, b) in ends.items()}
            return evaluate([function], values, (_DRAWS,))[0]

        for switch in switches:
            is_saw = isinstance(switch, Wrap | sp.Mod)
            level = (switch - switch.args[0]) / switch.args[1] if is_saw else switch
            low, high = np.zeros(_DRAWS), np.ones(_DRAWS)
            first = at(level, low)
            crosses = np.abs(at(level, high) - first) > 0.25
            for _ in range(36):
                middle = (low + high) / 2
                stays = np.abs(at(level, middle) - first) < 0.25
                low, high = np.where(stays, middle, low), np.where(stays, high, middle)
            with np.errstate(invalid="ignore"):
                near, far = (abs(at(formula, high + d) - at(formula, low - d)) for d in (0, 1e-5))
                if np.any(crosses & (near > 0.1 * far + 1e-9 * np.abs(at(formula, low)))):
                    return True
        return False

    def _draws(self, leaf: sp.Expr, moves: bool, random: np.random.Generator) -> Array:
        """Values of a leaf at the two ends of each line. An index is tried at 0 to 3."""
        source = leaf.array if isinstance(leaf, At) else leaf
        is_index = source.is_Symbol and source.is_integer
        pool = np.arange(4.0) if is_index else self.entries(source, self.probes).ravel()
        draws = random.choice(pool, (2, _DRAWS))
        return draws if moves else draws[[0, 0]]
