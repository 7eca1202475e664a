"""The reproduction report: a run's numbers as JSON, which the templates in paper/ typeset."""

from __future__ import annotations

import json
import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linresp.errors import InputError, RunError
from linresp.files import write_atomically
from linresp.inputs import parse_run_name
from linresp.reproduction.rates import (
    ALGORITHMS,
    LEAST_CHANCE,
    PAPER_HORIZON,
    PAPER_SAMPLES,
    Rate,
    fit_rate,
    method_name,
    paper_rate,
)
from linresp.reproduction.study import picked, without
from linresp.reproduction.study.config import FULL_SCALE
from linresp.reproduction.study.fields import OURS
from linresp.reproduction.study.plan import TRANSPORT, figure_names
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.agreement import replicated, scored
from linresp.reproduction.verdict.claim import (
    UNRESOLVED,
    Claim,
    fixed,
    largest,
    rounded,
    span,
)
from linresp.reproduction.verdict.published import benchmark, paper_ranges
from linresp.reproduction.verdict.run import Run, load_run
from linresp.reproduction.verdict.theorems import step_order
from linresp.reproduction.views import PLACE, coefficients, comparisons, cost_curves, timed_costs
from linresp.result import NORMAL_95

Data = dict[str, Any]

#: The a of the paper's potential, a·cos(2πx).
_AMPLITUDE = 0.5
_DATA_FORMAT = 2
# What fits in one table on a page.
_MOST_METHODS, _MOST_STEPS, _MOST_ROWS = 3, 12, 30


def euler_coefficient(a: float) -> float:
    """The coefficient of h² in Euler's bias, as paper/euler.typ prints it."""
    ratio = special.i1(a) / special.i0(a)
    terms = 17 * a**2 - 22 * a * ratio + 9 * (a * ratio) ** 2 + 16 * a**3 * ratio
    return float((2 * math.pi) ** 4 * terms / (144 * special.i0(a) ** 2))


def _fitted(fit: Rate) -> str:
    if math.isnan(fit.rate):
        return "–"
    return f"{fixed(fit.rate)} ± {fixed(fit.high - fit.rate)} (h ≤ {fit.largest_step:g})"


def _rates(run: Run) -> Iterator[Data]:
    """The paper's rate, the ranges that give it and our own rate, for each algorithm in the run."""
    for order, method in ALGORITHMS.items():
        if ranges := paper_ranges(run, order):
            series = benchmark(run)[method]
            yield {
                "order": order,
                "theirs": " ± ".join(map(fixed, paper_rate(run.tables["rates"], series.samples))),
                "ranges": ranges.exact.size,
                "ends": span([*ranges.smallest, *ranges.largest], None),
                "noiseless": int(ranges.agrees.sum()),
                "noisy": int(np.sum(ranges.chance >= LEAST_CHANCE)),
                "ours": _fitted(series.fitted()),
                "whole": _fitted(series.fitted(fit_rate)),
                "limit": fixed(step_order(series, order).value),
            }


def _euler(run: Run) -> dict[str, Any]:
    """The predicted coefficient, and the run's own at its smallest exact step."""
    predicted, measured = euler_coefficient(_AMPLITUDE), None
    if (series := benchmark(run).get(ALGORITHMS[1])) and len(series.exact):
        (step, *_), (error, *_), _ = series.step_errors()
        measured = {
            "step": rounded(step, 3),
            "ratio": fixed(error / step**2, 4),
            "agrees": math.isclose(error / step**2, predicted, rel_tol=0.01),
        }
    return {"predicted": fixed(predicted, 4), "measured": measured}


def _names(run: Run, kind: str) -> list[str]:
    return [name for name, about in run.about.items() if about["kind"] == kind]


def _describe(run: Run, name: str) -> Data:
    about, rows = run.about[name], run.points[run.points["experiment"] == name]
    stems = figure_names(name, about["kind"])
    described = {"model": about["model"], "figures": {kind: stem for stem, kind in stems.items()}}
    if len(rows):
        reference = rows["reference"].iloc[0]
        described |= {
            "samples": rounded(rows["samples"].iloc[0], 3),
            "horizon": f"{rows['horizon'].max():g}",
            "steps": span(rows["step"], None),
            "reference": None if math.isnan(reference) else fixed(reference, 8),
            "precision": about["precision"],
        }
    return described


