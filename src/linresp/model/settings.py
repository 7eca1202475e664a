"""The periods and the starting point, which may be written in terms of parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.arrays import Shape
from linresp.expressions.numeric import evaluate
from linresp.model.lattice import lattice

_LARGEST = 1e250


def constant_value(expression: sp.Expr, values: Mapping[sp.Symbol, float], what: str) -> float:
    """The value of an expression that holds only parameters."""
    number = float(evaluate([expression], values)[0])
    if not math.isfinite(number):
        raise InputError(f"{what} has no finite value.")
    return number


@dataclass(frozen=True, eq=False)
class Values:
    """A model's numbers: the parameters, each entry's period or None, and the starting point."""

    parameters: dict[sp.Symbol, Any]
    periods: tuple[float | None, ...]
    initial: tuple[float, ...] | None


@dataclass(frozen=True)
class Settings:
    """Expressions for the periods, by the variable's index, and for the starting point.

    A variable may be an array. Those in `lattices` start spread through their periodic box.
    """

    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    periods: dict[int, sp.Expr]
    initial: tuple[sp.Expr, ...] | None
    lattices: tuple[int, ...] = ()

    def values(self, parameters: dict[sp.Symbol, float]) -> Values:
        """The numbers that follow from these values of the parameters."""
        return Values(parameters, self.period_values(parameters), self.initial_values(parameters))

    def _entries(
        self, i: int, expression: sp.Expr, values: Mapping[sp.Symbol, float], what: str
    ) -> NDArray[np.float64]:
        entries = evaluate([expression], values)
        if not np.isfinite(entries).all():
            raise InputError(f"{what} has no finite value.")
        return np.resize(entries, math.prod(self.shapes[i]))

    def _periods(self, i: int, values: Mapping[sp.Symbol, float]) -> NDArray[np.float64]:
        """0 on the real line."""
        what = f"periodic: the period of {self.names[i]!r}"
        periods = self._entries(i, self.periods.get(i, sp.S.Zero), values, what)
        if i in self.periods and (periods.min() < 0 or not periods.any()):
            raise InputError(f"{what} must be positive, not {periods.min():g}.")
        if periods.max() > _LARGEST:
            raise InputError(f"{what} must be below {_LARGEST:g}, not {periods.max():g}.")
        return periods

    def period_values(self, values: Mapping[sp.Symbol, float]) -> tuple[float | None, ...]:
        """Each entry's period, or None on the real line."""
        periods = (self._periods(i, values).tolist() for i in range(len(self.names)))
        return tuple(period or None for own in periods for period in own)

    def initial_values(self, values: Mapping[sp.Symbol, float]) -> tuple[float, ...] | None:
        """The starting point, if there is one."""
        if self.initial is None:
            return None
        point = []
        for i, (name, expression) in enumerate(zip(self.names, self.initial, strict=True)):
            entries = self._entries(i, expression, values, f"initial for {name!r}")
            if i in self.lattices:
                periods, (count, axes, *more) = self._periods(i, values), (*self.shapes[i], 1, 1)
                if not periods.all() or axes > 3 or len(more) > 2:
                    raise InputError(
                        f"initial: a lattice needs {name!r} to be periodic, with the shape N, "
                        "[N, 2] or [N, 3]."
                    )
                entries = lattice(count, axes).ravel() * periods
            if np.abs(entries).max() > _LARGEST:
                raise InputError(f"initial for {name!r} must be below {_LARGEST:g} in size.")
            point += entries.tolist()
        return tuple(point)
