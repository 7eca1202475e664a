"""Finding a run's tables, and reading them only if they are whole."""

from __future__ import annotations

import csv
import io
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from linresp.errors import InputError, RunError
from linresp.files import reading
from linresp.inputs.text import counted, shown, suggestion
from linresp.methods import count_steps
from linresp.reproduction.study import Row
from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.study.fields import OURS, SIZE_KINDS, STEP_KINDS
from linresp.reproduction.study.plan import ALL_TABLES
from linresp.reproduction.study.provenance import read_provenance
from linresp.reproduction.views import (
    METHOD,
    MethodResults,
    Tables,
    joined,
    method_results,
    records,
    row_names,
)
from linresp.reproduction.wording import distinct

COMMITTED = Path("paper", "tables")
POINT = [*METHOD, "step", "horizon"]

#: Table → the columns that no row may leave empty.
_REQUIRED = {
    "samples": ["step", "horizon", "samples", "value", "stderr", "variance"],
    "exact": ["step", "exact", "solver_error"],
    "cost_runs": ["budget", "value", "stderr"],
    "sweeps": ["parameter_value", "samples", "value", "stderr"],
    "estimates": ["value", "stderr", "error"],
    "transport": ["value"],
    "scaling": ["parameter_value", "value", "variance", "variance_stderr", "needed_operations"],
}


@dataclass(frozen=True)
class Run:
    """A run's `joined` tables.

    `points` and `series` are what the claims use. Their samples are joined afresh to the values in
    `exact.csv`, so no copy of those reaches a verdict. `about` has each experiment's row, by name.
    """

    folder: Path
    tables: Tables
    provenance: dict[str, Any]
    about: dict[Hashable, Any]
    points: pd.DataFrame
    series: list[MethodResults]
    replications: pd.DataFrame

    def of_kind(self, *kinds: str) -> list[MethodResults]:
        """The series of the experiments of these kinds."""
        return [s for s in self.series if s.about.kind in kinds]


def checkout() -> Path:
    """The working folder, or the nearest above it that holds a workflow or committed tables."""
    for depth, folder in enumerate((Path.cwd(), *Path.cwd().parents)):
        if (folder / "Snakefile").is_file() or (folder / COMMITTED).is_dir():
            return Path(*[".."] * depth)
    return Path()


def locate(run: str | None) -> Path:
    """The tables of a run's name or folder; without one, the committed tables."""
    root = checkout()
    try:
        if run is None:
            if (root / COMMITTED).is_dir():
                return root / COMMITTED
            raise InputError(
                f"There are no committed tables ({COMMITTED.as_posix()}) here; run this in a "
                "checkout of linresp that has them, or name a run or a folder of tables."
            )
        given = Path(run).expanduser()
        named = [root / "results" / run] if run == given.name != ".." else []
        for folder in (*named, given) if run else ():
            if folder.is_dir():
                return folder / "tables" if (folder / "tables").is_dir() else folder
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot look for the run {shown(run)}: {error}.") from None
    runs = sorted(path.parent.name for path in root.glob("results/*/tables"))
    advice = suggestion(run, runs, "finished runs")
    raise InputError(f"{shown(run)} is neither a run in results/ nor a folder of tables; {advice}")


def _altered(folder: Path, name: str, cause: str) -> RunError:
    return RunError(f"The table {folder / name}.csv {cause}.")


def _read(folder: Path, name: str) -> pd.DataFrame:
    path, frame = folder / f"{name}.csv", read_table(folder, name)
    if not path.exists():
        return frame
    # pandas would pad a row that was cut short, or take a number without its last digits.
    text = path.read_bytes().decode()
    widths = {len(row) for row in csv.reader(io.StringIO(text, newline="")) if row}
    if len(widths) > 1 or not text.endswith("\n"):
        raise _altered(folder, name, "is truncated: a row is cut short")
    for column in _REQUIRED.get(name, []):
        if not np.isfinite(frame[column]).all():
            raise _altered(folder, name, f"is damaged: a row has no finite {column!r}")
    return frame.drop_duplicates(ignore_index=True)


