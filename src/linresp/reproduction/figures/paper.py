"""The paper's figures: errors and variances against the step and the horizon, and fitted rates.

Each is drawn from one experiment's row of `experiments`, and its rows of the other tables.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import QuadMesh
from matplotlib.ticker import ScalarFormatter

from linresp.plotting.style import (
    BLACK,
    GREEN,
    GREY,
    GUIDE,
    OTHER_GUIDE,
    PURPLE,
    VERMILION,
    Look,
    palette,
)
from linresp.reproduction.figures.canvas import Canvas, Chart, is_resolved, model_title, with_bars
from linresp.reproduction.rates import ALGORITHMS, LAYOUTS, LEAST_CHANCE, joint_chance
from linresp.reproduction.views import MethodResults, Tables, method_results
from linresp.reproduction.wording import plus_minus
from linresp.result.response import NORMAL_95

_STEP, _HORIZON, _RESPONSE = "time step $h$", "horizon $T$", r"response $\rho(\theta)$"
_LIMIT = r"predicted limit ($h\to 0$)"
# These keep their looks from figure to figure. The first three have the paper's markers.
_METHODS = (
    "euler/plain",
    "taylor2/modified",
    "taylor2/modified-uncorrected",
    "taylor2/plain",
    "taylor2/taylor",
    "platen2/modified-uncorrected",
    "platen2/modified",
)
_CENTRINGS = {
    "lr": ("LR", Look(PURPLE, "^", "none")),
    "clr": ("CLR", Look(VERMILION, "s", "none")),
    "clr-optimal": (r"CLR with $\alpha^*$", Look(GREEN, "o", "none", filled=True)),
}


def _methods(tables: Tables) -> list[tuple[MethodResults, Look]]:
    looks = palette(*_METHODS)
    return [(one, looks[one.method]) for one in method_results(tables)]


def _methods_by_step(tables: Tables) -> Iterator[tuple[str, Look, pd.DataFrame, pd.DataFrame]]:
    """The name, the look, the sampled rows and the exact rows of each method at each step."""
    looks = palette()
    for one in method_results(tables):
        for step, points in one.samples.groupby("step", sort=False):
            name, curve = f"{one.label}, h = {step:g}", one.curve()
            yield name, looks[name], points, curve[curve["step"] == step]


def _title_with_sizes(axes: Chart, model: str, samples: pd.DataFrame) -> None:
    count = ScalarFormatter(useMathText=True).format_data(samples["samples"].iloc[0])
    sizes = f"$T = {samples['horizon'].max():g}$,  $s = {count}$"
    # Beside mathematics a name can be neither wrapped nor set in another font.
    if re.fullmatch(r"[\w.-]{,24}", model, re.ASCII):
        axes.set_title(f"{model_title(model)},  {sizes}")
    else:
        axes.figure.suptitle(model_title(model), fontsize=10)
        axes.set_title(sizes)


def _estimates(
    axes: Chart, x: str, name: str, look: Look, points: pd.DataFrame, curve: pd.DataFrame
) -> None:
    """Draw a series' sampled values on its exact curve."""
    axes.curve(f"{name}, exact", curve[x], curve["exact"], look)
    axes.points(name, points[x], points, look)


