"""The warnings that the user should see at the end of a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from linresp.inputs.text import listed
from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.study.jobs import Job, job_model, job_pair


def _unsaid_total(study: Job) -> Iterator[str]:
    """Asked of the model and not of the results, since shards carry no warnings."""
    model = job_model(study)
    observable, forcing = job_pair(study, model)
    if model.variations[forcing].unsaid.get(observable, 0) != 0:
        yield (
            f"{study['name']}: the observable {observable!r} holds the parameter that the forcing "
            f"{forcing!r} varies, and the tables leave out that direct change. Give that forcing "
            f"'total: true' in {study['model']} to include it, or 'total: false' if this is meant."
        )


def _sweep_warnings(study: Job, tables: Path) -> Iterator[str]:
    sweeps = read_table(tables, "sweeps")
    rows = sweeps[sweeps["experiment"] == study["name"]]
    values = defaultdict(list)
    for value, cell in zip(rows["parameter_value"], rows["warnings"], strict=True):
        for warning in filter(None, cell.split(" | ")):
            values[warning].append(f"{value:g}")
    for warning, where in values.items():
        yield f"{study['name']} at {study['parameter']} = {listed(where)}: {warning}"


def run_warnings(studies: Iterable[Job], tables: Path) -> list[str]:
    """Each warning once, after the experiment and the values that it concerns."""
    return [
        w for study in studies for w in (*_unsaid_total(study), *_sweep_warnings(study, tables))
    ]