def _planned_rows(study: dict[str, Any], version: int) -> dict[str, int]:
    """The number of rows that an experiment's settings call for, by table."""
    kind, values = study["kind"], len(study.get("values", ())) or 1
    if kind == "estimate":
        return {"estimates": values, "timings": 3 * values}
    if kind == "sweep":
        return {"sweeps": values, "timings": 2}
    if kind in SIZE_KINDS:
        runs = values * (2 + len(study["epsilons"]) if kind == "scaling" else 1)
        return {kind: runs, "timings": runs}
    if kind == "cost":
        groups = len(study["estimators"]) * len(study["budgets"])
        return {
            "reference": 1,
            "cost": groups,
            "cost_times": groups * (version > 1),
            "cost_runs": groups * study["repeats"],
            "timings": 1 + len(study["estimators"]),
        }
    steps, methods = study["steps"], len(study["methods"])
    points = {(h, count_steps(t, h)) for h in steps for t in study["horizons"]}
    return {
        "reference": 1,
        "samples": len(points) * methods * (3 if kind == "centring" else 1),
        "rates": 4 * methods * (kind in STEP_KINDS),
        "timings": 1 + len(steps),
    }


def _require_rows(folder: Path, tables: Tables, provenance: Row) -> None:
    """Refuse a table that has other rows than the run's settings call for."""
    with reading(folder / "provenance.json"):
        plans = {
            experiment: {"experiments": 1, **_planned_rows(study, provenance["format"])}
            for experiment, study in provenance["config"]["experiments"].items()
        }
    for experiment, plan in plans.items():
        for name, rows in plan.items():
            own = tables[name][tables[name]["experiment"] == experiment]
            if name == "transport":
                # The sizes differ in their numbers of rows.
                own = own[own["source"] == OURS].drop_duplicates("parameter_value")
            if name == "estimates":
                rows *= len(own.drop_duplicates(["observable", "forcing"])) or 1
            if len(own) != rows:
                cause = (
                    f"is truncated or altered: it has {counted(len(own), 'row')} of the experiment "
                    f"{experiment!r}, and should have {rows}"
                )
                raise _altered(folder, name, cause)
    for name, table in tables.items():
        if strangers := set(table["experiment"]) - set(plans):
            cause = f"has rows of {min(strangers)!r}, which is not an experiment of this run"
            raise _altered(folder, name, cause)


def _join(folder: Path, tables: Tables) -> pd.DataFrame:
    """The sampled columns, beside each point's name, exact values and experiment."""
    exact, samples = tables["exact"][[*POINT, "exact", "solver_error"]], tables["samples"]
    if exact.duplicated(POINT).any():
        raise _altered(folder, "exact", "has two values for one point")
    points = (
        samples[[*POINT, "estimator", "samples", "value", "stderr", "variance"]]
        .merge(exact, "left")
        .merge(exact.query("horizon == inf"), "left", [*METHOD, "step"], suffixes=("", "_infinite"))
        .merge(tables["experiments"].drop(columns="solver_error"), "left")
    )
    # Only a solver that said why may leave a sampled point without its exact value.
    excused = (points["note"] != "") & samples["exact"].isna()
    absent = points["experiment"][points[["exact", "exact_infinite"]].isna().any(axis=1) & ~excused]
    if len(absent):
        lacks = f"{counted(len(absent), 'sampled point')}, first in {absent.iloc[0]!r}"
        raise _altered(folder, "exact", f"is truncated or altered: it lacks {lacks}")
    swept = tables["sweeps"][["experiment", "parameter_value"]]
    if len(swept.merge(tables["reference"])) < len(swept):
        raise _altered(folder, "reference", "is truncated: it lacks swept values")
    name = "{experiment}, {scheme}/{weight}, {estimator}, h = {step}, T = {horizon}"
    return points.assign(name=row_names(points, name), error=points["value"] - points["reference"])


def _in_order(points: pd.DataFrame) -> pd.DataFrame:
    return points.sort_values(["step", "horizon"], kind="stable")


def load_run(folder: Path) -> Run:
    """Read every table. One that is missing, truncated or emptied raises a RunError naming it."""
    try:
        tables = {name: _read(folder, name) for name in (*ALL_TABLES, "timings")}
        provenance = read_provenance(folder)
        _require_rows(folder, tables, provenance)
        # This is made from the others, so it may not exist yet. Without it no outlier is excused.
        replications = _read(folder, "replications")
    except InputError as error:
        raise RunError(str(error)) from None
    tables = joined(tables)
    points, about = _join(folder, tables), {r.experiment: r for r in records(tables["experiments"])}
    results = method_results(tables | {"samples": points, "exact": _in_order(tables["exact"])})
    series = [replace(one, samples=_in_order(one.samples)) for one in results]
    return Run(folder, tables, provenance, about, points, series, replications)


def models(series: Iterable[MethodResults]) -> str:
    """The models' names, each once."""
    return distinct(one.about.model for one in series)
