"""The jobs of an estimate to a tolerance: its plan, its parts and their merge."""

from __future__ import annotations

import json
import math
from collections import defaultdict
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
from linresp.runs.parts import Stored, merge_parts, plan_estimate, sample_part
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


def _timing(stage: str, costs: list[tuple[int, float, str]]) -> Row:
    steps, seconds, cpus = zip(*costs, strict=True)
    totals = {"jobs": len(costs), "path_steps": sum(steps), "seconds": sum(seconds)}
    return {"stage": stage, **totals, "cpu": " ".join(sorted(set(cpus)))}


def run_merge(job: Job, plan: str, parts: Sequence[str], threads: int) -> dict[str, Any]:
    """A row for each response and derived value, and what the earlier jobs cost."""
    costs = defaultdict(list)

    def read(path: str, key: str, stage: str) -> Stored:
        # The parts are read one at a time, and only their costs are kept.
        record = read_record(path)
        costs[stage].append((record[key]["path_steps"], record["seconds"], record["cpu"]))
        return record[key]

    planned, stream = read(plan, "plan", "plan"), (read(p, "part", "shards") for p in parts)
    result = merge_parts(job_model(job, job["value"]), planned, stream, Runner(threads))
    lists = {"checks": result.to_dict()["checks"], "epsilons": result.settings.get("epsilons")}
    texts = {k: json.dumps(v, ensure_ascii=False) for k, v in lists.items() if v is not None}
    return {
        "rows": result_rows(result, parameter_value=job["value"], shards=len(parts), **texts),
        "timings": list(map(_timing, costs, costs.values())),
    }
