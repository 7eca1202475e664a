"""A linear model as matrices, and their changes under each forcing.

The model dx = (Ax + c) dt + σ dW is the one matrix [A c σ], which acts on z = (x, 1, w).
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from linresp.errors import InputError
from linresp.expressions.algebra import SWITCHES
from linresp.expressions.arrays import (
    At,
    Loops,
    Place,
    Shape,
    Total,
    array,
    indices_in,
    like,
    shape_of,
    size_of,
    summed,
)
from linresp.expressions.differential import TINY, is_guarded_root
from linresp.expressions.numeric import OPERATIONS, Lookup, Walk, along_loops
from linresp.model import Model
from linresp.model.quantities import consecutive
from linresp.model.sde import Rows, Vector
from linresp.reference.columns import by_column
from linresp.reference.lyapunov.linearity import VANISHES, degrees, relevant_variables
from linresp.reference.lyapunov.numbers import ONE, PRIME, ZERO, Integers, Numbers, Sparse, applied
from linresp.transforms.conservation import start_shifts
from linresp.transforms.totals import start_of

_Values = Mapping[sp.Symbol, float]

#: The width of a polynomial's coefficients, which leaves room for any number of products.
_WIDTH = 2**32
#: Holds the place of the constant 1 among the variables.
_UNIT = sp.Dummy()

#: A parameter's relative move to a nearby value: too small to turn a switch, yet not rounded away.
_NUDGE = 1e-9
#: Its move from 0, which is small in any units. The residues see a move of any size.
_NUDGE_FROM_ZERO = 1e-60


def _generic(count: int, seed: int) -> Numbers:
    """Whole numbers so random that a sum weighted by them is 0 only if its terms are."""
    return Numbers.whole(np.random.default_rng(seed).integers(1, PRIME, count))


@dataclass(frozen=True)
class Quadratics:
    """The function in row r is Σₖ weights[r, k] (left[k]·u)(right[k]·v).

    For an observable, both u and v are (x, 1).
    """

    weights: Sparse
    left: Sparse
    right: Sparse

    def defined(self) -> tuple[Quadratics, NDArray[np.bool_]]:
        """The functions without their terms that are not finite, and which rows had any."""
        weights, left, right = parts = (self.weights, self.left, self.right)
        bad = [~np.isfinite(part.entries.value) for part in parts]
        bad[0] |= np.isin(weights.columns, np.append(left.rows[bad[1]], right.rows[bad[2]]))
        finite = Quadratics(*(part.terms(~own) for part, own in zip(parts, bad, strict=True)))
        return finite, weights.terms(bad[0]).lengths > 0

    def substituted(self, left: Sparse, right: Sparse) -> Quadratics:
        """The functions in new variables, from which these matrices give u and v."""
        return Quadratics(self.weights, self.left @ left, self.right @ right)

    def factors(self, rows: ArrayLike) -> tuple[Sparse, Sparse]:
        """L and R such that uᵀLRv is the function in one row, or a random mixture of several."""
        places = np.ravel(rows)
        shares = ONE if len(places) == 1 else _generic(len(places), seed=0)
        mixture = self.weights[places].scaled(shares).sent(0 * places, 1).collected()
        left, right = self.left[mixture.columns], self.right[mixture.columns]
        return left.transposed, right.scaled(mixture.entries)

    def matrix(self, rows: ArrayLike) -> Sparse:
        """The product of those `factors`. For several rows, it has a term wherever any has."""
        left, right = self.factors(rows)
        return left @ right

    def depend_on(self, directions: Sparse) -> NDArray[np.bool_]:
        """Which rows change along some column of `directions`."""
        along = directions @ Sparse.column(_generic(directions.width, seed=1))
        point = Sparse.column(_generic(self.left.width, seed=2))
        here, there = (
            self.weights @ (self.left @ z).scaled((self.right @ z).dense())
            for z in (point, point + along)
        )
        return (there - here).lengths > 0


class _Trips:
    """All the trips of a nest of loops at once, and what has been found on them."""

    def __init__(self, loops: Loops = ()) -> None:
        indices = [index for index, _, _ in loops]
        values = np.hstack([np.empty((len(loops), 0)), *along_loops(indices, loops)])
        self.count, self.doubles = values.shape[1], dict(zip(indices, values, strict=True))
        self.known: dict[sp.Basic, Any] = {}


class _Coefficients:
    """Reads polynomials in some variables, at the model's parameters apart from `changed` ones.

    A polynomial has a row for each entry or trip. Its columns are the entries of the variables, of
    which `_UNIT` must be one, and then each product of two affine functions that the walk has met.
    The walk keeps the loops. Differences of values at probe points would lose a small coefficient
    beside a large one.
    """

    def __init__(self, model: Model, variables: Sequence[sp.Symbol], changed: _Values) -> None:
        self._width = self._next_column = size_of(*variables)
        self._columns = dict(zip(variables, consecutive(map(size_of, variables)), strict=True))
        self._unit = self._columns[_UNIT].start
        self._degree = degrees(model, self._columns)
        # A variable stands in a constant only where a parameter switches it off.
        origin = {x: np.zeros(shape_of(x)) for x in model.state}
        self._walk = Walk({**origin, **model.parameter_values, **changed}, ())
        self._outside = _Trips()
        self._factors: list[tuple[Sparse, Sparse]] = []

    def affine(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Sparse:
        """The coefficients of the variables. Each expression stands for that many rows."""
        return self._stacked(expressions, sizes).between(0, self._width)

    def quadratics(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Quadratics:
        """Read expressions of degree two. An affine part is its own product with 1."""
        whole, width = self._stacked(expressions, sizes), self._width
        one = Sparse.selection(np.full(whole.height, self._unit), width)
        affine = self._product(whole.between(0, width), one)
        weights = (whole + affine).between(width, self._next_column)
        # A branch that is not taken leaves products behind, which may have no value.
        used, columns = np.unique(weights.columns, return_inverse=True)
        factors = (Sparse.stacked(side, width)[used] for side in zip(*self._factors, strict=True))
        return Quadratics(replace(weights, width=len(used), columns=columns), *factors)

    def _stacked(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Sparse:
        pairs = zip(expressions, sizes, strict=True)
        parts = [self._polynomial(f, self._outside, size) for f, size in pairs]
        return Sparse.stacked(parts, _WIDTH).collected()

    def _height(self, node: sp.Basic, trips: _Trips) -> int:
        return trips.count if indices_in(node) else size_of(node)

    def _double(self, node: sp.Basic, trips: _Trips) -> Any:
        """The value as other methods compute it, so that a switch turns at the same place."""
        return np.ravel(self._walk.value(node, trips.doubles))

    def _rows(self, place: Place, shape: Shape, trips: _Trips) -> Integers:
        indices = tuple(self._double(index, trips).astype(np.int64) for index in place)
        return np.ravel(np.ravel_multi_index(indices, shape, mode="wrap") if shape else 0)

    def _read(self, node: sp.Basic, trips: _Trips) -> Any:
        """The Numbers of a constant, or else a polynomial."""
        trips = trips if indices_in(node) else self._outside
        if node not in trips.known:
            if isinstance(node, At):
                rows = self._rows(node.place, shape_of(node.array), trips)
                found = self._read(node.array, trips)[rows]
            else:
                found = (self._varying if self._degree(node) > 0 else self._constant)(node, trips)
            trips.known[node] = found.repeated(self._height(node, trips))
        return trips.known[node]

    def _polynomial(self, node: sp.Basic, trips: _Trips, height: int) -> Sparse:
        found = self._read(node, trips)
        if isinstance(found, Numbers):
            found = Sparse.column(found, self._unit, _WIDTH)
        return found.repeated(height)

    def _constant(self, node: sp.Basic, trips: _Trips) -> Numbers:
        if self._degree(node) == VANISHES:
            return ZERO
        if node.is_Rational:
            return Numbers.fraction(node.p, node.q)
        if not node.args or isinstance(node, (*SWITCHES, Lookup)):
            return Numbers.of(self._double(node, trips))
        if isinstance(node, Total) or node.is_Piecewise:
            return self._varying(node, trips).between(self._unit, self._unit + 1).dense()
        parts = [self._read(part, trips) for part in node.args]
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

    def _varying(self, node: sp.Basic, trips: _Trips) -> Sparse:
        if node.is_Symbol:
            return Sparse.selection(self._columns[node], _WIDTH)
        if isinstance(node, Total):
            return self._total(node)
        height = self._height(node, trips)
        if node.is_Piecewise:
            return self._choice(node, trips, height)
        if node.is_Add:
            return Sparse.sum([self._polynomial(term, trips, height) for term in node.args])
        factors = [node.base] * int(node.exp) if node.is_Pow else node.args
        constants = [self._read(f, trips) for f in factors if self._degree(f) <= 0]
        varying = [self._read(f, trips) for f in factors if self._degree(f) > 0]
        tallest = max(factor.height for factor in varying)
        product = functools.reduce(self._product, (f.repeated(tallest) for f in varying))
        return product.repeated(height).scaled(functools.reduce(operator.mul, constants or [ONE]))

    def _product(self, left: Sparse, right: Sparse) -> Sparse:
        self._factors.append((left, right))
        first, self._next_column = self._next_column, self._next_column + left.height
        return Sparse.selection(np.arange(first, self._next_column), _WIDTH)

    def _choice(self, node: sp.Piecewise, trips: _Trips, height: int) -> Sparse:
        is_open, parts = np.ones(height, dtype=bool), []
        for pair in node.args:
            is_taken = is_open & self._double(pair.cond, trips)
            branch = self._polynomial(pair.expr, trips, height)
            parts.append(branch.terms(is_taken[branch.rows]))
            is_open &= ~is_taken
        return Sparse.sum(parts)

    def _total(self, node: Total) -> Sparse:
        trips, parts = _Trips(node.loops), []
        for place, term in node.targets:
            rows = np.broadcast_to(self._rows(place, shape_of(node), trips), trips.count)
            parts.append(self._polynomial(term, trips, trips.count).sent(rows, size_of(node)))
        return Sparse.sum(parts).collected()


@dataclass(frozen=True)
class LinearSystem:
    """The variables that matter, and the functions of them whose means are wanted.

    Attributes:
        own: the matrix [A c σ].
        changes: yᵀδ[A c σ]z for each column. At the adjoint solution y, its mean is the response.
        forced: what each forcing does, with its label: its derivative, the matrix at a nearby
            value of its parameter, and its move of the start. These only show what is not
            conserved, as under a leak of ε².
        has_tables: whether one of those stands for a whole table, along one random direction.
        start: a matrix like `own`, with the start in place of c.
        required: the rows of `functions` that must be found.
        is_lost: for each row, whether it has no value, or depends on something that was set aside.
    """

    names: tuple[str, ...]
    own: Sparse
    changes: Quadratics
    forced: Sequence[tuple[str, Sparse]]
    has_tables: bool
    start: Sparse
    functions: Quadratics
    required: Integers
    is_lost: NDArray[np.bool_]

    @property
    def size(self) -> int:
        return len(self.names)

    def restricted(self, kept: Integers, projection: Sparse, embedding: Sparse) -> LinearSystem:
        """The system in y = projection·x, named after those kept; z = embedding·(y, 1, w)."""

        def restrict(matrix: Sparse) -> Sparse:
            return projection @ (matrix @ embedding)

        noiseless = embedding.between(0, len(kept) + 1)
        return replace(
            self,
            names=tuple(self.names[i] for i in kept),
            own=restrict(self.own),
            changes=self.changes.substituted(projection.transposed, embedding),
            forced=[(label, restrict(matrix)) for label, matrix in self.forced],
            start=restrict(self.start),
            functions=self.functions.substituted(noiseless, noiseless),
        )


class _MatrixReader:
    """Reads the equations of the variables that act on an observable."""

    def __init__(self, model: Model) -> None:
        self.model, self.variables = model, relevant_variables(model)
        self.state = [model.state[i] for i in self.variables]
        # The noise that each column of σ multiplies. Shared ones stand in σ already.
        if model.has_arrays:
            noises = {i: like(model.state[i], f"noise{i}") for i in self.variables}
        else:
            noises = {k: array(f"noise{k}") for k in range(model.noise_columns)}
        self._drivers = {0: sp.S.One} if model.shared_noises else noises
        self._symbols = [*self.state, _UNIT, *(model.shared_noises or noises.values())]

    def _motion(self, drift: Vector, noise: Rows) -> list[sp.Expr]:
        """Each variable's b + σw."""
        rows = noise or [{}] * len(drift)
        return [
            sp.Add(drift[i], *(sigma * self._drivers[k] for k, sigma in rows[i].items()))
            for i in self.variables
        ]

    def matrix(self, drift: Vector, noise: Rows = (), changed: _Values | None = None) -> Sparse:
        """The matrix [A c σ], at the model's parameters apart from the changed ones."""
        reader = _Coefficients(self.model, self._symbols, changed or {})
        return reader.affine(self._motion(drift, noise), list(map(size_of, self.state)))

    def changes(self) -> Quadratics:
        """The product y·(δb + δσw) for each column."""
        model, width, sums = self.model, size_of(*self._symbols), []
        duals = [like(x, f"dual{i}") for i, x in enumerate(self.state)]
        for label, variation in model.variations.items():
            pairs = zip(duals, self._motion(variation.drift, variation.noise), strict=True)
            terms = (summed(y * change, shape_of(y)) for y, change in pairs)
            sums.append(by_column(model, label, sp.Add(*terms)))
        reader = _Coefficients(model, self._symbols + duals, {})
        found = reader.quadratics(sums, list(map(len, model.forcing_columns.values())))
        # In each product, one factor holds only y, and the other none of it.
        both = found.left + found.right
        return Quadratics(found.weights, both.between(width, both.width), both.between(0, width))


