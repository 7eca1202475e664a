"""The jobs of an estimate to a tolerance: its plan, its parts and their merge."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from linresp.engine import Runner
from linresp.reproduction.study import Job, Row
from linresp.reproduction.study.jobs import (
    job_model,
    read_record,
    result_rows,
    tolerance_settings,
)
from linresp.runs.parts import Stored, merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request


def run_plan(job: Job, threads: int) -> dict[str, Any]:
    """Run the pilots for one value of the parameter."""
    # A config's default is auto, also in single precision, where there are none.
    controls = None if job["controls"] == "auto" else job["controls"]
    request = read_request(controls=controls, **tolerance_settings(job, job["value"]))
    model, largest_step = job_model(job, job["value"]), job["largest_step"] or math.inf
    return {"plan": plan_estimate(model, request, Runner(threads), largest_step)}


def run_part(job: Job, plan: str, part: int, parts: int, threads: int) -> dict[str, Any]:
    """Sample one share of the plan's trajectories. Parts count from 1."""
    stored = read_record(plan)["plan"]
    return {
        "part": sample_part(job_model(job, job["value"]), stored, part - 1, parts, Runner(threads))
    }


def _cost(record: Stored, key: str) -> tuple[int, float, str]:
    """A job's steps, seconds and CPU, which are all that is kept once it has been merged."""
    return record[key]["path_steps"], record["seconds"], record["cpu"]


def _timing(stage: str, *costs: tuple[int, float, str]) -> Row:
    steps, seconds, cpus = zip(*costs, strict=True)
    return {
        "stage": stage,
        "jobs": len(costs),
        "path_steps": sum(steps),
        "seconds": sum(seconds),
        "cpu": " ".join(sorted(set(cpus))),
    }


def run_merge(job: Job, plan: str, parts: Sequence[str], threads: int) -> dict[str, Any]:
    """A row for each response and derived value, and what the earlier jobs cost."""
    planned, costs = read_record(plan), []

    def stream() -> Iterator[Stored]:
        for record in map(read_record, parts):
            costs.append(_cost(record, "part"))
            yield record["part"]

    result = merge_parts(job_model(job, job["value"]), planned["plan"], stream(), Runner(threads))
    lists = {"checks": [check.to_dict() for check in result.checks]}
    if "epsilons" in result.settings:
        lists["epsilons"] = result.settings["epsilons"]
    texts = {name: json.dumps(entries, ensure_ascii=False) for name, entries in lists.items()}
    return {
        "rows": result_rows(result, parameter_value=job["value"], shards=len(parts), **texts),
        "timings": [_timing("plan", _cost(planned, "plan")), _timing("shards", *costs)],
    }
