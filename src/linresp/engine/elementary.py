"""Branch-free elementary functions on vectors, accurate to a few units in the last place."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

from linresp.engine.polynomials import COSINE, EXPONENTIAL, LOGARITHM, SINE
from linresp.engine.values import WORD, Value, call, defining, emit

# log 2 in two parts; the first is short enough that its product with an exponent is exact.
_LOG_TWO_HIGH = 355 / 512
_LOG_TWO_LOW = -2.1219444005469058e-4
_MANTISSA_BITS = {64: 52, 32: 23}


def polynomial(x: Value, table: Mapping[int, Sequence[float]]) -> Value:
    """Horner's rule, on the table's coefficients for x's width. The lowest power comes first."""
    *lower, highest = table[x.bits]
    result = x.like(highest)
    for coefficient in reversed(lower):
        result = result.fma(x, coefficient)
    return result


def flip_sign(x: Value, sign_bit: Value) -> Value:
    return (x.reinterpreted() ^ sign_bit).reinterpreted()


def wrap(x: Value, inverse: Value, opposite: Value) -> Value:
    """The image of x nearest to 0, given 1/period and −period."""
    return (x * inverse).intrinsic("rint").fma(opposite, x)


def _round(x: Value, unit: float = 1.0) -> tuple[Value, Value]:
    """The nearest multiple of a power of two, and words whose low bits count the units."""
    shifter = 1.5 * 2.0 ** _MANTISSA_BITS[x.bits] * unit
    shifted = x + shifter
    return shifted - shifter, shifted.reinterpreted()


class Angle:
    """An angle given in turns, as k/2 + rest with |rest| ≤ ¼. Sine and cosine share that step."""

    def __init__(self, turns: Value) -> None:
        whole, words = _round(turns, 0.5)
        self._rest = turns - whole
        self._square = self._rest * self._rest
        self._sign_bit = words << turns.bits - 1

    @functools.cached_property
    def sine(self) -> Value:
        return flip_sign(self._rest, self._sign_bit) * polynomial(self._square, SINE)

    @functools.cached_property
    def cosine(self) -> Value:
        return flip_sign(polynomial(self._square, COSINE), self._sign_bit)


def _power_of_two(whole: Value) -> Value:
    exponent = _round(whole)[1] + (1023 if whole.bits == 64 else 127)
    return (exponent << _MANTISSA_BITS[whole.bits]).reinterpreted()


def _reduce_exponent(x: Value, limit: float) -> tuple[Value, Value]:
    """Split x, cut off at ±limit, as k log 2 + r, and give k and eʳ − 1."""
    x = x.at_least(-limit).at_most(limit)
    whole, _ = _round(x * (1 / math.log(2)))
    rest = whole.fma(-_LOG_TWO_LOW, whole.fma(-_LOG_TWO_HIGH, x))
    return whole, (rest * rest).fma(polynomial(rest, EXPONENTIAL), rest)


def exp(x: Value) -> Value:
    whole, excess = _reduce_exponent(x, 750.0 if x.bits == 64 else 105.0)
    # Scaling in two halves lets the result overflow and underflow as it should.
    half, _ = _round(whole * 0.5)
    scale = _power_of_two(half)
    return excess.fma(scale, scale) * _power_of_two(whole - half)


def tanh(x: Value) -> Value:
    whole, excess = _reduce_exponent(x + x, 40.0)
    scale = _power_of_two(whole)
    expm1 = excess.fma(scale, scale - 1.0)
    return expm1 / (expm1 + 2.0)


def cosh(x: Value) -> Value:
    growing = exp(abs(x))
    return growing.fma(0.5, 0.5 / growing)


def _split_exponent(x: Value) -> tuple[Value, Value]:
    """Split a positive normal x as 2ᵏ(1 + t) with √½ ≤ 1 + t < √2, and give k and t."""
    lowest = x.like(math.sqrt(0.5)).reinterpreted()
    offset, places = x.reinterpreted() - lowest, _MANTISSA_BITS[x.bits]
    exponent, mantissa = offset >> places, (offset & 2**places - 1) + lowest
    # AVX2 converts only 32-bit integers.
    return exponent.to(WORD).to(x.type.element), mantissa.reinterpreted() - 1.0


def log(x: Value) -> Value:
    maybe_subnormal = x < 2.0**-100
    whole, rest = _split_exponent(maybe_subnormal.select(x * 2.0**64, x))
    whole = maybe_subnormal.select(whole - 64.0, whole)
    ratio = rest / (rest + 2.0)
    series = polynomial(ratio * ratio, LOGARITHM)
    result = whole.fma(_LOG_TWO_HIGH, ratio.fma(series, whole * _LOG_TWO_LOW))
    result = (x < math.inf).select(result, x)
    outside = x.compare("==", 0.0).select(x.like(-math.inf), math.nan)
    return (x > 0.0).select(result, outside)


def lane_by_lane(name: str, x: Value, *others: Value) -> Value:
    """Call the C library once per lane: correct for any function, and slow."""
    result = call(f"lanes.{name}.{x.suffix}", x.type, x, *others)
    if (wrapper := result.raw().callee).is_declaration:
        wrapper.linkage = "internal"
        wrapper.attributes.add("noinline")
        with defining(wrapper) as arguments:
            callee = (name + "f" * (x.bits == 32), x.type.element)
            found = arguments[0].assembled(lambda k: call(*callee, *(a.lane(k) for a in arguments)))
            emit("ret", found)
    return result
