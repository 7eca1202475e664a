"""A parameter that is an array of numbers, as expressions see it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.arrays import Place, Shape, Total, shape_of


def exact(number: float) -> sp.Expr:
    """The decimal that the number prints as."""
    return sp.Rational(repr(float(number)))


def described(shape: tuple[int, ...]) -> str:
    """'8 entries' or '3 × 4 entries'."""
    return f"{' × '.join(map(str, shape))} {'entry' if shape == (1,) else 'entries'}"


@dataclass
class Reach:
    """How much of a table the model reads, gathered as its expressions are read.

    Attributes:
        stops: for each axis, one more than the last index that is read.
        spans: the same for each axis that a loop runs along, with the trips that a condition skips.
        lengths: the model's sizes. An axis of such a length may be read in part.
        sets_range: whether an observable's index may take its range from the table's own length.
    """

    stops: dict[int, int] = field(default_factory=dict)
    spans: dict[int, int] = field(default_factory=dict)
    lengths: set[int] = field(default_factory=set)
    sets_range: bool = False

    def add(self, stops: Iterable[int], spans: Iterable[int] = ()) -> None:
        """Record one use. A span of 0 stands for a fixed index."""
        for known, new in ((self.stops, stops), (self.spans, spans)):
            known.update({axis: max(known.get(axis, 0), n) for axis, n in enumerate(new)})

    @property
    def shape(self) -> Shape:
        """The least shape that holds all that is read."""
        return tuple(self.stops.values())

    def is_within(self, shape: Shape) -> bool:
        """Whether a table of this shape has every entry that is read."""
        return len(self.stops) in (0, len(shape)) and all(map(int.__le__, self.shape, shape))

    def allows(self, shape: Shape) -> bool:
        """Whether it also is no longer than the loops over it, but for a length of the model's."""
        return self.is_within(shape) and all(
            not span or shape[axis] <= max(span, self.stops[axis]) or shape[axis] in self.lengths
            for axis, span in self.spans.items()
        )

    def shortfall(self, shape: Shape) -> str:
        """The words for a table of this shape whose last entries are not read."""
        first = " × ".join(map(str, self.shape))
        return f"has {described(shape)}, but the model reads only the first {first}"

    def refusal(self, shape: Shape) -> str:
        """The same, with what to do if that is not allowed."""
        return (
            f"{self.shortfall(shape)}; remove the rest, such as a header or labels that are "
            "numbers, or declare its length under 'sizes'"
        )


@dataclass(frozen=True, eq=False)
class Table:
    """The symbol stands for `numbers`, which are 0 where an entry is one of the `formulas`."""

    symbol: sp.Symbol
    numbers: NDArray[np.float64]
    formulas: Mapping[tuple[int, ...], sp.Expr]
    reach: Reach

    @property
    def whole(self) -> sp.Expr:
        """The array of all its entries."""
        return self.symbol + Total(shape_of(self.symbol), (), self.formulas.items())

    def at(self, place: Place) -> sp.Expr:
        """An entry at a fixed place. It is as if typed out, so a scalar model holds no array."""
        own = tuple(map(int, place))
        return self.formulas[own] if own in self.formulas else exact(self.numbers[own])
