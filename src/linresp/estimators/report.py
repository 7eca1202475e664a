"""From arrays of estimates to the rows of a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from linresp.estimators.moments import Array, Estimates
from linresp.estimators.sampler import Timeline
from linresp.methods.step import duration
from linresp.model import Model
from linresp.model.formulas import require_defined
from linresp.result import Curve, Derived, Response, Result
from linresp.result.response import half_width


def label(model: Model, **columns: Any) -> tuple[Response, ...]:
    """Make a Response for each observable and forcing, and then the derived values.

    The columns broadcast to (row, forcing), with the rows of the model's `quantities`. But `mean`
    and `mean_error` are vectors for the plain observables, since a formula's mean is itself a row.
    """
    for name, source in (("mean", "value"), ("mean_error", "error")):
        if name in columns:
            columns[name] = mean_column(model, columns[name][:, None], columns[source])
    quantities = model.quantities
    shape = (quantities.count, len(model.columns))
    tables = {name: np.broadcast_to(values, shape).tolist() for name, values in columns.items()}

    def cells(i: int, j: int) -> dict[str, Any]:
        # A field that does not apply is NaN, which differs from itself.
        return {name: cell for name, table in tables.items() if (cell := table[i][j]) == cell}

    responses = [
        Response(observable, forcing, **cells(i, j))
        for observable, i in quantities.responses.items()
        for j, forcing in enumerate(model.columns)
    ]
    no_mean: dict[str, Any] = {"mean": None, "mean_error": None}
    derived = (Derived(k, "", **cells(i, 0) | no_mean) for k, i in quantities.derived_rows.items())
    return (*responses, *derived)


def sampled(model: Model, estimates: Estimates, **more: Any) -> tuple[Response, ...]:
    """Make the rows that `label` does, with the error bars filled in."""
    value = estimates.value
    margin = half_width(estimates.stderr, estimates.count)
    bars = {"stderr": estimates.stderr, "low": value - margin, "high": value + margin}
    return label(model, value=value, variance=estimates.variance, **bars, **more)


def curve_of(
    setting: str,
    model: Model,
    timeline: Timeline,
    blocks: Sequence[int],
    at: Callable[[int], Estimates],
) -> Curve:
    """The responses against a time of so many blocks. `at` gives them by its place in the list."""
    times = (duration(count * timeline.block, timeline.step) for count in blocks)
    return Curve(setting, [(time, sampled(model, at(i))) for i, time in enumerate(times)])


def mean_column(model: Model, plain: Array, rows: Array) -> Array:
    """Each observable's own mean, or its error, given the plain ones' and all the result's rows."""
    column = rows.copy()
    column[: len(plain)] = plain
    return column[model.quantities.mean_rows]


def require_sampled(model: Model, means: Array, estimates: Estimates) -> None:
    """Refuse formulas that have no value, where the only known error is that of sampling."""
    require_defined(model, means, estimates.value, half_width(estimates.stderr, estimates.count))


def result_from(
    model: Model,
    rows: tuple[Response, ...],
    settings: Mapping[str, Any],
    path_steps: int = 0,
    curve: Curve | None = None,
) -> Result:
    """Make a result of the rows that `label` gives."""
    count = len(rows) - len(model.quantities.derived)
    profiles = tuple(model.quantities.profiles.values())
    responses, derived = rows[:count], cast(tuple[Derived, ...], rows[count:])
    return Result(
        responses, settings, path_steps, model.warnings, curve, (), derived, profiles, model.tables
    )
