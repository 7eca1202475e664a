"""What the computing jobs share: their model, their noise, and the files that they write."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from linresp.engine.compiler import host_target
from linresp.errors import InputError
from linresp.estimators.shards import Experiment, run_shard, write_shard
from linresp.files import read_json, write_atomically
from linresp.inputs import parse_choice
from linresp.model import Model, load_model
from linresp.reproduction.study import TOLERANCE_KINDS, Job, Row
from linresp.reproduction.study.receipts import model_digest
from linresp.result import Result
from linresp.transforms.conservation import reduced

_RECORD_FORMAT = 1
_TO_TOLERANCE = ("estimator", "precision", "tolerance", "relative_tolerance")


def job_model(job: Job, value: float | None = None) -> Model:
    """The job's model, with its parameters set. The one that the job varies takes `value`.

    In a study of one response, each entry of a table that is varied is a forcing of its own.
    """
    path = Path(job["model"])
    if path.is_file() and model_digest(path, job["parameters"]) != job["model_digest"]:
        raise InputError(f"The model {path} was edited during the run; run the workflow again.")
    varied = {} if value is None else {job["parameter"]: value}
    model = load_model(path, job["parameters"] | varied)
    if job.get("kind") not in TOLERANCE_KINDS:
        model = model.entry_by_entry()
    return reduced(model, only_if_varied=True)


def job_pair(job: Job, model: Model) -> tuple[str, str]:
    """The observable and the forcing under study: by default the model's first."""

    def chosen(key: str, names: Iterable[str]) -> str:
        return parse_choice(
            job[key] or next(iter(names)), f"config key '{job['name']}.{key}'", names
        )

    return chosen("observable", model.quantities.responses), chosen("forcing", model.columns)


def job_seed(job: Job, *labels: object) -> int:
    """A seed of its own for each estimate in a run."""
    text = json.dumps([job["seed"], job["name"], *labels])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")


def tolerances(job: Job) -> Row:
    """The options of an estimate to the job's tolerance. One that the config left out is None."""
    return {key: job[key] or None for key in _TO_TOLERANCE}


def result_rows(result: Result, **columns: Any) -> list[Row]:
    """A row for each response and derived value, with the run's settings, cost and warnings."""
    columns |= {"path_steps": result.path_steps, "warnings": " | ".join(result.warnings)}
    return [{**result.settings, **columns, **r.to_row()} for r in result.rows]


def job_experiment(job: Job, step: float) -> Experiment:
    """The ensemble at one step. Its label makes it independent of every other."""
    methods = tuple(tuple(method.split("/")) for method in job["methods"])
    label, horizons = f"{job['name']} h={step!r}", tuple(sorted(job["horizons"]))
    return Experiment(label, methods, step, horizons, job["seed"], job["precision"])


def simulate_shard(job: Job, start: int, stop: int, path: str, threads: int) -> None:
    """Run and store the trajectories start … stop − 1."""
    model, experiment = job_model(job), job_experiment(job, job["step"])
    write_shard(path, model, experiment, run_shard(model, experiment, range(start, stop), threads))


def record(path: str, compute: Callable[[], Mapping[str, Any]]) -> None:
    """Store what `compute` gives, with its CPU time and the CPU that kernels are compiled for."""
    started = time.process_time()
    contents = {"format": _RECORD_FORMAT, **compute(), "seconds": time.process_time() - started}
    contents["cpu"] = host_target().cpu
    write_atomically(path, json.dumps(contents).encode())


def read_record(path: str) -> dict[str, Any]:
    """Read what `record` stored."""
    return read_json(path, _RECORD_FORMAT)
