"""Numba laid out for LLVM's loop vectoriser, for Euler on the cosine model alone.

Time is the outer loop and trajectories the inner one. Arrays are flat and aligned, with rows at
offsets known when compiling. Each lane has its own xoshiro generator, and sine and logarithm are
polynomials without branches, because Numba has no vector libm.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numba
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from contenders.problem import BLOCK, Problem, Solver, from_batches

_BATCH = 1024
_SETTINGS = {"fastmath": {"contract", "nnan", "nsz"}, "error_model": "numpy"}
_inlined = numba.njit(forceinline=True, **_SETTINGS)


def options(problem: Problem) -> list[dict]:
    return [{"lanes": lanes} for lanes in (64, 128, 256)]


def _odd_polynomial(function: Callable, reach: float, terms: int, real: type) -> Callable:
    """An odd function on ±reach, by Chebyshev interpolation."""
    fit = Chebyshev.interpolate(lambda s: function(s**0.5) / s**0.5, terms - 1, [0, reach**2])
    highest, *rest = map(real, fit.convert(kind=Polynomial).coef[::-1])
    lower = tuple(rest)

    @_inlined
    def evaluate(t):
        square, value = t * t, highest
        for coefficient in lower:
            value = value * square + coefficient
        return value * t

    return evaluate


def _sines(real: type) -> tuple[Callable, Callable]:
    """sin 2πt for |t| ≤ 1/4, and for |t| ≤ 1/2."""
    terms = 8 if real is np.float64 else 4
    near = _odd_polynomial(lambda t: np.sin(2 * np.pi * t), 0.25, terms, real)

    @_inlined
    def far(t):
        return near(math.copysign(min(abs(t), real(0.5) - abs(t)), t))

    return near, far


def _noise(real: type, lanes: int) -> Callable:
    """A function that fills BLOCK rows with normal deviates, by Box–Muller."""
    double = real is np.float64
    word, signed = (np.uint64, np.int64) if double else (np.uint32, np.int32)
    width, fraction, shift, turn, mix = (64, 52, 17, 45, 23) if double else (32, 23, 9, 11, 7)
    one, root_half = (real(value).view(word) for value in (1, math.sqrt(0.5)))
    mask = word(2**fraction - 1)
    near, far = _sines(real)
    log_ratio = _odd_polynomial(lambda s: 2 * np.arctanh(s), 0.1716, 7 if double else 3, real)

    @_inlined
    def rotate(bits, count):
        return word(word(bits << word(count)) | word(bits >> word(width - count)))

    @_inlined
    def draw(s0, s1, s2, s3):
        """A number uniform on [1, 2), and the next state."""
        bits = word(rotate(word(s0 + s3), mix) + s0)
        uniform = word(word(bits >> word(width - fraction)) | one).view(real)
        a, b = word(s2 ^ s0), word(s3 ^ s1)
        return uniform, word(s0 ^ b), word(s1 ^ a), word(a ^ (s1 << word(shift))), rotate(b, turn)

    @_inlined
    def log(u):
        bits = word(real(u).view(word) - root_half)
        mantissa = word((bits & mask) + root_half).view(real)
        exponent = real(signed(signed(bits) >> fraction))
        return exponent * real(math.log(2)) + log_ratio((mantissa - real(1)) / (mantissa + real(1)))

    @numba.njit(**_SETTINGS)
    def fill(state, normals):
        for pair in range(BLOCK // 2):
            for i in range(lanes):
                s0, s1, s2, s3 = (
                    state[i],
                    state[lanes + i],
                    state[2 * lanes + i],
                    state[3 * lanes + i],
                )
                u, s0, s1, s2, s3 = draw(s0, s1, s2, s3)
                v, s0, s1, s2, s3 = draw(s0, s1, s2, s3)
                state[i], state[lanes + i], state[2 * lanes + i], state[3 * lanes + i] = (
                    s0,
                    s1,
                    s2,
                    s3,
                )
                radius, angle = np.sqrt(real(-2) * log(real(2) - u)), v - real(1.5)
                normals[2 * pair * lanes + i] = radius * far(angle)
                normals[(2 * pair + 1) * lanes + i] = radius * near(real(0.25) - abs(angle))

    return fill


def _aligned(size: int, kind: type) -> np.ndarray:
    memory = np.empty(size * np.dtype(kind).itemsize + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][: len(memory) - 64].view(kind)


def build(problem: Problem, precision: str, lanes: int) -> Solver:
    real = np.float32 if precision == "single" else np.float64
    noise, word = (np.float64, np.uint64) if precision == "double" else (np.float32, np.uint32)
    fill, (_, sine) = _noise(noise, lanes), _sines(real)
    pull = real(2 * math.pi * problem.parameters["a"] * problem.step)
    kick = real(math.sqrt(2 * problem.step))

    @numba.njit(**_SETTINGS)
    def advance(steps, rows, state, normals):
        for _ in range(steps // BLOCK):
            fill(state, normals)
            for step in range(BLOCK):
                for i in range(lanes):
                    x, normal = rows[i] - np.rint(rows[i]), real(normals[step * lanes + i])
                    value = sine(x)
                    rows[i] = x + pull * value + kick * normal
                    rows[lanes + i] += value
                    rows[2 * lanes + i] += normal

    rows, state = _aligned(3 * lanes, real), _aligned(4 * lanes, word)
    normals, sums = _aligned(BLOCK * lanes, noise), np.empty((2, _BATCH))

    def simulate(steps: int, seed: int) -> np.ndarray:
        generator = np.random.default_rng(seed)
        for first in range(0, _BATCH, lanes):
            state[:] = generator.bit_generator.random_raw(4 * lanes)
            rows[:lanes], rows[lanes:] = generator.random(lanes), 0
            advance(steps, rows, state, normals)
            sums[:, first : first + lanes] = rows[lanes:].reshape(2, lanes)
        return sums

    return from_batches(problem, _BATCH, simulate)
