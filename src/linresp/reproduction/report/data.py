"""Every number and verdict of the report, already written as text."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from linresp.reproduction.ranges import PAPER_HORIZON, PAPER_SAMPLES, method_name
from linresp.reproduction.report.benchmark import describe_euler, describe_rates
from linresp.reproduction.report.transport import describe_transport
from linresp.reproduction.study.config import FULL_SCALE
from linresp.reproduction.study.plan import figure_names
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.agreement import replicated, scored
from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, Claim, fixed, largest, rounded, span
from linresp.reproduction.verdict.published import benchmark
from linresp.reproduction.verdict.run import Run

DATA_FORMAT = 2
Data = dict[str, Any]
# What fits in one table on a page.
_MOST_METHODS, _MOST_STEPS = 3, 12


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
