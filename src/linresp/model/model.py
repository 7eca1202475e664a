"""The model: dX = (b + εF) dt + σ dW, and the observables θ."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.tables import described
from linresp.inputs.text import listed
from linresp.model.building import build, revalued, with_values
from linresp.model.equations import Equations
from linresp.model.parts import Parts
from linresp.model.sde import Sde
from linresp.model.variation import Rows, Variation, Vector
from linresp.model.walls import Walls
from linresp.model.written import require_writable, written_out


class Model(Sde):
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
        derived: Mapping[Any, Any] | None = None,
        reflecting: Mapping[Any, Any] | None = None,
        noises: Any = None,
    ) -> None:
        keys = {
            "state": state,
            "drift": drift,
            "diffusion": diffusion,
            "forcings": forcings,
            "observables": observables,
            "periodic": periodic,
            "parameters": parameters,
            "initial": initial,
            "convention": convention,
            "controls": controls,
            "sizes": sizes,
            "let": let,
            "derived": derived,
            "reflecting": reflecting,
            "noises": noises,
        }
        super().__init__(build(keys), str(name))

    def _made_of(self, parts: Parts) -> Model:
        """A model with this one's name and file."""
        other = object.__new__(type(self))
        Sde.__init__(other, parts, self.name, self.path)
        return other

    def with_parameters(self, values: Mapping[Any, Any] | None = None, /, **by_name: Any) -> Model:
        """The same model with other values. The mapping serves for names such as `lambda`."""
        changes = [*(values or {}).items(), *by_name.items()]
        folder = self.path.parent if self.path else Path()
        return self._made_of(with_values(self._parts, changes, folder))

    def moved(self, forcing: str, change: float) -> Model:
        """With the parameter or entry that a forcing varies moved, and all that follows it.

        The equations stay the same, so a compiled kernel serves for both.
        """
        symbol, values = self.variations[forcing].parameter, self.parameter_values
        return self._made_of(revalued(self._parts, values | {symbol: values[symbol] + change}))

    def written_out(self, needed_by: str = "This") -> Model:
        """The same model with a symbol for each entry of its arrays."""
        if not self.has_arrays:
            return self
        require_writable(self.equations, needed_by)
        return self.with_equations(written_out(self.equations, self.parameter_values))

    def regrouped(self) -> Model:
        """The same model, for a run whose rounding is not tied to a release's."""
        return self._made_of(replace(self._parts, regroups=True)) if self.has_arrays else self

    def with_equations(
        self, equations: Equations, constants: Mapping[sp.Symbol, float] | None = None
    ) -> Model:
        """A copy on the same states, whose equations may hold further symbols as `constants`."""
        parameters = {**self.parameter_values, **(constants or {})}
        values = replace(self._parts.values, parameters=parameters)
        return self._made_of(replace(self._parts, equations=equations, values=values))

    def altered(
        self,
        *,
        drift: Vector | None = None,
        noise: Rows | None = None,
        variations: Mapping[str, Variation] | None = None,
        observables: Mapping[str, sp.Expr] | None = None,
        walls: Mapping[int, Walls] | None = None,
        constants: Mapping[sp.Symbol, float] | None = None,
    ) -> Model:
        """A copy for the library's own transformations, which may add symbols as `constants`."""
        equations = replace(
            self.equations,
            drift=drift or self.drift,
            noise=noise or self.noise_rows,
            variations=dict(variations or self.variations),
            observables=dict(observables or self.observables),
            walls=dict(self.walls if walls is None else walls),
        )
        other = self.with_equations(equations, constants)
        if not noise:
            other._solved = self._solved  # U depends on σ alone, and is slow to find.
        return other

    def rewritten(
        self, rule: Callable[[sp.Expr], sp.Expr], constants: Mapping[sp.Symbol, float]
    ) -> Model:
        """A copy with the rule applied to every expression."""
        return self.with_equations(self.equations.rewritten(rule), constants)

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
            "noises": str(self.noise_dimension),
            "forcings": listed(self.forcings),
            "observables": listed(self.quantities.declared),
            "derived": listed(self.quantities.derived),
        }
        return f"<Model {self.name!r}: {'; '.join(f'{k} {v}' for k, v in parts.items() if v)}>"
