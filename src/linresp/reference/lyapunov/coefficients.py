"""The coefficients of expressions of degree two at most, by one walk that keeps their loops.

Differences of values at probe points would lose a small coefficient beside a large one.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import SWITCHES
from linresp.expressions.arrays import At, Loops, Place, Shape, Total, indices_in, shape_of, size_of
from linresp.expressions.differential import TINY, is_guarded_root
from linresp.expressions.numeric import OPERATIONS, Walk, along_loops
from linresp.model import Model
from linresp.model.quantities import consecutive
from linresp.reference.lyapunov.linearity import VANISHES, degrees
from linresp.reference.lyapunov.numbers import ONE, PRIME, ZERO, Integers, Numbers, Sparse, applied

#: The width of a polynomial's coefficients, which leaves room for any number of products.
_WIDTH = 2**32


def _generic(count: int, seed: int) -> Numbers:
    """Whole numbers so random that a sum weighted by them is 0 only if its terms are."""
    return Numbers.whole(np.random.default_rng(seed).integers(1, PRIME, count))


@dataclass(frozen=True)
class Quadratics:
    """The function in row r is Σₖ weights[r, k] (left[k]·z)(right[k]·z), with z = (x, 1)."""

    weights: Sparse
    left: Sparse
    right: Sparse

    def defined(self) -> tuple[Quadratics, NDArray[np.bool_]]:
        """Without the terms that are not finite, and which rows had any."""
        weights, left, right = parts = (self.weights, self.left, self.right)
        bad = [~np.isfinite(part.entries.value) for part in parts]
        bad[0] |= np.isin(weights.columns, np.append(left.rows[bad[1]], right.rows[bad[2]]))
        finite = Quadratics(*(part.terms(~own) for part, own in zip(parts, bad, strict=True)))
        return finite, weights.terms(bad[0]).lengths > 0

    def substituted(self, embedding: Sparse) -> Quadratics:
        """As functions of y, where z = embedding·y."""
        return replace(self, left=self.left @ embedding, right=self.right @ embedding)

    def combined(self, rows: NDArray[np.bool_]) -> Quadratics:
        """One function that depends on every direction that any of these rows depends on."""
        factors = Sparse.column(_generic(len(rows), seed=0)).terms(rows).transposed
        return replace(self, weights=factors @ self.weights)

    def slopes(self, directions: Sparse) -> Sparse:
        """For a single function, its derivative along each column, as coefficients of z."""
        weights = self.weights.dense()
        first, second = (
            outer.transposed @ (inner @ directions).scaled(weights)
            for outer, inner in ((self.left, self.right), (self.right, self.left))
        )
        return first + second

    def depend_on(self, directions: Sparse) -> NDArray[np.bool_]:
        """Which rows change along some column of `directions`."""
        along = directions @ Sparse.column(_generic(directions.width, seed=1))
        point = Sparse.column(_generic(self.left.width, seed=2))
        first, second = (
            (outer @ along).scaled((inner @ point).dense())
            for outer, inner in ((self.left, self.right), (self.right, self.left))
        )
        return (self.weights @ (first + second)).lengths > 0


@dataclass(frozen=True)
class _Trips:
    """All the trips of a nest of loops at once, and what has been found on them."""

    count: int = 1
    doubles: dict[sp.Basic, Any] = field(default_factory=dict)
    constants: dict[sp.Basic, Numbers] = field(default_factory=dict)
    polynomials: dict[sp.Basic, Sparse] = field(default_factory=dict)

    @classmethod
    def of(cls, loops: Loops) -> _Trips:
        indices = [index for index, _, _ in loops]
        values = np.hstack([np.empty((len(loops), 0)), *along_loops(indices, loops)])
        return cls(values.shape[1], dict(zip(indices, values, strict=True)))


class Coefficients:
    """Reads polynomials in some variables, at the model's parameters apart from `changed` ones.

    A polynomial has a row for each entry or trip. Its columns are the entries of the variables,
    the constant 1, and then each product of two affine functions that the walk has met.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[sp.Symbol],
        changed: Mapping[sp.Symbol, float] | None = None,
    ) -> None:
        self.size = size_of(*variables)
        self._columns = dict(zip(variables, consecutive(map(size_of, variables)), strict=True))
        self._degree = degrees(model, self._columns)
        # A variable stands in a constant only where a parameter switches it off.
        origin = {x: np.zeros(shape_of(x)) for x in model.state}
        self._walk = Walk({**origin, **model.parameter_values, **(changed or {})}, ())
        self._outside = _Trips()
        self._factors: list[tuple[Sparse, Sparse]] = []
        self._next_column = self.size + 1

    def constant(self, expression: sp.Expr) -> Numbers:
        """The entries of an expression that holds no variable."""
        return self._constant(expression, self._outside)

    def affine(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Sparse:
        """The coefficients of (x, 1). Each expression stands for that many rows."""
        return self._stacked(expressions, sizes).between(0, self.size + 1)

    def quadratics(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Quadratics:
        """The same for expressions of degree two. An affine part is its own product with 1."""
        whole, width = self._stacked(expressions, sizes), self.size + 1
        one = Sparse.selection(np.full(whole.height, self.size), width)
        factors = [*self._factors, (whole.between(0, width), one)]
        left, right = (Sparse.stacked(side, width) for side in zip(*factors, strict=True))
        affine = Sparse.selection(np.arange(left.height - whole.height, left.height), left.height)
        weights = affine + whole.between(width, self._next_column)
        # A branch that is not taken leaves products behind, which may have no value.
        used, columns = np.unique(weights.columns, return_inverse=True)
        weights = replace(weights, width=len(used), columns=columns)
        return Quadratics(weights, left.take(used), right.take(used))

    def _stacked(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Sparse:
        pairs = zip(expressions, sizes, strict=True)
        parts = [self._polynomial(f, self._outside).repeated(size) for f, size in pairs]
        return Sparse.stacked(parts, _WIDTH).collected()

    def _height(self, node: sp.Basic, trips: _Trips) -> int:
        return trips.count if indices_in(node) else size_of(node)

    def _double(self, node: sp.Basic, trips: _Trips) -> Any:
        """As every other method computes it, so that a switch turns at the same place."""
        return np.ravel(self._walk.value(node, trips.doubles))

    def _rows(self, place: Place, shape: Shape, trips: _Trips) -> Integers:
        indices = tuple(self._double(index, trips).astype(np.int64) for index in place)
        return np.ravel(np.ravel_multi_index(indices, shape, mode="wrap") if shape else 0)

    def _constant(self, node: sp.Basic, trips: _Trips) -> Numbers:
        trips = trips if indices_in(node) else self._outside
        if node not in trips.constants:
            found = self._new_constant(node, trips)
            trips.constants[node] = found.repeated(self._height(node, trips))
        return trips.constants[node]

    def _new_constant(self, node: sp.Basic, trips: _Trips) -> Numbers:
        if self._degree(node) == VANISHES:
            return ZERO
        if node.is_Rational:
            return Numbers.fraction(node.p, node.q)
        if not node.args or isinstance(node, SWITCHES):
            return Numbers.of(self._double(node, trips))
        if isinstance(node, At):
            rows = self._rows(node.place, shape_of(node.array), trips)
            return self.constant(node.array)[rows]
        if isinstance(node, Total) or node.is_Piecewise:
            terms = self._total(node) if isinstance(node, Total) else self._choice(node, trips)
            return terms.between(self.size, self.size + 1).dense()
        parts = [self._constant(part, trips) for part in node.args]
        if node.is_Add or node.is_Mul:
            return functools.reduce(operator.add if node.is_Add else operator.mul, parts)
        if node.is_Pow and node.exp.is_Integer:
            return parts[0] ** int(node.exp)
        if is_guarded_root(node):
            # Its slope was kept finite at 0, and times a σ of 0 would pass for no change of σσᵀ.
            parts[0] = ZERO.where(np.abs(parts[0].value) < 2 * float(TINY), parts[0])
        if isinstance(node, sp.Abs | sp.Max | sp.Min):
            sign = -1 if isinstance(node, sp.Min) else 1
            rivals = [*parts, -parts[0]] if isinstance(node, sp.Abs) else parts
            return functools.reduce(lambda a, b: a.where(sign * (a.value - b.value) > 0, b), rivals)
        return applied(OPERATIONS[type(node)], type(node).__name__, parts)

    def _polynomial(self, node: sp.Basic, trips: _Trips) -> Sparse:
        trips = trips if indices_in(node) else self._outside
        if node not in trips.polynomials:
            found = self._new_polynomial(node, trips)
            trips.polynomials[node] = found.repeated(self._height(node, trips))
        return trips.polynomials[node]

    def _new_polynomial(self, node: sp.Basic, trips: _Trips) -> Sparse:
        if self._degree(node) <= 0:
            column = Sparse.column(self._constant(node, trips))
            return replace(column, width=_WIDTH, columns=column.columns + self.size)
        if node.is_Symbol:
            return Sparse.selection(np.array(self._columns[node]), _WIDTH)
        if isinstance(node, At):
            rows = self._rows(node.place, shape_of(node.array), trips)
            return self._polynomial(node.array, trips).take(rows)
        if isinstance(node, Total):
            return self._total(node)
        if node.is_Piecewise:
            return self._choice(node, trips)
        height = self._height(node, trips)
        if node.is_Add:
            return Sparse.sum([self._polynomial(p, trips).repeated(height) for p in node.args])
        factors = [node.base] * int(node.exp) if node.is_Pow else node.args
        constants = [self._constant(f, trips) for f in factors if self._degree(f) <= 0]
        varying = [self._polynomial(f, trips) for f in factors if self._degree(f) > 0]
        tallest = max(factor.height for factor in varying)
        product = functools.reduce(self._product, (f.repeated(tallest) for f in varying))
        return product.repeated(height).scaled(functools.reduce(operator.mul, constants or [ONE]))

    def _product(self, left: Sparse, right: Sparse) -> Sparse:
        self._factors.append((left, right))
        first, self._next_column = self._next_column, self._next_column + left.height
        return Sparse.selection(np.arange(first, self._next_column), _WIDTH)

    def _choice(self, node: sp.Piecewise, trips: _Trips) -> Sparse:
        height = self._height(node, trips)
        is_open, parts = np.ones(height, dtype=bool), []
        for pair in node.args:
            is_taken = is_open & self._double(pair.cond, trips)
            branch = self._polynomial(pair.expr, trips).repeated(height)
            parts.append(branch.terms(is_taken[branch.rows]))
            is_open &= ~is_taken
        return Sparse.sum(parts)

    def _total(self, node: Total) -> Sparse:
        trips, parts = _Trips.of(node.loops), []
        for place, term in node.targets:
            rows = np.broadcast_to(self._rows(place, shape_of(node), trips), trips.count)
            terms = self._polynomial(term, trips).repeated(trips.count)
            parts.append(terms.sent(rows, size_of(node)))
        return Sparse.sum(parts).collected()
