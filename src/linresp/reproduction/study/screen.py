"""The checks that shards do not run, on a small sample of each ensemble's best settings."""

from __future__ import annotations

from collections.abc import Iterable

from linresp.errors import RunError
from linresp.reproduction.study.jobs import Job, Row, job_model, job_seed
from linresp.reproduction.study.sweep import estimate_row

_SAMPLES = 4096


def _doubts(job: Job, threads: int) -> Row:
    sizes = {key: job[key] for key in ("step", "horizon")}
    sizes["samples"] = min(job["samples"], _SAMPLES)
    try:
        row = estimate_row(job, job_model(job), threads, job_seed(job, "screen"), **sizes)
    except RunError as error:
        return {"warnings": str(error)}
    return {key: row[key] for key in ("warnings", "failed_checks")}


def screen(jobs: Iterable[Job], threads: int) -> dict[str, list[Row]]:
    """Coarser steps and shorter horizons are there to show a bias, so they get no warning."""
    keys = ("name", "step", "horizon")
    return {"rows": [{key: job[key] for key in keys} | _doubts(job, threads) for job in jobs]}
