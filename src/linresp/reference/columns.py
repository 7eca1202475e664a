"""What the forcings change, column by column: a whole table has a column for each entry.

A response is μ(δLθ̂) + μ(∂θ/∂ε), where Lθ̂ = μθ − θ. So one solve for θ̂ serves all the columns.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.adjoint import gradient
from linresp.expressions.arrays import At, Total, shape_of, summed
from linresp.expressions.differential import substitution
from linresp.methods.calculus import covariance, generator_terms
from linresp.methods.euler import girsanov_field
from linresp.model import Model
from linresp.reference.grid import Axes, finite_values
from linresp.reference.numerics import Array, batches, zeroed

#: The most values of one coefficient, over columns and points, that are held at once.
BLOCK = 2**22


def noise_changes(model: Model) -> tuple[sp.Expr, ...]:
    """The entries of δσ, for all forcings."""
    return tuple(e for v in model.variations.values() for row in v.noise for e in row.values())


def coefficient_entries(model: Model) -> list[sp.Expr]:
    """The entries of b, of σ, and of what the forcings do to them."""
    return [*model.drift, *model.noise_entries, *sum(model.forcings.values(), noise_changes(model))]


def require_smoothness(model: Model, needed_by: str) -> None:
    """Refuse a jump or a kink, at which two grids converge too erratically to show the error."""
    for entry in coefficient_entries(model):
        if not model.is_smooth(entry):
            part = "diffusion" if entry in model.noise_entries else "forcing"
            raise InputError(
                f"{needed_by} needs smooth coefficients, but the "
                f"{'drift' if entry in model.drift else part} has a jump or a kink; "
                "smooth it, or use `linresp estimate`."
            )


def by_column(model: Model, forcing: str, change: sp.Expr) -> sp.Expr:
    """A scalar that a forcing changes, with an entry for each of its columns, or one for all."""
    variation = model.variations[forcing]
    if variation.direction is None or change is sp.nan:
        return change
    return gradient(substitution({variation.parameter: sp.S.Zero})(change), variation.direction)


def column_terms(model: Model, points: Array) -> dict[Axes, Array]:
    """The coefficient of each derivative in δL, as [column, ...]. One that is absent reads as 0."""
    values: dict[Axes, Array] = defaultdict(
        lambda: np.zeros((len(model.columns), *points.shape[1:]))
    )
    for forcing, columns in model.forcing_columns.items():
        terms = generator_terms(model, range(model.dimension), forcing)
        for axes, term in (terms or {(0,): sp.S.Zero}).items():
            entries = [by_column(model, forcing, term)]
            values[axes][columns] = finite_values(model, entries, points, "the forcings")
    return values


def paired(model: Model, points: Array, weights: Callable[[Axes], Array]) -> Array:
    """The sum of δL's coefficients times their weights [..., point], as [..., column].

    It is stacked on the sum of the terms' absolute values.
    """
    weights = functools.cache(weights)
    sums = np.zeros((2, *weights((0,)).shape[:-1], len(model.columns)))
    for block in batches(points.shape[1], BLOCK // len(model.columns)):
        for axes, values in column_terms(model, points[:, block]).items():
            own = weights(axes)[..., block]
            sums += own @ values.T, np.abs(own) @ np.abs(values.T)
    return sums


def levelled(model: Model, sizes: Array) -> Array:
    """Natural sizes [..., column], with each entry of a table raised to the largest.

    An entry that acts only where there is no mass cannot have digits of its own. Where the
    entries' values show that their units differ, the largest is converted to each one's unit.
    """
    sizes = sizes.copy()
    for forcing, direction in model.directions.items():
        columns, units = model.forcing_columns[forcing], np.abs(model.parameter_values[direction])
        own, units = sizes[..., columns], units.ravel()
        largest, scaled = np.max([own, own * units], axis=-1, keepdims=True)
        sizes[..., columns] = np.minimum(largest, scaled / units)
    return sizes


def spread(model: Model, functions: Sequence[sp.Expr], points: Array, law: Array) -> Array:
    """Roughly each function's standard deviation, and never lost in the rounding of its mean."""
    values = zeroed(model.evaluate(functions, points))
    weights = np.abs(law) / np.abs(law).sum()
    mean = values @ weights
    return np.sqrt((values - mean[:, None]) ** 2 @ weights) + 1e-3 * np.abs(mean)


def fast_response(model: Model, points: Array, law: Array, spacings: Array | float = 0.0) -> Array:
    """The mass that each column would move if the law relaxed at its fastest rate."""
    widths = spread(model, model.state, points - (points @ law)[:, None], law) + spacings
    weights = np.abs(law) + 1e-16
    noise = [covariance(model, i, i) for i in range(model.dimension)]
    sizes = np.abs(np.nan_to_num(model.evaluate([*model.drift, *noise], points))) @ weights
    speeds = paired(model, points, lambda axes: weights / widths[list(axes)].prod())[1]
    return levelled(model, speeds) / np.sum(sizes / np.r_[widths, widths**2]) + 1e-300


class Cells(NamedTuple):
    """A function whose mean fills cells of a result's table, along one row or one column.

    Attributes:
        kind: which table, such as `direct` or `unsaid`.
        what: the phrase that names it in a refusal.
    """

    kind: str
    what: str
    function: sp.Expr
    rows: range
    columns: range


def explicit_slopes(model: Model) -> Iterator[Cells]:
    """The derivatives of the observables that hold a varied parameter.

    They come row by row or column by column, whichever are fewer.
    """
    for forcing, variation in model.variations.items():
        columns = model.forcing_columns[forcing]
        for name, slope in {**variation.unsaid, **variation.direct}.items():
            kind = "direct" if name in variation.direct else "unsaid"
            what = f"the derivative of observable {name!r} under forcing {forcing!r}"
            rows = model.observable_rows[name]
            if len(columns) > len(rows):
                for i, place in enumerate(np.ndindex(shape_of(model.observables[name]))):
                    entries = by_column(model, forcing, At(slope, *place))
                    yield Cells(kind, what, entries, rows[i : i + 1], columns)
                continue
            for j, place in enumerate(np.ndindex(shape := shape_of(variation.direction))):
                unit = {variation.direction: Total(shape, (), [(place, 1)])} if shape else {}
                yield Cells(kind, what, substitution(unit)(slope), rows, columns[j : j + 1])


def weight_rate(model: Model, forcing: str) -> sp.Expr:
    """The rate |U|² of the weight's variance. It is NaN for a whole table, or with no such U."""
    if forcing in model.directions:
        return sp.nan
    try:
        squares = [u**2 for u in girsanov_field(model, forcing)]
    except InputError:
        return sp.nan
    return sp.Add(*(map(summed, squares, model.shapes) if model.has_arrays else squares))
