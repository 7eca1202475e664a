"""Short pilot runs that learn a model's time scales: for the step, and for relaxation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from linresp.checks.resolution import STEP_MARGIN, coarseness
from linresp.checks.series import pilot_series
from linresp.engine import OutOfTime, Runner
from linresp.errors import RunError
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Sampler

_INTERVALS = 256


@dataclass(frozen=True)
class Relaxation:
    """What a run of `steps` steps showed. Unless `resolved`, its times are lower bounds."""

    time: float
    settling_time: float
    means: Array
    ends: Array
    steps: int
    resolved: bool


def find_step(sampler: Sampler, runner: Runner, seed: int) -> float:
    """A step that just resolves the model, whatever its units."""
    step, ceiling, failure = 0.01, math.inf, None
    for _ in range(60):
        try:
            _, ends = pilot_series(sampler, runner, step, (0, _INTERVALS), seed)
            excess = coarseness(sampler, step, ends) / STEP_MARGIN
        except OutOfTime:
            raise
        except RunError as error:
            excess, failure = 8.0, error
        if excess > 1.2:
            ceiling = step
        elif excess > 0.7 or 2 * step > ceiling:
            return step
        elif step > 1e30:
            return 1.0  # Nothing in the model varies.
        step = float(f"{min(step / min(max(excess, 1 / 8), 8), 0.8 * ceiling):.2g}")
    raise failure or RunError("No step is small enough to resolve this model.")


def _correlation_intervals(series: Array) -> tuple[float, bool]:
    """The slowest decay time in one series' autocorrelation, and whether that died out."""
    length = series.shape[1]
    deviations = series - series.mean()
    spectrum = np.abs(np.fft.rfft(deviations, 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, : length // 2] / (length - np.arange(length // 2))
    if covariances[:, 0].mean() <= 1e-24 * np.mean(series**2):
        return 0.0, True
    correlations = covariances / covariances[:, 0].mean()
    mean, noise = (
        np.abs(correlations.mean(axis=0)),
        correlations.std(axis=0) / math.sqrt(len(series)),
    )
    last = int(np.flatnonzero(mean > np.maximum(4 * noise, 0.01)).max(initial=0))
    # The envelope, since it may oscillate. Lag 0 is left out: averaging over an interval lowers it.
    envelope = np.maximum.accumulate(mean[last:0:-1])[::-1]
    fallen = np.flatnonzero(envelope < 0.4 * envelope[:1])
    decay = (fallen / np.log(envelope[:1] / envelope[fallen])).max() if len(fallen) else last
    # A few rare excursions can carry the whole variance, and are then lost in their own noise.
    died_out = last < length // 4 and mean[length // 4 :].max() < 0.1
    return float(decay), bool(died_out)


def _settling_intervals(series: Array) -> int:
    """After how many intervals one series' ensemble mean stays at its final level."""
    late = series[:, -series.shape[1] // 4 :]
    departures = np.abs(series.mean(axis=0) - late.mean())
    # An interval's own spread keeps one rare excursion from passing for a transient.
    noise = np.maximum(late.std(), series.std(axis=0)) / math.sqrt(len(series))
    floor = 5 * noise + 1e-12 * np.abs(late).max()
    return int(np.flatnonzero(departures > floor).max(initial=-1)) + 1


def explore(
    sampler: Sampler, runner: Runner, step: float, seed: int, max_steps: int, min_steps: int = 0
) -> Relaxation:
    """Double a small run's length until correlations die out in it. This centres the sampler."""
    stride = max(1, math.ceil(min_steps / _INTERVALS))
    while True:
        steps = stride * _INTERVALS
        series, ends = pilot_series(sampler, runner, step, tuple(range(0, steps + 1, stride)), seed)
        late = series[..., _INTERVALS // 2 :]
        decays, died_out = zip(*map(_correlation_intervals, late), strict=True)
        settling = max(map(_settling_intervals, series))
        resolved = all(died_out) and settling < _INTERVALS // 2
        if resolved or 2 * steps > max_steps:
            break
        stride *= 2
    means = sampler.start.centre + late[: sampler.shape[0]].mean(axis=(1, 2))
    sampler.centre_on(means)
    time = max(*decays, 0.5) * stride * step
    # The last of a transient hides in the noise, so a few more relaxation times are added.
    return Relaxation(time, settling * stride * step + 4 * time, means, ends, steps, resolved)
