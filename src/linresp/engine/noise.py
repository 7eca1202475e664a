"""Random numbers: one xoshiro128++ generator (Blackman and Vigna) per trajectory, and Box–Muller.

Normal deviates are made in single precision whatever the precision of the state, so one seed gives
the same noise in both. docs/performance.md bounds the error of their law.
"""

from __future__ import annotations

import functools
import hashlib
import math

from llvmlite import ir

from linresp.engine.memory import Stored
from linresp.engine.polynomials import COSINE, RADIUS, SINE
from linresp.engine.scalars import (
    FLOAT,
    WORD,
    Buffer,
    Cell,
    Index,
    Scalar,
    Value,
    allocate,
    counting,
)
from linresp.engine.vector import Vectors

_GOLDEN = 0x9E3779B97F4A7C15
_SIGN_BIT = 0x80000000
_HALF, _ONE = 0x3F000000, 0x3F800000
#: Floats in the buffer: 16 KiB, which leaves half of the first-level cache to the state.
_BUFFER_SIZE = 4096
_MAX_BUFFER_STEPS = 64


def stream_key(seed: int, experiment: str) -> tuple[int, int]:
    """128 bits that, with a trajectory's index, decide all of its noise."""
    digest = hashlib.blake2b(f"{seed}\n{experiment}".encode(), digest_size=16).digest()
    return int.from_bytes(digest[:8], "little"), int.from_bytes(digest[8:], "little")


