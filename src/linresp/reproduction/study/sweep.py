"""Jobs that call `estimate`: at each value of a parameter or size, or to check an ensemble."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from linresp.api import estimate
from linresp.errors import RunError
from linresp.estimators import named_estimators
from linresp.inputs import parse_choice
from linresp.model import Model
from linresp.reproduction.study import Job, Row, picked
from linresp.reproduction.study.fields import CONTROLLED, OURS
from linresp.reproduction.study.jobs import job_model, job_pair, job_seed, result_rows, tolerances

#: The most trajectories on which an ensemble's checks run.
_SCREENED_SAMPLES = 4096


def estimate_row(job: Job, model: Model, **options: Any) -> Row:
    """The row of the response under study, by the job's method and estimator."""
    scheme, weight = job["method"].split("/")
    estimator, controlled, _ = job["estimator"].partition(CONTROLLED)
    result = estimate(
        model,
        scheme=scheme,
        weight=weight if named_estimators()[estimator].takes_weight else None,
        estimator=estimator,
        controls="auto" if controlled else None,
        precision=job["precision"],
        **options,
    )
    failed = [
        check.to_dict() | {"finding": check.finding, "warning": check.warning}
        for check in result.checks
        if not check.passed
    ]
    rows = result_rows(result, estimator=job["estimator"], failed_checks=failed)
    return rows[result.responses.index(result.response(*job_pair(job, model)))]


def run_sweep(job: Job, threads: int) -> dict[str, list[Row]]:
    """Make an independent estimate at each value."""
    rows, sizes = [], picked(job, "step", "horizon", "samples")
    for value in job["values"]:
        model, seed = job_model(job, value), job_seed(job, value)
        row = estimate_row(job, model, threads=threads, seed=seed, **sizes)
        rows.append(row | {"parameter_value": value})
    return {"rows": rows}


def run_transport(
    job: Job, closed_forms: Mapping[str, Callable[[float], float]], threads: int
) -> dict[str, list[Row]]:
    """Make an independent estimate at each size. A closed form is that of the first response."""
    what, rows, exact, timings = f"config key '{job['name']}.answer'", [], [], []
    answer = job["answer"] and parse_choice(job["answer"], what, closed_forms)
    for size in job["values"]:
        started, model, seed = time.process_time(), job_model(job, size), job_seed(job, size)
        result = estimate(model, solver="none", threads=threads, seed=seed, **tolerances(job))
        own = result_rows(result, parameter_value=size, source=OURS)
        rows += own
        if answer:
            known = {"source": "exact", "value": closed_forms[answer](size), "stderr": 0}
            exact.append(picked(own[0], "parameter_value", "observable", "forcing") | known)
        part, seconds = f"{job['parameter']}={size}", time.process_time() - started
        timings.append({"part": part, "path_steps": result.path_steps, "seconds": seconds})
    return {"rows": rows + exact, "timings": timings}


def screen(jobs: Iterable[Job], threads: int) -> dict[str, list[Row]]:
    """Run the checks that shards do not, on a small sample of each ensemble's best settings.

    Coarser steps and shorter horizons are there to show a bias, so they get no warning.
    """
    rows = []
    for job in jobs:
        sizes = picked(job, "step", "horizon") | {"samples": min(job["samples"], _SCREENED_SAMPLES)}
        try:
            seed = job_seed(job, "screen")
            row = estimate_row(job, job_model(job), threads=threads, seed=seed, **sizes)
            row = picked(row, "warnings", "failed_checks")
        except RunError as error:
            row = {"warnings": str(error)}
        rows.append(picked(job, "name", "step", "horizon") | row)
    return {"rows": rows}
