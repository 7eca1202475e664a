"""Finding a run's tables, and reading them only if they are whole."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from linresp.errors import InputError, RunError
from linresp.files import reading
from linresp.inputs.text import counted, listed, shown, suggestion
from linresp.methods import count_steps
from linresp.reproduction.rates import Array, Rate, fit_asymptotic_rate
from linresp.reproduction.study import Row
from linresp.reproduction.study.csv_files import COLUMNS, read_table
from linresp.reproduction.study.fields import ENSEMBLE_KINDS, OURS, SIZE_KINDS, STEP_KINDS
from linresp.reproduction.study.plan import ALL_TABLES
from linresp.reproduction.study.provenance import read_provenance

COMMITTED = Path("paper", "tables")
METHOD = ["experiment", "scheme", "weight"]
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
class MethodResults:
    """One experiment's method: its samples, its exact values and the SDE's own."""

    experiment: str
    model: str
    scheme: str
    weight: str
    samples: pd.DataFrame
    exact: pd.DataFrame
    known: dict[str, Any]

    @property
    def method(self) -> str:
        """The scheme and the weight, as a config writes them."""
        return f"{self.scheme}/{self.weight}"

    @property
    def name(self) -> str:
        """The experiment and the method, by which its rows are found."""
        return f"{self.experiment}, {self.method}"

    def step_errors(self) -> tuple[Array, Array, Array]:
        """The increasing steps, the exact errors as T → ∞, and the solvers' errors."""
        curve = self.exact[np.isinf(self.exact["horizon"])]
        errors = curve["exact"] - self.known["reference"]
        noise = curve["solver_error"] + self.known["solver_error"]
        return curve["step"].to_numpy(), errors.to_numpy(), noise.to_numpy()

    def fitted(self, fit: Callable[..., Rate] = fit_asymptotic_rate) -> Rate:
        """Fit the rate to the samples themselves, by default as the figure defines it."""
        rows = self.samples
        return fit(rows["step"], rows["error"], rows["stderr"])


@dataclass(frozen=True)
class Run:
    """A run's tables as they were read.

    `points` and `series` are what the claims use. They hold only what was sampled, joined to the
    values in `exact.csv`, so no derived or copied column reaches a verdict.
    """

    folder: Path
    tables: dict[str, pd.DataFrame]
    provenance: dict[str, Any]
    about: dict[str, dict[str, Any]]
    points: pd.DataFrame
    series: list[MethodResults]
    replications: pd.DataFrame

    def of_kind(self, *kinds: str) -> list[MethodResults]:
        """The series of the experiments of these kinds."""
        return [s for s in self.series if self.about[s.experiment]["kind"] in kinds]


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


def _read(folder: Path, name: str) -> pd.DataFrame:
    path = folder / f"{name}.csv"
    frame = read_table(folder, name)
    if not path.exists():
        return frame
    # pandas would pad a row that was cut short, or take a number without its last digits.
    text = path.read_bytes().decode()
    widths = {len(row) for row in csv.reader(io.StringIO(text, newline="")) if row}
    if len(widths) > 1 or not text.endswith("\n"):
        raise RunError(f"The table {path} is truncated: a row is cut short.")
    for column in _REQUIRED.get(name, []):
        if not np.isfinite(frame[column]).all():
            raise RunError(f"The table {path} is damaged: a row has no finite {column!r}.")
    return frame.drop_duplicates(ignore_index=True)


def _planned_rows(study: dict[str, Any], version: int) -> Iterator[tuple[str, int]]:
    """The rows that an experiment's settings call for, by table."""
    kind = study["kind"]
    yield "experiments", 1
    if kind == "estimate":
        values = max(1, len(study["values"]))
        yield "estimates", values
        yield "timings", 3 * values
    elif kind in SIZE_KINDS:
        runs = len(study["values"]) * (2 + len(study["epsilons"]) if kind == "scaling" else 1)
        yield kind, runs
        yield "timings", runs
    elif kind in ENSEMBLE_KINDS:
        yield "reference", 1
        points = {(h, count_steps(t, h)) for h in study["steps"] for t in study["horizons"]}
        yield "samples", len(points) * len(study["methods"]) * (3 if kind == "centring" else 1)
        yield "rates", 4 * len(study["methods"]) * (kind in STEP_KINDS)
        yield "timings", 1 + len(study["steps"])
    elif kind == "cost":
        yield "reference", 1
        groups = len(study["estimators"]) * len(study["budgets"])
        yield "cost", groups
        yield "cost_times", groups * (version > 1)
        yield "cost_runs", groups * study["repeats"]
        yield "timings", 1 + len(study["estimators"])
    else:
        yield "sweeps", len(study["values"])
        yield "timings", 2


