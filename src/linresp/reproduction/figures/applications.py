"""Error against cost, and responses against a model's parameter or size."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linresp.plotting.style import (
    BLACK,
    BLUE,
    GREEN,
    GUIDE,
    VERMILION,
    Look,
    literal,
    nth_look,
    square_grid,
)
from linresp.reproduction.figures.canvas import Canvas, Study
from linresp.reproduction.study.fields import OURS
from linresp.reproduction.views import Tables, coefficients, cost_curves, profiles, timed_costs
from linresp.result import NORMAL_95, Response

# These keep their looks from figure to figure.
_ESTIMATORS = (
    *("windowed", "clr", "green-kubo", "lr", "windowed+controls", "path-kernel"),
    "finite-difference",
)
_COSTS = {"path_steps": "path steps, pilots included", "seconds": "CPU seconds, pilots included"}
_MOST_PANELS, _COLUMNS = 12, 3
#: Our experiments on one model have filled markers, and others' values have hollow ones.
_OURS = (Look(BLUE, "o", filled=True), Look(GREEN, "v", "--", filled=True))
_THEIRS = (Look(VERMILION, "s", "none"), Look(BLACK, "D", "none"))


def draw_cost(study: Study) -> Canvas:
    """Each estimator's root-mean-square error against the steps and the seconds that it spent."""
    table = timed_costs(study.tables)
    costs = [column for column in _COSTS if table[column].notna().any()]
    count, title = len(costs), f"{study.title},  {table['repeats'].iloc[0]:g} repeats"
    canvas = Canvas(
        1, count, (3.2 + 2 * count, 3.5), title=title, legend_columns=2 + count, sharey=True
    )
    order = list(dict.fromkeys([*_ESTIMATORS, *table["estimator"]]))
    for axes, column in zip(canvas.panels, costs, strict=True):
        for name, rows in table.groupby("estimator", sort=False):
            cost, error, look = rows[column], rows["rms_error"], nth_look(order.index(name))
            axes.plot(cost, error, color=look.colour, linestyle=look.line)
            canvas.points(axes, str(name), cost, error, (rows["low"], rows["high"]), look)
            canvas.key(str(name), look)
        axes.set(xscale="log", yscale="log", xlabel=_COSTS[column])
    if table["low"].min() > 0:
        # Whole decades, so that at least two ticks have labels.
        low, high = np.log10([table["low"].min(), table["high"].max()])
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    canvas.panels[0].set_ylabel("root-mean-square error")
    return canvas


def draw_estimate(study: Study) -> Canvas:
    """A panel for each response, against the parameter if there is one."""
    about, look = study.about, Look(BLUE, "o", "none")
    pairs = list(study.tables["estimates"].groupby(["observable", "forcing"], sort=False))
    count, title = min(len(pairs), _MOST_PANELS), study.title
    if count < len(pairs):
        title += f", the first {count} of {len(pairs)} responses"
    rows, columns = square_grid(count)
    canvas = Canvas(rows, columns, (1.6 + 3.4 * columns, 1 + 2.7 * rows), title=title, count=count)
    for axes, ((observable, forcing), own) in zip(canvas.panels, pairs, strict=False):
        name, value = Response(str(observable), str(forcing), 0).title, own["value"]
        interval = (value - own["error"], value + own["error"])
        canvas.points(axes, name, own["parameter_value"].fillna(0), value, interval, look)
        label = literal(about["parameter_label"] or about["parameter"])
        axes.set(xlabel=label, ylabel=literal(name))
        axes.set(**{"xscale": about["axes"]} if about["parameter"] else {"xticks": []})
    canvas.key("estimate, with its total error", look)
    return canvas


def draw_sweep(study: Study) -> Canvas:
    """The estimates over the known answer, and their differences from it."""
    canvas = Canvas(2, 1, (5.2, 4.5), sharex=True, height_ratios=(3, 1))
    (axes, below), about = canvas.panels, study.about
    rows, known, offset = study.tables["sweeps"], study.tables["reference"], about["offset"]
    line, marker = Look(BLACK), Look(BLUE, "o", "none")
    name = f"{rows['estimator'].iloc[0]}, {rows['scheme'].iloc[0]}"
    for panel, shift in ((axes, offset), (below, -rows["reference"])):
        interval = (rows["low"] + shift, rows["high"] + shift)
        canvas.points(panel, name, rows["parameter_value"], rows["value"] + shift, interval, marker)
    canvas.key(name, marker)
    if known["reference"].notna().any():
        canvas.curve(axes, "known", known["parameter_value"], known["reference"] + offset, line)
        canvas.level(below, "known", 0, line)
        canvas.key("grid solver" if "solver" in set(known["source"]) else "closed form", line)
    response = about["response_label"] or f"response of {about['observable']} to {about['forcing']}"
    axes.set(
        xscale=about["axes"], yscale=about["axes"], ylabel=literal(response), title=study.title
    )
    below.set(xlabel=literal(about["parameter_label"] or about["parameter"]), ylabel="difference")
    return canvas


