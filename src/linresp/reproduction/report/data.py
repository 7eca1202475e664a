"""Every number and verdict of the report, already written as text."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from linresp.reproduction.rates import (
    ALGORITHMS,
    LEAST_CHANCE,
    PAPER_HORIZON,
    PAPER_SAMPLES,
    fit_rate,
    method_name,
)
from linresp.reproduction.report.transport import describe_transport
from linresp.reproduction.study.config import FULL_SCALE
from linresp.reproduction.study.plan import figure_names
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.agreement import replicated, scored
from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, Claim, fixed, largest, rounded, span
from linresp.reproduction.verdict.published import benchmark, paper_ranges, published, refit
from linresp.reproduction.verdict.run import Run, step_errors
from linresp.reproduction.verdict.theorems import step_order

#: The a of the paper's potential, a·cos(2πx).
AMPLITUDE = 0.5

DATA_FORMAT = 2
Data = dict[str, Any]
# What fits in one table on a page.
_MOST_METHODS, _MOST_STEPS = 3, 12


def euler_coefficient(a: float) -> float:
    """The coefficient of h² in Euler's bias, as paper/euler.typ prints it."""
    ratio = special.i1(a) / special.i0(a)
    terms = 17 * a**2 - 22 * a * ratio + 9 * (a * ratio) ** 2 + 16 * a**3 * ratio
    return float((2 * math.pi) ** 4 * terms / (144 * special.i0(a) ** 2))


def describe_rates(run: Run) -> list[dict[str, Any]]:
    """For each algorithm whose ranges the run has: the paper's rate, the family's, and our own."""
    rates = []
    for order, method in ALGORITHMS.items():
        if (ranges := paper_ranges(run, order)) is None:
            continue
        series = benchmark(run)[method]
        (theirs, spread), fit = published(run, series), refit(series)
        ours, whole = (
            "–"
            if math.isnan(f.rate)
            else f"{fixed(f.rate)} ± {fixed(f.high - f.rate)} (h ≤ {f.largest_step:g})"
            for f in (fit, refit(series, fit_rate))
        )
        rates.append(
            {
                "order": order,
                "theirs": f"{fixed(theirs)} ± {fixed(spread)}",
                "ranges": ranges.exact.size,
                "ends": span([ranges.smallest.min(), ranges.largest.max()], None),
                "noiseless": int(ranges.agrees.sum()),
                "noisy": int(np.sum(ranges.chance >= LEAST_CHANCE)),
                "ours": ours,
                "whole": whole,
                "limit": fixed(step_order(series, order).value),
            }
        )
    return rates


def describe_euler(run: Run) -> dict[str, Any]:
    """The predicted coefficient, and the run's own at its smallest exact step."""
    predicted, measured = euler_coefficient(AMPLITUDE), None
    if (series := benchmark(run).get(ALGORITHMS[1])) is not None and len(series.exact):
        (step, *_), (error, *_), _ = step_errors(series)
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
    columns = [
        [
            (fixed(value, decimals), fixed(exact, decimals), fixed(z.get(index, math.nan), 1))
            for index, value, exact in s.samples[["value", "exact"]].itertuples()
        ]
        for s in series
    ]
    rows = [
        [f"{step:g}", *(cell for cells in row for cell in cells)]
        for step, *row in zip(series[0].samples["step"], *columns, strict=True)
    ]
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
    groups = ["experiment", "estimator", "budget"]
    table = run.tables["cost"].merge(run.tables["cost_times"][[*groups, "seconds"]], how="left")
    table = table[table["experiment"] == name]
    last = table[table["budget"] == table["budget"].max()].dropna(subset="rms_error")
    rows = last.sort_values("rms_error", kind="stable").to_dict("records")
    clr = next((row for row in rows if row["estimator"] == "clr"), None)
    is_beaten = clr is not None and rows[0]["high"] < clr["low"]
    gain = clr["rms_error"] / rows[0]["rms_error"] if clr and is_beaten else None
    return _describe(run, name) | {
        "repeats": int(table["repeats"].min()),
        "estimators": list(dict.fromkeys(table["estimator"])),
        "clr": clr and _spent(clr),
        "best": _spent(rows[0]) if rows and (is_beaten or clr is None) else None,
        "gain": gain,
        "warned": [row["estimator"] for row in rows if row["warned"]],
        "biased": [row["estimator"] for row in rows if row["biased"] > 0],
    }


def _machine(run: Run) -> Data | None:
    """Only the full-scale run's report has these, so that any other is the same each time."""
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


def _claims(claims: Sequence[Claim]) -> Data:
    outcomes = {HOLDS: "holds", DIFFERS: "differs"}
    return {
        claim.key: {
            **{key: getattr(claim, key) for key in ("title", "paper", "measured", "uncertainty")},
            "outcome": outcomes.get(claim.verdict, "unresolved"),
            "fails": claim.fails,
        }
        for claim in claims
    }


def report_data(run: Run) -> Data:
    """A part that the run has no experiment for is None, or an empty list."""
    variances = _names(run, "variance")
    costs = [_cost(run, name) for name in _names(run, "cost")[:2]]
    gains = [gain for cost in costs if (gain := cost.pop("gain"))]
    return {
        "format": DATA_FORMAT,
        "run": str(run.provenance["run"]),
        "seed": str(run.provenance["seed"]),
        "machine": _machine(run),
        "outliers": len(replicated(run)),
        "claims": _claims(judge(run)),
        "grid": _grid(run),
        "single": _single(run),
        "rates": describe_rates(run),
        "variance": _describe(run, variances[0]) if variances else None,
        "euler": describe_euler(run),
        "costs": costs,
        "transport": describe_transport(run),
        "catching_up": rounded(min(gains) ** 2, 1) if gains else None,
    }
