"""The jobs of an estimate to a tolerance: its plan, its parts and their merge."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import Any

from linresp.engine import Runner
from linresp.reproduction.study import Job, Row
from linresp.reproduction.study.jobs import (
    job_model,
    job_seed,
    read_record,
    result_rows,
    tolerances,
)
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request


def run_plan(job: Job, threads: int) -> dict[str, Any]:
    """Run the pilots for one value of the parameter."""
    # A config's default is auto, also in single precision, where there are none.
    controls = None if job["controls"] == "auto" else job["controls"]
    request = read_request(controls=controls, seed=job_seed(job, job["value"]), **tolerances(job))
    model, largest_step = job_model(job, job["value"]), job["largest_step"] or math.inf
    return {"plan": plan_estimate(model, request, Runner(threads), largest_step)}


def run_part(job: Job, plan: str, part: int, parts: int, threads: int) -> dict[str, Any]:
    """Sample one share of the plan's trajectories. Parts count from 1."""
    model, stored = job_model(job, job["value"]), read_record(plan)["plan"]
    return {"part": sample_part(model, stored, part - 1, parts, Runner(threads))}


def _timing(stage: str, key: str, paths: Sequence[str]) -> Row:
    """What the jobs that wrote these records cost. Each record keeps its work under `key`."""
    costs = [(r[key]["path_steps"], r["seconds"], r["cpu"]) for r in map(read_record, paths)]
    steps, seconds, cpus = zip(*costs, strict=True)
    totals = {"jobs": len(costs), "path_steps": sum(steps), "seconds": sum(seconds)}
    return {"stage": stage, **totals, "cpu": " ".join(sorted(set(cpus)))}


def run_merge(job: Job, plan: str, parts: Sequence[str], threads: int) -> dict[str, Any]:
    """A row for each response and derived value, and what the earlier jobs cost."""
    # The parts are read one at a time, since all of them may not fit in memory.
    planned, stream = read_record(plan)["plan"], (read_record(path)["part"] for path in parts)
    result = merge_parts(job_model(job, job["value"]), planned, stream, Runner(threads))
    lists = {"checks": result.to_dict()["checks"], "epsilons": result.settings.get("epsilons")}
    texts = {k: json.dumps(v, ensure_ascii=False) for k, v in lists.items() if v is not None}
    return {
        "rows": result_rows(result, parameter_value=job["value"], shards=len(parts), **texts),
        "timings": [_timing("plan", "plan", [plan]), _timing("shards", "part", parts)],
    }
