"""A large ensemble as files that can be made anywhere, in any order, and merged."""

from __future__ import annotations

import functools
import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from linresp.engine import Runner, stream_key
from linresp.errors import InputError
from linresp.estimators.moments import BATCHES, Batches, Moments
from linresp.estimators.report import require_sampled, sampled
from linresp.estimators.sampler import Timeline
from linresp.estimators.whole_path import CENTRINGS, ProductMoments, WholePathSampler
from linresp.files import read_json, reading, write_atomically
from linresp.methods.step import duration, horizon_steps
from linresp.model import Model

#: Format 2 adds the batches, so a model without formulas still writes 1.
_SHARD_FORMAT = 2


@dataclass(frozen=True)
class Experiment:
    """One pass that records several (scheme, weight) methods and horizons, on the same noise.

    With `seed`, `label` decides the noise: experiments with different labels are independent.
    """

    label: str
    methods: tuple[tuple[str, str], ...]
    step: float
    horizons: tuple[float, ...]
    seed: int = 0
    precision: str = "double"

    @property
    def steps(self) -> list[int]:
        """The number of steps to each horizon."""
        return [horizon_steps(horizon, self.step) for horizon in self.horizons]

    @property
    def cost(self) -> int:
        """The steps that one trajectory takes, over all the schemes."""
        return max(self.steps) * len({scheme for scheme, _ in self.methods})


@dataclass(frozen=True)
class Shard:
    """The moments of a range of trajectories, and the CPU time and the CPU that made them."""

    trajectories: range
    moments: ProductMoments
    seconds: float
    cpu: str


def run_shard(model: Model, experiment: Experiment, trajectories: range, threads: int = 1) -> Shard:
    """Simulate some of an experiment's trajectories."""
    sampler = WholePathSampler(model, experiment.methods, experiment.precision)
    timeline = Timeline(experiment.step, 0, max(experiment.steps))
    key = stream_key(experiment.seed, experiment.label)
    started = time.process_time()
    tally = sampler.sample(Runner(threads), timeline, key, trajectories, experiment.steps)
    seconds = time.process_time() - started
    return Shard(trajectories, tally.estimates, seconds, sampler.kernel.target.cpu)


def _identity(model: Model, experiment: Experiment) -> dict[str, Any]:
    """What a shard must have in common with its siblings, as JSON reads it back."""
    return json.loads(json.dumps({"model": model.digest, **asdict(experiment)}))


def checksum(contents: Mapping[str, Any]) -> str:
    """A hash of what JSON can hold, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def write_shard(path: str | Path, model: Model, experiment: Experiment, shard: Shard) -> None:
    """Store a shard as JSON. The file appears whole or not at all."""
    product = shard.moments
    contents = {
        "format": _SHARD_FORMAT if product.batches else 1,
        "settings": _identity(model, experiment),
        "trajectories": [shard.trajectories.start, shard.trajectories.stop],
        "seconds": shard.seconds,
        "cpu": shard.cpu,
        "offset": product.offset.tolist(),
        "origin": product.origin.tolist(),
        "mean": product.moments.mean.tolist(),
        "scatter": product.moments.scatter.tolist(),
        **({"batches": product.batches.sums.tolist()} if product.batches else {}),
    }
    write_atomically(path, json.dumps({**contents, "checksum": checksum(contents)}).encode())


def _read_shard(path: str | Path, model: Model, experiment: Experiment) -> Shard:
    """Load a shard, refusing one that is damaged or belongs to another experiment."""
    contents = read_json(path, _SHARD_FORMAT)
    with reading(path):
        if contents.pop("checksum") != checksum(contents):
            raise ValueError("its checksum differs")
    for key, expected in _identity(model, experiment).items():
        if (found := contents["settings"].get(key)) != expected:
            raise InputError(
                f"The shard {path} belongs to another experiment: its {key} is {found}, "
                f"not {expected}."
            )
    trajectories = range(*contents["trajectories"])
    offset, origin, mean, scatter = (
        np.array(contents[k]) for k in ("offset", "origin", "mean", "scatter")
    )
    count, sums = len(trajectories), contents.get("batches")
    # The three features are those of ProductMoments.
    shape = (-1, mean.shape[-2], 3, *mean.shape[:2], BATCHES)
    batches = None if sums is None else Batches(count, np.reshape(sums, shape))
    moments = ProductMoments(offset, origin, Moments(count, mean, scatter), batches)
    return Shard(trajectories, moments, contents["seconds"], contents["cpu"])


def merge_shards(
    paths: Iterable[str | Path], model: Model, experiment: Experiment, samples: int
) -> Shard:
    """Pool shards that hold the trajectories 0 … samples − 1 exactly once."""
    shards = [(path, _read_shard(path, model, experiment)) for path in paths]
    shards.sort(key=lambda named: named[1].trajectories.start)
    covered, previous = 0, None
    for path, shard in shards:
        start, stop = shard.trajectories.start, shard.trajectories.stop
        if start < covered:
            raise InputError(f"The shard {path} repeats trajectories of {previous}.")
        if start > covered:
            raise InputError(
                f"The shard with trajectories {covered}–{start - 1} is missing, before {path}."
            )
        if stop > samples:
            raise InputError(f"The shard {path} goes beyond the {samples} trajectories asked for.")
        covered, previous = stop, path
    if covered < samples:
        place = f", after {previous}" if previous else ""
        raise InputError(f"The shard with trajectories {covered}–{samples - 1} is missing{place}.")
    parts = [shard for _, shard in shards]
    moments = functools.reduce(ProductMoments.merge, (part.moments for part in parts))
    cpus = " ".join(sorted({part.cpu for part in parts}))
    return Shard(range(samples), moments, sum(part.seconds for part in parts), cpus)


def shard_rows(model: Model, experiment: Experiment, shard: Shard) -> list[dict[str, Any]]:
    """One tidy row per method, horizon, centring, observable and forcing."""
    means = shard.moments.average().value[..., 0]
    responses = {kind.name: kind.with_formulas(model, shard.moments) for kind in CENTRINGS}
    longest = (0, int(np.argmax(experiment.steps)))
    require_sampled(model, means[longest], responses["clr"][longest])
    return [
        {
            "scheme": scheme,
            "weight": weight,
            "estimator": name,
            "step": experiment.step,
            "steps": steps,
            "horizon": duration(steps, experiment.step),
            "samples": len(shard.trajectories),
            "precision": experiment.precision,
            **response.to_row(),
        }
        for i, (scheme, weight) in enumerate(experiment.methods)
        for j, steps in enumerate(experiment.steps)
        for name, estimates in responses.items()
        for response in sampled(model, estimates[i, j], mean=means[i, j])
    ]