def _grid(run: Run) -> Data | None:
    """The paper's first two figures, and their numbers."""
    theirs = [series.experiment for series in benchmark(run).values()]
    if not (names := theirs or _names(run, "bias")):
        return None
    series = [s for s in run.series if s.experiment == names[0]][:_MOST_METHODS]
    stderr = max(s.samples["stderr"].max() for s in series)
    decimals = min(8, max(2, 1 - math.floor(math.log10(stderr)))) if stderr > 0 else 6
    z = scored(run)["z"]
    rows = [[f"{step:g}"] for step in series[0].samples["step"]]
    for one in series:
        points = one.samples[["value", "exact"]].itertuples()
        for row, (index, value, exact) in zip(rows, points, strict=True):
            row += fixed(value, decimals), fixed(exact, decimals), fixed(z.get(index, math.nan), 1)
    return _describe(run, names[0]) | {
        "is_benchmark": bool(theirs),
        "methods": [method_name(s.method) for s in series],
        "is_full_size": list(series[0].samples[["horizon", "samples"]].max())
        == [PAPER_HORIZON, PAPER_SAMPLES],
        "rows": rows[:_MOST_STEPS],
        "omitted": max(0, len(rows) - _MOST_STEPS),
        "stderr": rounded(stderr),
    }


def _single(run: Run) -> Data | None:
    """How the points in single precision agree with the exact values."""
    names = [name for name, about in run.about.items() if about["precision"] == "single"]
    if not names:
        return None
    z = scored(run).query("precision == 'single'")["z"]
    return {"experiments": names, "points": len(z), "largest": fixed(largest(z))}


def _spent(row: Mapping[Any, Any]) -> Data:
    return {
        "name": row["estimator"],
        "error": rounded(row["rms_error"]),
        "steps": rounded(row["path_steps"]),
        "seconds": None if math.isnan(row["seconds"]) else rounded(row["seconds"]),
    }


