"""A linear model as matrices: dx = (Ax + c) dt + σ dW, and their changes under each forcing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.arrays import size_of
from linresp.model import Model
from linresp.model.variation import Rows, Vector
from linresp.reference.lyapunov.coefficients import Coefficients, Quadratics
from linresp.reference.lyapunov.linearity import relevant_variables
from linresp.reference.lyapunov.numbers import Integers, Sparse
from linresp.transforms.starts import start_shifts
from linresp.transforms.totals import start_of

#: A parameter's relative move to a nearby value: too small to turn a switch, yet not rounded away.
_NUDGE = 1e-9
#: Its move from 0, which is small in any units. The residues see a move of any size.
_NUDGE_FROM_ZERO = 1e-60


@dataclass(frozen=True)
class Dynamics:
    """`drift` is [A c] and `noise` is σ, or each is the derivative of that."""

    drift: Sparse
    noise: Sparse

    @property
    def matrix(self) -> Sparse:
        """A."""
        return self.drift.between(0, self.drift.height)


@dataclass(frozen=True)
class Function:
    """A function whose mean is wanted, its number of rows, and whether it may be left unknown."""

    expression: sp.Expr
    size: int
    is_optional: bool = False


@dataclass(frozen=True)
class System:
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
        """`changes` and `nearby`."""
        return [*self.changes.items(), *self.nearby]

    def restricted(self, kept: Integers, projection: Sparse, embedding: Sparse) -> System:
        """In the variables y = projection·x, named after those kept; (x, 1) = embedding·(y, 1)."""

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


class _Reader:
    """Reads the rows of some variables, at the model's parameters apart from `changed` ones."""

    def __init__(
        self, model: Model, variables: list[int], changed: Mapping[sp.Symbol, float] | None = None
    ) -> None:
        self.model, self.variables = model, variables
        self.sizes = [len(model.rows[i]) for i in variables]
        self.of_state = Coefficients(model, [model.state[i] for i in variables], changed)
        self.of_noises = Coefficients(model, model.shared_noises, changed)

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

    @property
    def _is_diagonal(self) -> bool:
        return self.model.has_arrays and not self.model.shared_noises

    def dynamics(self, drift: Vector, noise: Rows) -> Dynamics:
        return Dynamics(self.field(drift), self.noise(noise))


def _nearby(reader: _Reader) -> list[tuple[str, Dynamics]]:
    model, size, found = reader.model, reader.of_state.size, []
    for label, variation in model.variations.items():
        if variation.parameter is not None:
            step = _NUDGE * abs(model.varied_value(label)) or _NUDGE_FROM_ZERO
            value = model.parameter_values[variation.parameter] + step
            moved = _Reader(model, reader.variables, {variation.parameter: value})
            found.append((label, moved.dynamics(model.drift, model.noise_rows)))
    for label, shift in start_shifts(model).items():
        found.append((label, Dynamics(Sparse.zeros(size, size + 1), reader.vector(shift))))
    return found


def _require_derivative(label: str, change: Dynamics) -> None:
    if not all(np.isfinite(part.entries.value).all() for part in (change.drift, change.noise)):
        raise InputError(
            f"forcing {label!r} varies a parameter where a coefficient has no finite derivative, "
            "as √T has none at T = 0; give the parameter a value away from that point."
        )


def read_system(model: Model, functions: Sequence[Function]) -> System:
    """The matrices of a model that `is_linear`, in its relevant variables."""
    variables = relevant_variables(model)
    reader = _Reader(model, variables)
    changes = {label: reader.dynamics(v.drift, v.noise) for label, v in model.variations.items()}
    for label, change in changes.items():
        _require_derivative(label, change)
    sizes = [function.size for function in functions]
    quadratics = reader.of_state.quadratics([function.expression for function in functions], sizes)
    quadratics, is_undefined = quadratics.defined()
    is_required = np.repeat([not function.is_optional for function in functions], sizes)
    if np.any(is_undefined & is_required):
        raise InputError("An observable, or its derivative in a varied parameter, is not finite.")
    return System(
        names=tuple(model.state_names[i] for i in model.entries_of(variables)),
        own=reader.dynamics(model.drift, model.noise_rows),
        changes=changes,
        nearby=_nearby(reader),
        start=reader.vector(start_of(model)),
        functions=quadratics,
        is_required=is_required,
        is_lost=is_undefined,
    )
