"""The model: dX = (b + εF) dt + σ dW, and the observables θ."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.algebra import nodes
from linresp.expressions.bounds import keeps_its_sign
from linresp.expressions.domain import Domain
from linresp.expressions.numeric import evaluate
from linresp.expressions.pickling import HoldsExpressions
from linresp.expressions.smoothness import roughness
from linresp.inputs import parse_choice, parse_count
from linresp.inputs.text import listed
from linresp.model import noise
from linresp.model.checks import check_periodic, check_start
from linresp.model.definition import Definition, overridden
from linresp.model.variation import Rows, Variation, Vector, ito_drift

_COEFFICIENTS = ("drift", "diffusion", "forcings", "observables")
_CONVENTIONS = ("ito", "stratonovich")


class Model(HoldsExpressions):
    """An SDE with named forcings and observables. The arguments are the model file's keys.

    An entry is a SymPy expression, a number or text, and a name is a SymPy symbol or text:

        Model(state="x", periodic={"x": 1}, drift="pi*sin(2*pi*x)", diffusion="sqrt(2)",
              forcings={"tilt": 1}, observables={"wave": "sin(2*pi*x)"})

    The expressions are stored in the symbols x0, x1, ... and p0, p1, ..., so that no user's name
    can clash with ours. Parameters stay symbolic, and the drift is stored in Itô's convention.
    A model is not changed once built.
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
    ) -> None:
        self.name = str(name)
        #: The file that the model was read from, which later refusals name.
        self.path: Path | None = None
        definition = Definition(state, parameters)
        self.state_names: tuple[str, ...] = definition.state_names
        self.state: tuple[sp.Symbol, ...] = definition.state
        self.index = {symbol: i for i, symbol in enumerate(self.state)}
        self.parameter_names: tuple[str, ...] = definition.parameter_names
        self.drift: tuple[sp.Expr, ...] = definition.vector(drift, "drift", "drift")
        self.noise_rows, width = definition.diffusion(diffusion)
        self.diffusion: tuple[tuple[sp.Expr, ...], ...] = tuple(
            _dense(row, width) for row in self.noise_rows
        )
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

    def _bind(self, values: dict[sp.Symbol, float]) -> None:
        """Give the parameters their values, and check all that depends on them."""
        self.parameter_values: dict[sp.Symbol, float] = values
        self.periods: tuple[float | None, ...] = self._settings.period_values(values)
        self.initial: tuple[float, ...] | None = self._settings.initial_values(values)
        entries = self._survey()
        check_start(self._domain, entries, self.state_names)
        controls = {g: f"control {n}" for n, g in enumerate(self.controls, start=1)}
        check_periodic(self._domain, controls | entries, self.state_names)

    def _survey(self) -> dict[sp.Expr, str]:
        """Set up the domain, and return each coefficient with the phrase that names it."""
        entries: dict[sp.Expr, str] = {}
        for key in _COEFFICIENTS:
            for what, expression in self._entries(key):
                entries.setdefault(expression, what)
        values = self.parameter_values
        self._domain = Domain(self.state, values, self.periods, self.initial, list(entries))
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
            other.noise_rows = [dict(row) for row in noise]
            other.diffusion = tuple(_dense(row, self.noise_dimension) for row in noise)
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
        names = map(sp.Symbol, self.state_names + self.parameter_names)
        return str(expression.xreplace(dict(zip(symbols, names, strict=False)))).replace("**", "^")

    def _entries(self, key: str) -> Iterator[tuple[str, sp.Expr]]:
        """The entries of a key that are not plain numbers, each with the phrase that names it."""
        vectors = {"drift": self.drift} if key == "drift" else {}
        if key == "forcings":
            vectors = {f"forcing {label!r}": field for label, field in self.forcings.items()}
        for what, vector in vectors.items():
            for name, entry in zip(self.state_names, vector, strict=True):
                if not entry.is_Number:
                    yield f"{what} for {name!r}", entry
        if key == "diffusion":
            for name, row in zip(self.state_names, self.noise_rows, strict=True):
                for k, entry in row.items():
                    column = f", column {k + 1}," if len(row) > 1 else ""
                    yield f"diffusion for {name!r}{column}", entry
        if key == "forcings":
            for label, variation in self.variations.items():
                for name, changes in zip(self.state_names, variation.noise, strict=False):
                    for entry in changes.values():
                        yield f"the change that forcing {label!r} makes to {name!r}'s noise", entry
        if key == "observables":
            yield from ((f"observable {label!r}", e) for label, e in self.observables.items())

    def with_parameters(self, values: Mapping[Any, Any] | None = None, /, **by_name: Any) -> Model:
        """The same model with other values. The mapping serves for names such as `lambda`."""
        current = {sp.Symbol(name): value for name, value in self.parameters.items()}
        changed = overridden(current, [*(values or {}).items(), *by_name.items()])
        definition = Definition([sp.Symbol(name) for name in self.state_names], changed)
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
        return len(self.state)

    @property
    def noise_dimension(self) -> int:
        """The number of Brownian motions, m."""
        return len(self.diffusion[0])

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a result depends on."""
        sigma = [entry for row in self.noise_rows for entry in row.values()]
        fields = [entry for field in self.forcings.values() for entry in field]
        roots = [*self.drift, *sigma, *fields, *self.observables.values()]
        # Parts that a released model cannot have come last, so that its digest stays the same.
        layout = []
        for label, variation in self.variations.items():
            if variation.noise or variation.direct:
                layout.append((label, list(map(list, variation.noise)), list(variation.direct)))
                roots += [entry for row in variation.noise for entry in row.values()]
                roots += variation.direct.values()
        numbers = {node: i for i, node in enumerate(nodes(*roots))}
        parts = (
            [(type(n).__name__, [numbers[a] for a in n.args] or str(n)) for n in numbers],
            [numbers[root] for root in roots],
            [list(row) for row in self.noise_rows],
            (self.noise_dimension, list(self.forcings), list(self.observables)),
            (self.periods, list(self.parameter_values.values()), self.initial),
            *layout,
        )
        return hashlib.sha256(ascii(parts).encode()).hexdigest()

    def depends_on_state(self, expression: sp.Expr) -> bool:
        """Whether the expression holds a state variable."""
        return bool(expression.args or expression.is_Symbol) and any(
            node in self._domain.index for node in nodes(expression)
        )

    def evaluate(
        self, expressions: Sequence[sp.Expr], points: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Values at `points` of shape (d, ...), as an array of shape (len(expressions), ...)."""
        values = {**self.parameter_values, **dict(zip(self.state, points, strict=True))}
        return evaluate(expressions, values, points.shape[1:])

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
                solution = noise.solve(
                    self._domain, self.noise_rows, entries, self.state_names, what
                )
            except InputError as error:
                raise InputError(f"{self._source}{error}") from None
            self._solved[entries] = _dense(solution, self.noise_dimension)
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
        for what, expression in self._entries(parse_choice(key, "The key", _COEFFICIENTS)):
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
