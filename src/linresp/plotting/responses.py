"""Panels of responses: curves with error bars, and heat maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from linresp.files import PLOT_SUFFIXES, check_destination, writing
from linresp.plotting.style import VERMILION, Look, make_legible, palette, save, square_grid, styled

_MAX_PANELS = 36
#: Beyond this many points, markers would hide the error bars.
_MOST_MARKERS = 64
#: The inches that a panel is wide and high, and that a line of its text may take.
_WIDTH, _HEIGHT, _TEXT_WIDTH = 3.6, 2.6, 3.0


@dataclass(frozen=True)
class Panel:
    """One response at several places. Each curve has a name, and points (x, value, error bar).

    `bars` says what the error bars are, and `chosen` is an x to mark. With an empty `xlabel` there
    is one point. If x `is_index`, it has whole ticks. With a `shape`, the points fill a heat map.
    """

    title: str
    xlabel: str
    curves: Mapping[str, Sequence[tuple[float, float, float | None]]]
    bars: str
    chosen: float | None = None
    is_index: bool = False
    shape: tuple[int, ...] = ()
    ylabel: str = "response"


def _heat_map(axes: Axes, panel: Panel) -> None:
    _, values, margins = np.array(panel.curves[""], float).T
    matrix = values.reshape(panel.shape)
    image = axes.imshow(matrix, "RdBu_r", CenteredNorm(), aspect="auto", interpolation="none")
    axes.figure.colorbar(image, label=f"response ({panel.bars} up to ±{margins.max():.2g})")


def _curves(axes: Axes, panel: Panel, looks: Mapping[str, Look]) -> None:
    for name, points in panel.curves.items():
        at, values, margins = np.array(sorted(points, key=itemgetter(0)), float).T
        look = looks[name]
        style: dict[str, Any] = {"color": look.colour, "marker": look.marker, "ls": look.line}
        if len(at) > _MOST_MARKERS:
            style |= {"ms": 1, "elinewidth": 0.3}
        label = f"{name or 'value'}, with its {panel.bars}"
        axes.errorbar(at, values, margins, mfc="white", label=label, **style)
    if panel.chosen is not None:
        label = f"chosen {panel.xlabel}, {panel.chosen:g}"
        axes.axvline(panel.chosen, color=VERMILION, linestyle="--", label=label)
    if not panel.xlabel:
        axes.set_xticks([])
        text = f"{values[0]:.10g}"
        axes.annotate(text, (0, values[0]), (8, 0), textcoords="offset points", va="center")
    elif 0 < 100 * axes.dataLim.x0 <= axes.dataLim.x1 and not panel.is_index:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)


def draw_panels(panels: Sequence[Panel]) -> Figure:
    """Draw the panels in a grid, or the first few of them, over one legend."""
    shown = panels[:_MAX_PANELS]
    rows, columns = square_grid(len(shown))
    figure = Figure(layout="constrained")
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} responses")
    looks, heights = palette(), []
    for place, panel in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel)
        heights.append(sum(make_legible(t, _TEXT_WIDTH) for t in (axes.title, axes.xaxis.label)))
        if panel.shape:
            _heat_map(axes, panel)
        else:
            _curves(axes, panel, looks)
        if panel.is_index:
            indexed: Literal["both", "x"] = "both" if panel.shape else "x"
            axes.locator_params(indexed, integer=True, min_n_ticks=1, steps=None)
    keys = {key.get_label(): key for a in figure.axes for key in a.get_legend_handles_labels()[0]}
    legend = figure.legend(handles=keys.values(), loc="outside lower center", ncols=columns)
    below = sum(make_legible(text, _TEXT_WIDTH) + 0.07 for text in legend.texts) / columns
    figure.set_size_inches(1 + _WIDTH * columns, (_HEIGHT + max(heights)) * rows + 0.3 + below)
    return figure


def save_panels(panels: Sequence[Panel], path: str | Path) -> None:
    """Draw the panels in our style to a PDF, PNG or SVG file."""
    check_destination(path, PLOT_SUFFIXES)
    with styled(), writing(path):
        save(draw_panels(panels), Path(path))
