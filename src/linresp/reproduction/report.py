"""The reproduction report: a run's numbers as JSON, which the templates in paper/ typeset."""

from __future__ import annotations

import json
import math
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linresp.errors import RunError
from linresp.files import reading, write_atomically
from linresp.inputs import parse_run_name
from linresp.reproduction.rates import (
    ALGORITHMS,
    LEAST_CHANCE,
    PAPER_HORIZON,
    PAPER_SAMPLES,
    Rate,
    fit_rate,
)
from linresp.reproduction.study import without
from linresp.reproduction.study.config import FULL_SCALE
from linresp.reproduction.study.fields import OURS
from linresp.reproduction.study.plan import TRANSPORT, figure_names
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.agreement import replicated, scored
from linresp.reproduction.verdict.claim import UNRESOLVED, Claim
from linresp.reproduction.verdict.published import benchmark, paper_series
from linresp.reproduction.verdict.run import Run, load_run
from linresp.reproduction.verdict.theorems import step_order
from linresp.reproduction.views import (
    PLACE,
    MethodResults,
    coefficients,
    comparisons,
    cost_curves,
    records,
)
from linresp.reproduction.wording import fixed, largest, plus_minus, rounded, span
from linresp.result.response import NORMAL_95

Data = dict[str, Any]

#: The a of the paper's potential, a·cos(2πx).
_AMPLITUDE = 0.5
# What fits in one table on a page.
_MOST_METHODS, _MOST_STEPS, _MOST_ROWS = 3, 12, 30


def euler_coefficient(a: float) -> float:
    """The coefficient of h² in Euler's bias, as paper/euler.typ prints it."""
    ratio = special.i1(a) / special.i0(a)
    terms = 17 * a**2 - 22 * a * ratio + 9 * (a * ratio) ** 2 + 16 * a**3 * ratio
    return math.tau**4 * terms / (144 * special.i0(a) ** 2)


def _fitted(fit: Rate) -> str:
    if math.isnan(fit.rate):
        return "–"
    return f"{plus_minus(fit.rate, fit.high - fit.rate)} (h ≤ {fit.largest_step:g})"


def _rates(run: Run) -> Iterator[Data]:
    """The paper's rate, the ranges that give it and our own rate, for each algorithm in the run."""
    for order in ALGORITHMS:
        if series := paper_series(run, order):
            ranges = series.ranges.reset_index()
            yield {
                "order": order,
                "theirs": plus_minus(*series.published),
                "ranges": len(ranges),
                "ends": span([*ranges["smallest"], *ranges["largest"]], None),
                "noiseless": sum(ranges["agrees"]),
                "noisy": sum(ranges["chance"] >= LEAST_CHANCE),
                "ours": _fitted(series.fitted()),
                "whole": _fitted(series.fitted(fit_rate)),
                "limit": fixed(step_order(series, order).value),
            }


def _euler(run: Run) -> Data:
    """The predicted coefficient, and the run's own at its smallest exact step."""
    predicted, measured = euler_coefficient(_AMPLITUDE), None
    if (series := benchmark(run).get(ALGORITHMS[1])) and len(series.exact):
        steps, errors, _ = series.step_errors()
        ratio = errors[0] / steps[0] ** 2
        measured = {
            "step": rounded(steps[0], 3),
            "ratio": fixed(ratio, 4),
            "agrees": math.isclose(ratio, predicted, rel_tol=0.01),
        }
    return {"predicted": fixed(predicted, 4), "measured": measured}


def _describe(about: Any) -> Data:
    """An experiment's model, and the file of each type of figure that it has."""
    return {"model": about.model, "figures": figure_names(about.experiment, about.kind)}


def _ensemble(series: MethodResults) -> Data:
    """The description of the experiment that sampled a series, with its sizes."""
    about, (samples, horizon) = series.about, series.samples[["samples", "horizon"]].max()
    return _describe(about) | {
        "samples": rounded(samples, 3),
        "horizon": f"{horizon:g}",
        "is_full_size": horizon == PAPER_HORIZON and samples == PAPER_SAMPLES,
        "reference": None if math.isnan(about.reference) else fixed(about.reference, 8),
        "precision": about.precision,
    }


def _decimals(error: float) -> int:
    """The decimals that show two digits of an error."""
    return max(0, 1 - math.floor(math.log10(error)))


def _shortened(rows: list[Any], most: int) -> Data:
    """The rows that fit in a table, and how many are left out."""
    return {"rows": rows[:most], "omitted": len(rows[most:])}


