"""What the fit asks of a set of basis functions, and the set that is given by formulas."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Protocol

import sympy as sp

from linresp.estimators.moments import Array
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import indices_in
from linresp.expressions.differential import partial
from linresp.methods.calculus import generator
from linresp.model import Model

#: The largest basis. The cost of a fit grows as the square of its size.
MOST_FUNCTIONS = 260


class Constants(dict[sp.Symbol, float]):
    """Fitted numbers. They reach the kernel at run time, so its code does not depend on them."""

    def named(self, name: str, value: float) -> sp.Symbol:
        """A symbol for a value that several functions share."""
        symbol = sp.Symbol(name)
        self[symbol] = float(value)
        return symbol

    def new(self, value: float) -> sp.Symbol:
        """A symbol of its own for the value."""
        return self.named(f"fitted{len(self)}", value)


class Family(Protocol):
    """A set of basis functions φ. `forcing` picks the operator: its δL, or L for None."""

    def __len__(self) -> int: ...

    def values(self, states: Array, *along: int) -> Array:
        """Each φ, or its derivative `along` these scalar variables, as (function, state)."""

    def images(self, forcing: str | None, states: Array) -> Array:
        """The operator applied to each φ."""

    def operations(self) -> float:
        """About what the operator applied to one combination costs in the kernel."""

    def folded(
        self, weights: Array, forcings: Sequence[str | None], constants: Constants
    ) -> list[sp.Expr]:
        """Each operator applied to Σ weights·φ."""


#: L or δL applied to a function. The search for a basis asks for each several times.
image = functools.lru_cache(maxsize=512)(generator)


class FormulaFamily:
    """Functions that SymPy differentiates one by one."""

    def __init__(self, model: Model, functions: Sequence[sp.Expr]) -> None:
        self._model, self._functions = model, list(functions)

    def __len__(self) -> int:
        return len(self._functions)

    def _images(self, forcing: str | None) -> list[sp.Expr]:
        return [image(self._model, function, forcing) for function in self._functions]

    def values(self, states: Array, *along: int) -> Array:
        variables = [self._model.state[i] for i in along]
        functions = [functools.reduce(partial, variables, f) for f in self._functions]
        return self._model.evaluate(functions, states)

    def images(self, forcing: str | None, states: Array) -> Array:
        return self._model.evaluate(self._images(forcing), states)

    def operations(self) -> float:
        fresh = set(nodes(*self._images(None))) - set(nodes(*self._model.expressions()))
        if self._model.has_arrays:
            # A function's values are shared between the shifts of a term.
            return self._model.repeats * sum(1 for n in fresh if n.is_Mul and indices_in(n))
        # A function such as exp costs about 15 products.
        return sum(15 if node.is_Function else node.is_Mul for node in fresh)

    def folded(
        self, weights: Array, forcings: Sequence[str | None], constants: Constants
    ) -> list[sp.Expr]:
        symbols = list(map(constants.new, weights))
        return [
            sp.Add(*(c * f for c, f in zip(symbols, self._images(forcing), strict=True)))
            for forcing in forcings
        ]
