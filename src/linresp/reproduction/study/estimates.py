"""The jobs of an estimate to a tolerance: its plan, its parts and their merge."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from linresp.engine import Runner
from linresp.estimators.request import Request
from linresp.model import Model
from linresp.pilots.context import Limits, Pilots
from linresp.pilots.goal import Goal
from linresp.reproduction.study.jobs import Job, job_model, job_seed, read_record
from linresp.runs.parts import merge_parts, plan_estimate, sample_part


def _model(job: Job) -> Model:
    return job_model(job, {job["parameter"]: job["value"]} if job["parameter"] else {})


def run_plan(job: Job, threads: int) -> dict[str, Any]:
    """The pilots. Each value of the parameter has noise of its own."""
    estimator = None if job["estimator"] == "auto" else job["estimator"]
    controls = job["controls"] == "auto" and job["precision"] == "double"
    seed = job_seed(job, job["value"])
    request = Request(None, None, estimator, seed, job["precision"], False, controls)
    goal = Goal(job["tolerance"], job["relative_tolerance"])
    limits = Limits(step=job["largest_step"]) if job["largest_step"] else Limits()
    return {"plan": plan_estimate(_model(job), Pilots(request, Runner(threads), goal, limits))}


def run_part(job: Job, plan: str, part: int, parts: int, threads: int) -> dict[str, Any]:
    """One shard, counted from 1."""
    stored = read_record(plan)["plan"]
    return {"part": sample_part(_model(job), stored, part - 1, parts, Runner(threads))}


def run_merge(job: Job, plan: str, parts: Sequence[str], threads: int) -> dict[str, Any]:
    """A row for each response, and what the earlier jobs cost."""
    planned, *sampled = map(read_record, (plan, *parts))
    tallies = [record["part"] for record in sampled]
    result = merge_parts(_model(job), planned["plan"], tallies, Runner(threads))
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
            "path_steps": sum(record[key]["path_steps"] for record in records),
            "seconds": sum(record["seconds"] for record in records),
            "cpu": " ".join(sorted({record["cpu"] for record in records})),
        }
        for stage, key, records in (("plan", "plan", [planned]), ("shards", "part", sampled))
    ]
    return {"rows": [shared | r.to_dict() for r in result.responses], "timings": timings}
