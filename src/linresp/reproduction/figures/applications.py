"""Error against cost, and responses against a model's parameter or size."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linresp.plotting.style import BLACK, BLUE, GREEN, GUIDE, VERMILION, Look, literal, nth_look
from linresp.reproduction.figures.sheet import Sheet, Study
from linresp.reproduction.sizes import Tables, coefficients, cost_curves, profiles
from linresp.reproduction.study.fields import OURS
from linresp.result import NORMAL_95, Response

# These keep their looks from figure to figure.
_ESTIMATORS = (
    *("windowed", "clr", "green-kubo", "lr", "windowed+controls", "path-kernel"),
    "finite-difference",
)
_COSTS = {"path_steps": "path steps, pilots included", "seconds": "CPU seconds, pilots included"}
_MOST_PANELS = 12

_COLUMNS, _MOST_TRANSPORT_PANELS = 3, 12
#: Our experiments on one model have filled markers, and others' values have hollow ones.
_OURS = (Look(BLUE, "o", filled=True), Look(GREEN, "v", "--", filled=True))
_THEIRS = (Look(VERMILION, "s", "none"), Look(BLACK, "D", "none"))


def draw_cost(study: Study) -> Sheet:
    """Each estimator's root-mean-square error against the steps and the seconds that it spent."""
    times = study.tables["cost_times"][["estimator", "budget", "seconds"]]
    table = study.tables["cost"].merge(times, how="left")
    costs = [column for column in _COSTS if table[column].notna().any()]
    sheet = Sheet(1, len(costs), (3.2 + 2 * len(costs), 3.5), sharey=True)
    sheet.legend_columns = 2 + len(costs)
    order = list(dict.fromkeys([*_ESTIMATORS, *table["estimator"]]))
    for axes, column in zip(sheet.panels, costs, strict=True):
        for name in table["estimator"].unique():
            rows, look = table[table["estimator"] == name], nth_look(order.index(name))
            cost, error = rows[column], rows["rms_error"]
            axes.plot(cost, error, color=look.colour, linestyle=look.line)
            sheet.points(axes, name, cost, error, (rows["low"], rows["high"]), look)
            sheet.key(name, look)
        axes.set(xscale="log", yscale="log", xlabel=_COSTS[column])
    if table["low"].min() > 0:
        # Whole decades, so that at least two ticks have labels.
        low, high = np.log10([table["low"].min(), table["high"].max()])
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    sheet.panels[0].set_ylabel("root-mean-square error")
    sheet.figure.suptitle(f"{study.title},  {table['repeats'].iloc[0]:g} repeats", fontsize=10)
    return sheet


def draw_estimate(study: Study) -> Sheet:
    """A panel for each response, against the parameter if there is one."""
    about, look = study.about, Look(BLUE, "o", "none")
    pairs = list(study.tables["estimates"].groupby(["observable", "forcing"], sort=False))
    shown = pairs[:_MOST_PANELS]
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    sheet = Sheet(rows, columns, (1.6 + 3.4 * columns, 1 + 2.7 * rows))
    for axes, ((observable, forcing), own) in zip(sheet.panels, shown, strict=False):
        name, value = Response(str(observable), str(forcing), 0).title, own["value"]
        interval = (value - own["error"], value + own["error"])
        sheet.points(axes, name, own["parameter_value"].fillna(0), value, interval, look)
        label = literal(about["parameter_label"] or about["parameter"])
        axes.set(xlabel=label, ylabel=literal(name))
        axes.set(**{"xscale": about["axes"]} if about["parameter"] else {"xticks": []})
    for axes in sheet.panels[len(shown) :]:
        axes.set_visible(False)
    sheet.key("estimate, with its total error", look)
    more = f", the first {len(shown)} of {len(pairs)} responses" if len(pairs) > len(shown) else ""
    sheet.figure.suptitle(study.title + more, fontsize=10)
    return sheet


def draw_sweep(study: Study) -> Sheet:
    """The estimates over the known answer, and their differences from it."""
    sheet = Sheet(2, 1, (5.2, 4.5), sharex=True, height_ratios=(3, 1))
    (axes, below), about = sheet.panels, study.about
    rows, known, offset = study.tables["sweeps"], study.tables["reference"], about["offset"]
    line, marker = Look(BLACK), Look(BLUE, "o", "none")
    name = f"{rows['estimator'].iloc[0]}, {rows['scheme'].iloc[0]}"
    for panel, shift in ((axes, offset), (below, -rows["reference"])):
        interval = (rows["low"] + shift, rows["high"] + shift)
        sheet.points(panel, name, rows["parameter_value"], rows["value"] + shift, interval, marker)
    sheet.key(name, marker)
    if known["reference"].notna().any():
        sheet.curve(axes, "known", known["parameter_value"], known["reference"] + offset, line)
        sheet.level(below, "known", 0, line)
        sheet.key("grid solver" if "solver" in set(known["source"]) else "closed form", line)
    response = about["response_label"] or f"response of {about['observable']} to {about['forcing']}"
    axes.set(xscale=about["axes"], yscale=about["axes"], ylabel=literal(response))
    axes.set_title(study.title)
    below.set(xlabel=literal(about["parameter_label"] or about["parameter"]), ylabel="difference")
    return sheet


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
    ][:_MOST_TRANSPORT_PANELS]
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
