"""The model: dX = (b + εF) dt + σ dW, and the observables θ."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.algebra import moves_a_jump, nodes
from linresp.expressions.arrays import Total, shape_of, size_of
from linresp.expressions.numeric import count_trips, evaluate, split_rows
from linresp.expressions.pickling import HoldsExpressions
from linresp.expressions.sharing import with_shared_calls
from linresp.inputs import parse_choice, parse_count
from linresp.inputs.text import listed
from linresp.model import array_checks, noise
from linresp.model.checks import check_periodic, check_start
from linresp.model.declarations import with_changes
from linresp.model.definition import Definition
from linresp.model.keyed import entry_names
from linresp.model.listing import digest_of, named_entries
from linresp.model.variation import Rows, Variation, Vector, ito_drift
from linresp.model.written import is_small, require_writable, write_out
from linresp.properties.array_domain import ArrayDomain
from linresp.properties.bounds import keeps_its_sign
from linresp.properties.domain import Domain
from linresp.properties.smoothness import roughness

_COEFFICIENTS = ("drift", "diffusion", "forcings", "observables")
_QUICK_REPEATS = 64
_KEYS = ("state", *_COEFFICIENTS, "periodic", "initial", "convention", "controls", "let")
_CONVENTIONS = ("ito", "stratonovich")


class Model(HoldsExpressions):
    """An SDE with named forcings and observables. The arguments are the model file's keys.

    An entry is a SymPy expression, a number or text, and a name is a SymPy symbol or text:

        Model(state="x", periodic={"x": 1}, drift="pi*sin(2*pi*x)", diffusion="sqrt(2)",
              forcings={"tilt": 1}, observables={"wave": "sin(2*pi*x)"})

    The expressions are stored in the symbols x0, x1, ... and p0, p1, ..., so that no user's name
    can clash with ours. Parameters stay symbolic, and the drift is stored in Itô's convention.
    A model is not changed once built.

    A symbol of `state` may be an array. The drift and the like then have one expression for each
    symbol, while numbers (`periods`, `initial`, points) and `state_names` go entry by entry.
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
    ) -> None:
        self.name = str(name)
        #: The file that the model was read from, which later refusals name.
        self.path: Path | None = None
        definition = Definition(state, parameters, sizes, let)
        self.sizes: dict[str, int] = definition.sizes
        keys = (
            state,
            drift,
            diffusion,
            forcings,
            observables,
            periodic,
            initial,
            convention,
            controls,
            let,
        )
        # Other sizes mean reading the keys again.
        self._keys: dict[str, Any] = dict(zip(_KEYS, keys, strict=True)) if sizes else {}
        self.family_names: tuple[str, ...] = definition.state_names
        self._set_state(definition.state)
        pairs = zip(self.family_names, self.shapes, strict=True)
        self.state_names: tuple[str, ...] = tuple(n for pair in pairs for n in entry_names(*pair))
        self.parameter_names: tuple[str, ...] = definition.parameter_names
        self.drift: tuple[sp.Expr, ...] = definition.vector(drift, "drift", "drift")
        self._set_noise(*definition.diffusion(diffusion))
        self._settings = definition.settings(periodic, initial)
        if parse_choice(str(convention).lower(), "convention", _CONVENTIONS) == "stratonovich":
            self.drift = ito_drift(self.state, self.drift, self.noise_rows)
        self.observables: dict[str, sp.Expr] = definition.observables(observables)
        self.variations: dict[str, Variation] = definition.forcings(
            forcings, self.drift, self.noise_rows, self.observables, self._settings
        )
        self.forcings: dict[str, Vector] = {k: v.drift for k, v in self.variations.items()}
        self.controls: Vector = () if controls is None else definition.controls(controls)
        self._bind(definition.values)
        if self.has_arrays and is_small(self):
            write_out(self)
            self._bind(definition.values)

    def _set_state(self, state: Vector) -> None:
        self.state: tuple[sp.Symbol, ...] = state
        self.index = {symbol: i for i, symbol in enumerate(state)}
        self.shapes = tuple(map(shape_of, state))
        self.has_arrays = any(self.shapes)
        edges = list(itertools.accumulate(map(size_of, state), initial=0))
        #: Where each symbol of the state stands in a flat array of numbers.
        self.rows = tuple(itertools.starmap(range, itertools.pairwise(edges)))

    def _set_noise(self, rows: Rows, width: int) -> None:
        self.noise_rows = [dict(row) for row in rows]
        self.diffusion: tuple[Vector, ...] = tuple(_dense(row, width) for row in rows)

    def written_out(self, needed_by: str = "This") -> Model:
        """The same model with a symbol for each entry of its arrays."""
        if not self.has_arrays:
            return self
        require_writable(self, needed_by)
        other = copy.copy(self)
        other.__dict__.pop("digest", None)
        write_out(other)
        other._survey()
        return other

    def _bind(self, values: dict[sp.Symbol, float]) -> None:
        """Give the parameters their values, and check all that depends on them."""
        self.parameter_values: dict[sp.Symbol, float] = values
        self.periods: tuple[float | None, ...] = self._settings.period_values(values)
        self.initial: tuple[float, ...] | None = self._settings.initial_values(values)
        entries = self._survey()
        controls = {g: f"control {n}" for n, g in enumerate(self.controls, start=1)}
        if isinstance(self._domain, ArrayDomain):
            array_checks.check_start(self._domain, entries)
            array_checks.check_periodic(self._domain, controls | entries, self.family_names)
        else:
            check_start(self._domain, entries, self.state_names)
            check_periodic(self._domain, controls | entries, self.state_names)

    def _survey(self) -> dict[sp.Expr, str]:
        """Set up the domain, and return each coefficient with the phrase that names it."""
        entries: dict[sp.Expr, str] = {}
        for key in _COEFFICIENTS:
            for what, expression in named_entries(self, key):
                entries.setdefault(expression, what)
        values = self.parameter_values
        kind = ArrayDomain if self.has_arrays else Domain
        self._domain = kind(self.state, values, self.periods, self.initial, list(entries))
        self._solved: dict[tuple[sp.Expr, ...], tuple[sp.Expr, ...]] = {}
        return entries

    def altered(
        self,
        *,
        drift: Vector | None = None,
        noise: Rows | None = None,
        variations: Mapping[str, Variation] | None = None,
        observables: Mapping[str, sp.Expr] | None = None,
        constants: Mapping[sp.Symbol, float] | None = None,
    ) -> Model:
        """A copy for the library's own transformations, which may add symbols as `constants`."""
        other = copy.copy(self)
        other.__dict__.pop("digest", None)
        other.parameter_values = {**self.parameter_values, **(constants or {})}
        other.drift = drift or self.drift
        other.observables = dict(observables or self.observables)
        other.variations = dict(variations or self.variations)
        other.forcings = {k: v.drift for k, v in other.variations.items()}
        if noise:
            other._set_noise(noise, len(self.diffusion[0]))
        other._survey()
        if not noise:
            other._solved = self._solved
        return other

    def rewritten(
        self, rule: Callable[[sp.Expr], sp.Expr], constants: Mapping[sp.Symbol, float]
    ) -> Model:
        """A copy with the rule applied to every expression."""
        return self.altered(
            drift=tuple(map(rule, self.drift)),
            noise=[{k: rule(entry) for k, entry in row.items()} for row in self.noise_rows],
            variations={label: v.rewritten(rule) for label, v in self.variations.items()},
            observables={label: rule(f) for label, f in self.observables.items()},
            constants=constants,
        )

    def expressions(self) -> list[sp.Expr]:
        """The entries of b, σ, the forcings and the observables, apart from plain numbers."""
        direct = (f for variation in self.variations.values() for f in variation.direct.values())
        return [*self._domain.coefficients, *direct]

    def written(self, expression: sp.Expr) -> str:
        """The expression in the user's names."""
        symbols = (*self.state, *self.parameter_values)
        names = map(sp.Symbol, self.family_names + self.parameter_names)
        return str(expression.xreplace(dict(zip(symbols, names, strict=False)))).replace("**", "^")

    def with_parameters(self, values: Mapping[Any, Any] | None = None, /, **by_name: Any) -> Model:
        """The same model with other values. The mapping serves for names such as `lambda`."""
        current = {sp.Symbol(name): value for name, value in self.parameters.items()}
        changes = [*(values or {}).items(), *by_name.items()]
        changed, sizes = with_changes(current, self.sizes, changes)
        if sizes != self.sizes:
            resized = Model(**self._keys, parameters=changed, sizes=sizes, name=self.name)
            resized.path = self.path
            return resized
        definition = Definition([sp.Symbol(name) for name in self.family_names], changed)
        other = copy.copy(self)
        other.__dict__.pop("digest", None)
        other._bind(definition.values)
        return other

    def __repr__(self) -> str:
        state = listed(
            name if period is None else f"{name} mod {period:g}"
            for name, period in zip(self.state_names, self.periods, strict=True)
        )
        parts = {
            "state": state,
            "parameters": listed(f"{name} = {value:g}" for name, value in self.parameters.items()),
            "noises": str(self.noise_dimension),
            "forcings": listed(self.forcings),
            "observables": listed(self.observables),
        }
        return f"<Model {self.name!r}: {'; '.join(f'{k} {v}' for k, v in parts.items() if v)}>"

    @property
    def _source(self) -> str:
        return f"{self.path}: " if self.path else ""

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters' values, by the user's names."""
        return dict(zip(self.parameter_names, self.parameter_values.values(), strict=False))

    @property
    def dimension(self) -> int:
        """The number of variables, d."""
        return self.rows[-1].stop

    @property
    def noise_dimension(self) -> int:
        """The number of Brownian motions, m."""
        return self.dimension if self.has_arrays else len(self.diffusion[0])

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a result depends on."""
        return digest_of(self)

    def depends_on_state(self, expression: sp.Expr) -> bool:
        """Whether the expression holds a state variable."""
        return bool(expression.args or expression.is_Symbol) and any(
            node in self._domain.index for node in nodes(expression)
        )

    def evaluate(
        self, expressions: Sequence[sp.Expr], points: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Values at `points` of shape (d, ...), with a row for each expression or entry of one."""
        values = {**self.parameter_values, **split_rows(self.state, points)}
        shared = with_shared_calls(*expressions) if self.has_arrays else expressions
        return evaluate(shared, values, points.shape[1:])

    def evaluate_field(
        self, field: Sequence[sp.Expr], points: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The same for one expression for each symbol of the state, as (d, ...)."""
        return self.spread(field, self.evaluate(field, points))

    def spread(self, field: Sequence[sp.Expr], values: NDArray[np.float64]) -> NDArray[np.float64]:
        """A field's values, with a scalar's repeated for each entry that it stands for."""
        pairs = zip(map(size_of, field), self.rows, strict=True)
        repeats = [len(rows) // size for size, rows in pairs for _ in range(size)]
        return np.repeat(values, repeats, axis=0) if self.has_arrays else values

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

    def is_periodic(self, i: int) -> bool:
        """Whether the symbol of the state with that index has a period in some entry."""
        return any(self.periods[self.rows[i].start : self.rows[i].stop])

    def is_continuous(self, expression: sp.Expr) -> bool:
        """Whether it has no jump. Only with arrays is a cutoff tested for being continuous."""
        if isinstance(self._domain, ArrayDomain):
            return not self._domain.jumps(expression)
        return not moves_a_jump(expression, self.index.keys())

    def sample_points(self, count: int) -> NDArray[np.float64]:
        """Fixed points, of shape (d, count), at which every coefficient is defined.

        They cover each period. On a real line they lie around the starting point.
        """
        return self._domain.sample(parse_count(count, "The number of points"))

    def start_points(self) -> NDArray[np.float64]:
        """Points, of shape (d, count), where a trajectory may start."""
        return self._domain.starts

    def may_vanish(self, expression: sp.Expr) -> bool:
        """False if the expression certainly stays away from zero."""
        return not keeps_its_sign(self._domain, expression)

    def vanishes(self, expression: sp.Expr) -> bool:
        """Whether the expression is zero everywhere, up to the rounding of its own terms."""
        return self._domain.vanishes(sp.sympify(expression, strict=True))

    def solve_noise(self, field: Sequence[sp.Expr], what: str) -> tuple[sp.Expr, ...]:
        """The m expressions U with σU = field. `what` names the field in a refusal.

        Where several U solve it, this is the shortest, unless σ is large and state-dependent.
        """
        entries = tuple(sp.sympify(entry, strict=True) for entry in field)
        if entries not in self._solved:
            try:
                solve: Any = array_checks.solve_diagonal if self.has_arrays else noise.solve
                solution = solve(self._domain, self.noise_rows, entries, self.state_names, what)
            except InputError as error:
                raise InputError(f"{self._source}{error}") from None
            self._solved[entries] = _dense(solution, len(self.diffusion[0]))
        return self._solved[entries]

    def require_fixed_noise(self, forcing: str) -> None:
        """Refuse a forcing that changes σ, on behalf of a likelihood ratio."""
        if self.variations[forcing].noise:
            raise InputError(
                f"{self._source}forcing {forcing!r} changes the diffusion, and a likelihood ratio "
                "exists only for a change of the drift; use --estimator path-kernel or "
                "--estimator finite-difference."
            )

    def is_smooth(self, expression: sp.Expr) -> bool:
        """Whether the expression has derivatives in the state wherever the model is defined."""
        return roughness(self._domain, expression) is None

    def require_smooth(self, key: str, needed_by: str, remedy: str) -> None:
        """Refuse if an entry of `key` (drift, diffusion, forcings, observables) is not smooth."""
        for what, expression in named_entries(self, parse_choice(key, "The key", _COEFFICIENTS)):
            if cause := roughness(self._domain, expression):
                raise InputError(
                    f"{self._source}{what} is not smooth (it holds {cause}), but {needed_by} "
                    f"needs its derivatives; {remedy}."
                )


def _dense(row: Mapping[int, sp.Expr], width: int) -> tuple[sp.Expr, ...]:
    entries = [sp.S.Zero] * width
    for k, entry in row.items():
        entries[k] = entry
    return tuple(entries)
