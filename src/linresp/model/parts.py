"""What a model is made of: equations, numbers, and what was declared beside them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from linresp.model.equations import Equations
from linresp.model.settings import Settings, Values
from linresp.model.walls import limits
from linresp.properties.domain import Domain


@dataclass(frozen=True, eq=False)
class Declared:
    """What the user declared beside the equations, from which a model gets other values.

    Attributes:
        meanings: what each declared parameter stands for: its symbol, or a formula in others.
        keys: the keys as they were given. Other sizes, tables or formulas mean reading them again.
    """

    parameter_names: tuple[str, ...]
    meanings: tuple[sp.Expr, ...]
    sizes: dict[str, int]
    settings: Settings
    keys: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Parts:
    """All that a model is made of. If it `regroups`, so may its kernels, as a Program says."""

    equations: Equations
    values: Values
    declared: Declared
    regroups: bool = False

    @cached_property
    def domain(self) -> Domain:
        """The states on which the equations are defined, at these values."""
        equations, values = self.equations, self.values
        coefficients = list(equations.coefficients)
        walls = limits(equations.state, equations.walls, values.parameters)
        return Domain(
            equations.state, values.parameters, values.periods, values.initial, coefficients, walls
        )