def _grid(run: Run) -> Data | None:
    """The paper's first two figures, and their numbers."""
    theirs = list(benchmark(run).values())
    if not (candidates := theirs or run.of_kind("bias")):
        return None
    name = candidates[0].about.experiment
    series = [s for s in candidates if s.about.experiment == name][:_MOST_METHODS]
    points = pd.concat(s.samples for s in series).assign(z=scored(run)["z"])
    stderr = points["stderr"].max()
    decimals = np.clip(_decimals(stderr), 2, 8) if stderr > 0 else 6
    rows: dict[float, list[str]] = {}
    for point in records(points):
        row = rows.setdefault(point.step, [f"{point.step:g}"])
        row += fixed(point.value, decimals), fixed(point.exact, decimals), fixed(point.z, 1)
    return {
        **_ensemble(series[0]),
        **_shortened(list(rows.values()), _MOST_STEPS),
        "is_benchmark": bool(theirs),
        "methods": [s.label for s in series],
        "stderr": rounded(stderr),
    }


def _single(run: Run) -> Data | None:
    """How the points in single precision agree with the exact values."""
    if not (names := [name for name, about in run.about.items() if about.precision == "single"]):
        return None
    z = scored(run).query("precision == 'single'")["z"]
    return {"experiments": names, "points": len(z), "largest": fixed(largest(z))}


def _spent(row: Any) -> Data:
    return {
        "name": row.estimator,
        "error": rounded(row.rms_error),
        "steps": rounded(row.path_steps),
        "seconds": None if math.isnan(row.seconds) else rounded(row.seconds),
    }


def _cost(run: Run, about: Any) -> Data:
    """Compare CLR with the most accurate estimator, at the largest budget."""
    table = run.tables["cost"].query("experiment == @about.experiment")
    last = table[table["budget"] == table["budget"].max()].dropna(subset="rms_error")
    rows = records(last.sort_values("rms_error", kind="stable"))
    clr = next((row for row in rows if row.estimator == "clr"), None)
    gain = clr.rms_error / rows[0].rms_error if clr and rows[0].high < clr.low else None
    return _describe(about) | {
        "estimators": list(table["estimator"].unique()),
        "clr": clr and _spent(clr),
        "best": _spent(rows[0]) if rows and (gain or not clr) else None,
        "gain": gain,
        "warned": [row.estimator for row in rows if row.warned],
        "biased": [row.estimator for row in rows if row.biased > 0],
    }


def _machine(run: Run) -> Data | None:
    """Where the full-scale run was made. Other reports omit it, and so are the same each time."""
    record = run.provenance
    if record["run"] != FULL_SCALE:
        return None

    def origin(part: Data) -> Data:
        return {
            "commit": (part["commit"] or "")[:10],
            "dirty": bool(part["dirty"]),
            "minutes": round(part["wall_seconds"] / 60),
            **{key: part.get(key) for key in ("cpu", "cores", "experiments")},
        }

    return origin(record) | {"updates": list(map(origin, record.get("updates", [])))}


def _claim(claim: Claim) -> Data:
    outcome = "unresolved" if claim.verdict == UNRESOLVED else claim.verdict
    return without(claim.to_row(), "claim", "verdict") | {"outcome": outcome}


def _written(value: float, error: float) -> str:
    """Write a value to the second digit of its error, if it has one."""
    if not error > 0:
        return f"{value:.5g}".replace("-", "−")
    return plus_minus(value, error, _decimals(error))


def _place(rows: list[Any], agreeing: list[str]) -> Data:
    """Our value and the others', for one coefficient and size."""
    ours = next((row for row in rows if row.source == OURS), None)
    first, theirs, apart = rows[0], [row for row in rows if row.source != OURS], None
    # Two other sources can be set against each other, if one has an error bar.
    noise = math.hypot(*np.nan_to_num([row.stderr for row in theirs]))
    if len(theirs) == 2 and noise > 0:
        apart = fixed(abs(theirs[0].value - theirs[1].value) / noise, 1)
    return {
        "experiment": first.experiment,
        "model": first.model,
        "quantity": first.quantity,
        "size": f"{first.parameter_value:g}".replace("inf", "∞"),
        "ours": ours and _written(ours.value, ours.error),
        "estimator": ours.estimator if ours else "",
        "warned": bool(ours and ours.warnings),
        "others": [
            {"source": row.source, "value": _written(row.value, NORMAL_95 * row.stderr)}
            for row in theirs
        ],
        "agreeing": agreeing,
        "apart": apart,
    }


