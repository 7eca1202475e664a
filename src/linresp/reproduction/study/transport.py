"""A model's responses and derived values at each of several sizes, each to a tolerance."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping

from linresp.api import estimate
from linresp.inputs import parse_choice
from linresp.reproduction.study.fields import OURS
from linresp.reproduction.study.jobs import Job, Row, job_model, job_seed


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
