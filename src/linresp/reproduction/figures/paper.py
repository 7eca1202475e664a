"""The paper's figures: errors and variances against the step and the horizon, and fitted rates."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from linresp.plotting.style import BLACK, GREY, GUIDE, LOOKS, OTHER_GUIDE, VERMILION, Look, nth_look
from linresp.reproduction.figures.sheet import HORIZON, RESPONSE, STEP, Sheet, Study
from linresp.reproduction.rates import (
    ALGORITHMS,
    LAYOUTS,
    LEAST_CHANCE,
    Array,
    Ranges,
    all_ranges,
    joint_chance,
    method_name,
)
from linresp.result import NORMAL_95

_CENTRINGS = {
    "lr": ("LR", LOOKS[3]),
    "clr": ("CLR", LOOKS[1]),
    "clr-optimal": (r"CLR with $\alpha^*$", LOOKS[2]),
}
_LIMIT = r"predicted limit ($h\to 0$)"

_LINE, _DOTS = Look(VERMILION), Look(BLACK, ".", "none", filled=True)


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


def _series(study: Study) -> Iterator[tuple[str, Look, pd.DataFrame, pd.DataFrame]]:
    """Each method at each step: its label, look, sampled rows and finite-horizon exact rows."""
    pairs = [(*method, step) for method in study.methods() for step in method[2]["step"].unique()]
    for index, (name, _, points, curve, step) in enumerate(pairs):
        curve = curve[(curve["step"] == step) & np.isfinite(curve["horizon"])]
        yield f"{name}, h = {step:g}", nth_look(index), points[points["step"] == step], curve


def _variances(sheet: Sheet, axes: Axes, name: str, rows: pd.DataFrame, look: Look) -> None:
    variance, margin = rows["variance"], NORMAL_95 * rows["variance_stderr"]
    interval = (variance - margin, variance + margin)
    sheet.points(axes, name, rows["horizon"], variance, interval, look)


def draw_variance(study: Study) -> Sheet:
    """The paper's third figure: the estimator's mean and variance against T."""
    sheet = Sheet(2, 1, (5.2, 5.2), sharex=True)
    mean, variance = sheet.panels
    for name, look, points, curve in _series(study):
        sheet.curve(mean, f"{name}, exact", curve["horizon"], curve["exact"], look)
        interval = (points["low"], points["high"])
        sheet.points(mean, name, points["horizon"], points["value"], interval, look)
        _variances(sheet, variance, name, points, look)
        sheet.key(name, look)
    sheet.level(mean, "reference", study.known("reference"), OTHER_GUIDE)
    sheet.level(variance, "predicted limit", study.known("clr_variance"), GUIDE)
    sheet.key(f"reference {RESPONSE}", OTHER_GUIDE)
    sheet.key(_LIMIT, GUIDE)
    mean.set(ylabel="mean of the estimator", title=study.title)
    variance.set(xscale="log", xlabel=HORIZON, ylabel="variance of the estimator")
    return sheet


def draw_centring(study: Study) -> Sheet:
    """The variance of each centring against T, one panel per method."""
    series = list(_series(study))
    sheet = Sheet(1, len(series), (max(5.2, 3.6 * len(series)), 3.7), sharey=True)
    sheet.legend_columns = 5 if len(series) > 1 else 3
    limit = study.known("clr_variance")
    growth = study.known("mean") ** 2 * study.known("weight_variance")
    for axes, (name, _, points, _) in zip(sheet.panels, series, strict=True):
        for centring, (label, look) in _CENTRINGS.items():
            _variances(sheet, axes, centring, points[points["estimator"] == centring], look)
            sheet.key(label, Look(look.colour, look.marker, "none", look.filled))
        sheet.level(axes, "predicted limit", limit, GUIDE)
        late = np.geomspace(points["horizon"].max() / 20, points["horizon"].max(), 20)
        sheet.curve(axes, "predicted growth", late, limit + growth * late, OTHER_GUIDE)
        axes.set(xscale="log", yscale="log", xlabel=HORIZON, title=name)
    sheet.key(_LIMIT, GUIDE)
    sheet.key(r"limit $+\ \mu(\theta)^2\mu(|U|^2)\,T$", OTHER_GUIDE)
    sheet.panels[0].set_ylabel("variance of the estimator")
    sheet.figure.suptitle(study.title, fontsize=10)
    return sheet


def draw_horizon(study: Study) -> Sheet:
    """The bias of a finite horizon against T, beside the slope of the paper's bound."""
    sheet = Sheet()
    axes = sheet.panels[0]
    for name, look, points, curve in _series(study):
        sheet.size_curve(axes, f"{name}, exact", curve["horizon"], curve["horizon_bias"], look)
        points = points.assign(bias=points["value"] - points["exact_infinite"])
        sheet.sizes(axes, name, points, "horizon", "bias", look, faint=True)
        sheet.key(name, look)
    exact = study.tables["exact"]
    exact = exact[np.isfinite(exact["horizon"])]
    ends = np.array([exact["horizon"].min(), exact["horizon"].max()])
    for power, label, look in ((0.5, "1/2", GUIDE), (1, "1", OTHER_GUIDE)):
        height = 1.5 * (exact["horizon_bias"].abs() * exact["horizon"] ** power).max()
        sheet.curve(axes, f"slope −{label}", ends, height * ends**-power, look)
        sheet.key(rf"$\propto T^{{-{label}}}$", look)
    ylabel = "absolute bias of the finite horizon"
    axes.set(xscale="log", yscale="log", xlabel=HORIZON, ylabel=ylabel, title=study.title)
    return sheet


