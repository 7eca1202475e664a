"""One estimate's responses against the window or the horizon."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

from linresp.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from linresp.estimators.result import Result

SUFFIXES = (".pdf", ".png", ".svg")
MAX_PANELS = 36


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


def draw_convergence(result: Result) -> Figure:
    """One panel per response, with 95% intervals and the chosen setting marked."""
    from matplotlib.figure import Figure

    from linresp.plots.style import BLUE, VERMILION, literal

    curve = result.curve
    if curve is None:
        raise InputError(
            "This result has no curve to draw; only sampled estimates with a window or a horizon "
            "to vary have one."
        )
    shown = result.responses[:MAX_PANELS]
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = Figure((1 + 3.6 * columns, 0.8 + 2.6 * rows), layout="constrained")
    if len(shown) < len(result.responses):
        figure.suptitle(f"The first {len(shown)} of {len(result.responses)} responses")
    settings = [setting for setting, _ in curve.points]
    chosen = result.settings.get(curve.setting)
    for index, final in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        points = [responses[index] for _, responses in curve.points]
        margins = [0 if point.high is None else point.high - point.value for point in points]
        values = [point.value for point in points]
        label = "estimate, with its 95% interval"
        axes.errorbar(settings, values, margins, fmt="o-", color=BLUE, mfc="white", label=label)
        if chosen is not None:
            label = f"chosen {curve.setting}, {chosen:g}"
            axes.axvline(chosen, color=VERMILION, linestyle="--", label=label)
        if 0 < 100 * min(settings) < max(settings):
            axes.set_xscale("log")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        title = literal(f"{final.observable} to {final.forcing}")
        axes.set(xlabel=curve.setting, ylabel="response", title=f"Response of {title}")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2)
    return figure


def save_convergence(result: Result, path: str | Path) -> None:
    """Draw `result.curve` to a PDF, PNG or SVG file."""
    from linresp.plots.style import save, styled

    check_destination(path)
    with styled():
        figure = draw_convergence(result)
        try:
            save(figure, Path(path))
        except OSError as error:
            raise InputError(f"The plot cannot be written to {path}: {error.strerror}.") from None
