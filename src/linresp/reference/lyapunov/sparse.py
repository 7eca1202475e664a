"""Sparse matrices of `Numbers`, in which an entry that cancels exactly disappears."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.reference.lyapunov.modular import Integers
from linresp.reference.lyapunov.numbers import ONE, ZERO, Numbers

#: A term takes about 150 bytes while it is sorted.
_MOST_TERMS = 30_000_000


@dataclass(frozen=True)
class Sparse:
    """A list of terms, of which those in the same row and column add up.

    Attributes:
        is_collected: whether they are sorted by row, with one at most in each place and none 0.
    """

    height: int
    width: int
    rows: Integers
    columns: Integers
    entries: Numbers
    is_collected: bool = False

    @classmethod
    def zeros(cls, height: int, width: int) -> Sparse:
        nowhere = np.zeros(0, dtype=np.int64)
        return cls(height, width, nowhere, nowhere, ZERO[nowhere], True)

    @classmethod
    def selection(cls, columns: Integers, width: int) -> Sparse:
        """These rows of the identity."""
        count = len(columns)
        return cls(count, width, np.arange(count), columns, ONE.repeated(count), True)

    @classmethod
    def column(cls, entries: Numbers) -> Sparse:
        rows = np.flatnonzero(~entries.is_zero)
        return cls(len(entries), 1, rows, np.zeros_like(rows), entries[rows], True)

    @classmethod
    def sum(cls, parts: Sequence[Sparse]) -> Sparse:
        rows = np.concatenate([part.rows for part in parts])
        columns = np.concatenate([part.columns for part in parts])
        entries = Numbers.joined([part.entries for part in parts])
        return cls(parts[0].height, parts[0].width, rows, columns, entries)

    @classmethod
    def stacked(cls, parts: Sequence[Sparse], width: int) -> Sparse:
        """One below another."""
        edges = np.cumsum([0, *(part.height for part in parts)])
        moved = (replace(p, rows=p.rows + edge) for p, edge in zip(parts, edges, strict=False))
        return cls.sum([cls.zeros(int(edges[-1]), width), *moved])

    @property
    def count(self) -> int:
        """The number of terms."""
        return len(self.rows)

    @property
    def lengths(self) -> Integers:
        """The number of terms in each row."""
        return np.bincount(self.rows, minlength=self.height)

    @property
    def transposed(self) -> Sparse:
        return Sparse(self.width, self.height, self.columns, self.rows, self.entries)

    def terms(self, kept: NDArray[Any]) -> Sparse:
        """With only these terms."""
        rows, columns = self.rows[kept], self.columns[kept]
        return replace(self, rows=rows, columns=columns, entries=self.entries[kept])

    def collected(self) -> Sparse:
        """With like terms added up."""
        if self.is_collected or not self.count:
            return self
        places = self.rows * self.width + self.columns
        order = np.argsort(places, kind="stable")
        starts = np.flatnonzero(np.diff(places[order], prepend=-1))
        firsts, sums = order[starts], self.entries[order].sums(starts)
        whole = Sparse(self.height, self.width, self.rows[firsts], self.columns[firsts], sums, True)
        return whole.terms(~sums.is_zero)

    def take(self, rows: Integers) -> Sparse:
        """These rows, which may repeat."""
        source = self.collected()
        lengths = source.lengths
        counts = lengths[rows]
        if counts.sum() > _MOST_TERMS:
            raise InputError(
                f"Multiplied out, this linear model has over {_MOST_TERMS:,} terms, which is too "
                "many for the exact solver; take each sum out of the loops that do not change it."
            )
        targets = np.repeat(np.arange(len(rows)), counts)
        picked = (np.cumsum(lengths)[rows] - np.cumsum(counts))[targets] + np.arange(len(targets))
        columns, entries = source.columns[picked], source.entries[picked]
        return Sparse(len(rows), self.width, targets, columns, entries, True)

    def repeated(self, height: int) -> Sparse:
        """With that height, which it has already unless it is a single row."""
        return self if self.height == height else self.take(np.zeros(height, dtype=np.int64))

    def sent(self, targets: Integers, height: int) -> Sparse:
        """With each row added to its target, in a matrix of that height."""
        return Sparse(height, self.width, targets[self.rows], self.columns, self.entries)

    def between(self, first: int, stop: int) -> Sparse:
        """That range of columns."""
        part = self.terms((first <= self.columns) & (self.columns < stop))
        return replace(part, width=stop - first, columns=part.columns - first)

    def scaled(self, factors: Numbers) -> Sparse:
        """With each row times its factor, or all times the only one."""
        own = factors if len(factors) == 1 else factors[self.rows]
        return Sparse(self.height, self.width, self.rows, self.columns, self.entries * own)

    def __add__(self, other: Sparse) -> Sparse:
        return Sparse.sum([self, other]).collected()

    def __sub__(self, other: Sparse) -> Sparse:
        return self + replace(other, entries=-other.entries)

    def __matmul__(self, other: Sparse) -> Sparse:
        products = other.take(self.columns).scaled(self.entries)
        return products.sent(self.rows, self.height).collected()

    def dense(self) -> Numbers:
        """All the entries, row after row."""
        own, size = self.collected(), self.height * self.width
        result = Numbers.whole(np.zeros(size))
        places = own.rows * self.width + own.columns
        result.value[places] = own.entries.value
        result.error[places] = own.entries.error
        result.residue[places] = own.entries.residue
        return result

    def filled(self, data: NDArray[Any]) -> Any:
        """SciPy's sparse array, with these data in place of the terms."""
        from scipy.sparse import csr_array

        return csr_array((data, (self.rows, self.columns)), shape=(self.height, self.width))

    def doubles(self) -> NDArray[np.float64]:
        """The values, as a dense matrix."""
        return self.filled(self.entries.value).astype(float).toarray()
