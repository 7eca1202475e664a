"""Writes a term in two indices as a formula in fields, which are numbers of one particle each."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import rebuilt
from linresp.expressions.arrays import At, Loops, Total, indices_in, whole
from linresp.expressions.cutoffs import COLUMN, ROW, Cutoff, Test
from linresp.expressions.entrywise import reindexed
from linresp.expressions.numeric import TURNING, evaluate

#: The most pairs of species whose cutoffs NumPy works out at once.
_BLOCK = 2**18
#: Above the rounding of single precision, so that a term's own comparison decides at its cutoff.
_MARGIN = 1e-5


class Inseparable(Exception):
    """A term reads a table in both indices, or a power or a jump that only NumPy can take."""


def each_particle(count: int) -> Loops:
    """The loop of ROW over all particles."""
    return whole((count,))[0]


def field_symbol(side: sp.Symbol, number: int) -> sp.Symbol:
    """Stands for a field of the particle ROW or COLUMN."""
    return sp.Symbol(f"field {number} of {side}", real=True)


def _turns_on_rounding(node: sp.Basic) -> bool:
    """As floor((i − j)/49) does. A division by 2 is exact."""
    parts = node.args if isinstance(node, TURNING) else ()
    terms = (term for part in parts for term in sp.Add.make_args(part) if indices_in(term))
    return any(term.as_numer_denom()[1] not in (1, 2) for term in terms)


class Fields:
    """Numbers the fields as it meets them, each as an expression in ROW."""

    def __init__(self, varies: Test, first: Iterable[sp.Expr] = ()) -> None:
        self.numbers = {expression: number for number, expression in enumerate(first)}
        self._varies = varies
        self.separated = functools.cache(self._separated)

    def _is_fixed(self, node: sp.Basic) -> bool:
        return not (indices_in(node) or self._varies(node))

    def _separated(self, node: sp.Basic) -> sp.Expr:
        """The same value, with a `field_symbol` for each largest part that has one index."""
        if self._is_fixed(node):
            return node
        if isinstance(node, sp.Expr) and len(indices_in(node)) < 2:
            # Without their constant factors, x[i] and −x[j] are one field.
            factors = sp.Mul.make_args(node)
            own = reindexed(sp.Mul(*(f for f in factors if not self._is_fixed(f))), {COLUMN: ROW})
            number = self.numbers.setdefault(own, len(self.numbers))
            side = COLUMN if COLUMN in indices_in(node) else ROW
            return sp.Mul(*filter(self._is_fixed, factors), field_symbol(side, number))
        if node.is_Pow and indices_in(node.exp) and not self._varies(node.exp):
            # The kernel's power of a negative base, as in (−1)^(i + j), would be NaN.
            if not (self._is_fixed(node.base) and node.exp.is_Add):
                raise Inseparable
            return sp.Mul(*(self.separated(node.base**part) for part in node.exp.args))
        if isinstance(node, At) or (not self._varies(node) and _turns_on_rounding(node)):
            raise Inseparable
        return rebuilt(node, tuple(map(self.separated, node.args)))


def largest_cutoff(cutoff: Cutoff, count: int, values: Mapping[sp.Symbol, Any]) -> float:
    """A little more than any pair's cutoff, among `count` particles. It is infinite if unknown."""
    fields = Fields(lambda node: False)
    formulas = [fields.separated(part) for part in (*cutoff.squares, *cutoff.scales)]
    tables = [Total((count,), each_particle(count), [((ROW,), f)]) for f in fields.numbers]
    # Particles with equal fields are one species, and most models have few.
    species = np.zeros((0, 1))
    if tables:
        species = np.unique(evaluate(tables, values).reshape(-1, count), axis=1)
    largest, kinds = 0.0, species.shape[1]
    for rows in np.array_split(species, min(kinds, -(-(kinds**2) // _BLOCK)), axis=1):
        given = dict(values)
        for number, (row, column) in enumerate(zip(rows, species, strict=True)):
            given |= {field_symbol(ROW, number): row[:, None], field_symbol(COLUMN, number): column}
        found = evaluate(formulas, given, (rows.shape[1], kinds))
        squares, scales = np.split(found, [len(cutoff.squares)])
        if np.isnan(squares).any() or not np.all(scales > 0):
            return np.inf
        largest = max(largest, squares.max())
    return float(np.sqrt(largest)) * (1 + _MARGIN)
