"""The barrier before a far place: its name, and under detailed balance its height and time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.estimators.moments import TINY, Array, less_mean, or_infinite
from linresp.estimators.scales import noise_squares
from linresp.methods.conjugate_flux import log_density_slopes
from linresp.methods.invariants import changes_sums
from linresp.model import Model
from linresp.transforms.floors import Edge
from linresp.transforms.shifts import free_shifts

#: Positions along the line from home, at 0, to a far place, at 1.
_LINE = np.linspace(-0.5, 1.25, 7001)
_HOME, _SPACING = int(np.abs(_LINE).argmin()), _LINE[1] - _LINE[0]
#: The most that the log-density changes between two of them.
_STEEPEST = 1e3
#: It has a second peak if it rises by this much from a dip.
_RISE = 0.5

#: Two clusters have a barrier between them if they are this many of their spreads apart. The halves
#: of a flat law are 3.5 apart, and those of a sine's values 4.1.
_APART = 5
#: The smaller holds at least this share of the states.
_LEAST_SHARE = 0.01
#: So many states place a threshold well enough for a message.
_MOST_STATES = 4096


@dataclass(frozen=True)
class _Passage:
    """A straight line from home to another peak of the density.

    `share` is about what that peak would add to the variance, as a share of home's. The `times`
    are those of mean first passage out and back, were the motion held to the line.
    """

    share: float = 0.0
    times: tuple[float, ...] = ()
    #: The share of the states at home that lie at that peak already.
    known: float = 0.0
    #: The fall of the log-density from home to the pass.
    height: float = 0.0


def _crossing(log_density: Array, diffusivity: Array, gap: Array, home_states: Array) -> _Passage:
    """The passage along one line. Lengths are from the centre, in standard deviations."""
    outward = log_density[_HOME:]
    # The pass is the dip from which the density rises most.
    rises = outward - np.minimum.accumulate(outward)
    summit = _HOME + np.argmax(np.where(rises > _RISE, outward, -np.inf))
    if summit == _HOME:
        return _Passage()
    dip, peak = _HOME + log_density[_HOME:summit].argmin(), gap * _LINE[summit]
    home, away = map(np.logaddexp.reduce, np.split(log_density, [dip]))
    walls = np.logaddexp.reduce(-(log_density + np.log(diffusivity))[_HOME:summit])
    misses = np.linalg.norm(home_states - peak, axis=1)
    return _Passage(
        np.exp(away - home) * (1 + np.max(peak**2)),
        tuple(np.exp([home + walls, away + walls]) * _SPACING**2),
        np.mean(misses < np.linalg.norm(gap) * (_LINE[summit] - _LINE[dip])),
        log_density[:dip].max() - log_density[dip],
    )


def crossings(
    model: Model, home: Array, places: Array, edges: Sequence[Edge] = ()
) -> list[_Passage] | None:
    """The passage from the states at home to each place, or None if the density is not known."""
    try:
        slopes = log_density_slopes(model)
    except InputError:
        return None
    if changes_sums(free_shifts(model).directions.T, model.evaluate(slopes, home[:, :1])):
        return None  # A net force drives a free shift, so that is not the density of the rest.
    noises, periods = noise_squares(model.noise_rows), model.domain.periods
    centre = np.where(periods, home[:, 0], np.median(home, axis=1))
    at_home, gaps = (
        moves - periods * np.round(moves / or_infinite(periods))
        for moves in (home.T - centre, places.T - centre)
    )
    spreads, found = at_home.std(axis=0) + TINY, []
    for gap in gaps:
        line = centre[:, None] + np.outer(gap, _LINE)
        rises = gap @ model.evaluate(slopes, line) * _SPACING
        # No path crosses a place where the model has no value, or a floor holds it back.
        guards = model.evaluate([*noises, *(edge.clear for edge in edges)], line)
        is_open = np.isfinite(rises) & np.all(guards > 0, axis=0)
        is_open &= ~model.domain.is_beyond_walls(line)
        log_density = np.cumsum(np.clip(np.where(is_open, rises, 0), -_STEEPEST, _STEEPEST))
        stretches = np.cumsum(~is_open)
        log_density[~is_open | (stretches != stretches[_HOME])] = -np.inf
        diffusivity = 0.5 / (gap**2 @ (1 / guards[: len(noises)]))
        found.append(_crossing(log_density, diffusivity, gap / spreads, at_home / spreads))
    return found


@dataclass(frozen=True)
class Barrier:
    """A barrier in words, and about the time of its faster crossing, or 0 if that is unknown."""

    words: str
    time: float = 0.0


def barrier_between(model: Model, home: Array, away: Array) -> Barrier:
    """The barrier between two sets of states, placed by the variable that tells them apart best."""
    here = np.median(home, axis=1)
    gaps = np.abs(away.T - here) / (home.std(axis=1) + TINY)
    # The states away may lie in several wells, so one of them picks the well.
    typical = np.argsort(gaps.max(axis=1), kind="stable")[len(gaps) // 2]
    there, i = away[:, typical], gaps[typical].argmax()
    there = np.median(away[:, np.abs(away[i] - there[i]) <= abs(there[i] - here[i]) / 2], axis=1)
    # The two places are given to a tenth of their distance.
    digits = max(0, -math.floor(math.log10(abs(there[i] - here[i]) / 10 or 1)))
    place = " and ".join(
        f"{model.state_names[i]} = {round(x[i], digits) + 0.0:.4g}" for x in (here, there)
    )
    for line in crossings(model, home, there[:, None]) or ():
        if line.height > 0 and math.isfinite(time := min(line.times)):
            return Barrier(f"a barrier of about {line.height:.2g} kT between {place}", time)
    return Barrier(f"a barrier between {place}")


def _best_split(values: Array) -> tuple[float, NDArray[np.bool_]]:
    """How far apart two clusters are (Ashman's D), and which values lie below Otsu's threshold."""
    centred = less_mean(values)
    ordered, below = np.sort(centred), np.arange(1, len(values))
    cut = 1 + np.argmax(np.cumsum(ordered)[:-1] ** 2 / (below * below[::-1]))
    low, high = np.split(ordered, [cut])
    spread = math.sqrt((low.var() + high.var()) / 2)
    counts = spread > 0 and min(len(low), len(high)) >= _LEAST_SHARE * len(values)
    return (high.mean() - low.mean()) / spread if counts else 0.0, centred < high[0]


def barrier_among(model: Model, states: Array) -> Barrier | None:
    """The barrier between two clusters of states along a variable that is no angle, if any."""
    # An odd stride does not keep to the same few records of each trajectory.
    states = states[:, :: (states.shape[1] // _MOST_STATES) | 1]
    splits = map(_best_split, states[model.domain.periods == 0])
    apart, is_low = max(splits, key=itemgetter(0), default=(0.0, np.True_))
    if apart < _APART:
        return None
    is_home = is_low if is_low.mean() > 0.5 else ~is_low
    return barrier_between(model, states[:, is_home], states[:, ~is_home])
