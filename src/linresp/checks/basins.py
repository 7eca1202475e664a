"""Looking for basins that are too deep for any trajectory to have left its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linresp.checks.probes import probes_of
from linresp.checks.series import pilot_series
from linresp.engine import OutOfTime, Runner
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Sampler
from linresp.methods.calculus import gradient
from linresp.model import Model

#: How far away, in standard deviations, the search starts, and from where a state counts as far.
_SEARCH_RADIUS = 30
_FAR = 6


def _may_trap(model: Model) -> bool:
    """Not if the start covers each circle, and the drift is linear in the other variables."""
    if model.initial is not None and any(model.periods):
        return True
    line = {x for x, period in zip(model.state, model.periods, strict=True) if not period}
    return any(
        model.state[i] in line and not slope.free_symbols.isdisjoint(line)
        for drift in model.drift
        if not drift.free_symbols.isdisjoint(line)
        for i, slope in gradient(model, drift).items()
    )


def other_basin_warnings(
    sampler: Sampler, runner: Runner, step: float, seed: int, ends: Array, steps: int
) -> list[str]:
    """Start far and wide, and see whether all come back to `ends`, which `steps` steps relax."""
    model = sampler.model
    if not _may_trap(model):
        return []
    spreads = 2 * _SEARCH_RADIUS * ends.std(axis=1)
    widths = [period or spread for period, spread in zip(model.periods, spreads, strict=True)]
    start = replace(sampler.start, middle=ends.mean(axis=1), width=np.array(widths))
    records = (0, 2 * steps, 3 * steps, 4 * steps)
    try:
        series, _ = pilot_series(sampler, runner, step / 2, records, seed, start)
    except OutOfTime:
        return ["The time ran out before the search for other basins; raise --max-seconds."]
    for probe, at_home in zip(series[sampler.shape[0] :], probes_of(model)(ends), strict=True):
        # So far out the scheme may blow up, which says nothing about basins.
        distances = np.where(np.abs(probe) < 1e30, probe - at_home.mean(), 0)
        floor = _FAR * at_home.std() + 1e-6 * np.abs(at_home).max()
        far = np.abs(distances[np.all(distances * np.sign(distances[:, :1]) > floor, axis=1)])
        if len(far) >= 3 and np.median(far[:, -1] / far[:, 0]) > 0.9:
            return [
                "Trajectories started elsewhere settle in another basin, so this is the response "
                "of one basin only; if the other carries weight, the relaxation time is far longer "
                "than this run: raise --horizon greatly, or use `linresp reference`."
            ]
    return []
