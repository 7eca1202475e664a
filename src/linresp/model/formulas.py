"""The values of a model's functions of means and derived values, and the delta method for them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.arrays import array, like, shape_of
from linresp.expressions.differential import differential
from linresp.expressions.numeric import evaluate
from linresp.inputs.text import shown
from linresp.model.model import Model
from linresp.model.quantities import Quantities, response_symbol

Array = NDArray[np.float64]
#: A value within this many times its error of 0 cannot be told from it.
DISTINCT = 2
#: A divisor is taken for 0 if that still holds after these relaxation times in all, which show a
#: mean of 2% of its spread.
DIVISOR_TIMES = 1e5
#: Errors of unknown sign are added in this many random ways.
_SIGNS = 32


def _change(symbol: sp.Symbol) -> sp.Symbol:
    return like(symbol, f"change_{symbol.name.partition('⟨')[0]}")


@functools.lru_cache(maxsize=16)
def _expressions(quantities: Quantities, forcings: int) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The formulas for one forcing after another, and their differentials."""
    responses = [response_symbol(mean, j) for mean in quantities.means for j in range(forcings)]
    change = differential({symbol: _change(symbol) for symbol in (*quantities.means, *responses)})
    rows = [(f, array("zero", shape)) for j in range(forcings) for f, shape in quantities.column(j)]
    return [f + zero for f, zero in rows], [change(f) + zero for f, zero in rows]


@dataclass(frozen=True)
class Formulas:
    """A model's formulas, at given means and responses of its plain observables.

    Those are (row, ...) and (row, forcing, ...). Any further rows are ignored.
    """

    model: Model
    means: Array
    responses: Array

    def _given(self, means: Array, responses: Array, name: Callable[..., Any]) -> dict[Any, Any]:
        quantities, values = self.model.quantities, {}
        for mean, label in quantities.means.items():
            rows = slice(quantities.rows[label].start, quantities.rows[label].stop)
            own = {
                response_symbol(mean, j): r for j, r in enumerate(responses[rows].swapaxes(0, 1))
            }
            for symbol, value in {mean: means[rows], **own}.items():
                values[name(symbol)] = value.reshape(shape_of(mean) + value.shape[1:])
        return values

    def _evaluate(self, which: int, values: dict[Any, Any], shape: tuple[int, ...]) -> Array:
        quantities, forcings = self.model.quantities, len(self.model.forcings)
        shapes = set(map(shape_of, quantities.formulas))
        values |= self.model.parameter_values | {array("zero", s): np.zeros(s) for s in shapes}
        found = evaluate(_expressions(quantities, forcings)[which], values, shape)
        return found.reshape(forcings, len(found) // forcings, *shape).swapaxes(0, 1)

    @property
    def values(self) -> Array:
        """The formulas' rows, as (row, forcing, ...). One that is undefined is not finite."""
        shape = np.broadcast_shapes(self.means.shape[1:], self.responses.shape[2:])
        return self._evaluate(0, self._given(self.means, self.responses, sp.sympify), shape)

    @property
    def rows(self) -> Array:
        """The plain observables' responses, and then the formulas."""
        plain = self.responses[: len(self.model.quantities.plain_names)]
        return np.concatenate([plain, self.values])

    def changes(self, means: Array, responses: Array) -> Array:
        """The formulas' first-order changes, with one more axis, or 0 where there is no slope."""
        values = self._given(self.means[..., None], self.responses[..., None], sp.sympify)
        values |= self._given(means, responses, _change)
        axes = ((*self.responses.shape[2:], 1), means.shape[1:], responses.shape[2:])
        found = self._evaluate(1, values, np.broadcast_shapes(*axes))
        return np.nan_to_num(found, posinf=0, neginf=0)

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
    finding = vanishing_divisor(model, values, errors)
    is_finite = np.isfinite(Formulas(model, means, values).rows)
    is_finite &= is_finite[quantities.mean_rows]
    owners = {f"observable {label!r}": quantities.rows[label] for label in quantities.functions}
    owners |= {f"derived {k!r}": range(n, n + 1) for k, n in quantities.derived_rows.items()}
    for owner in (owner for owner, rows in owners.items() if not is_finite[rows].all()):
        finding = finding or f"{owner} has no finite real value at the means that were found."
    if finding:
        raise model.refusal(finding)
