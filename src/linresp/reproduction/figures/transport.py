"""The one figure of all the experiments that vary a size."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linresp.plotting.style import BLACK, BLUE, GREEN, GUIDE, VERMILION, Look, literal, nth_look
from linresp.reproduction.figures.sheet import Sheet
from linresp.reproduction.sizes import Tables, coefficients, cost_curves, profiles
from linresp.reproduction.study.fields import OURS
from linresp.result import NORMAL_95

_COLUMNS, _MOST_PANELS = 3, 12
#: Our experiments on one model have filled markers, and others' values have hollow ones.
_OURS = (Look(BLUE, "o", filled=True), Look(GREEN, "v", "--", filled=True))
_THEIRS = (Look(VERMILION, "s", "none"), Look(BLACK, "D", "none"))


def _series(
    sheet: Sheet, axes: Axes, name: str, x: pd.Series, y: pd.Series, bar: pd.Series, look: Look
) -> None:
    axes.plot(x, y, color=look.colour, linestyle=look.line, linewidth=0.7)
    sheet.points(axes, name, x, y, (y - bar, y + bar), look)
    sheet.key(literal(name), look)


def _ours(sheet: Sheet, axes: Axes, rows: pd.DataFrame, x: str, suffix: str = "") -> None:
    groups = rows.groupby("experiment", sort=False)
    for k, (experiment, unordered) in enumerate(groups):
        own, look = (
            unordered.sort_values(x, kind="stable"),
            _OURS[k] if k < len(_OURS) else nth_look(k + 1),
        )
        name = (str(experiment) if len(groups) > 1 else "ours") + suffix.format(**own.iloc[0])
        _series(sheet, axes, name, own[x], own["value"], own["error"], look)


def _coefficient(sheet: Sheet, axes: Axes, rows: pd.DataFrame) -> None:
    _ours(sheet, axes, rows[rows["source"] == OURS], "parameter_value")
    for k, (name, own) in enumerate(rows[rows["source"] != OURS].groupby("source", sort=False)):
        sizes, values = own["parameter_value"], own["value"]
        if np.isinf(sizes).all():
            sheet.level(axes, str(name), values.iloc[0], GUIDE)
            sheet.key(literal(str(name)), GUIDE)
        else:
            bars, look = NORMAL_95 * own["stderr"], _THEIRS[k % len(_THEIRS)]
            _series(sheet, axes, str(name), sizes, values, bars, look)
    first = rows.iloc[0]
    axes.set(xscale="log", xlabel=literal(first["parameter"]), ylabel=literal(first["quantity"]))


def _profile(sheet: Sheet, axes: Axes, rows: pd.DataFrame) -> None:
    sites = rows.groupby("experiment")["site"]
    low, high = sites.transform("min"), sites.transform("max")
    rows = rows.assign(place=((rows["site"] - low) / (high - low)).fillna(0))
    _ours(sheet, axes, rows, "place", ", {parameter} = {parameter_value:g}")
    title = "response of {profile}[i] to {forcing}".format(**rows.iloc[0])
    axes.set(xlabel="place of i in its range", ylabel=literal(title))


def _cost(sheet: Sheet, axes: Axes, rows: pd.DataFrame) -> None:
    for k, (name, own) in enumerate(cost_curves(rows)):
        cost = own["needed_operations"]
        bars = NORMAL_95 * cost * own["variance_stderr"] / own["variance"]
        _series(sheet, axes, name, own["parameter_value"], cost, bars.clip(upper=cost), nth_look(k))
    label = f"operations for an error of {rows['tolerance'].iloc[0]:g}"
    axes.set(xscale="log", yscale="log", xlabel=literal(rows["parameter"].iloc[0]), ylabel=label)


def draw_transport(tables: Tables) -> Sheet:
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
    sheet = Sheet(height, columns, (0.3 + 2.7 * columns, 3.1 * height))
    for axes, (draw, own) in zip(sheet.panels, panels, strict=False):
        draw(sheet, axes, own)
        axes.set_title(f"model: {literal(own['model'].iloc[0])}")
        sheet.legend_under(axes)
    for axes in sheet.panels[len(panels) :]:
        axes.set_visible(False)
    return sheet
