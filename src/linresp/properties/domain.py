"""Deterministic points at which to look at a model's coefficients, and the rounding errors there.

An expression is evaluated once plainly, and a few more times with each operation disturbed by a
relative amount well above double precision. A value smaller than the effect is rounding.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine.totals import evaluate
from linresp.expressions.algebra import JUMPS
from linresp.expressions.arrays import At, Polyline, Total, shape_of
from linresp.expressions.numeric import OPERATIONS, Interp, Walk, Wrap, plain_symbols, split_rows

Array = NDArray[np.float64]
_DISTURBANCE = 1e-12
_REPEATS = 4
_MARGIN = 4

#: Distances from the start along a real line, in units of the start's size (or of 1).
_NEAR = (1.0, 0.3, 3.0, 0.1)
#: The model's units are unknown, so checks also look at these.
_FAR = tuple(10.0**power for power in range(-12, 10))
#: Few points are enough for loops, since each tries a formula at every entry.
_TYPICAL = 8


@np.errstate(all="ignore")
def evaluate_with_error(
    expression: sp.Expr, values: Mapping[sp.Symbol, Any], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The value, and a generous bound on its rounding error, both of the given shape.

    An array's own axes come before that shape. A loop counts as one operation.
    """
    points, shape = shape, shape_of(expression) + shape
    generator = np.random.default_rng(0)

    def disturbed(value: Any) -> Any:
        factors = generator.normal(1, _DISTURBANCE, (1 + _REPEATS,) + (1,) * len(shape))
        factors[0] = 1
        return value * factors

    def plain(value: Any) -> Any:
        return value[0] if np.ndim(value) > len(shape) else value

    @cache
    def walk(node: sp.Basic) -> Any:
        if isinstance(node, At | Total):
            entries = evaluate([node], values, points)
            # Its terms may cancel, so its error goes with a typical entry as well as its own.
            typical = np.mean(np.abs(entries), axis=0)
            own = disturbed(entries.reshape(shape_of(node) + points))
            return own + (disturbed(typical) - typical)
        if not node.args or isinstance(node, Polyline):
            return Walk(values, points).value(node, {})
        operation, arguments = OPERATIONS[type(node)], list(map(walk, node.args))
        x = arguments[0]
        if not isinstance(node, sp.Expr) or node.is_Piecewise:
            return operation(*arguments)
        if isinstance(node, JUMPS):
            # A disturbance must not tip an exact tie, as in floor(x) == 1.
            value = operation(*map(plain, arguments))
            return value + (disturbed(x) - plain(x)) if isinstance(node, sp.Mod | Wrap) else value
        if node.is_Pow:
            # A negative base needs its exponent to stay a whole number.
            return disturbed(operation(x, plain(arguments[1])))
        if isinstance(node, Interp):
            return disturbed(operation(disturbed(x), arguments[1]))
        return operation(*map(disturbed, arguments))

    results = np.broadcast_to(disturbed(walk(expression)), (1 + _REPEATS, *shape))
    error = np.fmax.reduce(np.abs(results - results[0]), axis=0, initial=0)
    # Below the smallest normal numbers, relative accuracy is lost.
    return results[0], _MARGIN * error + 1e-305