def _series(
    canvas: Canvas, axes: Axes, name: str, x: pd.Series, y: pd.Series, bar: pd.Series, look: Look
) -> None:
    axes.plot(x, y, color=look.colour, linestyle=look.line, linewidth=0.7)
    canvas.points(axes, name, x, y, (y - bar, y + bar), look)
    canvas.key(literal(name), look)


def _ours(canvas: Canvas, axes: Axes, rows: pd.DataFrame, x: str, suffix: str = "") -> None:
    groups = rows.groupby("experiment", sort=False)
    for k, (experiment, unordered) in enumerate(groups):
        own = unordered.sort_values(x, kind="stable")
        look = _OURS[k] if k < len(_OURS) else nth_look(k + 1)
        name = (str(experiment) if len(groups) > 1 else "ours") + suffix.format(**own.iloc[0])
        _series(canvas, axes, name, own[x], own["value"], own["error"], look)


def _coefficient(canvas: Canvas, axes: Axes, rows: pd.DataFrame) -> None:
    _ours(canvas, axes, rows[rows["source"] == OURS], "parameter_value")
    for k, (name, own) in enumerate(rows[rows["source"] != OURS].groupby("source", sort=False)):
        sizes, values = own["parameter_value"], own["value"]
        if np.isinf(sizes).all():
            canvas.level(axes, str(name), values.iloc[0], GUIDE)
            canvas.key(literal(str(name)), GUIDE)
        else:
            bars, look = NORMAL_95 * own["stderr"], _THEIRS[k % len(_THEIRS)]
            _series(canvas, axes, str(name), sizes, values, bars, look)
    first = rows.iloc[0]
    axes.set(xscale="log", xlabel=literal(first["parameter"]), ylabel=literal(first["quantity"]))


def _profile(canvas: Canvas, axes: Axes, rows: pd.DataFrame) -> None:
    sites = rows.groupby("experiment")["site"]
    low, high = sites.transform("min"), sites.transform("max")
    rows = rows.assign(place=((rows["site"] - low) / (high - low)).fillna(0))
    _ours(canvas, axes, rows, "place", ", {parameter} = {parameter_value:g}")
    title = "response of {profile}[i] to {forcing}".format(**rows.iloc[0])
    axes.set(xlabel="place of i in its range", ylabel=literal(title))


def _cost(canvas: Canvas, axes: Axes, rows: pd.DataFrame) -> None:
    for k, (name, own) in enumerate(cost_curves(rows)):
        cost = own["needed_operations"]
        bars = NORMAL_95 * cost * own["variance_stderr"] / own["variance"]
        _series(
            canvas, axes, name, own["parameter_value"], cost, bars.clip(upper=cost), nth_look(k)
        )
    label = f"operations for an error of {rows['tolerance'].iloc[0]:g}"
    axes.set(xscale="log", yscale="log", xlabel=literal(rows["parameter"].iloc[0]), ylabel=label)


def draw_transport(tables: Tables) -> Canvas:
    """A panel for each coefficient, profile and cost. Experiments on one model share theirs."""
    costs = tables["scaling"].merge(tables["experiments"][["experiment", "model", "parameter"]])
    panels = [
        (draw, own)
        for draw, rows, keys in (
            (_coefficient, coefficients(tables), ["model", "parameter", "quantity"]),
            (_profile, profiles(tables), ["model", "profile", "forcing"]),
            (_cost, costs, ["experiment"]),
        )
        for _, own in rows.groupby(keys, sort=False)
    ][:_MOST_PANELS]
    columns = min(_COLUMNS, max(1, len(panels)))
    height = max(1, math.ceil(len(panels) / columns))
    canvas = Canvas(height, columns, (0.3 + 2.7 * columns, 3.1 * height), count=len(panels))
    for axes, (draw, own) in zip(canvas.panels, panels, strict=True):
        draw(canvas, axes, own)
        axes.set_title(f"model: {literal(own['model'].iloc[0])}")
        canvas.legend_under(axes)
    return canvas
