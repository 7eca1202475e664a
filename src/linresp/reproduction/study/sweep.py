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
from linresp.reproduction.study.jobs import (
    job_model,
    job_pair,
    job_seed,
    result_rows,
    tolerance_settings,
)

#: The most trajectories on which an ensemble's checks run.
_SCREENED_SAMPLES = 4096


def estimate_row(job: Job, model: Model, threads: int, seed: int, **sizes: Any) -> Row:
    """One estimate with the job's method and estimator: its settings, cost and warnings."""
    scheme, weight = job["method"].split("/")
    estimator = job["estimator"].removesuffix(CONTROLLED)
    result = estimate(
        model,
        scheme=scheme,
        weight=weight if named_estimators()[estimator].takes_weight else None,
        estimator=estimator,
        controls="auto" if job["estimator"].endswith(CONTROLLED) else None,
        precision=job["precision"],
        threads=threads,
        seed=seed,
        **sizes,
    )
    return {
        **result.settings,
        "estimator": job["estimator"],
        **result.response(*job_pair(job, model)).to_dict(),
        "path_steps": result.path_steps,
        "warnings": " | ".join(result.warnings),
        "failed_checks": [
            check.to_dict() | {"finding": check.finding, "warning": check.warning}
            for check in result.checks
            if not check.passed
        ],
    }


def run_sweep(job: Job, threads: int) -> dict[str, list[Row]]:
    """Make an independent estimate at each value."""
    sizes = picked(job, "step", "horizon", "samples")
    rows = [
        estimate_row(job, job_model(job, value), threads, job_seed(job, value), **sizes)
        | {"parameter_value": value}
        for value in job["values"]
    ]
    return {"rows": rows}


def run_transport(
    job: Job, closed_forms: Mapping[str, Callable[[float], float]], threads: int
) -> dict[str, list[Row]]:
    """An independent estimate at each size. A closed form is that of the first response."""
    what, rows, exact, timings = f"config key '{job['name']}.answer'", [], [], []
    answer = job["answer"] and parse_choice(job["answer"], what, closed_forms)
    for size in job["values"]:
        started = time.process_time()
        settings = tolerance_settings(job, size)
        result = estimate(job_model(job, size), solver="none", threads=threads, **settings)
        own = result_rows(result, parameter_value=size, source=OURS)
        rows += own
        if answer:
            known = {"source": "exact", "value": closed_forms[answer](size), "stderr": 0}
            exact.append(picked(own[0], "parameter_value", "observable", "forcing") | known)
        timings.append(
            {
                "part": f"{job['parameter']}={size}",
                "path_steps": result.path_steps,
                "seconds": time.process_time() - started,
            }
        )
    return {"rows": rows + exact, "timings": timings}


def _screened(job: Job, threads: int) -> Row:
    sizes = picked(job, "step", "horizon") | {"samples": min(job["samples"], _SCREENED_SAMPLES)}
    try:
        row = estimate_row(job, job_model(job), threads, job_seed(job, "screen"), **sizes)
    except RunError as error:
        return {"warnings": str(error)}
    return picked(row, "warnings", "failed_checks")


def screen(jobs: Iterable[Job], threads: int) -> dict[str, list[Row]]:
    """Run the checks that shards do not, on a small sample of each ensemble's best settings.

    Coarser steps and shorter horizons are there to show a bias, so they get no warning.
    """
    return {
        "rows": [picked(job, "name", "step", "horizon") | _screened(job, threads) for job in jobs]
    }
