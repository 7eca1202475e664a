"""Coefficients that carry a bound on their rounding, and know whether they are exactly 0."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Context
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from linresp.errors import InputError
from linresp.reference.numerics import Array

Integers = NDArray[np.int64]
#: A product of two residues fits 63 bits. One number in this many has the residue 0 by chance.
PRIME = 2_147_483_629

#: On Apple silicon and Windows this is a plain double, so only the errors' size may rely on it.
Extended = NDArray[np.longdouble]
DOUBLE = float(np.finfo(float).eps)
EXTENDED = float(np.finfo(np.longdouble).eps)
#: A decimal of this many digits can be recovered from the double nearest to it.
_DIGITS = 15
_BITS = 53
#: The highest power of 10 that a double holds exactly.
_EXACT_POWER = 22
#: No double needs a larger exponent, in base 2 or 10.
_REACH = 1130

#: A term takes about 150 bytes while it is sorted.
_MOST_TERMS = 30_000_000


def _modular_power(base: Integers, exponent: int) -> Integers:
    """The power of each residue. A negative power of 0 is 0."""
    result = np.ones_like(base)
    for bit in f"{exponent % (PRIME - 1):b}":
        result = result * result % PRIME
        if bit == "1":
            result = result * base % PRIME
    return result


def magnitude(values: NDArray[Any]) -> Array:
    """Absolute values in double precision, which is enough for a bound."""
    return np.abs(values.astype(float))


@functools.cache
def _powers(base: int) -> tuple[Extended, Integers]:
    """Values and residues, for the exponents from −_REACH on."""
    exponents = range(-_REACH, _REACH)
    with np.errstate(over="ignore", under="ignore"):
        values = np.longdouble(base) ** np.array(exponents)
    return values, np.array([pow(base, exponent, PRIME) for exponent in exponents])


def _residues(digits: NDArray[Any], base: int, exponents: NDArray[Any]) -> Integers:
    return digits.astype(np.int64) % PRIME * _powers(base)[1][exponents + _REACH] % PRIME


@dataclass(frozen=True)
class Numbers:
    """A list of numbers. One of length 1 stands for any length in a sum or a product.

    Attributes:
        value: in extended precision.
        error: a bound on its rounding.
        residue: the exact value modulo a prime. It is 0 for k + c − k − c, and not for 1 + 1e-30
            − 1, which floating point cannot tell apart.
    """

    value: Extended
    error: Array
    residue: Integers

    @classmethod
    def whole(cls, values: ArrayLike) -> Numbers:
        """Whole numbers, which are exact."""
        integers = np.ravel(values).astype(np.int64)
        return cls(integers.astype(np.longdouble), np.zeros(len(integers)), integers % PRIME)

    @classmethod
    def of(cls, values: ArrayLike) -> Numbers:
        """Doubles, read as the decimals that they were typed as, so that 0.1 + 0.2 is 0.3."""
        doubles = np.ravel(values).astype(float)
        if np.all((doubles == np.rint(doubles)) & (np.abs(doubles) < 2**_BITS)):
            return cls.whole(doubles)
        finite = np.where(np.isfinite(doubles), doubles, 1)
        places = np.floor(np.log10(np.abs(finite) + (finite == 0))).astype(int) + 1 - _DIGITS
        units = _powers(10)[0][places + _REACH]
        digits = np.rint(finite / units)
        # A quotient of exact doubles rounds as reading a decimal does. Others must be read.
        is_short = digits.astype(float) / 10.0 ** -places.clip(-_EXACT_POWER, 0) == doubles
        far = (places < -_EXACT_POWER) | (places > 0)
        is_short[far] = [float(f"{x:.{_DIGITS - 1}e}") == x for x in doubles[far].tolist()]
        is_short &= np.isfinite(doubles) & (units > np.finfo(float).tiny)
        fractions, exponents = np.frexp(finite)
        binary = _residues(np.ldexp(fractions, _BITS), 2, exponents - _BITS)
        return cls(
            np.where(is_short, digits * units, doubles),
            np.abs(doubles) * np.where(is_short, 2 * EXTENDED, DOUBLE / 2),
            np.where(is_short, _residues(digits, 10, places), binary),
        )

    @classmethod
    def fraction(cls, numerator: int, denominator: int) -> Numbers:
        """A ratio of whole numbers of any size."""
        value = np.array([np.longdouble(str(Context().divide(numerator, denominator)))])
        residue = numerator * pow(denominator, PRIME - 2, PRIME) % PRIME
        return cls(value, 2 * EXTENDED * magnitude(value), np.array([residue]))

    @property
    def arrays(self) -> tuple[NDArray[Any], ...]:
        return self.value, self.error, self.residue

    @property
    def is_zero(self) -> NDArray[np.bool_]:
        """Which numbers are exactly 0. The value guards against a residue that is 0 by chance."""
        return (self.residue == 0) & (magnitude(self.value) <= 2 * self.error)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: Any) -> Numbers:
        return Numbers(*(part[which] for part in self.arrays))

    def repeated(self, count: int) -> Numbers:
        """The list at that length, which it has already unless it is a single number."""
        return self if len(self) == count else self[np.zeros(count, dtype=int)]

    def where(self, condition: NDArray[np.bool_], other: Numbers) -> Numbers:
        """Keep these numbers where the condition holds, and the others elsewhere."""
        pairs = zip(self.arrays, other.arrays, strict=True)
        return Numbers(*(np.where(condition, *pair) for pair in pairs))

    def _without_traces(self) -> Numbers:
        """The numbers with no rounding left where terms have cancelled."""
        return ZERO.where(self.is_zero, self)

    def __neg__(self) -> Numbers:
        return Numbers(-self.value, self.error, -self.residue % PRIME)

    def __add__(self, other: Numbers) -> Numbers:
        value = self.value + other.value
        error = self.error + other.error + EXTENDED * magnitude(value)
        return Numbers(value, error, (self.residue + other.residue) % PRIME)._without_traces()

    def __mul__(self, other: Numbers) -> Numbers:
        value, left, right = self.value * other.value, magnitude(self.value), magnitude(other.value)
        error = self.error * (right + other.error) + left * (other.error + EXTENDED * right)
        product = Numbers(value, error, self.residue * other.residue % PRIME)
        # With g = (i < n), the slope g/(2√(gT)) of √(gT) must be 0 at the sites where g is.
        return ZERO.where(self.is_zero | other.is_zero, product)

    def __pow__(self, exponent: int) -> Numbers:
        value, size = self.value**exponent, magnitude(self.value)
        slope = abs(exponent) * (size + self.error * (exponent > 0)) ** (exponent - 1)
        error = slope * self.error + abs(exponent) * EXTENDED * magnitude(value)
        return Numbers(value, error, _modular_power(self.residue, exponent))

    def sums(self, starts: Integers) -> Numbers:
        """The sum of each run of numbers, from one start to the next."""
        value, error, residue = (np.add.reduceat(part, starts) for part in self.arrays)
        additions = np.diff(starts, append=len(self)) - 1
        error += additions * EXTENDED * np.add.reduceat(magnitude(self.value), starts)
        return Numbers(value, error, residue % PRIME)._without_traces()


ZERO, ONE = Numbers.whole(0), Numbers.whole(1)


def applied(function: Callable[..., Array], name: str, arguments: Sequence[Numbers]) -> Numbers:
    """A smooth function that is not rational, taken in double precision.

    Its residue is a hash of its name and arguments, so it cancels against itself and nothing else.
    """
    points = [argument.value.astype(float) for argument in arguments]
    value = function(*points)
    error = 2 * DOUBLE * np.abs(value)
    residue = np.full(len(value), zlib.crc32(name.encode()) % PRIME)
    for k, argument in enumerate(arguments):
        step = argument.error + DOUBLE * np.abs(points[k])
        ends = (function(*points[:k], points[k] + s, *points[k + 1 :]) for s in (step, -step))
        error += np.nan_to_num(np.fmax(*(np.abs(end - value) for end in ends)))
        residue = (_modular_power((residue + argument.residue) % PRIME, 5) + residue) % PRIME
    # As √0, exp(0) and log(1) are.
    is_exact = np.isin(arguments[0].residue, (0, 1)) & np.isin(value, (0, 1))
    is_exact &= np.isin(points[0], (0, 1))
    general = Numbers(value.astype(np.longdouble), error, residue)
    return Numbers.whole(value == 1).where(is_exact, general)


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
    def selection(cls, columns: ArrayLike, width: int) -> Sparse:
        """The given rows of the identity."""
        count = len(places := np.asarray(columns, np.int64))
        return cls(count, width, np.arange(count), places, ONE.repeated(count), True)

    @classmethod
    def column(cls, entries: Numbers, place: int = 0, width: int = 1) -> Sparse:
        """The matrix that has these entries in one column."""
        rows = np.flatnonzero(~entries.is_zero)
        return cls(len(entries), width, rows, np.full_like(rows, place), entries[rows], True)

    @classmethod
    def sum(cls, parts: Sequence[Sparse]) -> Sparse:
        fields = zip(*((p.rows, p.columns, *p.entries.arrays) for p in parts), strict=True)
        rows, columns, *entries = map(np.concatenate, fields)
        return cls(parts[0].height, parts[0].width, rows, columns, Numbers(*entries))

    @classmethod
    def stacked(cls, parts: Sequence[Sparse], width: int) -> Sparse:
        """The matrices, one below another."""
        edges = np.cumsum([0, *(part.height for part in parts)])
        moved = (replace(p, rows=p.rows + edge) for p, edge in zip(parts, edges, strict=False))
        return replace(cls.sum([cls.selection([], width), *moved]), height=int(edges[-1]))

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

    @property
    def square(self) -> Sparse:
        """The first columns, as many as there are rows."""
        return self.between(0, self.height)

    def terms(self, kept: NDArray[Any]) -> Sparse:
        """The matrix with only these terms."""
        rows, columns = self.rows[kept], self.columns[kept]
        return replace(self, rows=rows, columns=columns, entries=self.entries[kept])

    def collected(self) -> Sparse:
        """The matrix with like terms added up."""
        if self.is_collected:
            return self
        places = self.rows * self.width + self.columns
        order = np.argsort(places, kind="stable")
        starts = np.flatnonzero(np.diff(places[order], prepend=-1))
        firsts, sums = order[starts], self.entries[order].sums(starts)
        whole = Sparse(self.height, self.width, self.rows[firsts], self.columns[firsts], sums, True)
        return whole.terms(~sums.is_zero)

    def __getitem__(self, rows: Integers) -> Sparse:
        """The given rows, which may repeat."""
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
        """The matrix at that height, which it has already unless it is a single row."""
        return self if self.height == height else self[np.zeros(height, dtype=np.int64)]

    def sent(self, targets: Integers, height: int) -> Sparse:
        """A matrix of that height, in which each row is added to its target."""
        return Sparse(height, self.width, targets[self.rows], self.columns, self.entries)

    def at_columns(self, columns: Integers) -> Sparse:
        return self.transposed[columns].transposed

    def between(self, first: int, stop: int) -> Sparse:
        """The columns from `first` up to `stop`."""
        part = self.terms((first <= self.columns) & (self.columns < stop))
        return replace(part, width=stop - first, columns=part.columns - first)

    def scaled(self, factors: Numbers) -> Sparse:
        """The matrix with each row times its factor, or all times the only one."""
        entries = self.entries * factors.repeated(self.height)[self.rows]
        return replace(self, entries=entries, is_collected=False)

    def __add__(self, other: Sparse) -> Sparse:
        return Sparse.sum([self, other]).collected()

    def __sub__(self, other: Sparse) -> Sparse:
        return self + replace(other, entries=-other.entries)

    def __matmul__(self, other: Sparse) -> Sparse:
        return other[self.columns].scaled(self.entries).sent(self.rows, self.height).collected()

    def dense(self) -> Numbers:
        """All the entries, row after row."""
        own = self.collected()
        return Numbers(*(own.filled(part).toarray().ravel() for part in own.entries.arrays))

    def filled(self, data: NDArray[Any]) -> Any:
        """SciPy's sparse array, with these data in place of the terms."""
        return scipy.sparse.csr_array((data, (self.rows, self.columns)), (self.height, self.width))

    def doubles(self) -> NDArray[np.float64]:
        """The values, as a dense matrix."""
        return self.filled(self.entries.value).astype(float).toarray()