def _mix(wide: Vectors, words: Value) -> Value:
    """SplitMix64's bijective hash."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = wide.bitwise("xor", words, wide.bitwise("lshr", words, shift))
        words = wide.bitwise("mul", words, factor)
    return words


def _with_bits(v: Vectors, words: Value, keep: int, add: int) -> Value:
    return v.bitwise("or_", v.bitwise("and_", words, keep), add)


def _box_muller(v: Vectors, radius_words: Value, angle_words: Value) -> tuple[Value, Value]:
    """Two independent standard normals, from all of one word and bits 7–22 of another.

    The radius takes 30 bits, and so reaches 6.56. With its sign, there are 2¹⁷ directions.
    """
    uniform = v.as_words(v.builder.sitofp(_with_bits(v, radius_words, 2**31 - 1, 1), v.real))
    # A float's bits, read as an integer, are a piecewise linear logarithm. RADIUS is the rest.
    rough = v.builder.sitofp(v.bitwise("sub", uniform, _ONE + (31 << 23)), v.real)
    mantissa = v.sub(v.as_reals(_with_bits(v, uniform, 2**23 - 1, _ONE)), 1.5)
    square = v.fma(rough, -2 * math.log(2) / 2**23, v.polynomial(mantissa, RADIUS[32]))
    # The polynomial's error can take the smallest squares below zero.
    radius = v.intrinsic("sqrt", v.intrinsic("fabs", square))
    radius = v.flip_sign(radius, v.bitwise("and_", radius_words, _SIGN_BIT))
    turns = v.sub(v.as_reals(_with_bits(v, angle_words, 0xFFFF << 7, _HALF | 1 << 6)), 0.75)
    turns_square = v.mul(turns, turns)
    return (
        v.mul(radius, v.polynomial(turns_square, COSINE[32])),
        v.mul(v.mul(radius, turns), v.polynomial(turns_square, SINE[32])),
    )


class _Generator:
    """The generators of some lanes, held in locals."""

    def __init__(self, v: Vectors, state: list[Value]) -> None:
        self._v = v
        self._state = [Cell(v.builder, words) for words in state]

    def words(self) -> Value:
        """32 random bits in each lane."""
        v = self._v
        s0, s1, s2, s3 = (cell.get() for cell in self._state)

        def xor(*words: Value) -> Value:
            return functools.reduce(v.builder.xor, words)

        # No two lines share a partial result, so each is one three-input instruction on AVX-512.
        following = (
            xor(s0, s3, s1),
            xor(s1, s2, s0),
            xor(s2, v.bitwise("shl", s1, 9), s0),
            v.rotate(xor(s3, s1), 11),
        )
        for cell, words in zip(self._state, following, strict=True):
            cell.set(words)
        return v.bitwise("add", v.rotate(v.bitwise("add", s0, s3), 7), s0)

    def four_normals(self) -> tuple[Value, ...]:
        v, first, second, angles = self._v, self.words(), self.words(), self.words()
        return _box_muller(v, first, angles) + _box_muller(v, second, v.rotate(angles, 16))

    def save(self, buffer: Buffer, stride: int) -> None:
        for row, cell in enumerate(self._state):
            buffer.store(row * stride, cell.get())


class NoiseBuffer:
    """The noise of the next `steps` steps, made in a loop of its own.

    A trajectory's noise does not depend on the number of lanes or on the buffer's length.
    """

    def __init__(
        self, builder: ir.IRBuilder, lanes: int, group: int, normals: int, signs: int
    ) -> None:
        self._builder, self._normals, self._signs = builder, normals, signs
        self._all = Vectors(builder, lanes, 32)
        self._group = Vectors(builder, min(group, lanes), 32)
        # Normals come in fours, so steps do too. One word holds 32 signs.
        self._sign_words = -(-signs // 32)
        rows = max(1, normals + self._sign_words)
        self.steps = 4 * max(1, min(_MAX_BUFFER_STEPS, _BUFFER_SIZE // (rows * lanes)) // 4)
        self._state, self._normal_rows, self._sign_rows = (
            Buffer(builder, allocate(builder, ir.ArrayType(kind, count * lanes)), kind)
            for kind, count in (
                (WORD, 4),
                (FLOAT, normals * self.steps),
                (WORD, self._sign_words * self.steps),
            )
        )

    def seed(self, key: tuple[Scalar, Scalar], first: Scalar, uniforms: Stored) -> None:
        """Start the trajectories from `first` on, and draw doubles that are uniform on (0, 1)."""
        builder, v, wide = self._builder, self._all, uniforms.v
        trajectories = builder.add(wide.broadcast(first), wide.word(list(range(v.lanes))))
        spread, state = wide.bitwise("mul", trajectories, _GOLDEN), []
        for half in key:
            words = _mix(wide, builder.add(spread, wide.broadcast(half)))
            state += [builder.trunc(w, v.word) for w in (words, wide.bitwise("lshr", words, 32))]
        generator = _Generator(v, state)
        uniforms.fill(
            lambda entry: wide.fma(builder.uitofp(generator.words(), wide.real), 2.0**-32, 2.0**-33)
        )
        generator.save(self._state, v.lanes)

    def refill(self) -> None:
        """Draw the next steps' noise, a few lanes at a time so that all fits in registers."""
        builder, v, lanes = self._builder, self._group, self._all.lanes
        with counting(builder, lanes // v.lanes) as group:
            state, normals, signs = (
                rows.shifted(group * v.lanes)
                for rows in (self._state, self._normal_rows, self._sign_rows)
            )
            generator = _Generator(v, [state.load(row * lanes, v.lanes) for row in range(4)])
            with counting(builder, self.steps // 4) as four_steps:
                with counting(builder, self._normals) as quartet:
                    first = (four_steps * self._normals + quartet) * (4 * lanes)
                    for row, deviate in enumerate(generator.four_normals()):
                        normals.store(first + row * lanes, deviate)
                with counting(builder, 4 * self._sign_words) as word:
                    place = (four_steps * (4 * self._sign_words) + word) * lanes
                    signs.store(place, generator.words())
            generator.save(state, lanes)

    def normal(self, step: Scalar, which: Index) -> Value:
        """A normal of the buffer's step `step`."""
        lanes = self._all.lanes
        return self._normal_rows.load((step * self._normals + which) * lanes, lanes)

    def sign(self, step: Scalar, which: int) -> Value:
        """A fair ±1 of the buffer's step `step`."""
        v = self._all
        words = self._sign_rows.load((step * self._sign_words + which // 32) * v.lanes, v.lanes)
        bit = v.bitwise("and_", v.bitwise("shl", words, which % 32), _SIGN_BIT)
        return v.flip_sign(v.number(1.0), bit)
