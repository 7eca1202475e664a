"""Time series of the observables and the probes, from a small ensemble."""

from __future__ import annotations

import numpy as np

from linresp.checks.probes import probes_of
from linresp.engine import OutOfTime, Records, Runner, Schedule, stream_key
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Sampler, Start

_TRAJECTORIES = 512


def pilot_series(
    sampler: Sampler,
    runner: Runner,
    step: float,
    records: tuple[int, ...],
    seed: int,
    start: Start | None = None,
) -> tuple[Array, Array]:
    """A series per observable, then per probe, as (series, trajectory, interval); the last states.

    An observable is averaged over each interval between records, and a probe is read at its end.
    """
    key = stream_key(seed, f"exploration {step} {records[-1]}")
    probes = probes_of(sampler.model)

    def reduce(recorded: Records) -> tuple[Array, Array]:
        states = np.moveaxis(recorded.states[1:, : sampler.model.dimension], 0, -1)
        with np.errstate(all="ignore"):
            sums = np.moveaxis(np.diff(recorded.sums[:, : sampler.shape[0]], axis=0), 0, -1)
            series = np.concatenate([sums / np.diff(records), probes(states)])
        return series, states[..., -1].copy()

    trajectories = range(_TRAJECTORIES)
    parts = list(sampler.chunks(runner, step, Schedule(records), key, trajectories, reduce, start))
    if sum(ends.shape[1] for _, ends in parts) < _TRAJECTORIES:
        raise OutOfTime("The time ran out during the first pilot runs; raise --max-seconds.")
    series, ends = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return series, ends