def _families(study: Study) -> list[tuple[str, float, Ranges]]:
    """The paper's algorithms, or else the first two methods: name, published rate and ranges."""
    rates, known = study.tables["rates"], (study.known("reference"), study.known("clr_variance"))
    found = {}
    for name, _, points, curve in study.methods():
        own = rates.merge(points[["scheme", "weight"]].iloc[:1]).iloc[0]
        theirs = float(own["published_rate"]), float(own["published_uncertainty"])
        if ranges := all_ranges(curve, *known, theirs):
            found[name] = (name, theirs[0], ranges)
    papers = [name for name in map(method_name, ALGORITHMS.values()) if name in found]
    return [found[name] for name in (papers or list(found))[:2]]


def _square(ranges: Ranges, values: Array) -> tuple[Array, Array, Array]:
    """By (largest, smallest) step, with NaN where there is no range."""
    (x, columns), (y, rows) = (
        np.unique(ends, return_inverse=True) for ends in (ranges.smallest, ranges.largest)
    )
    square = np.full((len(y), len(x)), np.nan)
    square[rows, columns] = values
    return x, y, square


def _shade(axes: Axes, ranges: Ranges, values: Array, colours: str, top: float) -> QuadMesh:
    x, y, square = _square(ranges, values)
    half = math.sqrt(x[1] / x[0])
    edges = (np.append(ends / half, ends[-1] * half) for ends in (x, y))
    axes.set(xscale="log", yscale="log")
    return axes.pcolormesh(*edges, square, cmap=colours, vmin=0, vmax=top, rasterized=True)


def _mark(sheet: Sheet, axes: Axes, ranges: Ranges, chance: Array) -> None:
    likely = chance >= LEAST_CHANCE
    axes.plot(ranges.smallest[likely], ranges.largest[likely], ".", color=BLACK, markersize=1.8)
    sheet.key(f"with noise, at least {LEAST_CHANCE:.0%} of fits agree with the paper", _DOTS)


def _record(sheet: Sheet, axes: Axes, name: str, ranges: Ranges, **columns: Array) -> None:
    for largest in np.unique(ranges.largest):
        own = ranges.largest == largest
        values = {key: column[own].round(3) for key, column in columns.items()}
        steps = [float(f"{step:.3g}") for step in ranges.smallest[own]]
        sheet.record(axes, f"{name} to {largest:.3g}", x=steps, **values)


def draw_ranges(study: Study) -> Sheet:
    """A row for each layout of the steps; a column for each method, and one for both."""
    if not (families := _families(study)):
        sheet = Sheet()
        sheet.panels[0].set_title(f"{study.title}: no exact curve to fit")
        return sheet
    both = None
    if len(families) == 2 and all(math.isfinite(rate) for _, rate, _ in families):
        both = joint_chance(families[0][2], families[1][2])
    width = len(families) + (both is not None)
    sheet = Sheet(len(LAYOUTS), width, (1.6 + 2.1 * width, 4.7), sharex=True, sharey=True)
    panels = np.reshape(np.array(sheet.panels), (len(LAYOUTS), width))
    for row, layout in enumerate(LAYOUTS):
        for axes, (name, rate, ranges) in zip(panels[row], families, strict=False):
            rates = _shade(axes, ranges, ranges.exact[row], "YlGnBu", 3)
            spread = {"low": ranges.low[row], "high": ranges.high[row]}
            _record(sheet, axes, "rate", ranges, y=ranges.exact[row], **spread)
            if math.isfinite(rate):
                axes.contour(*_square(ranges, ranges.exact[row]), [rate], colors=_LINE.colour)
                sheet.key("the published rate, without noise", _LINE)
                _mark(sheet, axes, ranges, ranges.chance[row])
                _record(sheet, axes, "chance", ranges, y=ranges.chance[row])
                name += f" (paper: {rate:.2f})"
            axes.set_title("" if row else name)
        if both is not None:
            axes, top = panels[row, -1], 200 * max(both.max(), LEAST_CHANCE)
            chances = _shade(axes, ranges, 100 * both[row], "Purples", top)
            axes.set_title("" if row else "both on one range")
            _mark(sheet, axes, ranges, both[row])
            _record(sheet, axes, "chance", ranges, y=both[row])
        panels[row, 0].set_ylabel(f"{layout}\nlargest step")
    for axes in panels[-1]:
        axes.set_xlabel("smallest step")
    beside = list(panels[:, len(families) - 1])
    sheet.figure.colorbar(rates, ax=beside, label="fitted rate", extend="both", aspect=35)
    if both is not None:
        sheet.figure.colorbar(chances, ax=list(panels[:, -1]), label="chance, %", aspect=35)
    return sheet
