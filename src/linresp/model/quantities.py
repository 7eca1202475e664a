"""What a model reports, in terms of the plain observables that estimators and solvers see.

An array of results has a row for each entry of the plain observables, and then one for each entry
of the formulas: the responses of the functions of means, their values, the derived values, and the
divisors in all these. Its next axis is the column, along which the last three only repeat.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import symbols_in
from linresp.expressions.arrays import Shape, like, size_of
from linresp.expressions.averages import Divisor, is_mean
from linresp.expressions.differential import differential
from linresp.model.keyed import entry_names

#: In place of a column's number, for the responses in all the columns at once.
EACH = -1


class Profile(NamedTuple):
    """An indexed observable: the values of its indices, by name, and each entry's label."""

    label: str
    ranges: dict[str, range]
    entries: tuple[str, ...]


def response_symbol(mean: sp.Symbol, forcing: int) -> sp.Symbol:
    """The symbol for the response of the function whose mean has that symbol."""
    return like(mean, f"{mean.name.partition('⟨')[0]}_{forcing}")


def response_of(function: sp.Expr, forcing: int) -> sp.Expr:
    """The chain rule, for a function that holds no response."""
    means = filter(is_mean, symbols_in(function))
    return differential({mean: response_symbol(mean, forcing) for mean in means})(function)


def consecutive(sizes: Iterable[int], first: int = 0) -> list[range]:
    """The rows of blocks of these sizes, one after another."""
    edges = itertools.accumulate(sizes, initial=first)
    return list(itertools.starmap(range, itertools.pairwise(edges)))


@dataclass(frozen=True, eq=False)
class Quantities:
    """What a model reports, and in which rows. A transform of the model leaves it as it is.

    Attributes:
        declared: the labels under `observables`.
        shapes: of the plain observables by label: those declared, and those inside a mean.
        means: the symbol for each mean that a formula holds → the plain observable's label.
        functions: the declared observables that are functions of means. A parameter in one is the
            mean of a constant, so that `total` needs no rule of its own.
        derived: functions of means, responses and parameters.
        named: the columns whose responses those hold.
    """

    declared: tuple[str, ...]
    shapes: Mapping[str, Shape]
    profiles: Mapping[str, Profile]
    means: Mapping[sp.Symbol, str]
    functions: Mapping[str, sp.Expr]
    derived: Mapping[str, sp.Expr]
    named: frozenset[int]
    divisors: tuple[Divisor, ...]

    @property
    def formulas(self) -> list[sp.Expr]:
        """The formulas whose rows follow the functions' responses."""
        return [*self.functions.values(), *self.derived.values(), *(d.value for d in self.divisors)]

    def entries(self, label: str) -> tuple[str, ...]:
        """A label for each row of an observable."""
        if label in self.profiles:
            return self.profiles[label].entries
        shape = self.shapes.get(label, ())
        return tuple(entry_names(f"{label}, entry ", shape)) if shape else (label,)

    @cached_property
    def plain_names(self) -> tuple[str, ...]:
        """The name of each row of the plain observables."""
        return tuple(name for label in self.shapes for name in self.entries(label))

    @cached_property
    def _blocks(self) -> list[range]:
        sizes = map(size_of, [*self.functions.values(), *self.formulas])
        return consecutive([*map(math.prod, self.shapes.values()), *sizes])

    @property
    def count(self) -> int:
        """The number of rows."""
        return self._blocks[-1].stop

    @cached_property
    def rows(self) -> dict[str, range]:
        """The rows of the responses of each plain observable and each function of means."""
        return dict(zip([*self.shapes, *self.functions], self._blocks, strict=False))

    @cached_property
    def responses(self) -> dict[str, int]:
        """The row of each observable that is reported, with a profile entry by entry."""
        pairs = (zip(self.entries(label), self.rows[label], strict=True) for label in self.declared)
        return dict(itertools.chain(*pairs))

    @cached_property
    def mean_rows(self) -> NDArray[np.intp]:
        """The row that holds each row's mean: its own, unless it is a function of means."""
        rows, shift = np.arange(self.count), size_of(*self.functions.values())
        rows[len(self.plain_names) :][:shift] += shift
        return rows

    @cached_property
    def derived_rows(self) -> dict[str, int]:
        first = len(self.plain_names) + 2 * size_of(*self.functions.values())
        return dict(zip(self.derived, itertools.count(first)))

    @property
    def divisor_rows(self) -> list[range]:
        return self._blocks[len(self._blocks) - len(self.divisors) :]

    @cached_property
    def is_reported(self) -> NDArray[np.bool_]:
        """Whether the user asked for each row."""
        rows = [*self.responses.values(), *self.derived_rows.values()]
        return np.isin(np.arange(self.count), rows)

    @cached_property
    def inputs(self) -> list[int]:
        """The rows of the plain observables that formulas read."""
        return sorted(row for label in self.means.values() for row in self.rows[label])

    def plain_rows(self, label: str) -> list[int]:
        """The rows of the plain observables that a declared one is made of."""
        held = symbols_in(self.functions.get(label, sp.S.Zero))
        labels = [plain for mean, plain in self.means.items() if mean in held] or [label]
        return [row for plain in labels for row in self.rows[plain]]

    def widened(self, errors: float) -> float:
        """The standard errors that chance passes as rarely in a profile as these in one row."""
        return math.sqrt(errors**2 + 2 * math.log(max(map(len, self._blocks))))
