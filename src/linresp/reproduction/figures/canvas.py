"""A figure that keeps a record of every number drawn on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from linresp.plotting.style import Look, literal, nth_look, save
from linresp.reproduction.rates import RESOLVED, method_name
from linresp.reproduction.study.csv_files import write_table

STEP, HORIZON, RESPONSE = "time step $h$", "horizon $T$", r"response $\rho(\theta)$"
#: The height of an axis's ticks and label.
_AXIS_INCHES = 0.33
# These keep their looks from figure to figure. The first three have the paper's markers.
_METHODS = (
    "euler/plain",
    "taylor2/modified",
    "taylor2/modified-uncorrected",
    "taylor2/plain",
    "taylor2/taylor",
    "platen2/modified-uncorrected",
    "platen2/modified",
)


@dataclass(frozen=True)
class Study:
    """One experiment's row of the table `experiments`, and its rows of the others."""

    about: dict[Any, Any]
    tables: dict[str, pd.DataFrame]

    @property
    def title(self) -> str:
        """The model's name, ready to be drawn."""
        return f"model: {literal(self.about['model'])}"

    def known(self, column: str) -> float:
        """One of the SDE's own values, or NaN."""
        return float(self.tables["reference"][column].iloc[0])

    def methods(
        self, infinite: bool = False
    ) -> Iterator[tuple[str, Look, pd.DataFrame, pd.DataFrame]]:
        """Each method's name, look, sampled rows, and exact rows at finite or infinite horizons."""
        exact, order = self.tables["exact"], list(_METHODS)
        exact = exact[np.isinf(exact["horizon"]) == infinite]
        for (scheme, weight), points in self.tables["samples"].groupby(
            ["scheme", "weight"], sort=False
        ):
            if (method := f"{scheme}/{weight}") not in order:
                order.append(method)
            curve = exact[(exact["scheme"] == scheme) & (exact["weight"] == weight)]
            yield method_name(method), nth_look(order.index(method)), points, curve


def _marker(look: Look) -> dict[str, Any]:
    face = look.colour if look.filled else "none"
    size = 3.8 if look.filled else 5.5
    return {"color": look.colour, "marker": look.marker, "mfc": face, "ms": size}


