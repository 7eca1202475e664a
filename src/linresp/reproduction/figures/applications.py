"""Error against cost, and responses against a model's parameter."""

from __future__ import annotations

import numpy as np

from linresp.plotting.style import BLACK, BLUE, Look, literal, nth_look
from linresp.reproduction.figures.sheet import Sheet, Study

_ESTIMATORS = ("windowed", "clr", "green-kubo", "lr", "finite-difference", "clr-optimal")


def draw_cost(study: Study) -> Sheet:
    """Each estimator's root-mean-square error against the steps that it spent."""
    sheet = Sheet()
    axes, table = sheet.panels[0], study.tables["cost"]
    sheet.legend_columns = 3 if table["estimator"].nunique() > 4 else 4
    for name in table["estimator"].unique():
        rows, look = table[table["estimator"] == name], nth_look(_ESTIMATORS.index(name))
        cost, error = rows["path_steps"], rows["rms_error"]
        axes.plot(cost, error, color=look.colour, linestyle=look.line)
        sheet.points(axes, name, cost, error, (rows["low"], rows["high"]), look)
        sheet.key(name, look)
    if table["low"].min() > 0:
        # Whole decades, so that at least two ticks have labels.
        low, high = np.log10([table["low"].min(), table["high"].max()])
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="cost in path steps, pilot runs included",
        ylabel="root-mean-square error",
        title=f"{study.title},  {table['repeats'].iloc[0]:g} repeats",
    )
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
