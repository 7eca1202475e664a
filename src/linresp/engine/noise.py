"""Random numbers: one xoshiro128++ generator (Blackman and Vigna) per trajectory, and Box–Muller.

Normal deviates are made in single precision whatever the precision of the state, so one seed gives
the same noise in both. docs/performance.md bounds the error of their law.
"""

from __future__ import annotations

import hashlib
import math

from llvmlite import ir

from linresp.engine.elementary import flip_sign, polynomial
from linresp.engine.memory import Stored, Vectors
from linresp.engine.polynomials import COSINE, RADIUS, SINE
from linresp.engine.statements import counting, local
from linresp.engine.values import DOUBLE, FLOAT, INDEX, WORD, Buffer, Index, Value, emit
from linresp.engine.vector import broadcast, word_vector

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
        words = (words ^ emit("lshr", words, words.like(shift))) * factor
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
    power = turns * turns
    return radius * polynomial(power, COSINE), radius * turns * polynomial(power, SINE)


class _Generator:
    """The generators of some lanes, held in locals."""

    def __init__(self, state: list[Value]) -> None:
        self._state = list(map(local, state))

    def words(self) -> Value:
        """Draw 32 random bits in each lane."""
        s0, s1, s2, s3 = (cell.get() for cell in self._state)
        # No two words share a partial result, so each is one three-input instruction on AVX-512.
        following = (s0 ^ s3 ^ s1, s1 ^ s2 ^ s0, s2 ^ (s1 << 9) ^ s0, _rotated(s3 ^ s1, 11))
        for cell, words in zip(self._state, following, strict=True):
            cell.set(words)
        return _rotated(s0 + s3, 7) + s0

    def four_normals(self) -> tuple[Value, ...]:
        first, second, angles = self.words(), self.words(), self.words()
        return _box_muller(first, angles) + _box_muller(second, _rotated(angles, 16))

    def save(self, buffer: Buffer) -> None:
        for row, cell in enumerate(self._state):
            buffer[row] = cell


class NoiseBuffer:
    """The noise of the next `steps` steps, made in a loop of its own.

    A trajectory's noise does not depend on the number of lanes or on the buffer's length.
    """

    def __init__(self, v: Vectors, group: int, normals: int, signs: int) -> None:
        self._lanes, self._group, self._normals = v.lanes, min(group, v.lanes), normals
        # Normals come in fours, so steps do too. One word holds 32 signs.
        self._sign_words = -(-signs // 32)
        rows = max(1, normals + self._sign_words)
        self.steps = 4 * max(1, min(_MAX_BUFFER_STEPS, _BUFFER_SIZE // (rows * v.lanes)) // 4)
        words = ir.VectorType(WORD, v.lanes)
        self._state = v.heap.buffer(words, 4)
        self._normal_rows = v.heap.buffer(ir.VectorType(FLOAT, v.lanes), normals * self.steps)
        self._sign_rows = v.heap.buffer(words, self._sign_words * self.steps)

    def seed(self, key: tuple[Value, Value], first: Value, uniforms: Stored) -> None:
        """Start the trajectories from `first` on, and draw doubles that are uniform on (0, 1)."""
        trajectories = broadcast(first, self._lanes) + word_vector(range(self._lanes)).to(INDEX)
        halves = (_mix(trajectories * _GOLDEN + broadcast(half, self._lanes)) for half in key)
        generator = _Generator([w.to(WORD) for h in halves for w in (h, h >> 32)])
        uniforms.fill(lambda _: generator.words().cast("uitofp", DOUBLE).fma(2.0**-32, 2.0**-33))
        generator.save(self._state)

    def refill(self) -> None:
        """Draw the next steps' noise, a few lanes at a time so that all fits in registers."""
        with counting(self._lanes // self._group) as group:
            state, normals, signs = (
                rows.shifted(group * self._group, WORD)
                for rows in (self._state, self._normal_rows, self._sign_rows)
            )
            generator = _Generator([state.get(row, self._group) for row in range(4)])
            with counting(self.steps // 4) as four_steps:
                with counting(self._normals) as quartet:
                    first = (four_steps * self._normals + quartet) * 4
                    for row, deviate in enumerate(generator.four_normals()):
                        normals[first + row] = deviate
                with counting(4 * self._sign_words) as word:
                    signs[four_steps * (4 * self._sign_words) + word] = generator.words()
            generator.save(state)

    def pair_steps(self) -> None:
        """Fill the buffer's second half with the scaled sum of each two steps' normals."""
        with counting(self.steps // 2) as done, counting(self._normals) as which:
            # From the end, so that no step is overwritten before it is read.
            step = Value(self.steps - 1) - done
            pair = self.normal(step - done, which) + self.normal(step - done - 1, which)
            self._normal_rows[step * self._normals + which] = pair * 0.5**0.5

    def normal(self, step: Value, which: Index) -> Value:
        """A normal of the buffer's step `step`."""
        return self._normal_rows.get(step * self._normals + which)

    def sign(self, step: Value, which: int) -> Value:
        """A fair ±1 of the buffer's step `step`."""
        words = self._sign_rows.get(step * self._sign_words + which // 32)
        return (((words << which % 32) & _SIGN_BIT) ^ _ONE).reinterpreted()