def draw_response(about: Any, tables: Tables) -> Canvas:
    """The paper's first figure: the estimates against h, with the small steps in an inset."""
    canvas, samples = Canvas(1, 1, (5.6, 5.0)), tables["samples"]
    (axes,), steps = canvas.panels, np.unique(samples["step"])
    inset: Any = axes.inset_axes((0.14, 0.65, 0.42, 0.32), axes_class=Chart)
    for panel, largest in ((axes, steps[-1]), (inset, steps[len(steps) // 2])):
        for one, look in _methods(tables):
            shown = (rows[rows["step"] <= largest] for rows in (one.samples, one.curve()))
            _estimates(panel, "step", one.label, look, *shown)
        panel.level("reference", about.reference, OTHER_GUIDE)
        panel.set_xlim(0, 1.04 * largest)
    # Raise the top until the inset, over the left part of the axes, is clear of the data.
    bottom, top = axes.get_ylim()
    heights = [
        rows[column][rows["step"] <= 0.65 * steps[-1]].max()
        for rows, column in ((samples, "high"), (tables["exact"], "exact"))
    ]
    highest = np.nanmax([bottom, about.reference, *heights])
    axes.set_ylim(bottom, max(top, bottom + (highest - bottom) / 0.57))
    inset.tick_params(labelsize=8)
    inset.locator_params(nbins=4)
    axes.set(xlabel=_STEP, ylabel=_RESPONSE)
    _title_with_sizes(axes, about.model, samples)
    return canvas


def _rate_label(one: MethodResults) -> str:
    fit = one.about
    if np.isnan(fit.rate):
        return f"{one.label}: too few points for a rate"
    label = f"{one.label}: rate {plus_minus(fit.rate, fit.high - fit.rate)}"
    if np.isfinite(fit.published_rate):
        label += f" (paper: {plus_minus(*one.published)})"
    return label


def draw_error(about: Any, tables: Tables) -> Canvas:
    """The paper's second figure: the errors against h, with the fitted rates."""
    canvas, samples = Canvas(1, 1, (5.2, 4.9), legend_columns=1), tables["samples"]
    (axes,) = canvas.panels
    for one, look in _methods(tables):
        name, fit, curve = one.label, one.about, one.curve()
        curve = curve[curve["step"] >= 0.8 * samples["step"].min()]
        axes.size_curve(f"{name}, exact", curve["step"], curve["error"], Look(look.colour))
        ends = np.array([fit.smallest_step, fit.largest_step])
        line = fit.coefficient * ends**fit.rate
        axes.curve(f"{name}, fit", ends, line, Look(look.colour, line=":"))
        markers = replace(look, line="none")
        axes.sizes(name, "step", "error", one.samples, markers, _rate_label(one))
    axes.key("exact expectation", Look(GREY))
    axes.key("weighted fit, over the steps that it spans", OTHER_GUIDE)
    _title_with_sizes(axes, about.model, samples)
    axes.set(xscale="log", yscale="log", xlabel=_STEP, ylabel="absolute error")
    return canvas


def draw_orders(about: Any, tables: Tables) -> Canvas:
    """The bias at an infinite horizon, and its local slope."""
    canvas = Canvas(1, 2, (7.2, 4.0), title=model_title(about.model), legend_columns=3)
    bias, slopes = canvas.panels
    for one, look in _methods(tables):
        name, points, curve = one.label, one.samples, one.curve(infinite=True)
        steps = curve["step"]
        bias.size_curve(f"{name}, exact", steps, curve["error"], look)
        bias.sizes(name, "step", "step_error", points[is_resolved(points, "step_error")], look)
        slopes.curve(name, np.sqrt(steps * steps.shift(-1)), curve["slope"], look)
    for order in (1, 2):
        slopes.axhline(order, color=GREY, linewidth=0.4, zorder=1)
    bias.set(xscale="log", yscale="log", xlabel=_STEP, ylabel=r"absolute bias as $T\to\infty$")
    slopes.set(xscale="log", xlabel=_STEP, ylabel="exact local slope", ylim=(0, 3))
    return canvas


def _variances(axes: Chart, name: str, rows: pd.DataFrame, look: Look, label: str) -> None:
    bars = with_bars(rows["variance"], NORMAL_95 * rows["variance_stderr"])
    axes.points(name, rows["horizon"], bars, look, label)


def draw_variance(about: Any, tables: Tables) -> Canvas:
    """The paper's third figure: the estimator's mean and variance against T."""
    canvas = Canvas(2, 1, (5.2, 5.2), sharex=True)
    mean, variance = canvas.panels
    for name, look, points, curve in _methods_by_step(tables):
        _estimates(mean, "horizon", name, look, points, curve)
        _variances(variance, name, points, look, name)
    mean.level("reference", about.reference, OTHER_GUIDE, f"reference {_RESPONSE}")
    variance.level("predicted limit", about.clr_variance, GUIDE, _LIMIT)
    mean.set(ylabel="mean of the estimator", title=model_title(about.model))
    variance.set(xscale="log", xlabel=_HORIZON, ylabel="variance of the estimator")
    return canvas


def draw_centring(about: Any, tables: Tables) -> Canvas:
    """The variance of each centring against T, one panel per method."""
    series, title = list(_methods_by_step(tables)), model_title(about.model)
    size, columns = (max(5.2, 3.6 * len(series)), 3.7), 5 if len(series) > 1 else 3
    canvas = Canvas(1, len(series), size, title=title, legend_columns=columns, sharey=True)
    limit, growth = about.clr_variance, about.mean**2 * about.weight_variance
    for axes, (name, _, points, _) in zip(canvas.panels, series, strict=True):
        for centring, (label, look) in _CENTRINGS.items():
            _variances(axes, centring, points[points["estimator"] == centring], look, label)
        axes.level("predicted limit", limit, GUIDE, _LIMIT)
        longest = points["horizon"].max()
        late = np.geomspace(longest / 20, longest, 20)
        axes.curve("predicted growth", late, limit + growth * late, OTHER_GUIDE)
        axes.key(r"limit $+\ \mu(\theta)^2\mu(|U|^2)\,T$", OTHER_GUIDE)
        axes.set(xscale="log", yscale="log", xlabel=_HORIZON, title=name)
    canvas.panels[0].set_ylabel("variance of the estimator")
    return canvas


def draw_horizon(about: Any, tables: Tables) -> Canvas:
    """The bias of a finite horizon against T, beside the slope of the paper's bound."""
    canvas = Canvas(1, 1, (5.2, 4.2))
    (axes,) = canvas.panels
    for name, look, points, curve in _methods_by_step(tables):
        axes.size_curve(f"{name}, exact", curve["horizon"], curve["horizon_bias"], look)
        points = points.assign(bias=points["value"] - points["exact_infinite"])
        axes.sizes(name, "horizon", "bias", points, look)
    exact = tables["exact"].query("horizon < inf")
    horizons = exact["horizon"]
    ends = horizons.agg(["min", "max"])
    for power, label, look in ((0.5, "1/2", GUIDE), (1, "1", OTHER_GUIDE)):
        height = 1.5 * (exact["horizon_bias"].abs() * horizons**power).max()
        axes.curve(f"slope −{label}", ends, height * ends**-power, look)
        axes.key(rf"$\propto T^{{-{label}}}$", look)
    ylabel, title = "absolute bias of the finite horizon", model_title(about.model)
    axes.set(xscale="log", yscale="log", xlabel=_HORIZON, ylabel=ylabel, title=title)
    return canvas


def _fitted_methods(tables: Tables) -> list[MethodResults]:
    """The paper's algorithms, or else the first two methods, among those that have ranges."""
    found = {one.method: one for one in method_results(tables) if len(one.ranges)}
    return ([found[m] for m in ALGORITHMS.values() if m in found] or list(found.values()))[:2]


def _square(values: pd.Series) -> tuple[Any, Any, Any]:
    """The smallest steps, the largest, and the values on their grid: NaN where no range is."""
    square = values.unstack("smallest")
    return square.columns, square.index, square


def _shade(axes: Chart, values: pd.Series, colours: str, top: float) -> QuadMesh:
    x, y, square = _square(values)
    half = math.sqrt(x[1] / x[0])
    edges = (np.append(ends / half, ends[-1] * half) for ends in (x, y))
    axes.set(xscale="log", yscale="log")
    return axes.pcolormesh(*edges, square, cmap=colours, vmin=0, vmax=top, rasterized=True)


def _record(axes: Chart, name: str, **columns: pd.Series) -> None:
    for largest, rows in pd.DataFrame(columns).round(3).groupby("largest"):
        steps = [float(f"{smallest:.3g}") for smallest, _ in rows.index]
        axes.record(f"{name} to {largest:.3g}", x=steps, **rows)


def _mark(axes: Chart, chance: pd.Series) -> None:
    likely = chance[chance >= LEAST_CHANCE].reset_index()
    axes.plot(likely["smallest"], likely["largest"], ".", color=BLACK, markersize=1.8)
    label = f"with noise, at least {LEAST_CHANCE:.0%} of fits agree with the paper"
    axes.key(label, Look(BLACK, ".", "none", filled=True))
    _record(axes, "chance", y=chance)


def draw_ranges(about: Any, tables: Tables) -> Canvas:
    """The rate on every range of steps: a row for each layout, and a column for each method.

    A last column has the chance that one range gives both published rates.
    """
    if not (methods := _fitted_methods(tables)):
        canvas = Canvas(1, 1, (5.2, 4.2))
        canvas.panels[0].set_title(f"{model_title(about.model)}: no exact curve to fit")
        return canvas
    published = [one.ranges for one in methods if math.isfinite(one.about.published_rate)]
    both = joint_chance(*published) if len(published) == 2 else None
    width = len(methods) + (both is not None)
    canvas = Canvas(len(LAYOUTS), width, (1.6 + 2.1 * width, 4.7), sharex=True, sharey=True)
    panels = np.array(canvas.panels).reshape(-1, width)
    for row, layout in enumerate(LAYOUTS):
        for axes, one in zip(panels[row], methods, strict=False):
            name, ranges = one.label, one.ranges.loc[layout]
            rates = _shade(axes, ranges["exact"], "YlGnBu", 3)
            _record(axes, "rate", y=ranges["exact"], low=ranges["low"], high=ranges["high"])
            if math.isfinite(rate := one.about.published_rate):
                axes.contour(*_square(ranges["exact"]), [rate], colors=VERMILION)
                axes.key("the published rate, without noise", Look(VERMILION))
                _mark(axes, ranges["chance"])
                name += f" (paper: {rate:.2f})"
            axes.set_title("" if row else name)
        if both is not None:
            axes, top = panels[row, -1], 200 * max(both.max(), LEAST_CHANCE)
            chances = _shade(axes, 100 * both[layout], "Purples", top)
            axes.set_title("" if row else "both on one range")
            _mark(axes, both[layout])
        panels[row, 0].set_ylabel(f"{layout}\nlargest step")
    for axes in panels[-1]:
        axes.set_xlabel("smallest step")
    beside = panels[:, len(methods) - 1]
    canvas.colorbar(rates, ax=beside, label="fitted rate", extend="both", aspect=35)
    if both is not None:
        canvas.colorbar(chances, ax=panels[:, -1], label="chance, %", aspect=35)
    return canvas
