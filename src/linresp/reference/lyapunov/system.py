"""A linear model as matrices: dx = (Ax + c) dt + σ dW, and their changes under each forcing."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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

    For an observable, both u and v are z = (x, 1).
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
        mixture = self.weights.take(places).scaled(shares).sent(0 * places, 1).collected()
        left, right = self.left.take(mixture.columns), self.right.take(mixture.columns)
        return left.transposed, right.scaled(mixture.entries)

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


class _Coefficients:
    """Reads polynomials in some variables, at the model's parameters apart from `changed` ones.

    A polynomial has a row for each entry or trip. Its columns are the entries of the variables,
    the constant 1, and then each product of two affine functions that the walk has met. The walk
    keeps the loops. Differences of values at probe points would lose a small coefficient beside a
    large one.
    """

    def __init__(self, model: Model, variables: Sequence[sp.Symbol], changed: _Values) -> None:
        self.size = size_of(*variables)
        self._columns = dict(zip(variables, consecutive(map(size_of, variables)), strict=True))
        self._degree = degrees(model, self._columns)
        # A variable stands in a constant only where a parameter switches it off.
        origin = {x: np.zeros(shape_of(x)) for x in model.state}
        self._walk = Walk({**origin, **model.parameter_values, **changed}, ())
        self._outside = _Trips()
        self._factors: list[tuple[Sparse, Sparse]] = []
        self._next_column = self.size + 1

    def affine(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Sparse:
        """The coefficients of (x, 1). Each expression stands for that many rows."""
        return self._stacked(expressions, sizes).between(0, self.size + 1)

    def quadratics(self, expressions: Sequence[sp.Expr], sizes: Sequence[int]) -> Quadratics:
        """Read expressions of degree two. An affine part is its own product with 1."""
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
        """The value as other methods compute it, so that a switch turns at the same place."""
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
        if not node.args or isinstance(node, (*SWITCHES, Lookup)):
            return Numbers.of(self._double(node, trips))
        if isinstance(node, At):
            rows = self._rows(node.place, shape_of(node.array), trips)
            return self._constant(node.array, trips)[rows]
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


@dataclass(frozen=True)
class Dynamics:
    """A linear model's `drift` [A c] and `noise` σ, or the derivatives of both."""

    drift: Sparse
    noise: Sparse

    @property
    def matrix(self) -> Sparse:
        """The matrix A, without c."""
        return self.drift.between(0, self.drift.height)


@dataclass(frozen=True)
class Changes:
    """What each column changes, as yᵀδ[A c](x, 1) and yᵀδσ(w, 1), with the noises w.

    At the adjoint solution y, their means are the responses of all the columns.
    """

    drift: Quadratics
    noise: Quadratics

    def dynamics(self, columns: ArrayLike) -> Dynamics:
        """The change under one column. For several, it moves whatever any of them moves."""
        drift, noise = (operator.matmul(*f.factors(columns)) for f in (self.drift, self.noise))
        return Dynamics(drift, noise.between(0, noise.width - 1))


@dataclass(frozen=True)
class LinearSystem:
    """The variables that matter, and the functions of them whose means are wanted.

    Attributes:
        changes: the derivatives of `own`.
        forced: what each forcing does, with its label: its derivative, the dynamics at a nearby
            value of its parameter, and its move of the start, as a noise. These only show what
            is not conserved, as under a leak of ε².
        has_tables: whether one of those stands for a whole table, along one random direction.
        is_required: for each row of `functions`, whether it must be found.
        is_lost: whether it has no value, or depends on something that was set aside.
    """

    names: tuple[str, ...]
    own: Dynamics
    changes: Changes
    forced: Sequence[tuple[str, Dynamics]]
    has_tables: bool
    start: Sparse
    functions: Quadratics
    is_required: NDArray[np.bool_]
    is_lost: NDArray[np.bool_]

    @property
    def size(self) -> int:
        return len(self.names)

    def restricted(self, kept: Integers, projection: Sparse, embedding: Sparse) -> LinearSystem:
        """The system in y = projection·x, named after those kept; (x, 1) = embedding·(y, 1)."""

        def restrict(part: Dynamics) -> Dynamics:
            return Dynamics(projection @ (part.drift @ embedding), projection @ part.noise)

        dual, noise = projection.transposed, self.changes.noise
        return replace(
            self,
            names=tuple(self.names[i] for i in kept),
            own=restrict(self.own),
            changes=Changes(
                self.changes.drift.substituted(dual, embedding),
                replace(noise, left=noise.left @ dual),
            ),
            forced=[(label, restrict(part)) for label, part in self.forced],
            start=projection @ self.start,
            functions=self.functions.substituted(embedding, embedding),
        )


