"""The model, dX = (b + εF) dt + σ dW with the observables θ, and what can be asked of it."""

from __future__ import annotations

import hashlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine.totals import evaluate
from linresp.errors import AccuracyWarning, InputError
from linresp.expressions.algebra import nodes, symbols_in
from linresp.expressions.arrays import Total, described, shape_of, size_of
from linresp.expressions.numeric import count_trips, split_rows
from linresp.expressions.sharing import with_shared_calls
from linresp.inputs import parse_count
from linresp.inputs.text import listed
from linresp.model import noise
from linresp.model.building import build, completed
from linresp.model.given import with_changes
from linresp.model.named_noises import noise_draws
from linresp.model.reflecting import holds_only_on_a_wall, with_momenta
from linresp.model.sde import Sde, dense, map_values, places
from linresp.model.written import WRITABLE, is_short, is_writable, written_out
from linresp.properties import smoothness, vanishing
from linresp.properties.domain import Array

_QUICK_REPEATS = 64


def _summary(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return value.shape, hashlib.sha256((value + 0.0).astype("<f8").tobytes()).hexdigest()


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Model(Sde):
    """An SDE with named forcings and observables. The arguments are the model file's keys.

    An entry is a SymPy expression, a number or text, and a name is a SymPy symbol or text. The
    expressions are stored in the symbols x0, x1, ... and p0, p1, ..., so that no user's name can
    clash with ours. A model cannot be changed once built. Input that has two readings gives an
    AccuracyWarning, which is kept in `warnings` and repeated in every result.

    Args:
        state: the variables' names, or for arrays a mapping from name to shape.
        drift, diffusion: b and σ, as a list in the order of the state or a mapping by variable.
        forcings: label → a field like the drift, or {"parameter": name}.
        observables: label → the expression whose mean responds.
        periodic: variable → its period.
        parameters: name → a number, a formula in other parameters, or a table.
        initial: where trajectories start.
        name: what the model is called when printed.
        convention: "ito" or "stratonovich".
        controls: functions to add to the control variates.
        sizes: name → a whole number, for the shapes of arrays.
        let: name → an expression that others use.
        derived: name → a formula in means and responses.
        reflecting: variable → its walls.
        noises: the names of noises that variables share.

    Raises:
        InputError: naming the key and the cause, if the model cannot be used.

    Example:
        >>> linresp.Model(state="x", periodic={"x": 1}, drift="sin(2*pi*x)", diffusion="sqrt(2)",
        ...               forcings={"tilt": 1}, observables={"wave": "sin(2*pi*x)"})
        <Model 'model': state x mod 1; noises 1; forcings tilt; observables wave>
    """

    def __init__(
        self,
        state: Any,
        drift: Any,
        diffusion: Any,
        forcings: Mapping[Any, Any],
        observables: Mapping[Any, Any],
        periodic: Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        initial: Any = None,
        name: str = "model",
        *,
        convention: str = "ito",
        controls: Any = None,
        sizes: Mapping[Any, Any] | None = None,
        let: Mapping[Any, Any] | None = None,
        derived: Mapping[Any, Any] | None = None,
        reflecting: Mapping[Any, Any] | None = None,
        noises: Any = None,
    ) -> None:
        keys = dict(locals())  # The arguments, by name.
        del keys["self"], keys["name"]
        vars(self).update(vars(self.from_keys(keys, str(name), None)))

    @classmethod
    def from_keys(
        cls, keys: Mapping[str, Any], name: str, path: Path | None, by_entry: bool = False
    ) -> Self:
        """The model with these keys, which came from that file.

        `by_entry` is for a second reading, which does not repeat the warnings.
        """
        model = object.__new__(cls)
        vars(model).update(vars(build(keys, by_entry)), name=name, path=path)
        for warning in () if by_entry else model.warnings:
            warnings.warn(warning, AccuracyWarning, stacklevel=3)
        return model

    def with_parameters(self, values: Mapping[Any, Any] | None = None, /, **by_name: Any) -> Model:
        """The same model with other values. The mapping serves for names such as `lambda`."""
        changes = [*(values or {}).items(), *by_name.items()]
        folder = self.path.parent if self.path else Path()
        other = self.from_keys(with_changes(self.keys, changes, folder), self.name, self.path)
        return other if self.has_arrays or other.sizes != self.sizes else other.written_out()

    def entry_by_entry(self) -> Model:
        """The model as it was given, with a forcing for each entry of a table that is varied."""
        if not self.directions:
            return self
        other = self.from_keys(self.keys, self.name, self.path, by_entry=True)
        return other if self.has_arrays else other.written_out()

    def moved(self, forcing: str, change: float) -> Model:
        """The model with the parameter or entry that a forcing varies moved, and all that follows.

        The equations stay the same, so a compiled kernel serves for both.
        """
        symbol = self.variations[forcing].parameter
        values = self.parameter_values | {symbol: self.parameter_values[symbol] + change}
        return completed(self.altered(parameter_values=values))

    def written_out(self, needed_by: str = "This") -> Model:
        """The same model with a symbol for each entry of its arrays."""
        if not self.has_arrays:
            return self
        if is_short(self):
            own = {p: v for p, v in self.parameter_values.items() if p not in self.shared_noises}
            return completed(written_out(self.altered(parameter_values=own)))
        if not is_writable(self):
            raise InputError(
                f"{needed_by} needs the model written out, which is limited to {WRITABLE[0]} "
                f"variables and {WRITABLE[1]:,} terms."
            )
        other = written_out(self)
        return other.altered(walls=with_momenta(other))

    def written_out_if_short(self) -> Model:
        """The model in the form that takes every method that its size allows."""
        return self.written_out() if is_short(self) else self

    def written(self, expression: sp.Expr) -> str:
        """The expression in the user's names."""
        names = dict(zip(self.state, self.family_names, strict=True)) | self.parameter_names
        return str(expression.xreplace(map_values(sp.Symbol, names))).replace("**", "^")

    def refusal(self, cause: str) -> InputError:
        """An error that names the model's file, if it has one."""
        return InputError(f"{self.path}: {cause}" if self.path else cause)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters' values, by the user's names. A table's is a read-only array."""
        return {self.parameter_names[p]: self._value(value) for p, value in self.meanings.items()}

    def _value(self, constant: sp.Expr) -> Any:
        entries, shape = evaluate([constant], self.parameter_values), shape_of(constant)
        entries.flags.writeable = False
        return entries.reshape(shape) if shape else float(entries[0])

    def varied_value(self, forcing: str) -> float:
        """The value of the parameter that a forcing varies, or 0 for a field."""
        symbol = self.variations[forcing].parameter
        return 0.0 if symbol is None else self._value(self.meanings.get(symbol, symbol))

    @cached_property
    def digest(self) -> str:
        """A hash of all that a result depends on: equations, labels and values, but no names."""
        if is_short(self):
            return self.written_out().digest
        fields = itertools.chain(*self.forcings.values())
        roots = [*self.drift, *self.noise_entries, *fields, *self.observables.values()]
        # Parts that a released model cannot have come last, so that its digest stays the same.
        layout: list[tuple[str, list[Any], list[str]]] = []
        for label, variation in self.variations.items():
            if variation.noise or variation.direct:
                layout.append((label, list(map(list, variation.noise)), list(variation.direct)))
                roots += [entry for row in variation.noise for entry in row.values()]
                roots += variation.direct.values()
            if variation.moved_jump:
                layout.append((label, [str(variation.parameter)], [str(variation.total)]))
        quantities = self.quantities
        if quantities.formulas or quantities.profiles:
            means = [(str(symbol), label) for symbol, label in quantities.means.items()]
            layout.append((str(list(quantities.derived)), means, list(quantities.responses)))
            kinks = [divisor.value for divisor in quantities.divisors if divisor.is_kink]
            roots += [formula for formula in quantities.formulas if formula not in kinks]
        if self.walls:
            layout.append(("", [(i, own.momentum) for i, own in self.walls.items()], ["walls"]))
            roots += places(self.walls)
            roots += [own.stops for own in self.walls.values() if not own.stops.is_Number]
        numbers = {node: i for i, node in enumerate(nodes(*roots))}
        parts = (
            [(type(n).__name__, [numbers[a] for a in n.args] or str(n)) for n in numbers],
            [numbers[root] for root in roots],
            [list(row) for row in self.noise_rows],
            (self.noise_dimension, list(self.variations), list(self.observables)),
            (self.periods, list(map(_summary, self.parameter_values.values())), self.initial),
            *layout,
        )
        return hashlib.sha256(ascii(parts).encode()).hexdigest()

    def depends_on_state(self, expression: sp.Expr) -> bool:
        """Whether the expression holds a state variable."""
        return not self.index.keys().isdisjoint(nodes(expression))

    def evaluate(self, expressions: Sequence[sp.Expr], points: Array) -> Array:
        """Values at `points` of shape (d, ...), with a row for each expression or entry of one."""
        values = {**self.parameter_values, **split_rows(self.state, points)}
        if self.shared_noises and not symbols_in(*expressions).isdisjoint(self.shared_noises):
            values |= noise_draws(self.shared_noises, points.shape[1:])
        shared = with_shared_calls(*expressions) if self.has_arrays else expressions
        return evaluate(shared, values, points.shape[1:])

    def evaluate_field(self, field: Sequence[sp.Expr], points: Array) -> Array:
        """The values, as (d, ...), of one expression for each symbol of the state."""
        return self.spread(field, self.evaluate(field, points))

    def observe(self, points: Array) -> Array:
        """The plain observables at `points`, as (row, ...)."""
        return self.evaluate(list(self.observables.values()), points)

    def by_row(self, question: Callable[[sp.Expr], Any]) -> NDArray[Any]:
        """The answer for each plain observable, once for each of its rows."""
        functions = self.observables.values()
        return np.repeat(list(map(question, functions)), list(map(size_of, functions)), axis=0)

    @cached_property
    def varying_rows(self) -> NDArray[np.bool_]:
        """Which rows of θ vary. A continuous profile may be constant in some entries."""
        varies = self.by_row(self.depends_on_state)
        if self.has_profiles:
            is_plain = self.by_row(lambda f: bool(shape_of(f)) and self.is_continuous(f))
            varies &= ~is_plain | (np.ptp(self.observe(self.sample_points(8)), axis=1) != 0)
        return varies

    @property
    def has_profiles(self) -> bool:
        """Whether a plain observable is an array."""
        return any(map(shape_of, self.observables.values()))

    @property
    def repeats(self) -> float:
        """About how often one step runs each formula: 1 without arrays."""
        parts = nodes(*self.drift) if self.has_arrays else ()
        trips = (count_trips(node.loops) for node in parts if isinstance(node, Total))
        return max([self.dimension / len(self.state), *trips])

    def affordable(self, count: int, least: int) -> int:
        """How many of `count` states NumPy can take quickly, where loops are long."""
        return min(count, max(least, int(count * _QUICK_REPEATS / self.repeats)))

    def entries_of(self, variables: Iterable[int]) -> list[int]:
        """The rows of the flat state that these symbols of the state take, by their indices."""
        return [row for i in sorted(variables) for row in self.rows[i]]

    def is_continuous(self, expression: sp.Expr) -> bool:
        """True if the expression certainly has no jump in the state."""
        # x == 0 is the same on both sides of 0, yet it jumps for a variable that stops there.
        at_walls = (holds_only_on_a_wall(self, i, expression, stops=True) for i in self.walls)
        return smoothness.jumps(self.domain, expression).is_no and not any(at_walls)

    def keeps_order(self, expression: sp.Expr) -> bool:
        """Whether the schemes that take this coefficient certainly keep their order on it."""
        # With loops, the schemes that take a cutoff need only a force that is continuous there.
        return self.is_continuous(expression) if self.has_arrays else self.is_smooth(expression)

    def sample_points(self, count: int) -> Array:
        """Fixed points, of shape (d, count), at which every coefficient is defined.

        They cover each period. On a real line they lie around the starting point.
        """
        return self.domain.sample(parse_count(count, "The number of points"))

    def start_points(self) -> Array:
        """Points, of shape (d, count), where a trajectory may start."""
        return self.domain.starts

    def vanishes(self, expression: sp.Expr) -> bool:
        """True if the expression is certainly zero everywhere, up to its own rounding."""
        return vanishing.vanishes(self.domain, sp.sympify(expression, strict=True)).is_yes

    def noiseless_entries(self, k: int) -> NDArray[np.bool_]:
        """The entries of the k-th array of noises that certainly act on nothing, under any push."""
        # The library's own constants, such as a push, get other values at run time.
        free = self.parameter_values.keys() - self.parameter_names
        rows = [self.noise_rows[k], *(v.noise[k] for v in self.variations.values() if v.noise)]
        silent = np.ones(len(self.rows[k]), dtype=bool)
        for row in rows:
            silent &= vanishing.zero_entries(self.domain, row.get(k, sp.S.Zero), free)
        return silent

    def require_diagonal_noise(self, needed_by: str, remedy: str) -> None:
        """Refuse a model that keeps its loops and shares its noises."""
        if self.shared_noises:
            raise self.refusal(
                "the model is large and shares its noises between variables, "
                f"which {needed_by} cannot take; use {remedy}."
            )

    def solve_noise(self, field: Sequence[sp.Expr], what: str) -> tuple[sp.Expr, ...]:
        """The m expressions U with σU = field. `what` names the field in a refusal.

        Where several U solve it, this is the shortest, unless σ is large and state-dependent.
        """
        self.require_diagonal_noise("a likelihood ratio", "--estimator finite-difference")
        entries = tuple(sp.sympify(entry, strict=True) for entry in field)
        try:
            return dense(noise.solve(self, entries, what), self.noise_columns)
        except InputError as error:
            raise self.refusal(str(error)) from None

    @property
    def moves_a_jump(self) -> bool:
        """Whether a forcing moves a jump, so that its `Variation` is not the whole derivative."""
        return any(variation.moved_jump for variation in self.variations.values())

    def require_derivatives(self, needed_by: str, *forcings: str) -> None:
        """Refuse if one of these forcings, or by default any, moves a jump."""
        for forcing in forcings or self.variations:
            if jump := self.variations[forcing].moved_jump:
                raise self.refusal(
                    f"forcing {forcing!r} {jump}, which {needed_by} would miss; "
                    "use `linresp estimate` with --estimator finite-difference."
                )

    def require_fixed_noise(self, forcing: str) -> None:
        """Refuse a forcing that changes σ or moves a jump, on behalf of a likelihood ratio."""
        self.require_derivatives("a likelihood ratio", forcing)
        if self.variations[forcing].noise:
            raise self.refusal(
                f"forcing {forcing!r} changes the diffusion, and a likelihood ratio "
                "exists only for a change of the drift; use --estimator path-kernel or "
                "--estimator finite-difference."
            )

    def is_smooth(self, expression: sp.Expr) -> bool:
        """True if the expression has derivatives in the state wherever it is defined."""
        return smoothness.is_smooth(self.domain, expression).is_yes

    def require_smooth(self, key: str, needed_by: str, remedy: str) -> None:
        """Refuse if an entry of `key` (drift, diffusion, forcings, observables) is not smooth."""
        for what, expression in self.named_entries(key):
            if not (answer := smoothness.is_smooth(self.domain, expression)).is_yes:
                raise self.refusal(
                    f"{what} is not smooth (it holds {answer.reason}), but "
                    f"{needed_by} needs its derivatives; {remedy}."
                )

    def __repr__(self) -> str:
        state = listed(
            name if period is None else f"{name} mod {period:g}"
            for name, period in zip(self.state_names, self.periods, strict=True)
        )
        parts = {
            "state": state,
            "parameters": listed(
                f"{name} ({described(v.shape)})" if np.ndim(v) else f"{name} = {v:g}"
                for name, v in self.parameters.items()
            ),
            "noises": self.noise_dimension,
            "forcings": listed(self.forcings),
            "observables": listed(self.quantities.declared),
            "derived": listed(self.quantities.derived),
        }
        return f"<Model {self.name!r}: {'; '.join(f'{k} {v}' for k, v in parts.items() if v)}>"
