"""The paper's figures: errors and variances against the step and the horizon, and fitted rates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from linresp.plotting.style import BLACK, GREY, GUIDE, LOOKS, OTHER_GUIDE, VERMILION, Look, nth_look
from linresp.reproduction.figures.canvas import HORIZON, RESPONSE, STEP, Canvas, Study
from linresp.reproduction.rates import (
    ALGORITHMS,
    LAYOUTS,
    LEAST_CHANCE,
    Array,
    Ranges,
    all_ranges,
    joint_chance,
    method_name,
    paper_rate,
)
from linresp.result import NORMAL_95

_CENTRINGS = {
    "lr": ("LR", LOOKS[3]),
    "clr": ("CLR", LOOKS[1]),
    "clr-optimal": (r"CLR with $\alpha^*$", LOOKS[2]),
}
_LIMIT = r"predicted limit ($h\to 0$)"

_LINE, _DOTS = Look(VERMILION), Look(BLACK, ".", "none", filled=True)


def _sizes(study: Study) -> str:
    samples = study.tables["samples"]
    mantissa, exponent = f"{samples['samples'].iloc[0]:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}\times"
    horizon = samples["horizon"].max()
    return f"{study.title},  $T = {horizon:g}$,  $s = {factor}10^{{{int(exponent)}}}$"


def draw_response(study: Study) -> Canvas:
    """The paper's first figure: the estimates against h, with the small steps in an inset."""
    canvas = Canvas(size=(5.6, 5.0))
    axes, steps = canvas.panels[0], np.unique(study.tables["samples"]["step"])
    inset, small = axes.inset_axes((0.14, 0.65, 0.42, 0.32)), steps[len(steps) // 2]
    for panel, largest in ((axes, steps[-1]), (inset, small)):
        for name, look, points, curve in study.methods():
            points, curve = (t[t["step"] <= largest] for t in (points, curve))
            canvas.curve(panel, f"{name}, exact", curve["step"], curve["exact"], look)
            interval = (points["low"], points["high"])
            canvas.points(panel, name, points["step"], points["value"], interval, look)
            canvas.key(name, look)
        canvas.level(panel, "reference", study.known("reference"), OTHER_GUIDE)
        panel.set_xlim(0, 1.04 * largest)
    canvas.key("reference", OTHER_GUIDE)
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
    return canvas


def _rate_label(name: str, fit: pd.Series[float]) -> str:
    if np.isnan(fit["rate"]):
        return f"{name}: too few points for a rate"
    label = f"{name}: rate {fit['rate']:.2f} ± {fit['high'] - fit['rate']:.2f}"
    if np.isfinite(fit["published_rate"]):
        label += f" (paper: {fit['published_rate']:.2f} ± {fit['published_uncertainty']:.2f})"
    return label


def draw_error(study: Study) -> Canvas:
    """The paper's second figure: the errors against h, with the fitted rates."""
    canvas = Canvas(size=(5.2, 4.9), legend_columns=1)
    (axes,) = canvas.panels
    rates, samples = study.tables["rates"], study.tables["samples"]
    fits = rates.query("basis == 'error' and selection == 'asymptotic'")
    for (name, look, points, curve), (_, fit) in zip(study.methods(), fits.iterrows(), strict=True):
        curve = curve[curve["step"] >= 0.8 * samples["step"].min()]
        canvas.size_curve(axes, f"{name}, exact", curve["step"], curve["error"], Look(look.colour))
        ends = np.array([fit["smallest_step"], fit["largest_step"]])
        line = fit["coefficient"] * ends ** fit["rate"]
        canvas.curve(axes, f"{name}, fit", ends, line, Look(look.colour, line=":"))
        canvas.sizes(axes, name, points, "step", "error", look, faint=True)
        canvas.key(_rate_label(name, fit), replace(look, line="none"))
    canvas.key("exact expectation", Look(GREY))
    canvas.key("weighted fit, over the steps that it spans", OTHER_GUIDE)
    axes.set(xscale="log", yscale="log", xlabel=STEP, ylabel="absolute error", title=_sizes(study))
    return canvas


def draw_orders(study: Study) -> Canvas:
    """The bias at an infinite horizon, and its local slope."""
    canvas = Canvas(1, 2, (7.2, 4.0), title=study.title, legend_columns=3)
    bias, slopes = canvas.panels
    for name, look, points, curve in study.methods(infinite=True):
        canvas.size_curve(bias, f"{name}, exact", curve["step"], curve["error"], look)
        canvas.sizes(bias, name, points, "step", "step_error", look, faint=False)
        middles = np.sqrt(curve["step"] * curve["step"].shift(-1))
        canvas.curve(slopes, name, middles, curve["slope"], look)
        canvas.key(name, look)
    for order in (1, 2):
        slopes.axhline(order, color=GUIDE.colour, linewidth=0.4, zorder=1)
    bias.set(xscale="log", yscale="log", xlabel=STEP, ylabel=r"absolute bias as $T\to\infty$")
    slopes.set(xscale="log", xlabel=STEP, ylabel="exact local slope", ylim=(0, 3))
    return canvas


def _series(study: Study) -> Iterator[tuple[str, Look, pd.DataFrame, pd.DataFrame]]:
    """Each method at each step: its label, look, sampled rows and finite-horizon exact rows."""
    looks = map(nth_look, itertools.count())
    for name, _, points, curve in study.methods():
        for step, rows in points.groupby("step", sort=False):
            yield f"{name}, h = {step:g}", next(looks), rows, curve[curve["step"] == step]


def _variances(canvas: Canvas, axes: Axes, name: str, rows: pd.DataFrame, look: Look) -> None:
    variance, margin = rows["variance"], NORMAL_95 * rows["variance_stderr"]
    interval = (variance - margin, variance + margin)
    canvas.points(axes, name, rows["horizon"], variance, interval, look)


def draw_variance(study: Study) -> Canvas:
    """The paper's third figure: the estimator's mean and variance against T."""
    canvas = Canvas(2, 1, (5.2, 5.2), sharex=True)
    mean, variance = canvas.panels
    for name, look, points, curve in _series(study):
        canvas.curve(mean, f"{name}, exact", curve["horizon"], curve["exact"], look)
        interval = (points["low"], points["high"])
        canvas.points(mean, name, points["horizon"], points["value"], interval, look)
        _variances(canvas, variance, name, points, look)
        canvas.key(name, look)
    canvas.level(mean, "reference", study.known("reference"), OTHER_GUIDE)
    canvas.level(variance, "predicted limit", study.known("clr_variance"), GUIDE)
    canvas.key(f"reference {RESPONSE}", OTHER_GUIDE)
    canvas.key(_LIMIT, GUIDE)
    mean.set(ylabel="mean of the estimator", title=study.title)
    variance.set(xscale="log", xlabel=HORIZON, ylabel="variance of the estimator")
    return canvas


def draw_centring(study: Study) -> Canvas:
    """The variance of each centring against T, one panel per method."""
    series = list(_series(study))
    size, columns = (max(5.2, 3.6 * len(series)), 3.7), 5 if len(series) > 1 else 3
    canvas = Canvas(1, len(series), size, title=study.title, legend_columns=columns, sharey=True)
    limit = study.known("clr_variance")
    growth = study.known("mean") ** 2 * study.known("weight_variance")
    for axes, (name, _, points, _) in zip(canvas.panels, series, strict=True):
        for centring, (label, look) in _CENTRINGS.items():
            _variances(canvas, axes, centring, points[points["estimator"] == centring], look)
            canvas.key(label, replace(look, line="none"))
        canvas.level(axes, "predicted limit", limit, GUIDE)
        late = np.geomspace(points["horizon"].max() / 20, points["horizon"].max(), 20)
        canvas.curve(axes, "predicted growth", late, limit + growth * late, OTHER_GUIDE)
        axes.set(xscale="log", yscale="log", xlabel=HORIZON, title=name)
    canvas.key(_LIMIT, GUIDE)
    canvas.key(r"limit $+\ \mu(\theta)^2\mu(|U|^2)\,T$", OTHER_GUIDE)
    canvas.panels[0].set_ylabel("variance of the estimator")
    return canvas


def draw_horizon(study: Study) -> Canvas:
    """The bias of a finite horizon against T, beside the slope of the paper's bound."""
    canvas = Canvas()
    axes = canvas.panels[0]
    for name, look, points, curve in _series(study):
        canvas.size_curve(axes, f"{name}, exact", curve["horizon"], curve["horizon_bias"], look)
        points = points.assign(bias=points["value"] - points["exact_infinite"])
        canvas.sizes(axes, name, points, "horizon", "bias", look, faint=True)
        canvas.key(name, look)
    exact = study.tables["exact"].query("horizon < inf")
    ends = np.array([exact["horizon"].min(), exact["horizon"].max()])
    for power, label, look in ((0.5, "1/2", GUIDE), (1, "1", OTHER_GUIDE)):
        height = 1.5 * (exact["horizon_bias"].abs() * exact["horizon"] ** power).max()
        canvas.curve(axes, f"slope −{label}", ends, height * ends**-power, look)
        canvas.key(rf"$\propto T^{{-{label}}}$", look)
    ylabel = "absolute bias of the finite horizon"
    axes.set(xscale="log", yscale="log", xlabel=HORIZON, ylabel=ylabel, title=study.title)
    return canvas


def _families(study: Study) -> list[tuple[str, float, Ranges]]:
    """The paper's algorithms, or else the first two methods: name, published rate and ranges."""
    known = study.known("reference"), study.known("clr_variance")
    found = {}
    for name, _, points, curve in study.methods():
        theirs = paper_rate(study.tables["rates"], points)
        if ranges := all_ranges(curve, *known, theirs):
            found[name] = (name, theirs[0], ranges)
    papers = [name for name in map(method_name, ALGORITHMS.values()) if name in found]
    return [found[name] for name in (papers or list(found))[:2]]


def _square(ranges: Ranges, values: Array) -> tuple[Array, Array, Array]:
    """The smallest steps, the largest, and the values on their grid: NaN where no range is."""
    square = pd.Series(values, [ranges.largest, ranges.smallest]).unstack()
    return np.array(square.columns), np.array(square.index), np.array(square)


def _shade(axes: Axes, ranges: Ranges, values: Array, colours: str, top: float) -> QuadMesh:
    x, y, square = _square(ranges, values)
    half = math.sqrt(x[1] / x[0])
    edges = (np.append(ends / half, ends[-1] * half) for ends in (x, y))
    axes.set(xscale="log", yscale="log")
    return axes.pcolormesh(*edges, square, cmap=colours, vmin=0, vmax=top, rasterized=True)


def _mark(canvas: Canvas, axes: Axes, ranges: Ranges, chance: Array) -> None:
    likely = chance >= LEAST_CHANCE
    axes.plot(ranges.smallest[likely], ranges.largest[likely], ".", color=BLACK, markersize=1.8)
    canvas.key(f"with noise, at least {LEAST_CHANCE:.0%} of fits agree with the paper", _DOTS)
    _record(canvas, axes, "chance", ranges, y=chance)


def _record(canvas: Canvas, axes: Axes, name: str, ranges: Ranges, **columns: Array) -> None:
    for largest in np.unique(ranges.largest):
        own = ranges.largest == largest
        values = {key: column[own].round(3) for key, column in columns.items()}
        steps = [float(f"{step:.3g}") for step in ranges.smallest[own]]
        canvas.record(axes, f"{name} to {largest:.3g}", x=steps, **values)


def draw_ranges(study: Study) -> Canvas:
    """A row for each layout of the steps; a column for each method, and one for both."""
    if not (families := _families(study)):
        canvas = Canvas()
        canvas.panels[0].set_title(f"{study.title}: no exact curve to fit")
        return canvas
    both = None
    if len(families) == 2 and all(math.isfinite(rate) for _, rate, _ in families):
        both = joint_chance(families[0][2], families[1][2])
    width = len(families) + (both is not None)
    canvas = Canvas(len(LAYOUTS), width, (1.6 + 2.1 * width, 4.7), sharex=True, sharey=True)
    panels = np.array(canvas.panels).reshape(-1, width)
    for row, layout in enumerate(LAYOUTS):
        for axes, (name, rate, ranges) in zip(panels[row], families, strict=False):
            exact = ranges.exact[row]
            rates = _shade(axes, ranges, exact, "YlGnBu", 3)
            _record(
                canvas, axes, "rate", ranges, y=exact, low=ranges.low[row], high=ranges.high[row]
            )
            if math.isfinite(rate):
                axes.contour(*_square(ranges, exact), [rate], colors=_LINE.colour)
                canvas.key("the published rate, without noise", _LINE)
                _mark(canvas, axes, ranges, ranges.chance[row])
                name += f" (paper: {rate:.2f})"
            axes.set_title("" if row else name)
        if both is not None:
            axes, top = panels[row, -1], 200 * max(both.max(), LEAST_CHANCE)
            chances = _shade(axes, ranges, 100 * both[row], "Purples", top)
            axes.set_title("" if row else "both on one range")
            _mark(canvas, axes, ranges, both[row])
        panels[row, 0].set_ylabel(f"{layout}\nlargest step")
    for axes in panels[-1]:
        axes.set_xlabel("smallest step")
    beside = list(panels[:, len(families) - 1])
    canvas.figure.colorbar(rates, ax=beside, label="fitted rate", extend="both", aspect=35)
    if both is not None:
        canvas.figure.colorbar(chances, ax=list(panels[:, -1]), label="chance, %", aspect=35)
    return canvas
