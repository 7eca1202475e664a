"""Jobs that call `estimate`: at each value of a parameter or size, or to check an ensemble."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from linresp.api import estimate
from linresp.errors import RunError
from linresp.estimators import named_estimators
from linresp.inputs import parse_choice
from linresp.model import Model
from linresp.reproduction.study import Job, Row, picked
from linresp.reproduction.study.fields import CONTROLLED, OURS
from linresp.reproduction.study.jobs import job_model, job_pair, job_seed, result_rows, tolerances
from linresp.result import Result
from linresp.sweeps import Sweep

#: The most trajectories on which an ensemble's checks run.
_SCREENED_SAMPLES = 4096


def _method(job: Job) -> Row:
    """The options of `estimate` for the job's method and estimator."""
    scheme, weight = job["method"].split("/")
    estimator, controlled, _ = job["estimator"].partition(CONTROLLED)
    return {
        "scheme": scheme,
        "weight": weight if named_estimators()[estimator].takes_weight else None,
        "estimator": estimator,
        "controls": "auto" if controlled else None,
        "precision": job["precision"],
    }


def _row(job: Job, model: Model, result: Result) -> Row:
    """The row of the response under study, with the checks that failed."""
    failed = [
        check.to_dict() | {"finding": check.finding, "warning": check.warning}
        for check in result.checks
        if not check.passed
    ]
    rows = result_rows(result, estimator=job["estimator"], failed_checks=failed)
    return rows[result.responses.index(result.response(*job_pair(job, model)))]


def estimate_row(job: Job, model: Model, **options: Any) -> Row:
    """One estimate with the job's method and estimator: its settings, cost and warnings."""
    return _row(job, model, estimate(model, **_method(job), **options))


def _swept(job: Job, **options: Any) -> Iterator[tuple[float, Result, float]]:
    """Each value, its estimate on noise of its own, and the CPU seconds that this took.

    A point that fails ends the job, since its claims cannot be judged on a part of the values.
    """
    sweep = Sweep(lambda **at: job_model(job, *at.values()), {job["parameter"]: job["values"]})
    for value, point in zip(job["values"], sweep.points, strict=True):
        started = time.process_time()
        result = sweep.estimate_at(point, seed=job_seed(job, value), **options)
        if sweep.failure:
            raise sweep.failure
        yield value, result, time.process_time() - started


def run_sweep(job: Job, threads: int) -> dict[str, list[Row]]:
    """Make an independent estimate at each value."""
    model, sizes = job_model(job), picked(job, "step", "horizon", "samples")
    results = _swept(job, threads=threads, **_method(job), **sizes)
    return {"rows": [_row(job, model, own) | {"parameter_value": x} for x, own, _ in results]}


def run_transport(
    job: Job, closed_forms: Mapping[str, Callable[[float], float]], threads: int
) -> dict[str, list[Row]]:
    """Make an independent estimate at each size. A closed form is that of the first response."""
    what, rows, exact, timings = f"config key '{job['name']}.answer'", [], [], []
    answer = job["answer"] and parse_choice(job["answer"], what, closed_forms)
    for size, result, seconds in _swept(job, solver="none", threads=threads, **tolerances(job)):
        own = result_rows(result, parameter_value=size, source=OURS)
        rows += own
        if answer:
            known = {"source": "exact", "value": closed_forms[answer](size), "stderr": 0}
            exact.append(picked(own[0], "parameter_value", "observable", "forcing") | known)
        part = f"{job['parameter']}={size}"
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
