"""Choosing a window from the response's approach to its plateau."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from linresp.checks.principles import GROWTH, VISIBLE, significance, times_to_forget
from linresp.estimators import SteadyEstimator
from linresp.estimators.moments import TINY, Array, Moments
from linresp.estimators.sampler import Timeline
from linresp.pilots.exploration import Relaxation

#: The windows of a pilot run, in blocks of about half a relaxation time. Two steps double one.
PILOT_WINDOWS = tuple(sorted({round(2 ** (k / 2)) for k in range(12)}))
#: With blocks of this many steps, a few more windows cost next to nothing.
_LONG_BLOCK = 32


def pilot_block(step: float, relaxation: Relaxation) -> int:
    """The steps in about half a relaxation time."""
    return max(1, round(relaxation.time / (2 * step)))


def pilot_timeline(step: float, relaxation: Relaxation, stretch: int = 1) -> Timeline:
    """A run that fills the longest pilot window, and then measures for several times as long."""
    block = stretch * pilot_block(step, relaxation)
    burn_in = block * (math.ceil(relaxation.settling_time / step / block) + PILOT_WINDOWS[-1])
    return Timeline(step, burn_in, GROWTH * burn_in, block)


def recorded_windows(
    estimator: SteadyEstimator, blocks: int, timeline: Timeline, curve: bool
) -> tuple[int, ...]:
    """The chosen window, with shorter and longer ones that show whether it is long enough."""
    windows = {blocks, 2 * blocks}
    if estimator.has_cheap_windows and timeline.block >= _LONG_BLOCK:
        windows |= {math.ceil(blocks / 2), GROWTH * blocks}
    if estimator.has_cheap_windows and curve:
        windows |= set(range(1, 2 * blocks))
    return tuple(sorted(windows))


@dataclass(frozen=True)
class Truncation:
    """A model of what a window w leaves out: size·exp(−rate·(w − plateau)), for each response.

    From `plateau` on, the pilot could no longer see the response change. Unless `settled`, it was
    still changing at the pilot's longest windows.
    """

    plateau: Array
    size: Array
    rate: Array
    shortest: float
    settled: bool

    def error(self, window: float) -> Array:
        """The truncation error at that window."""
        return self.size * np.exp(-self.rate * (window - self.plateau))

    def window(self, target: Array | float = np.inf) -> float:
        """The shortest window that leaves out no more than `target` of any response.

        Without a target, it leaves out nothing that the pilot could see.
        """
        excess = np.maximum(self.size / np.maximum(target, TINY), 1)
        return max(self.shortest, float(np.max(self.plateau + np.log(excess) / self.rate)))


def _fit_one(
    windows: Array, values: Array, covariance: Array, threshold: float, rate: float
) -> tuple[float, float, float]:
    """The plateau, the size and the rate of one response's tail, which is at most `rate`."""
    variances = np.diag(covariance)
    errors = np.sqrt(np.maximum(variances[:, None] + variances - 2 * covariance, 0))
    changes = np.abs(values[:, None] - values)
    own = windows[:, None]
    ahead = (windows > own) & (windows <= GROWTH * np.maximum(own, windows[1]))
    moving = np.flatnonzero(np.any(ahead & (changes > threshold * errors), axis=1))
    flat = min(moving.max(initial=0) + 1, len(windows) - 2)
    doubled = min(flat + 2, len(windows) - 1)
    size = changes[flat, doubled] + 2 * errors[flat, doubled]
    if flat > 1:
        # The envelope, since the approach may oscillate. Its last visible stretch gives the rate.
        envelope = np.maximum.accumulate(changes[doubled, doubled::-1])[::-1]
        # Four windows back is a quarter of the time.
        early, late = max(flat - 4, 0), flat - 1
        fall = math.log(envelope[early] / envelope[late]) if envelope[late] > 0 else math.inf
        rate = min(rate, max(fall / (windows[late] - windows[early]), 1 / windows[flat]))
    return windows[flat], size, rate


def fit_tail(moments: Moments, windows: Array, relaxation_time: float) -> Truncation:
    """The tail that fits a pilot's estimates at several windows, which are given as times."""
    # An empty window has a response of exactly zero, which anchors the curve.
    times = np.array([0.0, *windows])
    anchored = moments.transformed(np.eye(len(times))[:, 1:])
    threshold = significance(moments.mean[..., 0].size)
    covariance = anchored.covariance / anchored.count
    fit_each = np.vectorize(_fit_one, signature="(w),(w),(w,w),(),()->(),(),()")
    plateau, size, rate = fit_each(times, anchored.mean, covariance, threshold, 1 / relaxation_time)
    settled = plateau.max() <= times[-1] / 2
    return Truncation(plateau, size, rate, times_to_forget(VISIBLE) * relaxation_time, settled)
