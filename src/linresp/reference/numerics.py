"""Small tools on arrays that the solvers share: rules, sums, and searches along a line."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def product_points(*lines: Array) -> Array:
    """Every combination of one value from each line, as [line, point], the last line fastest."""
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1))


@functools.cache
def gauss_rule(points: int, panels: int = 1) -> tuple[Array, Array]:
    """The nodes and weights of a composite Gauss rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    places = np.add.outer(np.arange(panels), (nodes + 1) / 2).ravel() / panels
    return places, np.tile(weights, panels) / (2 * panels)


def midpoints(values: Array) -> Array:
    """The mean of each two neighbours."""
    return (values[1:] + values[:-1]) / 2


def outward_sums(steps: Array, origin: int) -> Array:
    """The heights between the steps, from 0 before the step `origin`, where they round least."""
    return np.r_[-np.cumsum(steps[:origin][::-1])[::-1], 0, np.cumsum(steps[origin:])]


def zeroed(values: Array) -> Array:
    """The values, with 0 for any that is infinite or undefined."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def bisect(is_near: Callable[[Array], Mask], near: Array, far: Array, count: int = 64) -> Array:
    """The first place in each bracket that no longer passes the test, by default to rounding."""
    for _ in range(count if near.size else 0):
        middle = (near + far) / 2
        passed = is_near(middle)
        near, far = np.where(passed, middle, near), np.where(passed, far, middle)
    return far


def crossings(function: Callable[[Array], Array], levels: Array, scan: Array) -> Array:
    """The places along a scan at which a function passes one of the sorted levels."""
    below = np.searchsorted(levels, function(scan))
    counts, most = np.abs(np.diff(below)), np.maximum(below[1:], below[:-1])
    cells = np.repeat(np.arange(len(counts)), counts)
    passed = levels[(most - np.cumsum(counts))[cells] + np.arange(len(cells))]
    before = function(scan[cells]) <= passed
    return bisect(lambda at: (function(at) <= passed) == before, scan[cells], scan[cells + 1])


def batches(count: int, size: int) -> list[slice]:
    """Slices that take so many items, `size` at a time and at least one."""
    size = max(size, 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def inner(left: Array, right: Array) -> Array:
    """The product of each row with each other, for functions [row, panel or element, node]."""
    return np.tensordot(left, right, ([1, 2], [1, 2]))


def over_rules(integrals: Array) -> tuple[Array, Array]:
    """The value and the error of integrals [rule, ...] that were taken by several rules."""
    return integrals.mean(axis=0), np.ptp(integrals, axis=0)
