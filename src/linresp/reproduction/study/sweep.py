"""A model's responses as one of its parameters or sizes varies."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

from linresp.api import estimate
from linresp.estimators import named_estimators
from linresp.inputs import parse_choice
from linresp.model import Model
from linresp.reproduction.study.fields import CONTROLLED, OURS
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


def run_transport(
    job: Job, closed_forms: Mapping[str, Callable[[float], float]], threads: int
) -> dict[str, list[Row]]:
    """An independent estimate at each size. A closed form is that of the first response."""
    what, rows, exact, timings = f"config key '{job['name']}.answer'", [], [], []
    answer = job["answer"] and parse_choice(job["answer"], what, closed_forms)
    for size in job["values"]:
        started = time.process_time()
        result = estimate(
            job_model(job, {job["parameter"]: size}),
            tolerance=job["tolerance"] or None,
            relative_tolerance=job["relative_tolerance"] or None,
            estimator=job["estimator"],
            solver="none",
            precision=job["precision"],
            seed=job_seed(job, size),
            threads=threads,
        )
        shared = {**result.settings, "parameter_value": size, "path_steps": result.path_steps}
        shared |= {"source": OURS, "warnings": " | ".join(result.warnings)}
        rows += [shared | r.to_row() for r in result.responses + result.derived]
        if answer:
            first = result.responses[0]
            place = {"observable": first.observable, "forcing": first.forcing}
            known = {"source": "exact", "value": closed_forms[answer](size), "stderr": 0}
            exact.append({"parameter_value": size, **place, **known})
        spent = {"path_steps": result.path_steps, "seconds": time.process_time() - started}
        timings.append({"part": f"{job['parameter']}={size}", **spent})
    return {"rows": rows + exact, "timings": timings}
