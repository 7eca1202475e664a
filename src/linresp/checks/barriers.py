"""The barrier before a far place: its name, and under detailed balance its height and time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.estimators.chains import periods_of
from linresp.estimators.moments import TINY, Array, or_infinite
from linresp.methods.calculus import covariance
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

    `share` is about what that peak would add to the variance, as a share of home's. The times
    are those of mean first passage, were the motion held to the line.
    """

    share: float
    time_out: float
    time_back: float
    #: The share of the states at home that lie at that peak already.
    known: float = 0.0
    #: The fall of the log-density from home to the pass.
    height: float = 0.0


def _crossing(log_density: Array, diffusivity: Array, gap: Array, home_states: Array) -> _Passage:
    """The passage along one line. Lengths are from the centre, in standard deviations."""
    outward = log_density[_HOME:]
    # The pass is the dip from which the density rises most.
    rises = outward - np.minimum.accumulate(outward)
    summit = _HOME + int(np.argmax(np.where(rises > _RISE, outward, -np.inf)))
    if summit == _HOME:
        return _Passage(0.0, 0.0, 0.0)
    dip = _HOME + int(log_density[_HOME:summit].argmin())
    home, away = (np.logaddexp.reduce(part) for part in np.split(log_density, [dip]))
    walls = np.logaddexp.reduce(-(log_density + np.log(diffusivity))[_HOME:summit])
    share = np.exp(away - home) * (1 + np.abs(gap * _LINE[summit]).max() ** 2)
    out, back = (np.exp(mass + walls) * _SPACING**2 for mass in (home, away))
    misses = np.linalg.norm(home_states.T - gap * _LINE[summit], axis=1)
    known = np.mean(misses < np.linalg.norm(gap) * (_LINE[summit] - _LINE[dip]))
    height = log_density[:dip].max() - log_density[dip]
    return _Passage(share, out, back, float(known), float(height))


def _reached(is_open: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The places on the line that can be reached from home."""
    closed = np.cumsum(~is_open)
    return is_open & (closed == closed[_HOME])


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
    noises = [covariance(model, i, i) / 2 for i in range(model.dimension)]
    periods = periods_of(model)
    centre = np.where(periods, home[:, 0], np.median(home, axis=1))

    def from_centre(states: Array) -> Array:
        gaps = states.T - centre
        return (gaps - periods * np.round(gaps / or_infinite(periods))).T

    spreads = from_centre(home).std(axis=1) + TINY
    scaled = from_centre(home) / spreads[:, None]
    found = []
    for gap in from_centre(places).T:
        line = centre[:, None] + gap[:, None] * _LINE
        rises = gap @ model.evaluate(slopes, line) * _SPACING
        # No path crosses a place where the model has no value, or a floor holds it back.
        guards = model.evaluate([*noises, *(edge.clear for edge in edges)], line)
        is_open = np.isfinite(rises) & np.all(guards > 0, axis=0)
        is_open &= ~model.domain.is_beyond_walls(line)
        log_density = np.cumsum(np.clip(np.where(is_open, rises, 0), -_STEEPEST, _STEEPEST))
        log_density[~_reached(is_open)] = -np.inf
        diffusivity = 1 / (gap**2 @ (1 / model.evaluate(noises, line)))
        found.append(_crossing(log_density, diffusivity, gap / spreads, scaled))
    return found


@dataclass(frozen=True)
class Barrier:
    """A barrier in words, and about the time of its faster crossing if the density is known."""

    words: str
    time: float = math.inf


def barrier_between(model: Model, home: Array, away: Array) -> Barrier:
    """The barrier between two sets of states, placed by the variable that tells them apart best."""
    here = np.median(home, axis=1)
    spreads = home.std(axis=1, keepdims=True) + TINY
    # The states away may lie in several wells, so one of them picks the well.
    gaps = np.abs(away - here[:, None]) / spreads
    there = away[:, np.argsort(gaps.max(axis=0), kind="stable")[away.shape[1] // 2]]
    i = int(np.argmax(np.abs(there - here) / spreads[:, 0]))
    there = np.median(away[:, np.abs(away[i] - there[i]) <= abs(there[i] - here[i]) / 2], axis=1)
    # The two places are given to a tenth of their distance.
    digits = max(0, -math.floor(math.log10(abs(there[i] - here[i]) / 10 or 1)))
    place = " and ".join(
        f"{model.state_names[i]} = {round(x[i], digits) + 0.0:.4g}" for x in (here, there)
    )
    for line in crossings(model, home, there[:, None]) or ():
        if line.height > 0 and math.isfinite(time := min(line.time_out, line.time_back)):
            return Barrier(f"a barrier of about {line.height:.2g} kT between {place}", time)
    return Barrier(f"a barrier between {place}")


def _best_split(values: Array) -> tuple[float, float]:
    """Otsu's threshold, and how far apart that puts the clusters (Ashman's D)."""
    ordered = np.sort(values - values.mean(), kind="stable")
    below = np.arange(1, len(ordered))
    cut = 1 + int(np.argmax(np.cumsum(ordered)[:-1] ** 2 / (below * below[::-1])))
    low, high = ordered[:cut], ordered[cut:]
    if min(len(low), len(high)) < _LEAST_SHARE * len(ordered) or not low.var() + high.var():
        return 0.0, 0.0
    apart = (high.mean() - low.mean()) / math.sqrt((low.var() + high.var()) / 2)
    return float(values.mean() + (low[-1] + high[0]) / 2), float(apart)


def barrier_among(model: Model, states: Array) -> Barrier | None:
    """The barrier between two clusters of states along a variable that is no angle, if any."""
    # An odd stride does not keep to the same few records of each trajectory.
    states = states[:, :: (states.shape[1] // _MOST_STATES) | 1]
    splits = {i: _best_split(states[i]) for i, period in enumerate(model.periods) if not period}
    best = max(splits, key=lambda i: splits[i][1], default=None)
    if best is None or splits[best][1] < _APART:
        return None
    is_low = states[best] < splits[best][0]
    is_home = is_low if is_low.mean() > 0.5 else ~is_low
    return barrier_between(model, states[:, is_home], states[:, ~is_home])
