"""A figure that keeps a record of every number drawn on it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from linresp.plotting.style import Look, literal, make_legible, save
from linresp.reproduction.rates import RESOLVED
from linresp.reproduction.study.csv_files import write_table

#: The height of an axis's ticks and label.
_AXIS_INCHES = 0.33


def model_title(model: str) -> str:
    """The model's name, ready to be drawn."""
    return f"model: {literal(model)}"


def with_bars(values: pd.Series, margins: pd.Series) -> pd.DataFrame:
    """The rows that `Chart.points` takes, for bars that reach as far on either side."""
    return pd.DataFrame({"value": values, "low": values - margins, "high": values + margins})


def _marker(look: Look) -> dict[str, Any]:
    face, size = (look.colour, 3.8) if look.filled else ("none", 5.5)
    return {"color": look.colour, "marker": look.marker, "mfc": face, "ms": size}


def _wrap(text: Text, inches: float) -> float:
    """Break a text without mathematics into lines this long. Returns the inches that they add."""
    words, rotation = text.get_text(), text.get_rotation()
    if is_math_text(words):
        return 0
    text.set(text=words.replace(literal("$"), "$"), rotation=0)
    height = make_legible(text, inches)
    text.set_rotation(rotation)
    return height * (1 - len(words.split("\n")) / len(text.get_text().split("\n")))


class Chart(Axes):
    """One panel of a Canvas. Each series that it draws has a name in the figure's CSV."""

    figure: Canvas

    def record(self, series: str, **columns: Any) -> None:
        """Keep numbers for the CSV. An inset repeats those of its panel, so it keeps none."""
        if self in (panels := self.figure.panels):
            rows = pd.DataFrame(columns).assign(panel=panels.index(self) + 1, series=series)
            self.figure.numbers += rows.dropna(subset="y").to_dict("records")

    def key(self, label: str, look: Look) -> None:
        """Add an entry to the legend."""
        self.figure.keys[label] = Line2D([], [], label=label, linestyle=look.line, **_marker(look))

    def legend_under(self) -> None:
        """Give the legend's entries so far to this panel alone."""
        self.legend(
            handles=self.figure.keys.values(),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=offset_copy(self.transAxes, self.figure, y=-_AXIS_INCHES),
            labelspacing=0.2,
        )
        self.figure.keys = {}

    def curve(self, series: str, x: ArrayLike, y: ArrayLike, look: Look) -> None:
        """Draw a line without markers."""
        self.plot(x, y, color=look.colour, linestyle=look.line)
        self.record(series, x=x, y=y)

    def size_curve(self, series: str, x: ArrayLike, y: ArrayLike, look: Look) -> None:
        """Draw |y| as a line, with a gap wherever y changes sign."""
        gaps = np.flatnonzero(np.abs(np.diff(np.sign(y))) == 2) + 1
        across, sizes = np.insert([x, np.abs(y)], gaps, np.nan, axis=1)
        self.curve(series, across, sizes, look)

    def level(self, series: str, y: float, look: Look, label: str = "") -> None:
        """Draw a horizontal line if its height is known, and add it to the legend."""
        self.key(label or literal(series), look)
        self.axhline(y, color=look.colour, linestyle=look.line, linewidth=0.9, zorder=1)
        self.record(series, y=[y])

    def points(
        self, series: str, x: Any, rows: pd.DataFrame, look: Look, label: str = "", alpha: float = 1
    ) -> None:
        """Draw each row's `value` with a bar from `low` to `high`, and add it to the legend."""
        self.key(label or literal(series), look)
        y, low, high = rows["value"], rows["low"], rows["high"]
        bars = [y - low, high - y]
        self.errorbar(x, y, bars, ls="none", elinewidth=0.8, alpha=alpha, zorder=3, **_marker(look))
        self.record(series, x=x, y=y, low=low, high=high)

    def sizes(
        self, series: str, x: str, y: str, rows: pd.DataFrame, look: Look, label: str = ""
    ) -> None:
        """Draw |y| with its interval. Points that are lost in noise are faint."""
        resolved = is_resolved(rows, y)
        for name, own, alpha in (
            (series, rows[resolved], 1),
            (f"{series}, lost in noise", rows[~resolved], 0.35),
        ):
            sizes = with_bars(own[y].abs(), own["high"] - own["value"]).clip(lower=0)
            self.points(name, own[x], sizes, look, label or series, alpha)

    def wrap_labels(self) -> tuple[float, float]:
        """Fit the labels to the panel. Returns the further width and height that they need."""
        width, height = np.divide(self.bbox.size, self.figure.dpi)
        level = [self.title, self.xaxis.label, *(self.legend_.texts if self.legend_ else ())]
        return _wrap(self.yaxis.label, height), sum(_wrap(text, width) for text in level)

    def tidy_log_axes(self) -> None:
        """Label a short log axis at 1, 2 and 5, and make one with nothing on it linear."""
        for axis, set_scale in ((self.xaxis, self.set_xscale), (self.yaxis, self.set_yscale)):
            if axis.get_scale() != "log":
                continue
            if not axis.get_data_interval()[1] > 0:
                set_scale("linear")
                continue
            low, high = axis.get_view_interval()
            if is_short := high < 40 * low and 1e-2 < high < 1e4:
                digits = range(1, 10) if high < 4 * low else (1, 2, 5)
                axis.set(major_locator=LogLocator(subs=digits), major_formatter="{x:g}")
            if is_short or high > 20 * low:
                axis.set_minor_formatter(NullFormatter())


def is_resolved(rows: pd.DataFrame, column: str) -> pd.Series:
    """Whether each value in the column stands out from its row's noise."""
    return rows[column].abs() >= RESOLVED * rows["stderr"]


class Canvas(Figure):
    """Panels over one legend, which stands outside them and so covers no data."""

    def __init__(
        self,
        rows: int,
        columns: int,
        size: tuple[float, float],
        *,
        title: str = "",
        legend_columns: int = 2,
        count: int | None = None,
        **grid: Any,
    ) -> None:
        """Lay out a grid, of which only the first `count` panels are shown if that is given."""
        super().__init__(size, layout="constrained")
        self.subplots(rows, columns, subplot_kw={"axes_class": Chart}, **grid)
        self.panels: list[Chart] = self.axes[:count]  # type: ignore[assignment]
        for axes in self.axes[len(self.panels) :]:
            axes.set_visible(False)
        if title:
            self.suptitle(title, fontsize=10)
        self._legend_columns, self._grid = legend_columns, (columns, rows)
        self.keys: dict[str, Line2D] = {}
        self.numbers: list[dict[Any, Any]] = []

    def save(self, folder: Path, stem: str) -> None:
        """Write the PDF, the PNG and the CSV. The figure grows by the lines of long labels."""
        needs = np.zeros(2)
        for axes in self.panels:
            axes.tidy_log_axes()
            needs = np.maximum(needs, axes.wrap_labels())
        width, height = self.get_size_inches() + needs * self._grid
        self.set_size_inches(width, height + sum(_wrap(title, 0.9 * width) for title in self.texts))
        if keys := self.keys.values():
            self.legend(handles=keys, loc="outside lower center", ncols=self._legend_columns)
        for suffix in ("pdf", "png"):
            save(self, folder / f"{stem}.{suffix}")
        write_table(folder / f"{stem}.csv", "figure", self.numbers)
