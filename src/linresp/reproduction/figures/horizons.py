"""Figures against the horizon."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linresp.plotting.style import GUIDE, LOOKS, OTHER_GUIDE, Look, nth_look
from linresp.reproduction.figures.sheet import HORIZON, RESPONSE, Sheet, Study
from linresp.result import NORMAL_95

_CENTRINGS = {
    "lr": ("LR", LOOKS[3]),
    "clr": ("CLR", LOOKS[1]),
    "clr-optimal": (r"CLR with $\alpha^*$", LOOKS[2]),
}
_LIMIT = r"predicted limit ($h\to 0$)"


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
