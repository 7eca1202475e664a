"""Naming the barrier that makes sampling slow. No sampled value rests on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from linresp.checks.landscape import crossings
from linresp.estimators.moments import Array
from linresp.model import Model

#: Two clusters have a barrier between them if they are this many of their spreads apart. The halves
#: of a flat law are 3.5 apart, and those of a sine's values 4.1.
_APART = 5
#: The smaller holds at least this share of the states.
_LEAST_SHARE = 0.01
_MOST_STATES = 4096


@dataclass(frozen=True)
class Barrier:
    """`time` is about that of the faster crossing, or infinity where the density is not known."""

    words: str
    time: float = math.inf


def barrier_between(model: Model, home: Array, away: Array) -> Barrier:
    """It is placed by the variable that tells the two sets of states apart best."""
    here = np.median(home, axis=1)
    spreads = home.std(axis=1, keepdims=True) + 1e-300
    # The states away may lie in several wells, so one of them picks the well.
    gaps = np.abs(away - here[:, None]) / spreads
    there = away[:, np.argsort(gaps.max(axis=0), kind="stable")[away.shape[1] // 2]]
    i = int(np.argmax(np.abs(there - here) / spreads[:, 0]))
    there = np.median(away[:, np.abs(away[i] - there[i]) <= abs(there[i] - here[i]) / 2], axis=1)
    digits = max(0, -math.floor(math.log10(abs(there[i] - here[i]) / 10 or 1)))
    ends = (f"{model.state_names[i]} = {round(x[i], digits) + 0.0:.4g}" for x in (here, there))
    place = " and ".join(ends)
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
    """If the states fall into two clusters along a variable that is no angle."""
    # An odd stride does not keep to the same few records of each trajectory.
    states = states[:, :: (states.shape[1] // _MOST_STATES) | 1]
    splits = {i: _best_split(states[i]) for i, period in enumerate(model.periods) if not period}
    best = max(splits, key=lambda i: splits[i][1], default=None)
    if best is None or splits[best][1] < _APART:
        return None
    is_low = states[best] < splits[best][0]
    is_home = is_low if is_low.mean() > 0.5 else ~is_low
    return barrier_between(model, states[:, is_home], states[:, ~is_home])
