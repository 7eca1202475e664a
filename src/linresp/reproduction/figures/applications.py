"""Error against cost, and responses against a model's parameter."""

from __future__ import annotations

import math

import numpy as np

from linresp.plotting.style import BLACK, BLUE, Look, literal, nth_look
from linresp.reproduction.figures.sheet import Sheet, Study
from linresp.result import Response

# These keep their looks from figure to figure.
_ESTIMATORS = (
    *("windowed", "clr", "green-kubo", "lr", "windowed+controls", "path-kernel"),
    "finite-difference",
)
_COSTS = {"path_steps": "path steps, pilots included", "seconds": "CPU seconds, pilots included"}
_MOST_PANELS = 12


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
