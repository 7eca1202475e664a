"""The warnings that the user should see at the end of a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from linresp.inputs.text import listed
from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.study.jobs import Job, Row, job_model, job_pair


def set_biases_apart(row: Mapping[str, Any], study: Mapping[str, Any]) -> dict[str, Any]:
    """A record's row, with the failed checks that the experiment declares moved to `biases`.

    A row that names no checks, from an earlier release or a failed run, keeps its warnings.
    """
    if "failed_checks" not in row:
        return {**row, "biases": ""}
    biases, warnings = [], []
    for check in row["failed_checks"]:
        if check["name"] in study["deliberate_bias"]:
            size = f"{check['name']} {check['statistic']:.3g} (limit {check['limit']:g})"
            biases.append(f"{size}: {check['finding']}.")
        else:
            warnings.append(check["warning"])
    return {**row, "biases": " | ".join(biases), "warnings": " | ".join(warnings)}


def _unsaid_total(study: Job) -> Iterator[str]:
    """Asked of the model, so that the remedy can name the file."""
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


def _split(cell: str) -> list[str]:
    return list(filter(None, cell.split(" | ")))


def _by_value(study: Job, tables: Path, name: str) -> Iterator[str]:
    table = read_table(tables, name)
    rows = table[table["experiment"] == study["name"]].drop_duplicates("parameter_value")
    values = defaultdict(list)
    for value, cell in zip(rows["parameter_value"], rows["warnings"], strict=True):
        for warning in _split(cell):
            values[warning].append(f"{value:g}")
    for warning, where in values.items():
        place = f" at {study['parameter']} = {listed(where)}" if study["parameter"] else ""
        yield f"{study['name']}{place}: {warning}"


def _by_estimator(study: Job, tables: Path) -> Iterator[str]:
    """Repeats word one doubt with different numbers, so only the first is given."""
    runs = read_table(tables, "cost_runs")
    for name, own in runs[runs["experiment"] == study["name"]].groupby("estimator", sort=False):
        if cells := list(filter(None, own["warnings"])):
            count = f"{len(cells)} of {len(own)} repeats"
            yield f"{study['name']}, {name}, in {count}; the first: {_split(cells[0])[0]}"


def _warnings(study: Job, tables: Path, screened: Iterable[Row]) -> Iterator[str]:
    if study["kind"] == "estimate":
        yield from _by_value(study, tables, "estimates")
        return
    if study["kind"] == "transport":
        yield from _by_value(study, tables, "transport")
        return
    yield from _unsaid_total(study)
    if study["kind"] == "sweep":
        yield from _by_value(study, tables, "sweeps")
    elif study["kind"] == "cost":
        yield from _by_estimator(study, tables)
    for row in (set_biases_apart(row, study) for row in screened if row["name"] == study["name"]):
        where = f"{row['name']}, even at h = {row['step']:g} and T = {row['horizon']:g}"
        yield from (f"{where}: {warning}" for warning in _split(row["warnings"]))


def run_warnings(studies: Iterable[Job], tables: Path, screened: Iterable[Row] = ()) -> list[str]:
    """Each warning once, after the experiment and the values that it concerns."""
    rows = list(screened)
    return [warning for study in studies for warning in _warnings(study, tables, rows)]
