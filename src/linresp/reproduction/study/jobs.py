"""What the computing jobs share: their model, their noise, and the files that they write."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from linresp.errors import InputError
from linresp.files import write_atomically
from linresp.inputs import parse_choice
from linresp.model import Model, load_model
from linresp.reproduction.study.code import model_digest
from linresp.transforms.conservation import reduced

if TYPE_CHECKING:
    from linresp.estimators.shards import Experiment

RECORD_FORMAT = 1
Job = Mapping[str, Any]
Row = dict[str, Any]


def job_model(job: Job, overrides: Mapping[str, float] | None = None) -> Model:
    """The job's model, with its parameters set."""
    path = Path(job["model"])
    if path.is_file() and model_digest(path, job["parameters"]) != job["model_digest"]:
        raise InputError(f"The model {path} was edited during the run; run the workflow again.")
    model = load_model(job["model"], {**job["parameters"], **(overrides or {})})
    return reduced(model, only_if_varied=True)


def job_pair(job: Job, model: Model) -> tuple[str, str]:
    """The observable and the forcing under study: by default the model's first."""
    choices = {"observable": list(model.quantities.responses), "forcing": list(model.forcings)}
    observable, forcing = (
        parse_choice(job[key] or names[0], f"config key '{job['name']}.{key}'", names)
        for key, names in choices.items()
    )
    return observable, forcing


def split_method(method: str) -> tuple[str, str]:
    """(scheme, weight)."""
    scheme, _, weight = method.partition("/")
    return scheme, weight


def job_seed(job: Job, *labels: object) -> int:
    """A seed of its own for each estimate in a run."""
    text = json.dumps([job["seed"], job["name"], *labels])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")


def job_experiment(job: Job, step: float) -> Experiment:
    """The ensemble at one step. Its label makes it independent of every other."""
    from linresp.estimators.shards import Experiment

    methods = tuple(map(split_method, job["methods"]))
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
    contents = {"format": RECORD_FORMAT, **compute(), "seconds": time.process_time() - started}
    contents["cpu"] = host_target().cpu
    write_atomically(Path(path), json.dumps(contents).encode())


def read_record(path: str) -> dict[str, Any]:
    """What `record` stored."""
    try:
        contents = json.loads(Path(path).read_bytes())
    except (OSError, ValueError):
        contents = None
    if not isinstance(contents, dict) or contents.get("format") != RECORD_FORMAT:
        raise InputError(f"{path} is missing, damaged or of another format; delete it and rerun.")
    return contents
