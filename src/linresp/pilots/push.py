"""Choosing the push of a finite difference, for the least cost at a given total error.

A bias as small as the tolerance is lost in a pilot's noise. But it grows as ε² while the noise
falls, so the search doubles ε until the bias shows, and then scales it back.
"""

from __future__ import annotations

import numpy as np

from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence
from linresp.pilots.context import Pilots
from linresp.pilots.costs import operations
from linresp.pilots.goal import natural_pushes
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial

#: The first push as a share of the natural one, and how often it may double.
_FIRST, _DOUBLINGS = 0.25, 12
#: Seconds that are not worth any risk of bias.
_IDLE = 0.2
_FRACTIONS = 2.0 ** -np.arange(0, 14, 0.5)


def _rounded(pushes: Array) -> Array:
    return np.array([float(f"{push:.2g}") for push in pushes])


def _cheapest(pushes: list[float], trials: list[Trial], j: int) -> float:
    """For the forcing j, from trials at doubling pushes, of which the last two give the bias."""
    before, last = (trial.estimates for trial in trials[-2:])
    change = np.abs(last.value - before.value) + np.hypot(last.stderr, before.stderr)
    noises = np.log([trial.noise[:, j] + 1e-300 for trial in trials])
    # Below the first trial, the noise goes on growing as it did there, and at a jump as 1/ε.
    model = trials[0].steady.model
    least = [not model.is_smooth(f) for f in model.observables.values()]
    growth = np.clip((noises[0] - noises[1]) / np.log(2), least, 2)
    first, seconds = trials[0], {}
    for push in pushes[-2] * _FRACTIONS:
        noise = np.zeros_like(first.noise)
        noise[:, j] = np.exp([np.interp(np.log(push), np.log(pushes), row) for row in noises.T])
        noise[:, j] *= max(1.0, pushes[0] / push) ** growth
        # The run halves the push if its bias is over a third of the tolerance.
        room = 1 - 2 * change[:, j] / 3 * (push / pushes[-2]) ** 2 / first.allowed[:, j]
        if room.min() > 0.3:
            noise[:, j] /= (1 + room) ** 2 / 4
            seconds[float(push)] = first.seconds_with(noise, operations(first.sampler)) + _IDLE
    # Of those that are about as fast, a smaller one has less bias. Rounding sets the limit.
    good = [push for push, time in seconds.items() if time <= 1.1 * min(seconds.values())]
    return good[:3][-1] if good else pushes[-2] * _FRACTIONS[-1]


def tune_push(steady: SteadyState, sampler: DifferenceSampler, pilots: Pilots) -> Trial:
    """The trial at the best push for each forcing."""
    relaxation = steady.relaxation
    pushes = [_FIRST * natural_pushes(steady.model, relaxation.ends, relaxation.time)]
    trials = [Trial.of(steady, sampler.pushed_by(pushes[0]), pilots)]
    last = np.zeros(len(pushes[0]), dtype=int)
    climbing = np.ones(len(last), dtype=bool)
    while climbing.any() and len(trials) <= _DOUBLINGS:
        pushes.append(np.where(climbing, 2, 1) * pushes[-1])
        try:
            trials.append(Trial.of(steady, sampler.pushed_by(pushes[-1]), pilots))
        except Divergence:
            break
        last += climbing
        before, now = (trial.estimates for trial in trials[-2:])
        change = np.abs(now.value - before.value)
        shows = change > np.maximum(3 * np.hypot(now.stderr, before.stderr), trials[0].allowed)
        quieter = trials[-1].noise < 0.8 * trials[-2].noise
        climbing &= ~shows.any(axis=0) & quieter.any(axis=0) & (trials[-2].seconds > _IDLE / 2)
    best = [
        _cheapest([push[j] for push in pushes[: n + 1]], trials[: n + 1], j)
        if n
        else pushes[0][j] / 4
        for j, n in enumerate(last)
    ]
    return Trial.of(steady, sampler.pushed_by(_rounded(np.array(best))), pilots)
