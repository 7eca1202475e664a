"""The periods and the starting point, which may be written in terms of parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import symbols_in
from linresp.expressions.numeric import evaluate

_LARGEST = 1e250


def constant_value(expression: sp.Expr, values: Mapping[sp.Symbol, float], what: str) -> float:
    """The value of an expression that holds only parameters."""
    number = float(evaluate([expression], {s: values[s] for s in symbols_in(expression)})[0])
    if not math.isfinite(number):
        raise InputError(f"{what} has no finite value.")
    return number


@dataclass(frozen=True)
class Settings:
    """Expressions for the periods, by the variable's index, and for the starting point."""

    names: tuple[str, ...]
    periods: dict[int, sp.Expr]
    initial: tuple[sp.Expr, ...] | None

    def period_values(self, values: Mapping[sp.Symbol, float]) -> tuple[float | None, ...]:
        """Each variable's period, or None on the real line."""
        result: list[float | None] = [None] * len(self.names)
        for i, expression in self.periods.items():
            what = f"periodic: the period of {self.names[i]!r}"
            result[i] = period = constant_value(expression, values, what)
            if period <= 0:
                raise InputError(f"{what} must be positive, not {period:g}.")
            if period > _LARGEST:
                raise InputError(f"{what} must be below {_LARGEST:g}, not {period:g}.")
        return tuple(result)

    def initial_values(self, values: Mapping[sp.Symbol, float]) -> tuple[float, ...] | None:
        """The starting point, if there is one."""
        if self.initial is None:
            return None
        point = []
        for name, expression in zip(self.names, self.initial, strict=True):
            point.append(constant_value(expression, values, f"initial for {name!r}"))
            if abs(point[-1]) > _LARGEST:
                raise InputError(f"initial for {name!r} must be below {_LARGEST:g} in size.")
        return tuple(point)
