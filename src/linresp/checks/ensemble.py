"""What small pilot ensembles record, to find relaxation times and to search for other basins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from linresp.checks.probes import Probes
from linresp.engine import OutOfTime, Records, Runner, Schedule, stream_key
from linresp.estimators.chains import highest
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Sampler
from linresp.model import Model

#: So many trajectories may stay away from home by chance.
TRAPPED_LIMIT = 2
#: The size of a pilot's ensemble, and the least to which it is thinned. Both are powers of 2.
USUAL_TRAJECTORIES, FEWEST_TRAJECTORIES = 256, 16
#: The steps of the shortest pilot.
SHORTEST = 256
#: An ensemble is thinned while its run would take longer than these seconds.
_QUICK_SECONDS = 0.15
#: It keeps this many variables in all, so that of a small model, with its rare events, stays whole.
_FEWEST_VARIABLES = 2048
#: The entries of a profile whose time series are kept. A slow mode spreads over many.
_WATCHED = 9
#: The relaxation times that an exploratory trajectory must span.
SPAN = 64


def watched_rows(model: Model) -> list[int]:
    """The plain observables, with a profile at a few even places."""
    places = ((r, np.linspace(0, len(r) - 1, _WATCHED)) for r in model.observable_rows.values())
    return sorted({rows[round(place)] for rows, own in places for place in own})


def fewest_states(model: Model) -> int:
    """Enough to be typical. Each state of a large model shows many local arrangements."""
    return max(FEWEST_TRAJECTORIES, math.ceil(_FEWEST_VARIABLES / model.dimension))


def thinned_count(sampler: Sampler, count: int, steps: int) -> int:
    """So many trajectories, halved while they are costly and a large model has enough."""
    each, fewest = run_seconds(steps, operations(sampler)), fewest_states(sampler.model)
    while count * each > _QUICK_SECONDS and count // 2 >= fewest:
        count //= 2
    return count


def exploring_seconds(sampler: Sampler, time: float, step: float) -> float:
    """What it takes just to see a relaxation that is so slow."""
    return run_seconds(USUAL_TRAJECTORIES * SPAN * time / step, operations(sampler))


@dataclass(frozen=True)
class Series:
    """Arrays whose last two axes are the trajectory and the interval between records.

    Attributes:
        values: the centred average of each of the `watched_rows` over an interval, then each probe
            at its end.
        late: every row's centred average over the second half of the intervals, by trajectory.
        twin: the same for a second chain, if the sampler has twins.
        states: at the ends of some intervals. Like all states here, they have no free shift.
        peaks: as in a Tally.
        steepest: each trajectory's state of largest force, if the model has localised forces.
    """

    values: Array
    late: Array
    twin: Array | None
    states: Array
    peaks: Array
    steepest: Array


@dataclass(frozen=True)
class Basins:
    """What trajectories from far away found that those from the start had not.

    Attributes:
        trapped: how many stayed in another basin that may carry weight.
        peaks: states of large force in regions that carry weight.
        passages: the mean times to such a region and back, or infinity where they are unknown.
        strays: for each variable, whether many of them never brought it home.
        barrier: the way to the other basin, in words.
    """

    trapped: float = 0
    peaks: Array | None = None
    passages: tuple[float, float] = (0.0, 0.0)
    strays: NDArray[np.bool_] | None = None
    barrier: str = "a barrier"


@dataclass(frozen=True)
class SlowMode:
    """What a kick along the empty modes left in θ's mean, over what is allowed, and their time."""

    excess: float = 0.0
    time: float = 0.0


@dataclass(frozen=True)
class Ensemble:
    """A sampler, with the probes to read and the size of its ensembles."""

    sampler: Sampler
    probes: Probes
    trajectories: int
    has_twins: bool = False

    def thinned(self, steps: int) -> Ensemble:
        """With fewer trajectories, if the model is large and a run of so many steps is costly."""
        return replace(self, trajectories=thinned_count(self.sampler, self.trajectories, steps))

    def series(
        self,
        runner: Runner,
        step: float,
        records: tuple[int, ...],
        seed: int,
        *,
        kept: Sequence[int] = (-1,),
        may_diverge: bool = False,
        stream: str = "exploration",
    ) -> Series:
        """Run the ensemble, keeping the states at the `kept` records."""
        sampler, key = self.sampler, stream_key(seed, f"{stream} {step} {records[-1]}")
        d, observables = sampler.model.dimension, sampler.shape[0]
        watched, half = np.array(watched_rows(sampler.model)), (len(records) - 1) // 2

        def chain(recorded: Records, which: int) -> Array:
            states = recorded.states[1:, which * d : (which + 1) * d]
            sums = recorded.sums[:, which * observables + watched]
            averages = np.moveaxis(np.diff(sums, axis=0), 0, -1) / np.diff(records)
            return np.concatenate([averages, self.probes(np.moveaxis(states, 0, -1))])

        def reduce(recorded: Records) -> tuple[Array, ...]:
            states = np.moveaxis(recorded.states[list(kept), :d], 0, -1)
            chains = (chain(recorded, which) for which in range(1 + self.has_twins))
            late = recorded.sums[-1, :observables] - recorded.sums[half, :observables]
            return sampler.peaks(recorded), states, late / (records[-1] - records[half]), *chains

        arguments = (runner, step, Schedule(records), key, range(self.trajectories), reduce)
        parts = list(sampler.chunks(*arguments, may_diverge=may_diverge))
        if sum(part[1].shape[1] for part in parts) < self.trajectories:
            raise OutOfTime(runner)
        arrays = (np.concatenate(array, axis=1) for array in zip(*parts, strict=True))
        peaks, states, late, values, *twin = arrays
        removed = self.probes.shifts.removed
        if peaks.size:
            peaks[1:] = removed(peaks[1:])
        twins = twin[0] if twin else None
        return Series(values, late, twins, removed(states), highest(peaks), peaks[1:])