class Domain:
    """Where a model's coefficients are defined, as far as sampling shows.

    A symbol of the state may be an array. A variable is a row of the flat state.
    """

    def __init__(
        self,
        state: Sequence[sp.Symbol],
        parameters: Mapping[sp.Symbol, float],
        periods: Sequence[float | None],
        initial: Sequence[float] | None,
        coefficients: Sequence[sp.Expr],
        limits: Array,
        has_arrays: bool = False,
    ) -> None:
        self.rows = split_rows(state, np.arange(len(periods)))
        self.has_arrays = has_arrays
        self.parameters = parameters
        self.periods = np.array([period or 0.0 for period in periods])
        #: The lower and the upper wall of each variable, as (2, d).
        self.limits = limits
        self.has_initial = initial is not None
        self.centre = np.array(initial) if initial else np.zeros(len(periods))
        self.widths = np.where(self.periods > 0, self.periods, np.abs(self.centre))
        self.widths[self.widths == 0] = 1
        self.coefficients = tuple(dict.fromkeys(e for e in coefficients if not e.is_Number))

    #: The variables and parameters that an expression holds.
    symbols = staticmethod(plain_symbols)

    def holds_state(self, expression: sp.Expr) -> bool:
        """Whether the expression holds a symbol of the state."""
        return not self.rows.keys().isdisjoint(self.symbols(expression))

    def variables(self, expression: sp.Expr) -> list[int]:
        """The variables that the expression holds, with every entry of an array."""
        held = self.rows.keys() & self.symbols(expression)
        return sorted(i for symbol in held for i in np.ravel(self.rows[symbol]).tolist())

    def values(self, expression: sp.Expr, points: Array) -> dict[sp.Symbol, Any]:
        """The value of each of the expression's symbols, at points of shape (d, ...)."""
        return {
            symbol: points[self.rows[symbol]] if symbol in self.rows else self.parameters[symbol]
            for symbol in self.symbols(expression)
        }

    def entries(self, expression: sp.Expr, points: Array) -> Array:
        """The expression at points of shape (d, ...), with a first axis for its entries."""
        return evaluate([expression], self.values(expression, points), points.shape[1:])

    def value(self, expression: sp.Expr, points: Array) -> Array:
        """A scalar expression at points of shape (d, ...)."""
        return self.entries(expression, points)[0]

    def value_and_error(self, expression: sp.Expr, points: Array) -> tuple[Array, Array]:
        """The value and a bound on its rounding error, with an array's own axes first."""
        return evaluate_with_error(expression, self.values(expression, points), points.shape[1:])

    def is_finite(self, expression: sp.Expr, points: Array) -> Any:
        """Whether every entry is finite, for each point."""
        return np.isfinite(self.entries(expression, points)).all(axis=0)

    def defined(self, points: Array) -> Any:
        """Whether every coefficient is finite, for each point."""
        return np.all([self.is_finite(e, points) for e in self.coefficients], axis=0)

    def is_beyond_walls(self, points: Array) -> Any:
        """Whether each of the points, of shape (d, ...), lies beyond a wall."""
        return np.any((self.limits[0] > points.T) | (self.limits[1] < points.T), axis=-1).T

    def _draw(self, count: int, scales: Sequence[float]) -> Array:
        generator = np.random.default_rng(0)
        shape = (len(self.periods), count)
        # Every one of `count` equal cells of a period gets a point.
        cells = generator.permuted(np.broadcast_to(np.arange(count), shape), axis=1)
        fractions = (cells + generator.random(shape)) / count
        centre, widths = self.centre[:, None], self.widths[:, None]
        offsets = (2 * fractions - 1) * widths * np.resize(scales, count)
        return np.where(self.periods[:, None] > 0, fractions * widths, centre + offsets)

    def _repaired(self, points: Array) -> Array:
        """Redraw, ever nearer the start, the variables of whatever is undefined."""
        generator = np.random.default_rng(1)
        pending = np.arange(points.shape[1])
        for attempt in range(60):
            trial = points[:, pending]
            wrong = np.zeros(trial.shape, dtype=bool)
            for expression in self.coefficients:
                wrong[self.variables(expression)] |= ~self.is_finite(expression, trial)
            if not wrong.any():
                return points
            offsets = generator.uniform(-1, 1, trial.shape) * self.widths[:, None] / 2**attempt
            points[:, pending] = np.where(wrong, self.centre[:, None] + offsets, trial)
            pending = pending[wrong.any(axis=0)]
        points[:, pending] = self.centre[:, None]
        return points

    def sample(self, count: int) -> Array:
        """Points all over each period, and around the start along each real line."""
        return self._repaired(self._draw(count, _NEAR))

    def restricted(self, variables: Sequence[int]) -> Domain:
        """The domain of some scalar variables, with the others held at a typical point."""
        state = list(self.rows)
        kept = [state[i] for i in variables]
        held = {**self.parameters, **split_rows(state, self.probes[:, 0])}
        periods, centre = list(self.periods[variables]), list(self.centre[variables])
        coefficients = [e for e in self.coefficients if not self.symbols(e).isdisjoint(kept)]
        return Domain(kept, held, periods, centre, coefficients, self.limits[:, variables])

    @cached_property
    def starts(self) -> Array:
        """Points where a trajectory may start."""
        if self.has_initial or not self.periods.any():
            return self.centre[:, None]
        spread = self.typical if self.has_arrays else self._draw(256, _NEAR)
        return np.where(self.periods[:, None] > 0, spread, 0.0)

    @cached_property
    def typical(self) -> Array:
        """A few points of `sample`."""
        return self.sample(_TYPICAL)

    @cached_property
    def probes(self) -> Array:
        """The points that checks use: like `sample`, but at every scale."""
        if self.has_arrays:
            return self.typical
        count = 1024 if len(self.rows) <= 8 else 128
        with np.errstate(over="ignore"):
            return self._repaired(self._draw(count, _NEAR * 5 + _FAR))
