"""Figures against the time step."""

from __future__ import annotations

import numpy as np
import pandas as pd

from linresp.plotting.style import GREY, GUIDE, OTHER_GUIDE, Look
from linresp.reproduction.figures.sheet import RESPONSE, STEP, Sheet, Study


def _finite(curve: pd.DataFrame) -> pd.DataFrame:
    return curve[np.isfinite(curve["horizon"])]


def _sizes(study: Study) -> str:
    samples = study.tables["samples"]
    mantissa, exponent = f"{samples['samples'].iloc[0]:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}\times"
    horizon = samples["horizon"].max()
    return f"{study.title},  $T = {horizon:g}$,  $s = {factor}10^{{{int(exponent)}}}$"


def draw_response(study: Study) -> Sheet:
    """The paper's first figure: the estimates against h, with the small steps in an inset."""
    sheet = Sheet(size=(5.6, 5.0))
    axes, steps = sheet.panels[0], np.unique(study.tables["samples"]["step"])
    inset, small = axes.inset_axes((0.14, 0.65, 0.42, 0.32)), steps[len(steps) // 2]
    for panel, largest in ((axes, steps[-1]), (inset, small)):
        for name, look, points, curve in study.methods():
            points, curve = (t[t["step"] <= largest] for t in (points, _finite(curve)))
            sheet.curve(panel, f"{name}, exact", curve["step"], curve["exact"], look)
            interval = (points["low"], points["high"])
            sheet.points(panel, name, points["step"], points["value"], interval, look)
            sheet.key(name, look)
        sheet.level(panel, "reference", study.known("reference"), OTHER_GUIDE)
        panel.set_xlim(0, 1.04 * largest)
    sheet.key("reference", OTHER_GUIDE)
    # Raise the top until the inset, over the left part of the axes, is clear of the data.
    bottom, top = axes.get_ylim()
    heights = [bottom, study.known("reference")]
    for table, column in (("samples", "high"), ("exact", "exact")):
        rows = study.tables[table]
        heights.append(rows[column][rows["step"] <= 0.65 * steps[-1]].max())
    highest = np.nanmax(heights)
    axes.set_ylim(bottom, max(top, bottom + (highest - bottom) / 0.57))
    inset.tick_params(labelsize=8)
    inset.locator_params(nbins=4)
    axes.set(xlabel=STEP, ylabel=RESPONSE, title=_sizes(study))
    return sheet


def _rate_label(name: str, fit: pd.Series[float]) -> str:
    if np.isnan(fit["rate"]):
        return f"{name}: too few points for a rate"
    label = f"{name}: rate {fit['rate']:.2f} ± {fit['high'] - fit['rate']:.2f}"
    if np.isfinite(fit["published_rate"]):
        label += f" (paper: {fit['published_rate']:.2f} ± {fit['published_uncertainty']:.2f})"
    return label


def draw_error(study: Study) -> Sheet:
    """The paper's second figure: the errors against h, with the fitted rates."""
    sheet = Sheet(size=(5.2, 4.9))
    axes, sheet.legend_columns = sheet.panels[0], 1
    rates, samples = study.tables["rates"], study.tables["samples"]
    fits = rates[(rates["basis"] == "error") & (rates["selection"] == "asymptotic")]
    for (name, look, points, curve), (_, fit) in zip(study.methods(), fits.iterrows(), strict=True):
        curve = _finite(curve[curve["step"] >= 0.8 * samples["step"].min()])
        solid = Look(look.colour, look.marker, "-", look.filled)
        sheet.size_curve(axes, f"{name}, exact", curve["step"], curve["error"], solid)
        ends = np.array([fit["smallest_step"], fit["largest_step"]])
        line = fit["coefficient"] * ends ** fit["rate"]
        sheet.curve(axes, f"{name}, fit", ends, line, Look(look.colour, line=":"))
        sheet.sizes(axes, name, points, "step", "error", look, faint=True)
        sheet.key(_rate_label(name, fit), Look(look.colour, look.marker, "none", look.filled))
    sheet.key("exact expectation", Look(GREY))
    sheet.key("weighted fit, over the steps that it spans", OTHER_GUIDE)
    axes.set(xscale="log", yscale="log", xlabel=STEP, ylabel="absolute error", title=_sizes(study))
    return sheet


def draw_orders(study: Study) -> Sheet:
    """The bias at an infinite horizon, and its local slope."""
    sheet = Sheet(1, 2, (7.2, 4.0))
    (bias, slopes), sheet.legend_columns = sheet.panels, 3
    for name, look, points, curve in study.methods():
        curve = curve[np.isinf(curve["horizon"])]
        sheet.size_curve(bias, f"{name}, exact", curve["step"], curve["error"], look)
        sheet.sizes(bias, name, points, "step", "step_error", look, faint=False)
        middles = np.sqrt(curve["step"] * curve["step"].shift(-1))
        sheet.curve(slopes, name, middles, curve["slope"], look)
        sheet.key(name, look)
    for order in (1, 2):
        slopes.axhline(order, color=GUIDE.colour, linewidth=0.4, zorder=1)
    bias.set(xscale="log", yscale="log", xlabel=STEP, ylabel=r"absolute bias as $T\to\infty$")
    slopes.set(xscale="log", xlabel=STEP, ylabel="exact local slope", ylim=(0, 3))
    sheet.figure.suptitle(study.title, fontsize=10)
    return sheet
