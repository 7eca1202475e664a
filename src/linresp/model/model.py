"""The model: dX = (b + εF) dt + σ dW, and the observables θ."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.model.numeric import evaluate


class Model:
    """An Itô SDE with named forcings and observables. The arguments are the model file's keys.

    The expressions are stored in internal symbols, so that no user's name can clash with ours.
    """

    def __init__(
        self,
        state: Sequence[Any],
        drift: Any,
        diffusion: Any,
        forcings: Mapping[str, Any],
        observables: Mapping[str, Any],
        periodic: Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        initial: Sequence[Any] | None = None,
        name: str = "model",
    ) -> None:
        parameters = {str(k): v for k, v in (parameters or {}).items()}
        periodic = {str(k): v for k, v in (periodic or {}).items()}
        self.name = name
        self.state_names: tuple[str, ...] = tuple(map(str, state))
        self.state: tuple[sp.Symbol, ...] = tuple(
            sp.Symbol(f"x{i}", real=True) for i in range(len(state))
        )
        self.parameter_names: tuple[str, ...] = tuple(parameters)
        self.parameter_values: dict[sp.Symbol, float] = {
            sp.Symbol(f"p{i}", real=True): float(v) for i, v in enumerate(parameters.values())
        }
        names = dict(zip(self.state_names, self.state, strict=True))
        names |= dict(zip(parameters, self.parameter_values, strict=True))

        def own(e: Any) -> sp.Expr:
            e = sp.sympify(e)
            return e.xreplace({s: names[s.name] for s in e.free_symbols})

        self.drift: tuple[sp.Expr, ...] = tuple(map(own, drift))
        if not isinstance(diffusion, list):
            diffusion = [diffusion] * len(state)
        if not isinstance(diffusion[0], list):
            diffusion = sp.diag(*diffusion).tolist()
        self.diffusion: tuple[tuple[sp.Expr, ...], ...] = tuple(
            tuple(map(own, row)) for row in diffusion
        )
        self.forcings: dict[str, tuple[sp.Expr, ...]] = {
            k: tuple(b.diff(names[str(f["parameter"])]) for b in self.drift)
            if isinstance(f, Mapping)
            else tuple(map(own, f))
            for k, f in forcings.items()
        }
        self.observables: dict[str, sp.Expr] = {k: own(v) for k, v in observables.items()}
        self.periods: tuple[float | None, ...] = tuple(
            float(periodic[n]) if n in periodic else None for n in self.state_names
        )
        self.initial: tuple[float, ...] | None = tuple(map(float, initial)) if initial else None

    @property
    def dimension(self) -> int:
        """The number of variables, d."""
        return len(self.state)

    @property
    def noise_dimension(self) -> int:
        """The number of Brownian motions, m."""
        return len(self.diffusion[0])

    @property
    def digest(self) -> str:
        """A hash of everything that a result depends on."""
        parts = (self.drift, self.diffusion, self.forcings, self.observables, self.periods)
        return hashlib.sha256(
            repr((parts, self.parameter_values, self.initial)).encode()
        ).hexdigest()

    def depends_on_state(self, expression: sp.Expr) -> bool:
        """Whether the expression holds a state variable."""
        return not expression.free_symbols.isdisjoint(self.state)

    def evaluate(
        self, expressions: Sequence[sp.Expr], points: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Values at `points` of shape (d, ...), as an array of shape (len(expressions), ...)."""
        values = {**self.parameter_values, **dict(zip(self.state, points, strict=True))}
        return evaluate(expressions, values, points.shape[1:])

    def vanishes(self, expression: sp.Expr) -> bool:
        """Whether the expression is zero everywhere, up to rounding."""
        points = np.random.default_rng(0).random((self.dimension, 64))
        return bool(np.all(np.abs(self.evaluate([expression], points)) < 1e-10))

    def solve_noise(self, field: Sequence[sp.Expr], what: str) -> tuple[sp.Expr, ...]:
        """The m expressions U with σU = field. `what` names the field in a refusal."""
        sigma = sp.Matrix(self.diffusion)
        if sigma.is_square:
            return tuple(sigma.LUsolve(sp.Matrix(field)))
        solution = (sigma.T * sigma).LUsolve(sigma.T * sp.Matrix(field))
        if not all(map(self.vanishes, sigma * solution - sp.Matrix(field))):
            raise InputError(f"{what} is outside the range of the diffusion.")
        return tuple(solution)

    def require_smooth(self, key: str, needed_by: str, remedy: str) -> None:
        """Refuse if an entry of `key` (drift, diffusion, forcings, observables) is not smooth."""
