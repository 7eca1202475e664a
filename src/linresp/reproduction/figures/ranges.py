"""The fitted rate on every range of steps, and where the published rates lie."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from linresp.plotting.style import BLACK, VERMILION, Look
from linresp.reproduction.figures.sheet import Sheet, Study
from linresp.reproduction.ranges import (
    ALGORITHMS,
    LAYOUTS,
    LEAST_CHANCE,
    Array,
    Ranges,
    all_ranges,
    joint_chance,
    method_name,
)

_LINE, _DOTS = Look(VERMILION), Look(BLACK, ".", "none", filled=True)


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
