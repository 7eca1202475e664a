"""The warnings that the user should see at the end of a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from linresp.inputs.text import listed
from linresp.reproduction.study import TOLERANCE_KINDS, Job, Row
from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.study.jobs import job_model, job_pair

#: Kind of experiment → the table that holds its warnings.
_WARNING_TABLES = {
    "estimate": "estimates",
    "transport": "transport",
    "sweep": "sweeps",
    "cost": "cost_runs",
}


def _split(cell: str) -> list[str]:
    return list(filter(None, cell.split(" | ")))


def set_biases_apart(row: Row, study: Job) -> Row:
    """A record's row, with the failed checks that the experiment declares moved to `biases`.

    Every other warning stays. A row from an earlier release or a failed run names no checks.
    """
    biases, warnings = [], row["warnings"]
    for check in row.get("failed_checks", ()):
        if check["name"] in study["deliberate_bias"]:
            size = f"{check['name']} {check['statistic']:.3g} (limit {check['limit']:g})"
            biases.append(f"{size}: {check['finding']}.")
            warnings = warnings.replace(check["warning"], "")
    return row | {"biases": " | ".join(biases), "warnings": " | ".join(_split(warnings))}


def screen_findings(study: Job, screened: Iterable[Row]) -> list[Row]:
    """What the checks of one ensemble found, with its declared biases set apart."""
    return [set_biases_apart(row, study) for row in screened if row["name"] == study["name"]]


def _omitted_direct_change(study: Job) -> Iterator[str]:
    """Warn if θ holds the varied parameter. The model is asked, so the remedy can name its file."""
    model = job_model(study)
    observable, forcing = job_pair(study, model)
    unsaid, quantities = model.variations[forcing].unsaid, model.quantities
    held = {row for k, slope in unsaid.items() if slope != 0 for row in model.observable_rows[k]}
    declared = next(k for k in quantities.declared if observable in quantities.entries(k))
    if not held.isdisjoint(quantities.plain_rows(declared)):
        yield (
            f"{study['name']}: the observable {observable!r} holds the parameter that the forcing "
            f"{forcing!r} varies, and the tables leave out that direct change. Give that forcing "
            f"'total: true' in {study['model']} to include it, or 'total: false' if this is meant."
        )


def _by_value(study: Job, rows: pd.DataFrame) -> Iterator[str]:
    values = defaultdict(list)
    for row in rows.drop_duplicates("parameter_value").itertuples():
        for warning in _split(str(row.warnings)):
            values[warning].append(f"{row.parameter_value:g}")
    for warning, where in values.items():
        place = f" at {study['parameter']} = {listed(where)}" if study["parameter"] else ""
        yield f"{study['name']}{place}: {warning}"


def _by_estimator(study: Job, runs: pd.DataFrame) -> Iterator[str]:
    """Count the repeats that warned. They word one doubt with different numbers, so give one."""
    for name, own in runs.groupby("estimator", sort=False):
        if cells := list(filter(None, own["warnings"])):
            count = f"{len(cells)} of {len(own)} repeats"
            yield f"{study['name']}, {name}, in {count}; the first: {_split(cells[0])[0]}"


def _warnings(study: Job, tables: Path, screened: Sequence[Row]) -> Iterator[str]:
    kind = study["kind"]
    if kind not in TOLERANCE_KINDS:
        yield from _omitted_direct_change(study)
    if kind == "scaling":
        # It calls no `estimate`, whose result would repeat the model's own warnings.
        yield from (f"{study['name']}: {warning}" for warning in job_model(study).warnings)
    if kind in _WARNING_TABLES:
        table = read_table(tables, _WARNING_TABLES[kind])
        summarise = _by_estimator if kind == "cost" else _by_value
        yield from summarise(study, table[table["experiment"] == study["name"]])
    for row in screen_findings(study, screened):
        where = f"{row['name']}, even at h = {row['step']:g} and T = {row['horizon']:g}"
        yield from (f"{where}: {warning}" for warning in _split(row["warnings"]))


def run_warnings(studies: Iterable[Job], tables: Path, screened: Sequence[Row] = ()) -> list[str]:
    """Each warning once, after the experiment and the values that it concerns."""
    return [warning for study in studies for warning in _warnings(study, tables, screened)]
