"""Coefficients that carry a bound on their rounding, and know whether they are exactly 0."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linresp.reference.grid import Array
from linresp.reference.lyapunov import modular
from linresp.reference.lyapunov.modular import PRIME, Integers

Extended = NDArray[np.longdouble]

DOUBLE = float(np.finfo(float).eps)
EXTENDED = float(np.finfo(np.longdouble).eps)
#: A decimal of this many digits can be recovered from the double nearest to it.
_DIGITS = 15
_BITS = 53
#: No double needs a larger exponent, in base 2 or 10.
_REACH = 1130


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
        is_short = (digits * units).astype(float) == doubles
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
        value = np.array([np.longdouble(str(numerator)) / np.longdouble(str(denominator))])
        residue = numerator * pow(denominator, PRIME - 2, PRIME) % PRIME
        return cls(value, 2 * EXTENDED * magnitude(value), np.array([residue]))

    @classmethod
    def joined(cls, parts: Sequence[Numbers]) -> Numbers:
        """One list after another."""
        return cls(*map(np.concatenate, zip(*(part._arrays for part in parts), strict=True)))

    @property
    def _arrays(self) -> tuple[NDArray[Any], ...]:
        return self.value, self.error, self.residue

    @property
    def is_zero(self) -> NDArray[np.bool_]:
        """The value guards against a residue that is 0 by chance."""
        return (self.residue == 0) & (magnitude(self.value) <= 2 * self.error)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: Any) -> Numbers:
        return Numbers(*(part[which] for part in self._arrays))

    def repeated(self, count: int) -> Numbers:
        """With that length, which it has already unless it is a single number."""
        return self if len(self) == count else self[np.zeros(count, dtype=int)]

    def where(self, condition: NDArray[np.bool_], other: Numbers) -> Numbers:
        """These numbers where the condition holds, and the others elsewhere."""
        pairs = zip(self._arrays, other._arrays, strict=True)
        return Numbers(*(np.where(condition, *pair) for pair in pairs))

    def _without_traces(self) -> Numbers:
        """With no rounding left where terms have cancelled."""
        is_zero = self.is_zero
        return ZERO.where(is_zero, self) if is_zero.any() else self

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
        is_defined = np.isfinite(error).all()
        return product if is_defined else ZERO.where(self.is_zero | other.is_zero, product)

    def __pow__(self, exponent: int) -> Numbers:
        value, size = self.value**exponent, magnitude(self.value)
        slope = abs(exponent) * (size + self.error * (exponent > 0)) ** (exponent - 1)
        error = slope * self.error + abs(exponent) * EXTENDED * magnitude(value)
        return Numbers(value, error, modular.power(self.residue, exponent))

    def sums(self, starts: Integers) -> Numbers:
        """The sum of each run of numbers, from one start to the next."""
        value, error, residue = (np.add.reduceat(part, starts) for part in self._arrays)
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
        residue = (modular.power((residue + argument.residue) % PRIME, 5) + residue) % PRIME
    # As √0, exp(0) and log(1) are.
    is_exact = np.isin(arguments[0].residue, (0, 1)) & np.isin(value, (0, 1))
    is_exact &= np.isin(points[0], (0, 1))
    general = Numbers(value.astype(np.longdouble), error, residue)
    return Numbers.whole(value == 1).where(is_exact, general)
