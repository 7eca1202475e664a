"""An estimate at each point of a grid of parameters and sizes."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace
from fractions import Fraction
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from linresp.api import Source, model_of, read_options, run_estimate
from linresp.errors import AccuracyWarning, InputError, RunError
from linresp.estimators.report import label, result_from
from linresp.expressions.reader import read_entry
from linresp.expressions.scope import Scope
from linresp.files import PLOT_SUFFIXES, check_destination, csv_text, writing
from linresp.inputs import as_list, parse_count
from linresp.inputs.text import listed, shown
from linresp.inputs.values import exact_number
from linresp.model import Model
from linresp.model.given import TableFile, loaded
from linresp.progress import announce, progress_bar, reporting
from linresp.result import Result, leading_rows
from linresp.result.blocks import panels_of, text_table
from linresp.result.response import cells

if TYPE_CHECKING:
    import pandas as pd

#: The format of the CSV file and of the JSON.
_SWEEP_FORMAT = 1
_MOST_POINTS = 100_000
_NUMBERS = ("value", "stderr", "error", "mean")
_FIELDS = ("observable", "forcing", *_NUMBERS)

#: A value for each swept name.
Point = dict[str, float]


def _number(value: Any, what: str) -> Fraction:
    """Read a number, or a formula such as 2*pi."""
    if isinstance(value, str) and re.search(r"pi|π|[(*^]", value):
        value = read_entry(Scope({}), value, what)
    return exact_number(value, what)


def _values(given: Any, what: str) -> list[float]:
    """Read a list of numbers, or text such as '1,2,4' or 'START:STOP:COUNT'."""
    if not isinstance(given, str):
        values = list(given) if isinstance(given, Iterator | Set) else as_list(given)
    elif ":" not in given:
        values = given.strip("[]").split(",")
    elif len(parts := given.split(":")) != 3 or parts[0] == parts[1]:
        raise InputError(f"{what} needs a list or START:STOP:COUNT, not {shown(given)}.")
    else:
        # Fractions give 0.3 where floats would give 0.30000000000000004.
        start, stop = (_number(part, what) for part in parts[:2])
        count = parse_count(parts[2], f"In START:STOP:COUNT, the count in {what}", 2, _MOST_POINTS)
        values = [start + (stop - start) * k / (count - 1) for k in range(count)]
    return [float(_number(value, what)) for value in values]


def _grid(axes: Mapping[str, Sequence[float]]) -> list[Point]:
    """Every combination of the values. The last name runs fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def place(point: Point, *omitted: str) -> str:
    """Write a point as 'k = 1, T = 2'."""
    return ", ".join(f"{k} = {value:.12g}" for k, value in point.items() if k not in omitted)


