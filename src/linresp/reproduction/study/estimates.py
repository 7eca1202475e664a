"""The jobs of an estimate to a tolerance: its plan, its parts and their merge."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from linresp.engine import Runner
from linresp.model import Model
from linresp.reproduction.study.jobs import Job, job_model, job_seed, read_record
from linresp.runs.parts import Stored, merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request


def _model(job: Job) -> Model:
    return job_model(job, {job["parameter"]: job["value"]} if job["parameter"] else {})


def run_plan(job: Job, threads: int) -> dict[str, Any]:
    """The pilots. Each value of the parameter has noise of its own."""
    request = read_request(
        tolerance=job["tolerance"] or None,
        relative_tolerance=job["relative_tolerance"] or None,
        estimator=job["estimator"],
        # A config's default is auto, also in single precision, where there are none.
        controls=None if job["controls"] == "auto" else job["controls"],
        seed=job_seed(job, job["value"]),
        precision=job["precision"],
    )
    largest_step = job["largest_step"] or math.inf
    return {"plan": plan_estimate(_model(job), request, Runner(threads), largest_step)}


def run_part(job: Job, plan: str, part: int, parts: int, threads: int) -> dict[str, Any]:
    """One shard, counted from 1."""
    stored = read_record(plan)["plan"]
    return {"part": sample_part(_model(job), stored, part - 1, parts, Runner(threads))}


def _cost(record: Stored, key: str) -> dict[str, Any]:
    """All that is kept of a job's record once it has been merged."""
    return {
        "path_steps": record[key]["path_steps"],
        "seconds": record["seconds"],
        "cpu": record["cpu"],
    }


def run_merge(job: Job, plan: str, parts: Sequence[str], threads: int) -> dict[str, Any]:
    """A row for each response and derived value, and what the earlier jobs cost."""
    planned = read_record(plan)
    costs = {"plan": [_cost(planned, "plan")], "shards": []}

    def stream() -> Iterator[Stored]:
        for path in parts:
            record = read_record(path)
            costs["shards"].append(_cost(record, "part"))
            yield record["part"]

    result = merge_parts(_model(job), planned["plan"], stream(), Runner(threads))
    shared = {
        **result.settings,
        "parameter_value": job["value"],
        "shards": len(parts),
        "path_steps": result.path_steps,
        "checks": json.dumps([check.to_dict() for check in result.checks], ensure_ascii=False),
        "warnings": " | ".join(result.warnings),
    }
    if "epsilons" in shared:
        shared["epsilons"] = json.dumps(shared["epsilons"], ensure_ascii=False)
    timings = [
        {
            "stage": stage,
            "jobs": len(records),
            "path_steps": sum(record["path_steps"] for record in records),
            "seconds": sum(record["seconds"] for record in records),
            "cpu": " ".join(sorted({record["cpu"] for record in records})),
        }
        for stage, records in costs.items()
    ]
    return {
        "rows": [shared | r.to_row() for r in result.responses + result.derived],
        "timings": timings,
    }
