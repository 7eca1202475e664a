"""An expression as a few scalar formulas, whose number does not depend on the size of its arrays.

A scalar expression is its own template. An array has one for its entries, and each loop has one
for its terms. What is continuous in every template is continuous.

A formula that is analytic, and zero at generic points, is zero everywhere. A switch, a kink or a
function that has faded to a constant breaks that argument, as in max(x − 50, 0). So each of these
is set free to take either branch at any point, and the argument holds for every combination.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import KINKS, rewriting, symbols_in, with_arguments
from linresp.expressions.arrays import (
    Loops,
    Polyline,
    Shape,
    Total,
    holds_arrays,
    indices_in,
    is_leaf,
    is_table,
    shape_of,
    source_of,
    whole,
)
from linresp.expressions.differential import FLAT
from linresp.expressions.entrywise import entry, leaves, opened
from linresp.expressions.numeric import Interp, along_loops
from linresp.properties.domain import Array, Domain, evaluate_with_error

#: The most cases that are all tried. Of more, the extremes, each pattern of signs and a sample are.
_MOST_CASES, _SAMPLE = 2048, 128

_FADING = (sp.exp, sp.tanh, sp.erf, sp.erfc, sp.cosh, sp.sinh)
#: Beyond this argument erf is within 1e-8 of its limit, and the others are on their way.
_FADED = 4.0
#: All combinations of up to 8 choices are tried, and as many at random of more.
_COMBINATIONS = 256
#: What a freed function without branches may gain: any number that no model singles out.
_SHIFT = sp.Rational(7071, 9973)
Nodes = Collection[sp.Basic]


class Template:
    """Scalar formulas, and what their symbols stand for.

    Attributes:
        variables: symbol → an entry or a sum that holds the state, and counts as independent.
        constants: symbol → a part that holds no state, but may hold the indices of the loops.
    """

    def __init__(self, domain: Domain, terms: Sequence[sp.Expr], loops: Loops) -> None:
        variables: dict[sp.Symbol, sp.Expr] = {}
        constants: dict[sp.Symbol, sp.Expr] = {}

        def is_constant(node: sp.Basic) -> bool:
            return isinstance(node, sp.Expr) and not domain.holds_state(node)

        def named(node: sp.Expr) -> sp.Expr:
            if isinstance(node, Polyline) or (node.is_number and not holds_arrays(node)):
                return node
            found, name = (constants, "constant") if is_constant(node) else (variables, "variable")
            found[symbol := sp.Symbol(f"{name}{len(found)}", real=True)] = node
            return symbol

        walk = rewriting(lambda node: is_constant(node) or is_leaf(node), named)
        self.formulas = tuple(map(walk, terms))
        self.variables, self.constants, self.loops = variables, constants, loops

    def cases(self, domain: Domain) -> Array:
        """The distinct values that the constants take together, as (constant, case)."""
        parts = list(self.constants.values())
        loops = self.loops if any(map(indices_in, parts)) else ()

        def found(values: Mapping[sp.Symbol, Any]) -> Array:
            blocks = map(_distinct, along_loops(parts, loops, values))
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
    sample = np.random.default_rng(0).permutation(table.shape[1])[:_SAMPLE]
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


def templates(domain: Domain, expression: sp.Expr) -> Iterator[Template]:
    """The expression's own template, and then those of the loops inside it."""
    parts = [expression]
    for part in parts:  # The list grows on the way.
        if isinstance(part, Total):
            loops, terms = part.loops, list(map(opened, part.terms))
        else:
            loops, place = whole(shape_of(part))
            terms = [opened(entry(part, place))]
        yield Template(domain, terms, loops)
        for source in map(source_of, leaves(*terms)):
            if not source.is_Symbol and source not in parts and domain.holds_state(source):
                parts.append(source)


def may_hide(node: sp.Basic, values: Callable[[sp.Expr], Array]) -> bool:
    """Whether the node could do something elsewhere that it does not show at some points."""
    if isinstance(node, _FADING):
        return bool(np.mean(np.abs(values(node.args[0])) < _FADED) < 0.5)
    return isinstance(node, (*FLAT, *KINKS, Interp))


def evaluate_freed(
    formula: sp.Expr, values: dict[sp.Symbol, Any], shape: Shape, free: Nodes, kept: Nodes = ()
) -> tuple[Array, Array]:
    """The value and its rounding error, for each combination of the free nodes' branches.

    The combinations get an axis before the last of `shape`. The `kept` nodes stay as they are.
    """
    choices: list[sp.Symbol] = []

    def either(first: sp.Expr, second: sp.Expr) -> sp.Expr:
        choices.append(choice := sp.Symbol(f"branch{len(choices)}", real=True))
        return choice * first + (1 - choice) * second

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        if node in kept:
            return node
        if node not in free:
            return with_arguments(node, walk)
        if isinstance(node, sp.Heaviside | sp.sign):
            return either(1, -1 if isinstance(node, sp.sign) else 0)
        if isinstance(node, sp.Abs):
            return walk(node.args[0]) * either(1, -1)
        if isinstance(node, KINKS):
            return functools.reduce(either, map(walk, node.args))
        return with_arguments(node, walk) + either(_SHIFT, 0)

    freed = walk(formula)
    if 2 ** len(choices) <= _COMBINATIONS:
        table = np.array(list(itertools.product((0.0, 1.0), repeat=len(choices))))
    else:
        # Each row has its own odds, so that "all hold" and "none holds" both come up.
        odds = np.linspace(0, 1, _COMBINATIONS)[:, None]
        table = 1.0 * (np.random.default_rng(0).random((_COMBINATIONS, len(choices))) < odds)
    chosen = dict(zip(choices, table.T[..., None], strict=True))
    return evaluate_with_error(freed, values | chosen, (*shape[:-1], len(table), shape[-1]))