class Canvas:
    """Panels over one legend, which stands outside them and so covers no data."""

    def __init__(
        self,
        rows: int = 1,
        columns: int = 1,
        size: tuple[float, float] = (5.2, 4.2),
        *,
        title: str = "",
        legend_columns: int = 2,
        count: int | None = None,
        **grid: Any,
    ) -> None:
        """Lay out a grid, of which only the first `count` panels are shown if that is given."""
        self.figure = Figure(size, layout="constrained")
        cells: list[Axes] = list(self.figure.subplots(rows, columns, squeeze=False, **grid).flat)
        self.panels = cells[:count]
        for axes in cells[len(self.panels) :]:
            axes.set_visible(False)
        if title:
            self.figure.suptitle(title, fontsize=10)
        self._legend_columns = legend_columns
        self._keys: dict[str, Line2D] = {}
        self._numbers: list[pd.DataFrame] = []

    def record(self, axes: Axes, series: str, **columns: Any) -> None:
        """Keep numbers for the CSV."""
        if axes in self.panels:
            panel = str(self.panels.index(axes) + 1)
            arrays = {name: np.asarray(values, float) for name, values in columns.items()}
            frame = pd.DataFrame({"panel": panel, "series": series, **arrays})
            self._numbers.append(frame.dropna(subset="y"))

    def key(self, label: str, look: Look) -> None:
        """Add an entry to the legend."""
        self._keys[label] = Line2D([], [], linestyle=look.line, **_marker(look))

    def legend_under(self, axes: Axes) -> None:
        """Give the entries so far to this panel alone."""
        below = axes.transAxes + ScaledTranslation(0, -_AXIS_INCHES, self.figure.dpi_scale_trans)
        axes.legend(
            *self._take_keys(),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            labelspacing=0.2,
        )

    def _take_keys(self) -> tuple[list[Line2D], list[str]]:
        keys, self._keys = self._keys, {}
        return list(keys.values()), list(keys)

    def curve(self, axes: Axes, series: str, x: ArrayLike, y: ArrayLike, look: Look) -> None:
        """Draw a line without markers."""
        axes.plot(x, y, color=look.colour, linestyle=look.line, zorder=2)
        self.record(axes, series, x=x, y=y)

    def size_curve(self, axes: Axes, series: str, x: ArrayLike, y: ArrayLike, look: Look) -> None:
        """Draw |y| as a line, with a gap wherever y changes sign."""
        line = np.array([x, y], float)
        gaps = np.flatnonzero(line[1, 1:] * line[1, :-1] < 0) + 1
        across, values = np.insert(line, gaps, np.nan, axis=1)
        self.curve(axes, series, across, np.abs(values), look)

    def level(self, axes: Axes, series: str, y: float, look: Look) -> None:
        """Draw a horizontal line, if its height is known."""
        if np.isfinite(y):
            axes.axhline(y, color=look.colour, linestyle=look.line, linewidth=0.9, zorder=1)
            self.record(axes, series, y=[y])

    def points(
        self,
        axes: Axes,
        series: str,
        x: ArrayLike,
        y: ArrayLike,
        interval: tuple[ArrayLike, ArrayLike],
        look: Look,
        alpha: float = 1,
    ) -> None:
        """Draw markers with error bars."""
        middle, low, high = np.array([y, *interval], float)
        if np.isfinite(middle).any():
            bars, marker = [middle - low, high - middle], _marker(look)
            axes.errorbar(
                x, middle, bars, ls="none", elinewidth=0.8, alpha=alpha, zorder=3, **marker
            )
            self.record(axes, series, x=x, y=y, low=low, high=high)

    def sizes(
        self, axes: Axes, series: str, rows: pd.DataFrame, x: str, y: str, look: Look, faint: bool
    ) -> None:
        """Draw |y| with its interval. Points lost in noise are `faint`, or else left out."""
        resolved = rows[y].abs() >= RESOLVED * rows["stderr"]
        groups = [(series, rows[resolved], 1.0)]
        if faint:
            groups.append((f"{series}, lost in noise", rows[~resolved], 0.35))
        for name, group, alpha in groups:
            size, margin = group[y].abs(), group["high"] - group["value"]
            interval = ((size - margin).clip(lower=0), size + margin)
            self.points(axes, name, group[x], size, interval, look, alpha)

    def save(self, folder: Path, stem: str) -> None:
        """Write the PDF, the PNG and the CSV."""
        for axes in self.panels:
            _tidy_log_axes(axes)
        if self._keys:
            self.figure.legend(
                *self._take_keys(), loc="outside lower center", ncols=self._legend_columns
            )
        for suffix in ("pdf", "png"):
            save(self.figure, folder / f"{stem}.{suffix}")
        numbers = pd.concat(self._numbers) if self._numbers else pd.DataFrame()
        write_table(folder / f"{stem}.csv", "figure", numbers.reset_index(drop=True))


def _tidy_log_axes(axes: Axes) -> None:
    """Label a short log axis at 1, 2 and 5, and make one with nothing on it linear."""
    for axis, set_scale in ((axes.xaxis, axes.set_xscale), (axes.yaxis, axes.set_yscale)):
        if axis.get_scale() != "log":
            continue
        if not axis.get_data_interval()[1] > 0:
            set_scale("linear")
            continue
        low, high = axis.get_view_interval()
        if high < 40 * low and 1e-2 < high < 1e4:
            axis.set_major_locator(LogLocator(subs=range(1, 10) if high < 4 * low else (1, 2, 5)))
            axis.set_major_formatter(lambda value, _: f"{value:g}")
            axis.set_minor_formatter(NullFormatter())
        elif high > 20 * low:
            axis.set_minor_formatter(NullFormatter())
