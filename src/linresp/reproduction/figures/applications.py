"""Error against cost, and responses against a model's parameter or size."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from linresp.plotting.style import (
    BLACK,
    BLUE,
    GREEN,
    GUIDE,
    VERMILION,
    Look,
    literal,
    nth_look,
    palette,
    square_grid,
)
from linresp.reproduction.figures.canvas import Canvas, Chart, model_title, with_bars
from linresp.reproduction.study.fields import OURS
from linresp.reproduction.views import Tables, coefficients, cost_curves, profiles, records
from linresp.result import Response
from linresp.result.response import NORMAL_95

# These keep their looks from figure to figure.
_ESTIMATORS = (
    *("windowed", "clr", "green-kubo", "lr", "windowed+controls", "path-kernel"),
    "finite-difference",
)
_COSTS = {"path_steps": "path steps, pilots included", "seconds": "CPU seconds, pilots included"}
_MOST_PANELS, _COLUMNS = 12, 3
_ESTIMATE, _KNOWN = Look(BLUE, "o", "none"), Look(BLACK)
#: Our experiments on one model have filled markers, and others' values have hollow ones.
_OURS = (Look(BLUE, "o", filled=True), Look(GREEN, "v", "--", filled=True))
_THEIRS = (Look(VERMILION, "s", "none"), Look(BLACK, "D", "none"))


def draw_cost(about: Any, tables: Tables) -> Canvas:
    """Each estimator's root-mean-square error against the steps and the seconds that it spent."""
    table = tables["cost"]
    costs = [column for column in _COSTS if table[column].notna().any()]
    count, title = len(costs), f"{model_title(about.model)},  {table['repeats'].iloc[0]:g} repeats"
    canvas = Canvas(
        1, count, (3.2 + 2 * count, 3.5), title=title, legend_columns=2 + count, sharey=True
    )
    looks = palette(*_ESTIMATORS)
    for axes, column in zip(canvas.panels, costs, strict=True):
        for name, rows in table.groupby("estimator", sort=False):
            cost, error, look = rows[column], rows["rms_error"], looks[name]
            axes.plot(cost, error, color=look.colour, linestyle=look.line)
            axes.points(str(name), cost, rows.assign(value=error), look)
        axes.set(xscale="log", yscale="log", xlabel=_COSTS[column])
    if (low := table["low"].min()) > 0:
        # Whole decades, so that at least two ticks have labels.
        axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(table["high"].max())))
    canvas.panels[0].set_ylabel("root-mean-square error")
    return canvas


def draw_estimate(about: Any, tables: Tables) -> Canvas:
    """A panel for each response, against the parameter if there is one."""
    pairs = list(tables["estimates"].groupby(["observable", "forcing"], sort=False))
    count, title = min(len(pairs), _MOST_PANELS), model_title(about.model)
    if count < len(pairs):
        title += f", the first {count} of {len(pairs)} responses"
    rows, columns = square_grid(count)
    canvas = Canvas(rows, columns, (1.6 + 3.4 * columns, 1 + 2.7 * rows), title=title, count=count)
    for axes, ((observable, forcing), own) in zip(canvas.panels, pairs, strict=False):
        name = Response(str(observable), str(forcing), 0).title
        x, bars = own["parameter_value"].fillna(0), with_bars(own["value"], own["error"])
        axes.points(name, x, bars, _ESTIMATE, "estimate, with its total error")
        axes.set(xlabel=literal(about.parameter_label or about.parameter), ylabel=literal(name))
        axes.set(**{"xscale": about.axes} if about.parameter else {"xticks": []})
    return canvas


