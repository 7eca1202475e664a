"""One estimate's responses against the window, the horizon or an observable's index."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from linresp.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".pdf", ".png", ".svg")
_MAX_PANELS = 36

#: Beyond this many entries, markers would hide the error bars.
_MOST_MARKERS = 64


@dataclass(frozen=True)
class Panel:
    """One response's values and error bars, at several values of a setting or of an index.

    A solver has neither, so its `xlabel` is empty and it gives one point.
    """

    title: str
    xlabel: str
    at: Sequence[float]
    values: Sequence[float]
    margins: Sequence[float]
    legend: str
    chosen: float | None = None
    is_profile: bool = False


def check_destination(path: str | Path) -> None:
    """Refuse a path that no plot can be written to, before any time is spent on a run."""
    path = Path(path)
    try:
        if path.suffix.lower() not in _SUFFIXES:
            cause = f"its name must end in one of {', '.join(_SUFFIXES)}"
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


def draw_panels(panels: Sequence[Panel]) -> Figure:
    """Draw the panels in a grid, or the first few of them, over one legend."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from linresp.plotting.style import BLUE, SKY, VERMILION, literal, square_grid

    rows, columns = square_grid(min(len(panels), _MAX_PANELS))
    figure = Figure((1 + 3.6 * columns, 0.8 + 2.6 * rows), layout="constrained")
    if len(panels) > _MAX_PANELS:
        figure.suptitle(f"The first {_MAX_PANELS} of {len(panels)} responses")
    for place, panel in enumerate(panels[:_MAX_PANELS], 1):
        axes, at, values = figure.add_subplot(rows, columns, place), panel.at, panel.values
        look: dict[str, Any] = {"fmt": "o" if panel.is_profile else "o-", "color": BLUE}
        if len(at) > _MOST_MARKERS:
            look |= {"ms": 1, "ecolor": SKY}
        axes.errorbar(at, values, panel.margins, mfc="white", label=panel.legend, **look)
        axes.set(xlabel=literal(panel.xlabel), ylabel="response", title=literal(panel.title))
        if panel.chosen is not None:
            label = f"chosen {panel.xlabel}, {panel.chosen:g}"
            axes.axvline(panel.chosen, color=VERMILION, linestyle="--", label=label)
        if panel.is_profile:
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        elif not panel.xlabel:
            axes.set_xticks([])
            text = f"{values[0]:.10g}"
            axes.annotate(text, (0, values[0]), (8, 0), textcoords="offset points", va="center")
        elif 0 < 100 * min(at) < max(at):
            axes.set_xscale("log")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def save_panels(panels: Sequence[Panel], path: str | Path) -> None:
    """Draw the panels in our style to a PDF, PNG or SVG file."""
    from linresp.plotting.style import save, styled

    check_destination(path)
    with styled():
        try:
            save(draw_panels(panels), Path(path))
        except OSError as error:
            raise InputError(f"The plot cannot be written to {path}: {error.strerror}.") from None