class _MatrixReader:
    """Reads the equations of the variables that act on an observable."""

    def __init__(self, model: Model) -> None:
        self.model, self.variables = model, relevant_variables(model)
        self.state = [model.state[i] for i in self.variables]
        self.sizes = list(map(size_of, self.state))
        # The noise that each column of σ multiplies. Shared ones stand in σ already.
        self._drivers = [like(x, f"noise{i}") for i, x in enumerate(model.state)]
        if model.has_arrays:
            self.noises = model.shared_noises or [self._drivers[i] for i in self.variables]
        else:
            self.noises = self._drivers = [array(f"noise{k}") for k in range(model.noise_columns)]
        self._drivers = [sp.S.One] if model.shared_noises else self._drivers

    def _kicks(self, rows: Rows) -> Vector:
        """The noise term σw of each variable."""
        rows = rows or [{}] * len(self.model.state)
        return tuple(sp.Add(*(s * self._drivers[k] for k, s in row.items())) for row in rows)

    def _affine(self, field: Vector, symbols: Sequence[sp.Symbol], changed: _Values) -> Sparse:
        entries = [field[i] for i in self.variables]
        return _Coefficients(self.model, symbols, changed).affine(entries, self.sizes)

    def vector(self, field: Vector) -> Sparse:
        """A field that is constant, as a column."""
        return self._affine(field, (), {})

    def dynamics(self, changed: _Values) -> Dynamics:
        """The model's own, at its parameters apart from the changed ones."""
        noise = self._affine(self._kicks(self.model.noise_rows), self.noises, changed)
        drift = self._affine(self.model.drift, self.state, changed)
        return Dynamics(drift, noise.between(0, noise.width - 1))

    def _paired(self, fields: Sequence[Vector], symbols: Sequence[sp.Symbol]) -> Quadratics:
        """The product y·field for each column, from each forcing's affine field."""
        model, size = self.model, sum(self.sizes)
        duals = {i: like(model.state[i], f"dual{i}") for i in self.variables}
        sums = [
            by_column(
                model, label, sp.Add(*(summed(y * field[i], shape_of(y)) for i, y in duals.items()))
            )
            for label, field in zip(model.variations, fields, strict=True)
        ]
        reader = _Coefficients(model, [*duals.values(), *symbols], {})
        found = reader.quadratics(sums, list(map(len, model.forcing_columns.values())))
        # In each product, one factor holds only y, and the other none of it.
        both = found.left + found.right
        return Quadratics(found.weights, both.between(0, size), both.between(size, both.width))

    def changes(self) -> Changes:
        """What the forcings do."""
        kicks = [self._kicks(variation.noise) for variation in self.model.variations.values()]
        drift = self._paired(list(self.model.forcings.values()), self.state)
        return Changes(drift, self._paired(kicks, self.noises))


def _forced(reader: _MatrixReader, changes: Changes) -> Iterator[tuple[str, Dynamics]]:
    model, size = reader.model, sum(reader.sizes)
    for label, variation in model.variations.items():
        change = changes.dynamics(model.forcing_columns[label])
        is_finite = all(np.isfinite(m.entries.value).all() for m in (change.drift, change.noise))
        if variation.side or not is_finite:
            raise InputError(
                f"forcing {label!r} varies a parameter where a coefficient has no finite "
                "derivative, as √T has none at T = 0, and the solver for linear models needs one; "
                "give the parameter a value away from that point, or use `linresp estimate`."
            )
        yield label, change
        if (parameter := variation.parameter) is not None:
            step = _NUDGE * abs(model.varied_value(label)) or _NUDGE_FROM_ZERO
            yield label, reader.dynamics({parameter: model.parameter_values[parameter] + step})
    for label, shift in start_shifts(model).items():
        yield label, Dynamics(Sparse.zeros(size, size + 1), reader.vector(shift))


def read_system(
    model: Model, functions: Sequence[sp.Expr], sizes: Sequence[int], is_required: Sequence[bool]
) -> LinearSystem:
    """The matrices of a model that `is_linear`, with functions that stand for that many rows."""
    reader = _MatrixReader(model)
    changes = reader.changes()
    forced = list(_forced(reader, changes))
    quadratics = _Coefficients(model, reader.state, {}).quadratics(functions, sizes)
    (quadratics, is_undefined), required = quadratics.defined(), np.repeat(is_required, sizes)
    if np.any(is_undefined & required):
        raise InputError("An observable, or its derivative in a varied parameter, is not finite.")
    return LinearSystem(
        names=tuple(model.state_names[i] for i in model.entries_of(reader.variables)),
        own=reader.dynamics({}),
        # The changes are finite, so a term that is not has a factor of 0.
        changes=Changes(changes.drift.defined()[0], changes.noise.defined()[0]),
        forced=forced,
        has_tables=bool(model.directions),
        start=reader.vector(start_of(model)),
        functions=quadratics,
        is_required=required,
        is_lost=is_undefined,
    )