def draw_sweep(about: Any, tables: Tables) -> Canvas:
    """The estimates over the known answer, and their differences from it."""
    canvas = Canvas(2, 1, (5.2, 4.5), sharex=True, height_ratios=(3, 1))
    (axes, below), rows, known = canvas.panels, tables["sweeps"], tables["reference"]
    name = "{estimator}, {scheme}".format(**rows.iloc[0])
    for panel, shift in ((axes, about.offset), (below, -rows["reference"])):
        shifted = rows[["value", "low", "high"]].add(shift, axis=0)
        panel.points(name, rows["parameter_value"], shifted, _ESTIMATE)
    if known["reference"].notna().any():
        axes.curve("known", known["parameter_value"], known["reference"] + about.offset, _KNOWN)
        source = "grid solver" if "solver" in set(known["source"]) else "closed form"
        below.level("known", 0.0, _KNOWN, source)
    ylabel = literal(about.response_label or f"response of {about.observable} to {about.forcing}")
    axes.set(xscale=about.axes, yscale=about.axes, ylabel=ylabel, title=model_title(about.model))
    below.set(xlabel=literal(about.parameter_label or about.parameter), ylabel="difference")
    return canvas


def _joined(axes: Chart, name: str, x: Any, y: pd.Series, bar: pd.Series, look: Look) -> None:
    """Draw points with error bars, and a thin line through them."""
    axes.plot(x, y, color=look.colour, linestyle=look.line, linewidth=0.7)
    axes.points(name, x, with_bars(y, bar), look)


def _ours(axes: Chart, rows: pd.DataFrame, x: str, suffix: str = "") -> None:
    groups = rows.groupby("experiment", sort=False)
    for k, (experiment, unordered) in enumerate(groups):
        own = unordered.sort_values(x, kind="stable")
        look = _OURS[k] if k < len(_OURS) else nth_look(k + 1)
        name = (str(experiment) if len(groups) > 1 else "ours") + suffix.format(**own.iloc[0])
        _joined(axes, name, own[x], own["value"], own["error"], look)


def _coefficient(axes: Chart, first: Any, rows: pd.DataFrame) -> None:
    is_ours = rows["source"] == OURS
    _ours(axes, rows[is_ours], "parameter_value")
    for k, (name, own) in enumerate(rows[~is_ours].groupby("source", sort=False)):
        sizes, values = own["parameter_value"], own["value"]
        if np.isinf(sizes).all():
            axes.level(str(name), values.iloc[0], GUIDE)
        else:
            look = _THEIRS[k % len(_THEIRS)]
            _joined(axes, str(name), sizes, values, NORMAL_95 * own["stderr"], look)
    axes.set(xscale="log", xlabel=literal(first.parameter), ylabel=literal(first.quantity))


def _profile(axes: Chart, first: Any, rows: pd.DataFrame) -> None:
    places = rows.groupby("experiment")["site"].transform(lambda i: (i - i.min()) / np.ptp(i))
    _ours(axes, rows.assign(place=places.fillna(0)), "place", ", {parameter} = {parameter_value:g}")
    ylabel = literal(f"response of {first.profile}[i] to {first.forcing}")
    axes.set(xlabel="place of i in its range", ylabel=ylabel)


def _cost(axes: Chart, first: Any, rows: pd.DataFrame) -> None:
    for k, (name, own) in enumerate(cost_curves(rows).items()):
        cost = own["needed_operations"]
        bars = NORMAL_95 * cost * own["variance_stderr"] / own["variance"]
        _joined(axes, name, own.index, cost, bars.clip(upper=cost), nth_look(k))
    ylabel = f"operations for an error of {first.tolerance:g}"
    axes.set(xscale="log", yscale="log", xlabel=literal(first.parameter), ylabel=ylabel)


def draw_transport(tables: Tables) -> Canvas:
    """A panel for each coefficient, profile and cost. Experiments on one model share theirs."""
    panels = [
        (draw, own)
        for draw, rows, keys in (
            (_coefficient, coefficients(tables), ["model", "parameter", "quantity"]),
            (_profile, profiles(tables), ["model", "profile", "forcing"]),
            (_cost, tables["scaling"], ["experiment"]),
        )
        for _, own in rows.groupby(keys, sort=False)
    ][:_MOST_PANELS]
    columns = min(_COLUMNS, len(panels))
    height = math.ceil(len(panels) / columns)
    canvas = Canvas(height, columns, (0.3 + 2.7 * columns, 3.1 * height), count=len(panels))
    for axes, (draw, own) in zip(canvas.panels, panels, strict=True):
        first = records(own)[0]
        draw(axes, first, own)
        axes.set_title(model_title(first.model))
        axes.legend_under()
    return canvas