class Sweep:
    """A grid of points, and the results of those that have `ended`.

    A grid at none of whose points there is a model is refused. A point that fails has rows with no
    numbers, and the first such error is `failure`.
    """

    def __init__(self, model: Model, over: Any, changes: Mapping[str, Any]) -> None:
        if not (isinstance(over, Mapping) and over):
            raise InputError("Say what to vary, as in --over k=1,2,4 or over={'k': [1, 2, 4]}.")
        axes: dict[str, Any] = {str(k): _values(v, f"--over {k}") for k, v in over.items()}
        if not 0 < (count := math.prod(map(len, axes.values()))) <= _MOST_POINTS:
            raise InputError(f"--over needs 1 to {_MOST_POINTS:,} points, not {count:,}.")
        # Files are read once. The changes apply anew at each point, since k[N] follows a size.
        folders = [model.path.parent if model.path else Path(), Path()]
        read = {k: loaded(value, folders, f"parameter {k!r}") for k, value in changes.items()}
        self._model_at = functools.partial(model.with_parameters, read)
        self._tables = [*model.keys["parameters"].values(), *read.values()]
        self._model = self._first_model(_grid(axes))
        for name in axes.keys() & self._model.sizes:
            axes[name] = [parse_count(size, f"--over {name}") for size in axes[name]]
        self._axes, self._points = axes, _grid(axes)
        # A parameter may well be called `mean` or `forcing`.
        taken = (*_FIELDS, "warnings", "format")
        self._names = [f"{name} (swept)" if name in taken else name for name in axes]
        self.columns = [*self._names, *_FIELDS, "warnings"]
        self.ended: list[tuple[Point, Result]] = []
        self._rows: list[list[Any]] = []
        self.failure: Exception | None = None

    def _first_model(self, points: list[Point]) -> Model:
        for point in points[:-1]:
            with contextlib.suppress(InputError):
                return self._model_at(**point)
        return self._model_at(**points[-1])

    def _estimate_at(self, point: Point, **options: Any) -> None:
        """Estimate at one point, and keep the result."""
        model = self._model
        try:
            model = self._model_at(**point)
            result = replace(run_estimate(model, *read_options(**options)), curve=None)
        except (InputError, RunError) as error:
            self.failure = self.failure or error
            empty = result_from(model, label(model, value=None), {})
            result = replace(empty, warnings=(f"No value: {error}",))
        doubts, fields = " | ".join(result.warnings), attrgetter(*_FIELDS)
        self._rows += [[*point.values(), *fields(row), doubts] for row in result.rows]
        self.ended.append((point, result))

    def _spares(self, output: Any) -> bool:
        """Whether `output` holds earlier work. One that holds the model's data is refused."""
        if not (output and Path(output).exists()):
            return False
        for table in self._tables:
            if isinstance(table, TableFile) and table.path.resolve() == Path(output).resolve():
                raise InputError(f"--output would replace the data of {table.what}.")
        return True

    def run(self, progress: bool, output: Any = None, plot: Any = None, **options: Any) -> None:
        """Check the arguments, which are those of `sweep`, and then estimate at every point."""
        read_options(**options)
        check_destination(plot, PLOT_SUFFIXES)
        check_destination(output, [".csv"])
        is_spared, written = self._spares(output), 0
        bar = progress_bar(len(self._points), progress, "point")
        with reporting("starting", progress), bar as advance:
            for k, point in enumerate(self._points, 1):
                announce(f"Point {k} of {len(self._points)}: {place(point)}.")
                self._estimate_at(point, progress=progress, **options)
                # Earlier work stays until there is a value to replace it with.
                if output and (self.has_values or not is_spared):
                    self._write(output, written)
                    written = len(self._rows)
                advance(1)
        if plot and self.has_values:
            self._plot(plot)

    def _write(self, path: str | Path, first: int) -> None:
        """Add the rows from this one on to the file, which the row 0 begins anew."""
        rows = [[*row, _SWEEP_FORMAT] for row in self._rows[first:]]
        with writing(path), Path(path).open("ab" if first else "wb") as file:
            file.write(csv_text(rows if first else [[*self.columns, "format"], *rows]).encode())

    @property
    def has_values(self) -> bool:
        """Whether any point has given a result."""
        return any(result.settings for _, result in self.ended)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        rows = [dict(zip(self.columns, row, strict=True)) for row in self._rows]
        return {"format": _SWEEP_FORMAT, "over": self._names, "rows": rows}

    def to_dataframe(self) -> pd.DataFrame:
        """The rows so far, with NaN where a number does not apply."""
        import pandas as pd

        frame = pd.DataFrame(self._rows, columns=self.columns)
        return frame.astype(dict.fromkeys(_NUMBERS, float))

    @property
    def warnings(self) -> list[str]:
        """Each warning once, after the points that it concerns."""
        places = defaultdict(list)
        for point, result in self.ended:
            for warning in result.warnings:
                places[warning].append(f"({place(point)})")
        return [f"At {listed(where)}: {warning}" for warning, where in places.items()]

    def _plot(self, path: str | Path) -> None:
        """Draw against the first name that varies, with a curve for each value of the others."""
        from linresp.plotting.responses import save_panels

        x = max(self._axes, key=lambda name: len(self._axes[name]) > 1)
        titles = {row.title for _, r in self.ended if r.settings for row in leading_rows(r)}
        points = []
        for point, result in self.ended:
            # A value in doubt must not look like a sound one, so it gets a curve of its own.
            doubt = " (warned)" if result.settings and result.warnings else ""
            name = f"{place(point, x) or 'value'}{doubt}"
            points += [(name, point[x], row) for row in result.rows if row.title in titles]
        # Only so many panels are drawn, so the entries of profiles and tables come last.
        points.sort(key=lambda point: "[" in point[2].title)
        save_panels(panels_of(points, x), path)

    def __str__(self) -> str:
        rows = [
            {k: f"{x:.12g}" for k, x in zip(self._names, point.values(), strict=True)} | cells(row)
            for point, result in self.ended
            for row in leading_rows(result)
        ]
        note = "Of a table, only the largest entries are printed; --output and --json have all."
        is_cut = len(rows) < len(self._rows)
        return "\n".join(text_table(rows) + ([note] if is_cut else []))


def sweep(
    model: Source,
    over: Mapping[Any, Any],
    *,
    output: str | Path | None = None,
    plot: str | Path | None = None,
    progress: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Estimate every response at each value of a parameter or a size, or on a grid of several.

    Args:
        model: a Model, or the path of its file.
        over: for each parameter, entry of a table or size, its values: a list, or text such as
            "1,2,4" or "START:STOP:COUNT". An entry that was set keeps its place at any size.
        output: a CSV file, which gets each row as it ends.
        plot: a PDF, PNG or SVG file for the curves, against the first name in `over`.
        progress: report each point on standard error, with a bar on a terminal.
        options: those of `estimate`. They hold at each point, and so do `seed` and `max_seconds`.

    Returns:
        A row for each point and response or derived value: the swept names, `observable`,
        `forcing`, `value`, `stderr`, `error`, `mean` and `warnings`. A point that fails has NaN,
        and the cause under `warnings`. All warnings are also issued as AccuracyWarning.

    Raises:
        InputError: before any work, for a bad `over`, option or path.
        KeyboardInterrupt: at Ctrl-C. Its attribute `rows` is the data frame so far.

    Example:
        >>> model = linresp.Model("x", "-k*x", 1, {"push": 1}, {"x": "x"}, parameters={"k": 1})
        >>> table = linresp.sweep(model, over={"k": [1, 2]}, tolerance=0.01)
        >>> table["value"].round(1).tolist()
        [1.0, 0.5]
    """
    points = Sweep(model_of(model), over, {})
    try:
        points.run(progress, output, plot, **options)
        for message in points.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=2)
    except BaseException as stop:
        if points.ended:
            vars(stop)["rows"] = points.to_dataframe()
            stop.add_note("The finished rows are in its `rows`; at a prompt, sys.last_value.rows.")
        raise
    return points.to_dataframe()
