"""Evaluates with NumPy as `numeric` does, but a long sum with a cutoff visits only near pairs.

The checks and the pilots of a large fluid then cost in proportion to its size, as its kernel does.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions import numeric
from linresp.expressions.algebra import symbols_in
from linresp.expressions.arrays import Total, indices_in, shape_of
from linresp.expressions.cutoffs import COLUMN, ROW
from linresp.expressions.entrywise import varying
from linresp.expressions.fields import (
    Fields,
    each_particle,
    field_symbol,
    for_each_particle,
    largest_cutoff,
)
from linresp.expressions.pair_sums import PairSum, as_pair_sum, column_bounds, in_row, side_of

#: A shorter sum is faster without a search.
_FEWEST_TRIPS = 100_000
#: The most neighbours of an average particle, which keeps the memory linear.
_MOST_NEIGHBOURS = 400
#: The particles from which that is judged. Counting for all would cost more than the search.
_POLLED = 64
#: The pairs that are evaluated at once, so that their temporaries stay in cache.
_BLOCK = 2**14
#: Up to this many cutoffs from 0, a coordinate's rounding is far inside the cutoff's margin.
_FARTHEST = 1e9


@functools.lru_cache(maxsize=64)
def _pair_sum(node: Total, moving: frozenset[sp.Symbol]) -> PairSum | None:
    return as_pair_sum(shape_of(node), node.loops, node.targets, varying(moving))


def _near_pairs(
    pair_sum: PairSum, places: NDArray[np.float64], periods: NDArray[np.float64], cutoff: float
) -> NDArray[np.intp] | None:
    """The rows and the columns of the trips within the cutoff, unless they are too many.

    `places` is (particle, axis), and a period of 0 is an open axis.
    """
    from scipy.spatial import KDTree

    folded = np.where(periods > 0, places % periods, places)
    # A tiny negative number folds to the period itself, which the tree refuses.
    tree = KDTree(np.where(folded == periods, 0, folded), boxsize=periods)
    polled = np.random.default_rng(0).choice(tree.data, _POLLED)
    if tree.query_ball_point(polled, cutoff, return_length=True).mean() > _MOST_NEIGHBOURS:
        return None
    near = tree.query_pairs(cutoff, output_type="ndarray").T
    rows, columns = pairs = np.hstack([near, near[::-1], [np.arange(len(places))] * 2])
    start, stop = (slope * rows + offset for slope, offset in column_bounds(pair_sum.loops))
    first, last = map(int, pair_sum.loops[0][1:])
    return pairs[:, (first <= rows) & (rows < last) & (start <= columns) & (columns < stop)]


class _NearWalk(numeric.Walk):
    def total(self, node: Total) -> Any:
        if numeric.count_trips(node.loops) >= _FEWEST_TRIPS:
            symbols = (s for s in symbols_in(node) if not indices_in(s))
            moving = frozenset(s for s in symbols if np.ndim(self.values[s]))
            if pair_sum := _pair_sum(node, moving):
                result = self._over_near_pairs(pair_sum, shape_of(node), moving)
                if result is not None:
                    return result
        return super().total(node)

    def _over_near_pairs(
        self, pair_sum: PairSum, shape: tuple[int, ...], moving: frozenset[sp.Symbol]
    ) -> Any:
        """The sum at every point, or None if the search cannot serve them all."""
        count, axes, points = pair_sum.count, pair_sum.metric.axes, math.prod(self.shape)
        fields = Fields(varying(moving), (axis.coordinate for axis in axes))
        formulas = [fields.separated(term) for _, term in pair_sum.targets]
        columns = (self.value(for_each_particle(f, count), {}) for f in fields.numbers)
        tables = np.array([np.broadcast_to(c, (count, *self.shape)) for c in columns])
        cutoff = largest_cutoff(pair_sum.cutoff, count, self.values)
        lengths = [sp.S.Zero if axis.period is None else axis.period for axis in axes]
        periods = np.abs(numeric.evaluate(lengths, self.values))
        farthest = np.abs(tables[: len(axes)]).max(initial=periods.max())
        is_folded = [axis.period is not None for axis in axes]
        if not (farthest < _FARTHEST * cutoff < np.inf and np.all(periods[is_folded] > 0)):
            return None

        sums = np.zeros((len(formulas), count, points))
        for point, own in enumerate(np.moveaxis(tables.reshape(len(tables), count, points), -1, 0)):
            pairs = _near_pairs(pair_sum, own[: len(axes)].T, periods, cutoff)
            if pairs is None:
                return None
            for first in range(0, pairs.shape[1], _BLOCK):
                sides = dict(zip((ROW, COLUMN), pairs[:, first : first + _BLOCK], strict=True))
                given = {
                    field_symbol(side, number): table[particles]
                    for side, particles in sides.items()
                    for number, table in enumerate(own)
                }
                terms = numeric.evaluate(formulas, {**self.values, **given}, sides[ROW].shape)
                for total, (place, _), term in zip(sums, pair_sum.targets, terms, strict=True):
                    total[:, point] += np.bincount(sides[side_of(place)], term, count)

        far = numeric.evaluate([pair_sum.far], self.values)
        result = np.zeros((math.prod(shape), points)) + far[:, None]
        for total, (place, _) in zip(sums, pair_sum.targets, strict=True):
            indices = np.hstack(list(numeric.along_loops(in_row(place), each_particle(count))))
            entries = np.ravel_multi_index(indices.astype(int), shape) if shape else [0] * count
            np.add.at(result, entries, total)
        return result.reshape(shape + self.shape)


#: `numeric.evaluate`, for expressions that may hold sums over the pairs of a large state.
evaluate = functools.partial(numeric.evaluate, walker=_NearWalk)
