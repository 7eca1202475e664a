"""The response as one of the model's parameters varies."""

from __future__ import annotations

from typing import Any

from linresp.api import estimate
from linresp.estimators import named_estimators
from linresp.model import Model
from linresp.reproduction.study.fields import CONTROLLED
from linresp.reproduction.study.jobs import Job, Row, job_model, job_pair, job_seed, split_method


def estimate_row(job: Job, model: Model, threads: int, seed: int, **sizes: Any) -> Row:
    """One estimate with the job's method and estimator: its settings, cost and warnings."""
    scheme, weight = split_method(job["method"])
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
    """An independent estimate at each value."""
    sizes = {key: job[key] for key in ("step", "horizon", "samples")}
    rows = []
    for value in job["values"]:
        model = job_model(job, {job["parameter"]: value})
        row = estimate_row(job, model, threads, job_seed(job, value), **sizes)
        rows.append({"parameter_value": value, **row})
    return {"rows": rows}
