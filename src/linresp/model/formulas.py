"""The values of a model's functions of means and derived values, and the delta method for them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import symbols_in
from linresp.expressions.arrays import Shape, like, shape_of
from linresp.expressions.averages import is_mean
from linresp.expressions.differential import differential
from linresp.expressions.numeric import evaluate
from linresp.inputs.text import shown
from linresp.model.model import Model
from linresp.model.quantities import EACH, Quantities, response_of, response_symbol

Array = NDArray[np.float64]
#: A value within this many times its error of 0 cannot be told from it.
DISTINCT = 2
#: A divisor is taken for 0 if that still holds after these relaxation times in all, which show a
#: mean of 2% of its spread.
DIVISOR_TIMES = 1e5
#: Errors of unknown sign are added in this many random ways.
_SIGNS = 32


def _change(symbol: sp.Symbol) -> sp.Symbol:
    return sp.Symbol(f"change_{symbol.name}", real=True)


@functools.lru_cache(maxsize=16)
def _expressions(quantities: Quantities) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The formulas' rows, and their differentials. A derivative may have lost its array's shape."""
    rows = [response_of(f, EACH) + like(f, "zero") for f in quantities.functions.values()]
    rows += quantities.formulas
    change = differential({s: _change(s) for s in symbols_in(*rows) if is_mean(s)})
    return rows, [change(f) + like(f, "zero") for f in rows]


@dataclass(frozen=True)
class Formulas:
    """A model's formulas, at given means and responses of its plain observables.

    Those are (row, ...) and (row, column, ...). Any further rows are ignored.
    """

    model: Model
    means: Array
    responses: Array

    def _given(self, means: Array, responses: Array) -> dict[sp.Symbol, Array]:
        """The symbols' values, as (row, column, ...). One column stands for all."""
        quantities, values = self.model.quantities, dict[sp.Symbol, Array]()
        for mean, label in quantities.means.items():
            rows = quantities.rows[label]
            values |= {mean: means[rows, None], response_symbol(mean, EACH): responses[rows]}
            values |= {response_symbol(mean, j): responses[rows, j, None] for j in quantities.named}
        return values

    def _evaluate(self, which: int, given: Mapping[sp.Symbol, Array], *axes: Shape) -> Array:
        quantities, shape = self.model.quantities, np.broadcast_shapes(*axes)
        values = {like(f, "zero"): np.zeros(shape_of(f)) for f in quantities.formulas}
        for symbol, value in given.items():
            spare = (1,) * (len(shape) + 2 - value.ndim)
            values[symbol] = value.reshape(*shape_of(symbol), -1, *spare, *value.shape[2:])
        values |= self.model.parameter_values
        return evaluate(_expressions(quantities)[which], values, (len(self.model.columns), *shape))

    @property
    def values(self) -> Array:
        """The formulas' rows, as (row, column, ...). One that is undefined is not finite."""
        given = self._given(self.means, self.responses)
        return self._evaluate(0, given, self.means.shape[1:], self.responses.shape[2:])

    @property
    def rows(self) -> Array:
        """The plain observables' responses, and then the formulas."""
        plain = self.responses[: len(self.model.quantities.plain_names)]
        return np.concatenate([plain, self.values])

    def changes(self, means: Array, responses: Array) -> Array:
        """The formulas' first-order changes, with one more axis, or 0 where there is no slope."""
        given = self._given(self.means[..., None], self.responses[..., None])
        given |= {_change(s): value for s, value in self._given(means, responses).items()}
        axes = ((*self.responses.shape[2:], 1), means.shape[1:], responses.shape[2:])
        return np.nan_to_num(self._evaluate(1, given, *axes), posinf=0, neginf=0)

    def errors(self, means: Array, responses: Array) -> Array:
        """The responses' errors, and then the formulas', if these errors are independent."""
        random = np.random.default_rng(0)
        signed = (
            e[..., None] * random.choice([-1, 1], (*e.shape, _SIGNS)) for e in (means, responses)
        )
        return np.concatenate([responses, np.sqrt(np.mean(self.changes(*signed) ** 2, axis=-1))])


def solved_rows(formulas: Formulas, means: Array, responses: Array | float) -> tuple[Array, Array]:
    """All the rows and their errors, for a solution whose means and responses have these errors."""
    errors = formulas.errors(means, np.broadcast_to(responses, formulas.responses.shape))
    require_defined(formulas.model, formulas.means, formulas.rows, errors)
    return formulas.rows, errors


def padded(model: Model, plain: NDArray[Any], value: Any) -> NDArray[Any]:
    """An array for the plain observables, with this value in the formulas' rows."""
    more = np.full((model.quantities.count - len(plain), *plain.shape[1:]), value)
    return np.concatenate([plain, more])


def vanishing_divisor(model: Model, values: Array, errors: Array) -> str:
    """A sentence on the first divisor that cannot be told from 0, if any, given all the rows."""
    quantities = model.quantities
    for divisor, rows in zip(quantities.divisors, quantities.divisor_rows, strict=True):
        for row in np.array(rows)[np.abs(values[rows, 0]) <= DISTINCT * errors[rows, 0]]:
            kind = "argument" if divisor.is_kink else "denominator"
            name = f"the {kind} {shown(divisor.text)}" if divisor.text else f"one {kind}"
            kink = ", where the observable has no derivative" * divisor.is_kink
            entry = f" in entry {row - rows.start}" if shape_of(divisor.value) else ""
            return (
                f"{divisor.owner}: {name} is {values[row, 0]:.2g} ± {errors[row, 0]:.2g}{entry}, "
                f"which cannot be told from 0{kink}; if it is not 0, a more precise run will "
                "show that."
            )
    return ""


def require_defined(model: Model, means: Array, values: Array, errors: Array) -> None:
    """Refuse a result whose formulas have no value, or none that can be trusted."""
    quantities = model.quantities
    if finding := vanishing_divisor(model, values, errors):
        raise model.refusal(finding)
    is_finite = np.isfinite(Formulas(model, means, values).rows)
    is_finite &= is_finite[quantities.mean_rows]
    observables = {f"observable {k!r}": quantities.rows[k] for k in quantities.functions}
    derived = {f"derived {k!r}": row for k, row in quantities.derived_rows.items()}
    for owner, rows in (observables | derived).items():
        if not is_finite[rows].all():
            raise model.refusal(f"{owner} has no finite real value at the means that were found.")
