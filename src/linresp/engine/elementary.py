"""Branch-free elementary functions on vectors, accurate to a few units in the last place."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass

from llvmlite import ir

from linresp.engine.polynomials import COSINE, EXPONENTIAL, LOGARITHM, SINE
from linresp.engine.scalars import WORD, Value, declare
from linresp.engine.vector import Vectors

# log 2 in two parts; the first is short enough that its product with an exponent is exact.
_LOG_TWO_HIGH = 355 / 512
_LOG_TWO_LOW = -2.1219444005469058e-4


def _round(v: Vectors, x: Value, unit: float = 1.0) -> tuple[Value, Value]:
    """The nearest multiple of a power of two, and words whose low bits count the units."""
    shifter = 1.5 * 2.0**v.mantissa_bits * unit
    shifted = v.add(x, shifter)
    return v.sub(shifted, shifter), v.as_words(shifted)


@dataclass(frozen=True)
class Angle:
    """2π(k/2 + rest) with |rest| ≤ ¼. Sine and cosine share it; `sign_bit` is set for odd k."""

    rest: Value
    square: Value
    sign_bit: Value


def reduce_angle(v: Vectors, turns: Value) -> Angle:
    """Reduce an angle that is given in turns, which is exact."""
    whole, words = _round(v, turns, 0.5)
    rest = v.sub(turns, whole)
    return Angle(rest, v.mul(rest, rest), v.bitwise("shl", words, v.bits - 1))


def sine(v: Vectors, angle: Angle) -> Value:
    return v.mul(v.flip_sign(angle.rest, angle.sign_bit), v.polynomial(angle.square, SINE[v.bits]))


def cosine(v: Vectors, angle: Angle) -> Value:
    return v.flip_sign(v.polynomial(angle.square, COSINE[v.bits]), angle.sign_bit)


def _power_of_two(v: Vectors, whole: Value) -> Value:
    bias = 1023 if v.bits == 64 else 127
    exponent = v.bitwise("add", _round(v, whole)[1], bias)
    return v.as_reals(v.bitwise("shl", exponent, v.mantissa_bits))


def _reduce_exponent(v: Vectors, x: Value) -> tuple[Value, Value]:
    """k and eʳ − 1, where x = k log 2 + r."""
    whole, _ = _round(v, v.mul(x, 1 / math.log(2)))
    rest = v.fma(whole, -_LOG_TWO_LOW, v.fma(whole, -_LOG_TWO_HIGH, x))
    return whole, v.fma(v.mul(rest, rest), v.polynomial(rest, EXPONENTIAL[v.bits]), rest)


def exp(v: Vectors, x: Value) -> Value:
    limit = 750.0 if v.bits == 64 else 105.0
    whole, excess = _reduce_exponent(v, v.clamp(x, -limit, limit))
    # Scaling in two halves lets the result overflow and underflow as it should.
    half, _ = _round(v, v.mul(whole, 0.5))
    scale = _power_of_two(v, half)
    return v.mul(v.fma(excess, scale, scale), _power_of_two(v, v.sub(whole, half)))


def tanh(v: Vectors, x: Value) -> Value:
    whole, excess = _reduce_exponent(v, v.clamp(v.add(x, x), -40.0, 40.0))
    scale = _power_of_two(v, whole)
    expm1 = v.fma(excess, scale, v.sub(scale, 1.0))
    return v.div(expm1, v.add(expm1, 2.0))


def cosh(v: Vectors, x: Value) -> Value:
    growing = exp(v, v.intrinsic("fabs", x))
    return v.fma(growing, 0.5, v.div(0.5, growing))


def _split_exponent(v: Vectors, x: Value) -> tuple[Value, Value]:
    """k and t with x = 2ᵏ(1 + t) and √½ ≤ 1 + t < √2, for a positive normal x."""
    real, word = ("d", "q") if v.bits == 64 else ("f", "i")
    (lowest,) = struct.unpack(word, struct.pack(real, math.sqrt(0.5)))
    offset = v.bitwise("sub", v.as_words(x), lowest)
    exponent = v.bitwise("ashr", offset, v.mantissa_bits)
    mantissa = v.bitwise("add", v.bitwise("and_", offset, 2**v.mantissa_bits - 1), lowest)
    if v.bits == 64:  # AVX2 converts only 32-bit integers.
        exponent = v.builder.trunc(exponent, ir.VectorType(WORD, v.lanes))
    return v.builder.sitofp(exponent, v.real), v.sub(v.as_reals(mantissa), 1.0)


def log(v: Vectors, x: Value) -> Value:
    maybe_subnormal = v.compare("<", x, 2.0**-100)
    whole, rest = _split_exponent(v, v.select(maybe_subnormal, v.mul(x, 2.0**64), x))
    whole = v.select(maybe_subnormal, v.sub(whole, 64.0), whole)
    ratio = v.div(rest, v.add(rest, 2.0))
    series = v.polynomial(v.mul(ratio, ratio), LOGARITHM[v.bits])
    result = v.fma(whole, _LOG_TWO_HIGH, v.fma(ratio, series, v.mul(whole, _LOG_TWO_LOW)))
    result = v.select(v.compare("<", x, math.inf), result, x)
    outside = v.select(v.compare("==", x, 0.0), -math.inf, math.nan)
    return v.select(v.compare(">", x, 0.0), result, outside)


def lane_by_lane(v: Vectors, name: str, *arguments: Value) -> Value:
    """Call the C library once per lane: correct for any function, and slow."""
    module = v.builder.module
    wrapper = declare(module, f"lanes.{name}", [v.real] * len(arguments))
    if wrapper.is_declaration:
        wrapper.linkage = "internal"
        wrapper.attributes.add("noinline")
        scalar = declare(module, name + "f" * (v.bits == 32), [v.scalar] * len(arguments))
        builder = ir.IRBuilder(wrapper.append_basic_block())
        result = wrapper.args[0]
        for lane in map(WORD, range(v.lanes)):
            value = builder.call(scalar, [builder.extract_element(a, lane) for a in wrapper.args])
            result = builder.insert_element(result, value, lane)
        builder.ret(result)
    return v.builder.call(wrapper, arguments)
