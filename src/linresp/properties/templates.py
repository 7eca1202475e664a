"""An expression as a few scalar formulas, whose number does not depend on the size of its arrays.

A scalar expression is its own template. An array has one for its entries, and each loop has one
for its terms. What is continuous in every template is continuous.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import rebuilt, symbols_in
from linresp.expressions.arrays import (
    At,
    Loops,
    Total,
    holds_arrays,
    indices_in,
    is_table,
    shape_of,
    whole,
)
from linresp.expressions.entrywise import entry, leaves, opened
from linresp.expressions.numeric import along_loops
from linresp.properties.domain import Domain
from linresp.properties.rounding import Array

#: The most cases that are all tried. Of more, the extremes, each pattern of signs and a sample are.
_MOST_CASES, _SAMPLE = 2048, 128


@dataclass(frozen=True)
class Template:
    """Scalar formulas, and what their symbols stand for.

    Attributes:
        variables: symbol → an entry or a sum that holds the state, and counts as independent.
        constants: symbol → a part that holds no state, but may hold the indices of the loops.
    """

    formulas: tuple[sp.Expr, ...]
    variables: dict[sp.Symbol, sp.Expr]
    constants: dict[sp.Symbol, sp.Expr]
    loops: Loops

    @classmethod
    def of(cls, domain: Domain, terms: Sequence[sp.Expr], loops: Loops) -> Template:
        variables: dict[sp.Symbol, sp.Expr] = {}
        constants: dict[sp.Symbol, sp.Expr] = {}

        @functools.cache
        def walk(node: sp.Expr) -> sp.Expr:
            if node.is_number and not holds_arrays(node):
                return node
            if isinstance(node, sp.Expr) and not domain.holds_state(node):
                found, name = constants, f"constant{len(constants)}"
            elif node.is_Symbol or isinstance(node, At | Total):
                found, name = variables, f"variable{len(variables)}"
            else:
                return rebuilt(node, tuple(map(walk, node.args)))
            found[symbol := sp.Symbol(name, real=True)] = node
            return symbol

        return cls(tuple(map(walk, terms)), variables, constants, loops)

    def cases(self, domain: Domain) -> Array:
        """The distinct values that the constants take together, as (constant, case)."""
        parts = list(self.constants.values())
        loops = self.loops if any(map(indices_in, parts)) else ()

        def found(values: Mapping[sp.Symbol, Any]) -> Array:
            blocks = [_distinct(block) for block in along_loops(parts, loops, values)]
            return _distinct(np.hstack([np.empty((len(parts), 0)), *blocks]))

        if (table := found(domain.parameters)).shape[1] <= _MOST_CASES:
            return table
        if not (data := sorted(filter(is_table, symbols_in(*parts)), key=str)):
            return _some(table)
        # Data that agree in a sample may differ in one entry. Once they are shuffled, only what
        # the formulas themselves ensure still holds.
        random = np.random.default_rng(0)
        shuffled = {symbol: random.permuted(domain.parameters[symbol]) for symbol in data}
        return np.hstack([_some(table), _some(found({**domain.parameters, **shuffled}))])


def _some(table: Array) -> Array:
    count = table.shape[1]
    sample = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
    kept = [table.argmin(axis=1), table.argmax(axis=1), _firsts(np.sign(table)), sample]
    return table[:, np.unique(np.concatenate(kept))]


def _firsts(table: Array) -> NDArray[np.intp]:
    """Where each distinct column first comes."""
    if not len(table):
        return np.arange(min(1, table.shape[1]))
    columns = np.ascontiguousarray(table.T).view(f"V{table.itemsize * len(table)}")
    return np.unique(columns, return_index=True)[1]


def _distinct(table: Array) -> Array:
    return table[:, _firsts(table)]


def source_of(variable: sp.Expr) -> sp.Expr:
    """The array of which a template's variable is an entry, or else the variable itself."""
    return variable.array if isinstance(variable, At) else variable


def templates(domain: Domain, expression: sp.Expr) -> Iterator[Template]:
    """The expression's own template, and then those of the loops inside it."""
    pending, seen = [expression], {expression}
    while pending:
        part = pending.pop()
        if isinstance(part, Total):
            loops, terms = part.loops, [opened(term) for _, term in part.targets]
        else:
            loops, place = whole(shape_of(part))
            terms = [opened(entry(part, place))] if holds_arrays(part) else [part]
        # A pair's force comes twice, with opposite signs.
        terms = list(dict.fromkeys(-t if t.could_extract_minus_sign() else t for t in terms))
        yield Template.of(domain, terms, loops)
        for source in map(source_of, leaves(*terms)):
            if not source.is_Symbol and source not in seen and domain.holds_state(source):
                seen.add(source)
                pending.append(source)
