"""One estimate's responses against the window, the horizon or an observable's index."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from linresp.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".pdf", ".png", ".svg")
MAX_PANELS = 36

#: Beyond this many entries, markers would hide the error bars.
_MOST_MARKERS = 64


@dataclass(frozen=True)
class Panel:
    """One response at each value of the setting, and the half-widths of its 95% intervals."""

    title: str
    values: Sequence[float]
    margins: Sequence[float]


@dataclass(frozen=True)
class Convergence:
    """The panels, against the values `at` of a setting, of which one may have been chosen.

    A solver has no such setting, and gives one point.
    """

    setting: str
    at: Sequence[float]
    chosen: float | None
    panels: Sequence[Panel]
    is_solved: bool = False


def check_destination(path: str | Path) -> None:
    """Refuse a path that no plot can be written to, before any time is spent on a run."""
    path = Path(path)
    try:
        if path.suffix.lower() not in SUFFIXES:
            cause = f"its name must end in one of {', '.join(SUFFIXES)}"
        elif path.is_dir():
            cause = "it is a folder"
        elif not path.parent.is_dir():
            cause = f"the folder {path.parent} does not exist"
        elif not os.access(path.parent, os.W_OK | os.X_OK):
            cause = f"the folder {path.parent} is not writable"
        elif path.exists() and not os.access(path, os.W_OK):
            cause = "it is read-only"
        else:
            return
    except OSError as error:
        cause = str(error.strerror).lower()
    raise InputError(f"The plot cannot be written to {path}: {cause}.")


def panel_figure(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each of so many responses, or for the first few."""
    from matplotlib.figure import Figure

    shown = min(count, MAX_PANELS)
    columns = math.ceil(math.sqrt(shown))
    rows = math.ceil(shown / columns)
    figure = Figure((1 + 3.6 * columns, 0.8 + 2.6 * rows), layout="constrained")
    if shown < count:
        figure.suptitle(f"The first {shown} of {count} responses")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(shown)]


def draw_convergence(curve: Convergence) -> Figure:
    """One panel per response, with 95% intervals and the chosen setting marked."""
    from linresp.plotting.style import BLUE, VERMILION, literal

    figure, shown = panel_figure(len(curve.panels))
    settings, chosen = curve.at, curve.chosen
    for axes, panel in zip(shown, curve.panels, strict=False):
        values, margins = panel.values, panel.margins
        label = "solved, with its error" if curve.is_solved else "estimate, with its 95% interval"
        axes.errorbar(settings, values, margins, fmt="o-", color=BLUE, mfc="white", label=label)
        if chosen is not None:
            label = f"chosen {curve.setting}, {chosen:g}"
            axes.axvline(chosen, color=VERMILION, linestyle="--", label=label)
        if 0 < 100 * min(settings) < max(settings):
            axes.set_xscale("log")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.set(xlabel=curve.setting, ylabel="response", title=literal(panel.title))
        if curve.is_solved:
            axes.set(xlabel="", xticks=[])
            axes.annotate(
                f"{values[0]:.10g}", (0, values[0]), (8, 0), textcoords="offset points", va="center"
            )
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2)
    return figure


def save_drawing(draw: Callable[[], Figure], path: str | Path) -> None:
    """Draw a figure in our style to a PDF, PNG or SVG file."""
    from linresp.plotting.style import save, styled

    check_destination(path)
    with styled():
        figure = draw()
        try:
            save(figure, Path(path))
        except OSError as error:
            raise InputError(f"The plot cannot be written to {path}: {error.strerror}.") from None


@dataclass(frozen=True)
class ProfilePanel:
    """One profile's response to one forcing, and what its `margins` are, if it has any."""

    title: str
    index: str
    at: Sequence[int]
    values: Sequence[float]
    margins: Sequence[float]
    legend: str


def draw_profiles(panels: Sequence[ProfilePanel]) -> Figure:
    """One panel for each."""
    from matplotlib.ticker import MaxNLocator

    from linresp.plotting.style import BLUE, SKY, literal

    figure, shown = panel_figure(len(panels))
    for axes, panel in zip(shown, panels, strict=False):
        size = 5 if len(panel.at) <= _MOST_MARKERS else 1
        look: dict[str, Any] = {
            "color": BLUE,
            "ecolor": BLUE if size > 1 else SKY,
            "mfc": "white",
            "ms": size,
        }
        axes.errorbar(panel.at, panel.values, panel.margins, fmt="o", label=panel.legend, **look)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        axes.set(xlabel=literal(panel.index), ylabel="response", title=literal(panel.title))
    figure.legend(*shown[0].get_legend_handles_labels(), loc="outside lower center")
    return figure