def _forced(reader: _MatrixReader, changes: Quadratics) -> Iterator[tuple[str, Sparse]]:
    model = reader.model
    for label, variation in model.variations.items():
        change = changes.matrix(model.forcing_columns[label])
        if variation.side or not np.isfinite(change.entries.value).all():
            raise InputError(
                f"forcing {label!r} varies a parameter where a coefficient has no finite "
                "derivative, as √T has none at T = 0, and the solver for linear models needs one; "
                "give the parameter a value away from that point, or use `linresp estimate`."
            )
        yield label, change
        if (parameter := variation.parameter) is not None:
            step = _NUDGE * abs(model.varied_value(label)) or _NUDGE_FROM_ZERO
            nearby = {parameter: model.parameter_values[parameter] + step}
            yield label, reader.matrix(model.drift, model.noise_rows, nearby)
    for label, shift in start_shifts(model).items():
        yield label, reader.matrix(shift)


def read_system(
    model: Model, functions: Sequence[sp.Expr], sizes: Sequence[int], is_required: Sequence[bool]
) -> LinearSystem:
    """The matrices of a model that `is_linear`, with functions that stand for that many rows."""
    reader = _MatrixReader(model)
    changes = reader.changes()
    forced = list(_forced(reader, changes))
    quadratics = _Coefficients(model, [*reader.state, _UNIT], {}).quadratics(functions, sizes)
    quadratics, is_undefined = quadratics.defined()
    required = np.flatnonzero(np.repeat(is_required, sizes))
    if is_undefined[required].any():
        raise InputError("An observable, or its derivative in a varied parameter, is not finite.")
    return LinearSystem(
        names=tuple(model.state_names[i] for i in model.entries_of(reader.variables)),
        own=reader.matrix(model.drift, model.noise_rows),
        # The changes are finite, so a term that is not has a factor of 0.
        changes=changes.defined()[0],
        forced=forced,
        has_tables=bool(model.directions),
        start=reader.matrix(start_of(model)),
        functions=quadratics,
        required=required,
        is_lost=is_undefined,
    )