def _trend(small: Any, large: Any) -> Data:
    """How one of our coefficients changes from the smallest size to the largest."""
    change, error = large.value - small.value, large.error + small.error
    return {
        "experiment": small.experiment,
        "model": small.model,
        "sizes": span([small.parameter_value, large.parameter_value], None),
        "trend": "falls" if change < -error else "rises" if change > error else "level",
        "ratio": rounded(large.value / small.value) if small.value else "unknown",
    }


def _scaling(rows: pd.DataFrame) -> Data:
    """The cost of `windowed` against that of each other estimator, size by size."""
    first, curves = rows.iloc[0], cost_curves(rows)
    windowed = curves["windowed"]["needed_operations"]
    pushes, values = [], []
    for name, own in curves.items():
        last, ratios = records(own)[-1], windowed / own["needed_operations"]
        values.append({"name": name, "value": _written(last.value, last.high - last.value)})
        if pd.notna(last.epsilon):
            beaten = [f"{size:g}" for size in ratios.index[ratios < 1]]
            pushes.append(
                {"push": f"{last.epsilon:g}", "beaten": beaten, "ratio": rounded(ratios.iloc[-1])}
            )
    return {
        "model": first["model"],
        **{key: f"{first[key]:g}" for key in ("step", "horizon", "burn_in", "samples")},
        "window": f"{rows['window'].max():g}",
        "largest": f"{windowed.index[-1]:g}",
        "clr": span(curves["clr"]["needed_operations"] / windowed, 1),
        "pushes": pushes,
        "values": values,
    }


def _transport(run: Run) -> Data | None:
    """The page on transport, or None if the run has no experiment that varies a size."""
    pairs = comparisons(run.tables).query("agree")
    agreeing = pairs.groupby(PLACE)["source_theirs"].agg(list).to_dict()
    places, trends = [], []
    for _, rows in coefficients(run.tables).groupby(PLACE[:-1], sort=False):
        places += [_place(records(own), agreeing.get(at, [])) for at, own in rows.groupby(PLACE)]
        ours = records(rows[rows["source"] == OURS].sort_values("parameter_value", kind="stable"))
        if len(ours) > 1:
            trends.append(_trend(ours[0], ours[-1]))
    costs = run.tables["scaling"].groupby("experiment", sort=False)
    cost = next((_scaling(rows) for _, rows in costs), None)
    page = {"figures": {TRANSPORT: TRANSPORT}, "trends": trends, "cost": cost}
    return page | _shortened(places, _MOST_ROWS) if places or cost else None


def report_data(run: Run) -> Data:
    """Every number and verdict, as text. A part that the run lacks is None, or an empty list."""
    costs = [_cost(run, about) for about in run.about.values() if about.kind == "cost"][:2]
    gains = [gain for cost in costs if (gain := cost.pop("gain"))]
    return {
        "run": run.provenance["run"],
        "seed": str(run.provenance["seed"]),
        "machine": _machine(run),
        "outliers": len(replicated(run)),
        "claims": {claim.key: _claim(claim) for claim in judge(run)},
        "grid": _grid(run),
        "single": _single(run),
        "rates": list(_rates(run)),
        "variance": next(map(_ensemble, run.of_kind("variance")), None),
        "euler": _euler(run),
        "costs": costs,
        "transport": _transport(run),
        "catching_up": rounded(min(gains) ** 2, 1) if gains else None,
    }


def build_report(tables: Path, figures: Path, templates: Path, target: Path) -> None:
    """Write the PDF of the run with these folders, using no network, system font or date."""
    import typst

    data = report_data(load_run(tables))
    parts = [data["grid"], data["variance"], data["transport"], *data["costs"]]
    stems = [parse_run_name(stem) for part in parts if part for stem in part["figures"].values()]
    sources = {templates / "report.typ", *templates.glob("*.typ")}
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for source in (*sources, *(figures / f"{stem}.pdf" for stem in stems)):
            with reading(source):
                shutil.copyfile(source, root / source.name)
        (root / "data.json").write_text(json.dumps(data, allow_nan=False))
        try:
            pdf = typst.compile(str(root / "report.typ"), root=scratch, ignore_system_fonts=True)
        except RuntimeError as error:
            raise RunError(f"Typst could not build the report: {error}") from None
    write_atomically(target, pdf)
