"""Random numbers: one xoshiro128++ generator (Blackman and Vigna) per trajectory, and Box–Muller.

Normal deviates are made in single precision whatever the precision of the state, so one seed gives
the same noise in both. docs/performance.md bounds the error of their law.
"""

from __future__ import annotations

import hashlib
import math

from llvmlite import ir

from linresp.engine.elementary import flip_sign, polynomial
from linresp.engine.memory import Stored
from linresp.engine.polynomials import COSINE, RADIUS, SINE
from linresp.engine.values import (
    DOUBLE,
    FLOAT,
    INDEX,
    WORD,
    Buffer,
    Cell,
    Index,
    Value,
    allocate,
    counting,
)
from linresp.engine.vector import word_vector

_GOLDEN = 0x9E3779B97F4A7C15
_SIGN_BIT = 0x80000000
_HALF, _ONE = 0x3F000000, 0x3F800000
#: Floats in the buffer: 16 KiB, which leaves half of the first-level cache to the state.
_BUFFER_SIZE = 4096
_MAX_BUFFER_STEPS = 64


def stream_key(seed: int, experiment: str) -> tuple[int, int]:
    """The 128 bits that, with a trajectory's index, decide all of its noise."""
    digest = hashlib.blake2b(f"{seed}\n{experiment}".encode(), digest_size=16).digest()
    return int.from_bytes(digest[:8], "little"), int.from_bytes(digest[8:], "little")


def _mix(words: Value) -> Value:
    """SplitMix64's bijective hash."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ words.apply("lshr", shift)) * factor
    return words


def _rotated(words: Value, count: int) -> Value:
    """Each lane's bits, rotated to the left."""
    return words.intrinsic("fshl", words, count)


def _box_muller(radius_words: Value, angle_words: Value) -> tuple[Value, Value]:
    """Two independent standard normals, from all of one word and bits 7–22 of another.

    The radius takes 30 bits, and so reaches 6.56. With its sign, there are 2¹⁷ directions.
    """
    uniform = ((radius_words & (2**31 - 1)) | 1).to(FLOAT).reinterpreted()
    # A float's bits, read as an integer, are a piecewise linear logarithm. RADIUS is the rest.
    rough = (uniform - (_ONE + (31 << 23))).to(FLOAT)
    mantissa = ((uniform & (2**23 - 1)) | _ONE).reinterpreted() - 1.5
    square = rough.fma(-2 * math.log(2) / 2**23, polynomial(mantissa, RADIUS))
    # The polynomial's error can take the smallest squares below zero.
    radius = flip_sign(abs(square).intrinsic("sqrt"), radius_words & _SIGN_BIT)
    turns = ((angle_words & (0xFFFF << 7)) | (_HALF | 1 << 6)).reinterpreted() - 0.75
    turns_square = turns * turns
    return radius * polynomial(turns_square, COSINE), radius * turns * polynomial(
        turns_square, SINE
    )


class _Generator:
    """The generators of some lanes, held in locals."""

    def __init__(self, state: list[Value]) -> None:
        self._state = [Cell(words.builder, words) for words in state]

    def words(self) -> Value:
        """Draw 32 random bits in each lane."""
        s0, s1, s2, s3 = (cell.get() for cell in self._state)
        # No two lines share a partial result, so each is one three-input instruction on AVX-512.
        following = (
            s0 ^ s3 ^ s1,
            s1 ^ s2 ^ s0,
            s2 ^ (s1 << 9) ^ s0,
            _rotated(s3 ^ s1, 11),
        )
        for cell, words in zip(self._state, following, strict=True):
            cell.set(words)
        return _rotated(s0 + s3, 7) + s0

    def four_normals(self) -> tuple[Value, ...]:
        first, second, angles = self.words(), self.words(), self.words()
        return _box_muller(first, angles) + _box_muller(second, _rotated(angles, 16))

    def save(self, buffer: Buffer, stride: int) -> None:
        for row, cell in enumerate(self._state):
            buffer[row * stride] = cell.get()


class NoiseBuffer:
    """The noise of the next `steps` steps, made in a loop of its own.

    A trajectory's noise does not depend on the number of lanes or on the buffer's length.
    """

    def __init__(
        self, builder: ir.IRBuilder, lanes: int, group: int, normals: int, signs: int
    ) -> None:
        self._builder, self._normals, self._signs = builder, normals, signs
        self._lanes, self._group = lanes, min(group, lanes)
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

    def seed(self, key: tuple[Value, Value], first: Value, uniforms: Stored) -> None:
        """Start the trajectories from `first` on, and draw doubles that are uniform on (0, 1)."""
        wide = uniforms.v
        trajectories = wide.broadcast(first) + first.like(word_vector(range(wide.lanes))).to(INDEX)
        halves = (_mix(trajectories * _GOLDEN + wide.broadcast(half)) for half in key)
        generator = _Generator([w.to(WORD) for h in halves for w in (h, h >> 32)])
        uniforms.fill(lambda _: generator.words().cast("uitofp", DOUBLE).fma(2.0**-32, 2.0**-33))
        generator.save(self._state, self._lanes)

    def refill(self) -> None:
        """Draw the next steps' noise, a few lanes at a time so that all fits in registers."""
        builder, lanes, width = self._builder, self._lanes, self._group
        with counting(builder, lanes // width) as group:
            state, normals, signs = (
                rows.shifted(group * width)
                for rows in (self._state, self._normal_rows, self._sign_rows)
            )
            generator = _Generator([state.get(row * lanes, width) for row in range(4)])
            with counting(builder, self.steps // 4) as four_steps:
                with counting(builder, self._normals) as quartet:
                    first = (four_steps * self._normals + quartet) * (4 * lanes)
                    for row, deviate in enumerate(generator.four_normals()):
                        normals[first + row * lanes] = deviate
                with counting(builder, 4 * self._sign_words) as word:
                    place = (four_steps * (4 * self._sign_words) + word) * lanes
                    signs[place] = generator.words()
            generator.save(state, lanes)

    def pair_steps(self) -> None:
        """Fill the buffer's second half with the scaled sum of each two steps' normals."""
        with counting(self._builder, self.steps // 2) as done:
            # From the end, so that no step is overwritten before it is read.
            step = done * -1 + (self.steps - 1)
            with counting(self._builder, self._normals) as which:
                pair = self.normal(step - done, which) + self.normal(step - done - 1, which)
                self._normal_rows[(step * self._normals + which) * self._lanes] = pair * 0.5**0.5

    def normal(self, step: Value, which: Index) -> Value:
        """A normal of the buffer's step `step`."""
        return self._normal_rows.get((step * self._normals + which) * self._lanes, self._lanes)

    def sign(self, step: Value, which: int) -> Value:
        """A fair ±1 of the buffer's step `step`."""
        row = step * self._sign_words + which // 32
        words = self._sign_rows.get(row * self._lanes, self._lanes)
        return (((words << which % 32) & _SIGN_BIT) ^ _ONE).reinterpreted()