def _require_rows(folder: Path, tables: dict[str, pd.DataFrame], provenance: Row) -> None:
    """Refuse a table that has other rows than the run's settings call for."""
    with reading(folder / "provenance.json"):
        studies = provenance["config"]["experiments"]
        plan = [
            (experiment, *rows)
            for experiment, study in studies.items()
            for rows in _planned_rows(study, provenance["format"])
        ]
    for experiment, name, rows in plan:
        own = tables[name][tables[name]["experiment"] == experiment]
        if name == "transport":
            # The sizes differ in their numbers of rows.
            own = own[own["source"] == OURS].drop_duplicates("parameter_value")
        if name == "estimates":
            rows *= max(1, len(own.drop_duplicates(["observable", "forcing"])))
        if (found := len(own)) != rows:
            raise RunError(
                f"The table {folder / name}.csv is truncated or altered: it has "
                f"{counted(found, 'row')} of the experiment {experiment!r}, and should have {rows}."
            )
    for name, table in tables.items():
        if strangers := sorted(set(table["experiment"]) - set(studies)):
            raise RunError(
                f"The table {folder / name}.csv has rows of {strangers[0]!r}, which is not an "
                "experiment of this run."
            )


def _join(folder: Path, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The sampled columns, with the values of exact.csv and reference.csv beside them."""
    exact, reference = tables["exact"], tables["reference"]
    if exact.duplicated(POINT).any():
        raise RunError(f"The table {folder / 'exact.csv'} has two values for one point.")
    sampled = ["estimator", "precision", "samples", "value", "stderr", "variance"]
    infinite = exact[np.isinf(exact["horizon"])].rename(columns={"exact": "exact_infinite"})
    known = reference[reference["parameter_value"].isna()]
    points = (
        tables["samples"][[*POINT, *sampled]]
        .merge(exact[[*POINT, "exact", "solver_error"]], how="left", on=POINT)
        .merge(infinite[[*METHOD, "step", "exact_infinite"]], how="left", on=[*METHOD, "step"])
        .merge(known[["experiment", "reference", "note"]], how="left", on="experiment")
    )
    # Only a solver that said why may leave a sampled point without its exact value.
    excused = (points["note"] != "") & tables["samples"]["exact"].isna()
    absent = points[points[["exact", "exact_infinite"]].isna().any(axis=1) & ~excused]
    if len(absent):
        raise RunError(
            f"The table {folder / 'exact.csv'} is truncated or altered: it lacks "
            f"{counted(len(absent), 'sampled point')}, first in {absent['experiment'].iloc[0]!r}."
        )
    swept = ["experiment", "parameter_value"]
    if len(tables["sweeps"][swept].merge(reference[swept])) < len(tables["sweeps"]):
        raise RunError(f"The table {folder / 'reference.csv'} is truncated: it lacks swept values.")
    return points.assign(error=points["value"] - points["reference"]).drop(columns="note")


def _by_experiment(table: pd.DataFrame) -> dict[str, Any]:
    return {row["experiment"]: row for row in table.to_dict("records")}


def _in_order(points: pd.DataFrame) -> pd.DataFrame:
    return points.sort_values(["step", "horizon"], kind="stable")


def load_run(folder: Path) -> Run:
    """Read every table. One that is missing, truncated or emptied raises a RunError naming it."""
    try:
        tables = {name: _read(folder, name) for name in (*ALL_TABLES, "timings")}
        provenance = read_provenance(folder)
        _require_rows(folder, tables, provenance)
        # This is made from the others, so it may not exist yet. Without it no outlier is excused.
        replications = pd.DataFrame(columns=COLUMNS["replications"])
        if (folder / "replications.csv").exists():
            replications = _read(folder, "replications")
    except InputError as error:
        raise RunError(str(error)) from None
    points = _join(folder, tables)
    about, known = _by_experiment(tables["experiments"]), _by_experiment(tables["reference"])
    curves = _in_order(tables["exact"][[*POINT, "exact", "solver_error"]])
    by_method = dict(list(curves.groupby(METHOD)))
    series = []
    for key, rows in points.groupby(METHOD, sort=False):
        name, scheme, weight = map(str, key)
        own = (_in_order(rows), by_method.get(key, curves[:0]), known[name])
        series.append(MethodResults(name, about[name]["model"], scheme, weight, *own))
    return Run(folder, tables, provenance, about, points, series, replications)


def models(series: Iterable[MethodResults]) -> str:
    """The models' names, each once."""
    return listed(dict.fromkeys(one.model for one in series))
