"""Runs of doubling length, until correlations die out in one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks.ensemble import USUAL_TRAJECTORIES, Ensemble, Probes, Series, watched_rows
from linresp.checks.principles import (
    NEGLIGIBLE,
    ROUNDING,
    SLIGHT,
    VISIBLE,
    significance,
    times_to_forget,
    varies,
)
from linresp.checks.relaxation import PLANNED_LIMIT
from linresp.engine import Runner
from linresp.estimators.chains import highest
from linresp.estimators.moments import Array, less_mean, or_infinite, root_mean_square
from linresp.estimators.sampler import Sampler, TwinSampler
from linresp.model import Model
from linresp.model.graph import is_free_phase, surroundings

#: A run is recorded at so many times, whatever its length.
_INTERVALS = 256
_HALF = _INTERVALS // 2
#: The most numbers that a pilot keeps of its states, and to make up for a thinned ensemble.
_KEPT_NUMBERS, _MOST_NUMBERS = 2**18, 2**22
#: A correlation below this is not seen, and one above the second at long lags has not died out.
_SEEN_SIZE, _LASTING = 0.01, 0.1
#: A decay time is read where the correlation has fallen to this share, which is about 1/e.
_FALLEN = 0.4
#: A thinned ensemble must be watched for this many decay times.
_FEWEST_DECAYS = times_to_forget(NEGLIGIBLE)
#: The last of a transient hides in the noise, so this many relaxation times are added.
HIDDEN_TRANSIENT = times_to_forget(SLIGHT)
#: In a mixture a series counts up to this many standard deviations, so that no tail can carry it.
_CLIP = 3


@dataclass(frozen=True)
class Relaxation:
    """What a run of `steps` steps showed. Unless `resolved`, its times are lower bounds.

    Attributes:
        time: for which the model remembers a push.
        settling_time: after which it has forgotten its start.
        states: from the run's second half, as (variable, trajectory, time), `spacing` apart.
        peaks: as in a Tally.
    """

    time: float
    settling_time: float
    means: Array
    states: Array
    spacing: float
    peaks: Array
    steps: int
    resolved: bool

    @property
    def ends(self) -> Array:
        """The last states."""
        return self.states[..., -1]

    @property
    def trajectories(self) -> int:
        """How many the run had."""
        return self.states.shape[1]

    @property
    def is_large(self) -> bool:
        """Whether the model is so large that the run had fewer trajectories than usual."""
        return self.trajectories < USUAL_TRAJECTORIES

    @property
    def typical(self) -> Array:
        """A few hundred states, as (variable, state): the last, and earlier ones if need be."""
        apart = max(1, self.states[0].size // USUAL_TRAJECTORIES)
        return (
            self.states[..., ::-apart].reshape(len(self.states), -1) if self.is_large else self.ends
        )

    @property
    def memory(self) -> float:
        """The relaxation time, or infinity if the run found no end to it."""
        return self.time if self.resolved else math.inf

    @property
    def visited(self) -> Array:
        """All the states, as (variable, state)."""
        return self.states.reshape(len(self.states), -1)


def pilot_ensemble(model: Model, sampler: Sampler, probes: Probes, trajectories: int) -> Ensemble:
    """The ensemble, with twins if surroundings that no forcing moves might hide the relaxation."""
    if shared := surroundings(model):
        twins = TwinSampler(model, sampler.scheme, sampler.precision, shared)
        return Ensemble(twins.started(sampler.start), probes, trajectories, has_twins=True)
    return Ensemble(sampler, probes, trajectories)


def _correlation_intervals(series: Array) -> tuple[float, bool]:
    """The slowest decay time in one series' autocorrelation, and whether that died out."""
    count, length = series.shape
    pairs = length - np.arange(length // 2)
    spectrum = np.abs(np.fft.rfft(series - series.mean(), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, : len(pairs)] / pairs
    if not varies(variance := series.var(), series.ravel()):
        return 0.0, True
    correlations = covariances / variance
    mean = np.abs(correlations.mean(axis=0))
    # At a lag where rare events never coincide, the trajectories all agree on a correlation
    # just below 0. The noise is at least that of independent values.
    noise = np.maximum(correlations.std(axis=0) / math.sqrt(count), (count * pairs) ** -0.5)
    thinning = USUAL_TRAJECTORIES / count
    if thinning > 1:
        # From so few trajectories, the noise at one lag may be far too low by chance.
        noise = np.maximum(noise, root_mean_square(noise))
    # Neighbouring lags move together, so they count as a few comparisons.
    is_seen = mean > np.maximum(significance(4) * noise, _SEEN_SIZE)
    last = np.flatnonzero(is_seen).max(initial=0)
    # The envelope, since it may oscillate. Lag 0 is left out: averaging over an interval lowers it.
    envelope = np.maximum.accumulate(mean[last:0:-1])[::-1]
    fallen = np.flatnonzero(envelope < _FALLEN * envelope[:1])
    decay = (fallen / np.log(envelope[:1] / envelope[fallen])).max() if len(fallen) else last
    # A few rare excursions can carry the whole variance, and are then lost in their own noise.
    lasting = _LASTING * math.sqrt(thinning)
    middle = len(mean) // 2
    died_out = last < middle and mean[middle:].max() < lasting
    if thinning > 1:
        if mean[last] > 1 / math.e:
            # It sank into the noise early, and would have gone on as it began.
            decay = max(decay, last / -math.log(min(mean[last], 1 - 1 / length)))
        died_out &= _FEWEST_DECAYS * decay < length
    return float(decay), died_out


def _settling_intervals(series: Array) -> int:
    """The intervals after which one series' ensemble mean stays at its final level."""
    # The final level is that of the last quarter.
    late = series[:, -series.shape[1] // 4 :]
    departures = np.abs(series.mean(axis=0) - late.mean())
    # An interval's own spread keeps one rare excursion from passing for a transient.
    noise = np.maximum(late.std(), series.std(axis=0)) / math.sqrt(len(series))
    floor = significance(_INTERVALS) * noise + ROUNDING * np.abs(late).max()
    return np.flatnonzero(departures > floor).max(initial=-1) + 1


def _slowest(series: Array) -> tuple[float, bool]:
    """The slowest decay in some series' second halves, in intervals, and whether all died out."""
    decays, died_out = zip(*map(_correlation_intervals, series[..., _HALF:]), strict=True)
    return max(*decays, 0.5), all(died_out)


def _slowest_mixture(values: Array, twin: Array | None, lag: int) -> Array:
    """The combination of some series and their squares that stays most correlated over a lag.

    Energy can diffuse slowly while every variable decorrelates fast. This is time-lagged
    independent component analysis (Molgedey and Schuster, 1994). Each half of the trajectories
    takes the weights that the other half gives, so what was fitted by chance is not seen.
    """
    late = values[..., _HALF:]
    centres, spreads = (f(late, axis=(1, 2), keepdims=True) for f in (np.mean, np.std))

    def features(series: Array) -> Array:
        scores = np.clip((series - centres) / or_infinite(spreads), -_CLIP, _CLIP)
        return np.concatenate([scores, scores**2])

    def weights(own: Array) -> Array:
        parts = own[..., :-lag], own[..., lag:]
        before, after = (less_mean(part.reshape(len(own), -1)) for part in parts)
        variances, axes = np.linalg.eigh(np.cov(np.hstack([before, after])))
        # A mixture counts less if it varies less than one series. An empty mode has its own check.
        whitening = axes / np.sqrt(variances + 1)
        lagged = whitening.T @ (before @ after.T) @ whitening
        return whitening @ np.linalg.eigh(lagged + lagged.T)[1][:, -1]

    found = features(values) - (0 if twin is None else features(twin))
    mixtures = []
    for own, other in itertools.permutations(np.array_split(found, 2, axis=1)):
        mixture = np.tensordot(weights(other[..., _HALF:]), own, 1)
        settled = mixture[:, _HALF:]
        mixtures.append((mixture - settled.mean()) / (settled.std() or 1))
    return np.concatenate(mixtures)[None]


def _kept_records(ensemble: Ensemble) -> range:
    """The records that keep states, counted from the end. Thinned, they span the second half."""
    count = ensemble.trajectories
    numbers = ensemble.sampler.model.dimension * count
    usual = min(USUAL_TRAJECTORIES // count, _MOST_NUMBERS // numbers)
    # Four records are the fewest whose first and last quarters can be compared.
    kept = min(_HALF, max(_KEPT_NUMBERS // numbers, 4, usual))
    gap = _HALF // kept if count < USUAL_TRAJECTORIES else 1
    return range(-1 - (kept - 1) * gap, 0, gap)


def _run(
    ensemble: Ensemble, runner: Runner, step: float, seed: int, stride: int, last: Series | None
) -> Series:
    """Run _INTERVALS of so many steps. A thinned ensemble has its `last` run as the first half."""
    kept = _kept_records(ensemble)
    records = range(0, stride * _INTERVALS + 1, stride)
    if last is None or ensemble.has_twins or ensemble.trajectories >= USUAL_TRAJECTORIES:
        return ensemble.series(runner, step, records, seed, kept=kept)
    resumed = replace(ensemble, sampler=ensemble.sampler.resumed(last.ends))
    later = resumed.series(runner, step, records[: _HALF + 1], seed, kept=kept, stream="resumed")
    # Two intervals become one, over which θ is averaged and at whose end the probes are read.
    pairs = last.values[:, : ensemble.trajectories].reshape(*later.values.shape, 2)
    averages, probes = np.split(pairs, [len(watched_rows(ensemble.sampler.model))])
    earlier = np.concatenate([averages.mean(axis=-1), probes[..., 1]])
    values = np.concatenate([earlier, later.values], axis=-1)
    return replace(later, values=values, peaks=highest(last.peaks, later.peaks))


def explore(
    ensemble: Ensemble, runner: Runner, step: float, seed: int, min_steps: int = 0
) -> Iterator[Relaxation]:
    """What each run shows. They go on doubling until the caller has seen enough."""
    model, stride = ensemble.sampler.model, max(1, math.ceil(min_steps / _INTERVALS))
    # A free phase starts in its steady law, so its own correlations need no waiting for.
    must_wait = ensemble.has_twins and not all(is_free_phase(model, i) for i in surroundings(model))
    forgot, series, hidden = False, None, 0.0
    while True:
        steps, interval = stride * _INTERVALS, stride * step
        ensemble = ensemble.thinned(steps)
        spacing = _kept_records(ensemble).step * interval
        series = _run(ensemble, runner, step, seed, stride, series)
        gaps = series.values - (0 if series.twin is None else series.twin)
        memory, forgets = _slowest(gaps)
        if forgets:
            # By this lag, what was seen already is gone.
            lag = math.ceil(min(times_to_forget(VISIBLE) * memory, _INTERVALS / _FEWEST_DECAYS))
            mixed, fades = _slowest(_slowest_mixture(series.values, series.twin, lag))
            if mixed > PLANNED_LIMIT * memory:
                hidden = max(hidden, mixed * stride)
            # A later run with fewer trajectories may lose sight of it.
            if hidden > PLANNED_LIMIT * memory * stride:
                memory = hidden / stride
                forgets = fades and _FEWEST_DECAYS * memory < _HALF
        slowest, dies_out = _slowest(series.values) if must_wait else (memory, forgets)
        settling = max(map(_settling_intervals, series.values))
        resolved = forgets and dies_out and settling < _HALF
        means = ensemble.sampler.start.centre + series.late.mean(axis=1)
        waiting = (settling + HIDDEN_TRANSIENT * max(memory, slowest)) * interval
        # Slow surroundings make the intervals too long to show a short memory, which then stands.
        if not (ensemble.has_twins and forgot and memory <= 1):
            time = memory * interval
        forgot = forgets
        yield Relaxation(
            time, waiting, means, series.states, spacing, series.peaks, steps, resolved
        )
        stride *= 2