def _cost(run: Run, name: str) -> Data:
    """CLR at the largest budget, and the most accurate estimator there."""
    table = timed_costs(run.tables).query("experiment == @name")
    last = table[table["budget"] == table["budget"].max()].dropna(subset="rms_error")
    rows = last.sort_values("rms_error", kind="stable").to_dict("records")
    clr = next((row for row in rows if row["estimator"] == "clr"), None)
    gain = None
    if clr and rows[0]["high"] < clr["low"]:
        gain = clr["rms_error"] / rows[0]["rms_error"]
    return _describe(run, name) | {
        "repeats": int(table["repeats"].min()),
        "estimators": list(dict.fromkeys(table["estimator"])),
        "clr": clr and _spent(clr),
        "best": _spent(rows[0]) if rows and (gain or not clr) else None,
        "gain": gain,
        "warned": [row["estimator"] for row in rows if row["warned"]],
        "biased": [row["estimator"] for row in rows if row["biased"] > 0],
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
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"


def _places(run: Run) -> Iterator[Data]:
    """Our value and the others', for each coefficient and size."""
    rows, pairs = coefficients(run.tables), comparisons(run.tables)
    rows = rows.assign(order=rows.groupby(PLACE[:-1], sort=False).ngroup())
    agreeing = pairs[pairs["agree"]].groupby(PLACE)["source_theirs"].agg(list).to_dict()
    rows = rows.sort_values(["order", "parameter_value"], kind="stable")
    for place, own in rows.groupby(PLACE, sort=False):
        first = own.iloc[0]
        ours, theirs = own[own["source"] == OURS], own[own["source"] != OURS]
        others = [
            {"source": source, "value": _written(value, NORMAL_95 * stderr)}
            for source, value, stderr in theirs[["source", "value", "stderr"]].to_numpy()
        ]
        # Two other sources can be set against each other, if one has an error bar.
        is_pair = len(theirs) == 2 and (noise := math.hypot(*theirs["stderr"].fillna(0))) > 0
        yield {
            **picked(first, "experiment", "model", "quantity"),
            "size": f"{first['parameter_value']:g}".replace("inf", "∞"),
            "ours": _written(*ours[["value", "error"]].iloc[0]) if len(ours) else None,
            "estimator": ours["estimator"].iloc[0] if len(ours) else "",
            "warned": any(ours["warnings"]),
            "others": others,
            "agreeing": agreeing.get(place, []),
            "apart": fixed(abs(theirs["value"].diff().iloc[1]) / noise, 1) if is_pair else None,
        }


def _trends(run: Run) -> Iterator[Data]:
    """How each coefficient changes from the smallest size to the largest."""
    rows = coefficients(run.tables).query("source == @OURS")
    for _, own in rows.groupby(PLACE[:-1], sort=False):
        if len(own) > 1:
            small, *_, large = own.sort_values("parameter_value", kind="stable").to_dict("records")
            change, error = large["value"] - small["value"], large["error"] + small["error"]
            yield {
                **picked(small, "experiment", "model"),
                "sizes": span(own["parameter_value"], None),
                "trend": "falls" if change < -error else "rises" if change > error else "level",
                "ratio": rounded(large["value"] / small["value"]) if small["value"] else "unknown",
            }


def _scaling(run: Run, rows: pd.DataFrame) -> Data:
    """The cost of `windowed` against that of each other estimator, size by size."""
    first = rows.iloc[0]
    curves = {name: own.set_index("parameter_value") for name, own in cost_curves(rows)}
    windowed = curves["windowed"]["needed_operations"]
    pushes, values = [], []
    for name, own in curves.items():
        last, ratios = own.iloc[-1], windowed / own["needed_operations"]
        values.append(
            {"name": name, "value": _written(last["value"], last["high"] - last["value"])}
        )
        if pd.notna(push := last["epsilon"]):
            beaten = [f"{size:g}" for size in ratios.index[ratios < 1]]
            pushes.append(
                {"push": f"{push:g}", "beaten": beaten, "ratio": rounded(ratios.iloc[-1])}
            )
    return {
        "model": run.about[first["experiment"]]["model"],
        **{key: f"{first[key]:g}" for key in ("step", "horizon", "burn_in", "samples")},
        "window": f"{rows['window'].max():g}",
        "largest": f"{windowed.index[-1]:g}",
        "clr": span(curves["clr"]["needed_operations"] / windowed, 1),
        "pushes": pushes,
        "values": values,
    }


def _transport(run: Run) -> Data | None:
    """The page on transport, or None if the run has no experiment that varies a size."""
    places, costs = list(_places(run)), run.tables["scaling"].groupby("experiment", sort=False)
    if not places and not len(costs):
        return None
    return {
        "figures": {TRANSPORT: TRANSPORT},
        "rows": places[:_MOST_ROWS],
        "omitted": max(0, len(places) - _MOST_ROWS),
        "trends": list(_trends(run)),
        "cost": next((_scaling(run, rows) for _, rows in costs), None),
    }


def report_data(run: Run) -> Data:
    """Every number and verdict, as text. A part that the run lacks is None, or an empty list."""
    variances = _names(run, "variance")
    costs = [_cost(run, name) for name in _names(run, "cost")[:2]]
    gains = [gain for cost in costs if (gain := cost.pop("gain"))]
    return {
        "format": _DATA_FORMAT,
        "run": str(run.provenance["run"]),
        "seed": str(run.provenance["seed"]),
        "machine": _machine(run),
        "outliers": len(replicated(run)),
        "claims": {claim.key: _claim(claim) for claim in judge(run)},
        "grid": _grid(run),
        "single": _single(run),
        "rates": list(_rates(run)),
        "variance": _describe(run, variances[0]) if variances else None,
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
            if not source.is_file():
                raise InputError(f"The report needs {source}, which is missing.")
            shutil.copyfile(source, root / source.name)
        (root / "data.json").write_text(json.dumps(data, allow_nan=False))
        try:
            pdf = typst.compile(str(root / "report.typ"), root=scratch, ignore_system_fonts=True)
        except RuntimeError as error:
            raise RunError(f"Typst could not build the report: {error}") from None
    assert isinstance(pdf, bytes)
    write_atomically(target, pdf)
