"""The responses of indexed observables against their index."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from linresp.plotting.convergence import panel_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Beyond this many entries, markers would hide the error bars.
_MOST_MARKERS = 64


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
