"""What the computing jobs share: their model, their noise, and the files that they write."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from linresp.errors import InputError
from linresp.files import read_json, write_atomically
from linresp.inputs import parse_choice
from linresp.model import Model, load_model
from linresp.reproduction.study import Job, Row, picked
from linresp.reproduction.study.receipts import model_digest
from linresp.transforms.conservation import reduced

if TYPE_CHECKING:
    from linresp.estimators.shards import Experiment
    from linresp.result import Result

_RECORD_FORMAT = 1


def job_model(job: Job, value: float | None = None) -> Model:
    """The job's model, with its parameters set. The one that the job varies takes `value`."""
    path = Path(job["model"])
    if path.is_file() and model_digest(path, job["parameters"]) != job["model_digest"]:
        raise InputError(f"The model {path} was edited during the run; run the workflow again.")
    varied = {} if value is None else {job["parameter"]: value}
    return reduced(load_model(job["model"], job["parameters"] | varied), only_if_varied=True)


def job_pair(job: Job, model: Model) -> tuple[str, str]:
    """The observable and the forcing under study: by default the model's first."""

    def chosen(key: str, names: Iterable[str]) -> str:
        return parse_choice(
            job[key] or next(iter(names)), f"config key '{job['name']}.{key}'", names
        )

    return chosen("observable", model.quantities.responses), chosen("forcing", model.forcings)


def job_seed(job: Job, *labels: object) -> int:
    """A seed of its own for each estimate in a run."""
    text = json.dumps([job["seed"], job["name"], *labels])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")


def tolerance_settings(job: Job, value: float | None) -> Row:
    """The arguments of an estimate to the job's tolerance. Each value has noise of its own."""
    return picked(job, "estimator", "precision") | {
        "tolerance": job["tolerance"] or None,
        "relative_tolerance": job["relative_tolerance"] or None,
        "seed": job_seed(job, value),
    }


def result_rows(result: Result, **columns: Any) -> list[Row]:
    """A row for each response and derived value, with the run's settings, cost and warnings."""
    columns |= {"path_steps": result.path_steps, "warnings": " | ".join(result.warnings)}
    return [{**result.settings, **columns, **r.to_row()} for r in result.responses + result.derived]


def job_experiment(job: Job, step: float) -> Experiment:
    """The ensemble at one step. Its label makes it independent of every other."""
    from linresp.estimators.shards import Experiment

    methods = tuple(tuple(method.split("/")) for method in job["methods"])
    label, horizons = f"{job['name']} h={step!r}", tuple(sorted(job["horizons"]))
    return Experiment(label, methods, step, horizons, job["seed"], job["precision"])


def simulate_shard(job: Job, start: int, stop: int, path: str, threads: int) -> None:
    """Run and store the trajectories start … stop − 1."""
    from linresp.estimators.shards import run_shard, write_shard

    model, experiment = job_model(job), job_experiment(job, job["step"])
    write_shard(path, model, experiment, run_shard(model, experiment, range(start, stop), threads))


def record(path: str, compute: Callable[[], Mapping[str, Any]]) -> None:
    """Store what `compute` gives, with its CPU time and the CPU that kernels are compiled for."""
    from linresp.engine.compiler import host_target

    started = time.process_time()
    contents = {"format": _RECORD_FORMAT, **compute(), "seconds": time.process_time() - started}
    contents["cpu"] = host_target().cpu
    write_atomically(path, json.dumps(contents).encode())


def read_record(path: str) -> dict[str, Any]:
    """Read what `record` stored."""
    return read_json(path, _RECORD_FORMAT)
