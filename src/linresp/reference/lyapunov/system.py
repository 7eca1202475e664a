"""A linear model as matrices: dx = (Ax + c) dt + σ dW, and their changes under each forcing."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.algebra import SWITCHES
from linresp.expressions.arrays import At, Loops, Place, Shape, Total, indices_in, shape_of, size_of
from linresp.expressions.differential import TINY, is_guarded_root
from linresp.expressions.numeric import OPERATIONS, Lookup, Walk, along_loops
from linresp.model import Model
from linresp.model.quantities import consecutive
from linresp.model.sde import Rows, Vector
from linresp.reference.lyapunov.linearity import VANISHES, degrees, relevant_variables
from linresp.reference.lyapunov.numbers import ONE, PRIME, ZERO, Integers, Numbers, Sparse, applied
from linresp.transforms.conservation import start_shifts
from linresp.transforms.totals import start_of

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
    """The function in row r is Σₖ weights[r, k] (left[k]·z)(right[k]·z), with z = (x, 1)."""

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

    def substituted(self, embedding: Sparse) -> Quadratics:
        """The functions in terms of y, where z = embedding·y."""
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


class _Coefficients:
    """Reads polynomials in some variables, at the model's parameters apart from `changed` ones.

    A polynomial has a row for each entry or trip. Its columns are the entries of the variables,
    the constant 1, and then each product of two affine functions that the walk has met. The walk
    keeps the loops. Differences of values at probe points would lose a small coefficient beside a
    large one.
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


@dataclass(frozen=True)
class Dynamics:
    """`drift` is [A c] and `noise` is σ, or each is the derivative of that."""

    drift: Sparse
    noise: Sparse

    @property
    def matrix(self) -> Sparse:
        """The matrix A, without c."""
        return self.drift.between(0, self.drift.height)


@dataclass(frozen=True)
class WantedFunction:
    """A function whose mean is wanted, its number of rows, and whether it may be left unknown."""

    expression: sp.Expr
    size: int
    is_optional: bool = False


@dataclass(frozen=True)
class LinearSystem:
    """The variables that matter, and the functions of them whose means are wanted.

    Attributes:
        changes: the derivative of `own` under each forcing.
        nearby: what else the forcings do, with each one's label: the dynamics at a nearby value
            of a parameter, and its move of the start, as a noise. These only show what is not
            conserved, as under a leak of ε².
        is_required: for each row of `functions`, whether it must be found.
        is_lost: whether it has no value, or depends on something that was set aside.
    """

    names: tuple[str, ...]
    own: Dynamics
    changes: Mapping[str, Dynamics]
    nearby: Sequence[tuple[str, Dynamics]]
    start: Sparse
    functions: Quadratics
    is_required: NDArray[np.bool_]
    is_lost: NDArray[np.bool_]

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def forced(self) -> list[tuple[str, Dynamics]]:
        """All that the forcings do: `changes`, and then `nearby`."""
        return [*self.changes.items(), *self.nearby]

    def restricted(self, kept: Integers, projection: Sparse, embedding: Sparse) -> LinearSystem:
        """The system in y = projection·x, named after those kept; (x, 1) = embedding·(y, 1)."""

        def restrict(part: Dynamics) -> Dynamics:
            return Dynamics(projection @ (part.drift @ embedding), projection @ part.noise)

        return replace(
            self,
            names=tuple(self.names[i] for i in kept),
            own=restrict(self.own),
            changes={label: restrict(part) for label, part in self.changes.items()},
            nearby=[(label, restrict(part)) for label, part in self.nearby],
            start=projection @ self.start,
            functions=self.functions.substituted(embedding),
        )


class _MatrixReader:
    """Reads the rows of some variables, at the model's parameters apart from `changed` ones."""

    def __init__(
        self, model: Model, variables: list[int], changed: Mapping[sp.Symbol, float] | None = None
    ) -> None:
        self.model, self.variables = model, variables
        self.sizes = [len(model.rows[i]) for i in variables]
        self.of_state = _Coefficients(model, [model.state[i] for i in variables], changed)
        self.of_noises = _Coefficients(model, model.shared_noises, changed)
        self._is_diagonal = model.has_arrays and not model.shared_noises

    def field(self, field: Vector) -> Sparse:
        return self.of_state.affine([field[i] for i in self.variables], self.sizes)

    def vector(self, field: Vector) -> Sparse:
        """A field that is constant, as a column."""
        return self.field(field).between(self.of_state.size, self.of_state.size + 1)

    def noise(self, rows: Rows) -> Sparse:
        model, height = self.model, self.of_state.size
        if not rows:
            return Sparse.zeros(height, height if self._is_diagonal else model.noise_dimension)
        if not model.has_arrays:
            terms = [(n, *term) for n, i in enumerate(self.variables) for term in rows[i].items()]
            lines, columns = (np.array([t[k] for t in terms], dtype=np.int64) for k in (0, 1))
            values = self.of_noises.affine([t[2] for t in terms], [1] * len(terms)).dense()
            return Sparse(height, model.noise_dimension, lines, columns, values).collected()
        entries = tuple(sp.Add(*row.values()) for row in rows)
        if self._is_diagonal:
            column = self.vector(entries)
            return replace(column, width=height, columns=column.rows)
        kicks = self.of_noises.affine([entries[i] for i in self.variables], self.sizes)
        return kicks.between(0, size_of(*model.shared_noises))

    def dynamics(self, drift: Vector, noise: Rows) -> Dynamics:
        return Dynamics(self.field(drift), self.noise(noise))


def _nearby(reader: _MatrixReader) -> list[tuple[str, Dynamics]]:
    model, size, found = reader.model, reader.of_state.size, []
    for label, variation in model.variations.items():
        if variation.parameter is not None:
            step = _NUDGE * abs(model.varied_value(label)) or _NUDGE_FROM_ZERO
            value = model.parameter_values[variation.parameter] + step
            moved = _MatrixReader(model, reader.variables, {variation.parameter: value})
            found.append((label, moved.dynamics(model.drift, model.noise_rows)))
    for label, shift in start_shifts(model).items():
        found.append((label, Dynamics(Sparse.zeros(size, size + 1), reader.vector(shift))))
    return found


def read_system(model: Model, functions: Sequence[WantedFunction]) -> LinearSystem:
    """The matrices of a model that `is_linear`, in its relevant variables."""
    variables = relevant_variables(model)
    reader = _MatrixReader(model, variables)
    changes = {label: reader.dynamics(v.drift, v.noise) for label, v in model.variations.items()}
    for label, change in changes.items():
        is_finite = all(np.isfinite(m.entries.value).all() for m in (change.drift, change.noise))
        if model.variations[label].side or not is_finite:
            raise InputError(
                f"forcing {label!r} varies a parameter where a coefficient has no finite "
                "derivative, as √T has none at T = 0, and the solver for linear models needs one; "
                "give the parameter a value away from that point, or use `linresp estimate`."
            )
    sizes = [function.size for function in functions]
    quadratics = reader.of_state.quadratics([function.expression for function in functions], sizes)
    quadratics, is_undefined = quadratics.defined()
    is_required = np.repeat([not function.is_optional for function in functions], sizes)
    if np.any(is_undefined & is_required):
        raise InputError("An observable, or its derivative in a varied parameter, is not finite.")
    return LinearSystem(
        names=tuple(model.state_names[i] for i in model.entries_of(variables)),
        own=reader.dynamics(model.drift, model.noise_rows),
        changes=changes,
        nearby=_nearby(reader),
        start=reader.vector(start_of(model)),
        functions=quadratics,
        is_required=is_required,
        is_lost=is_undefined,
    )
