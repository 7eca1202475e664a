"""A parameter that is an array of numbers, as expressions see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.arrays import Place, Total, shape_of


def exact(number: float) -> sp.Expr:
    """The decimal that the number prints as."""
    return sp.Rational(repr(float(number)))


def described(shape: tuple[int, ...]) -> str:
    """'8 entries' or '3 × 4 entries'."""
    return f"{' × '.join(map(str, shape))} {'entry' if shape == (1,) else 'entries'}"


@dataclass(frozen=True, eq=False)
class Table:
    """The symbol stands for `numbers`, which are 0 where an entry is one of the `formulas`.

    `reached` records how far along each axis the model's loops read.
    """

    symbol: sp.Symbol
    numbers: NDArray[np.float64]
    formulas: Mapping[tuple[int, ...], sp.Expr]
    reached: dict[int, int] = field(default_factory=dict)

    @property
    def whole(self) -> sp.Expr:
        """The array of all its entries."""
        return self.symbol + Total(shape_of(self.symbol), (), self.formulas.items())

    def at(self, place: Place) -> sp.Expr:
        """An entry at a fixed place. It is as if typed out, so a scalar model holds no array."""
        own = tuple(map(int, place))
        return self.formulas[own] if own in self.formulas else exact(self.numbers[own])

    def rank_refusal(self, name: str, given: str) -> str:
        """For a wrong number of indices. A column with decimal commas looks like two columns."""
        shape = self.numbers.shape
        may_be_decimals = shape[1:] == (2,) and not np.any(self.numbers % 1)
        advice = "; if its commas are decimal marks, write points" * may_be_decimals
        return f"gives {name} {given}, but that table has {described(shape)}{advice}"
