"""Whether a window, and the burn-in before it, leave out part of the response."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from linresp.checks.evidence import Evidence
from linresp.checks.relaxation import SLOWER, bias_excess
from linresp.estimators.finished import rounded_up
from linresp.estimators.moments import Array, Estimates
from linresp.estimators.readings import Readings
from linresp.result import Check

#: The relaxation times that a window must span.
_FEWEST_TIMES = 2.5
#: Those that leave out nothing to speak of.
AMPLE_TIMES = 8
#: With a tolerance, a visible change joins the error, and is a fault only beyond this share of it.
_TOLERATED_SHARE = 0.3


def significance(comparisons: int) -> float:
    """The standard errors that chance exceeds about once in a hundred sets of comparisons."""
    return math.sqrt(2 * math.log(25 * comparisons))


def _noise(change: Estimates) -> Array:
    return significance(40 * change.value.size) * change.stderr + 1e-300


def _gains(readings: Readings, windows: Sequence[int], window: int) -> list[Estimates]:
    """What the windows that are two and four times as long add."""
    longer = [i for i, w in enumerate(windows) if window and w in (2 * window, 4 * window)]
    return [readings.windows.difference(i, windows.index(window)) for i in longer]


def visible_truncation(readings: Readings, windows: Sequence[int], window: int) -> Array:
    """What a longer window or burn-in changes in each response; 0 where noise hides that."""
    changes = [*_gains(readings, windows, window), readings.transient.feature(0)]
    return np.max([np.abs(c.value) * (np.abs(c.value) > _noise(c)) for c in changes], axis=0)


def _excess(evidence: Evidence, change: Estimates) -> Array:
    """The change over its noise, and over what does not matter."""
    final = evidence.estimates
    slight = 1e-6 * np.abs(final.value) + final.stderr / 4
    if evidence.tolerance is not None:
        slight = _TOLERATED_SHARE * evidence.tolerance
    return np.abs(change.value) / np.maximum(_noise(change), slight)


def _longer_window(evidence: Evidence, window: float) -> str:
    timeline = evidence.timeline
    horizon = rounded_up(max(timeline.steps * timeline.step, 4 * window))
    window = rounded_up(window)
    return evidence.use(window=window, burn_in=rounded_up(2 * window), horizon=horizon)


def window(evidence: Evidence) -> Check | None:
    """What exponential relaxation would leave beyond the window, over what is allowed."""
    if evidence.is_planned or not evidence.window or not evidence.has_quarters:
        return None
    timeline = evidence.timeline
    length = evidence.window * timeline.block * timeline.step
    memory = min(evidence.memory or 0, timeline.total * timeline.step)
    excess = _FEWEST_TIMES * memory / length
    if evidence.truncates:
        excess = max(excess, bias_excess(np.exp(-length / evidence.times), evidence.estimates))
    slowest = max(float(evidence.times.max()), memory)
    return Check(
        "window",
        excess,
        1,
        f"The window {length:g} is short against the relaxation time, which is at least "
        f"{slowest:.2g}, so about {math.exp(-length / slowest):.1%} of the response is cut off",
        _longer_window(evidence, AMPLE_TIMES * slowest),
    )


def plateau(evidence: Evidence) -> Check | None:
    """What a longer window adds to the response, over what is allowed."""
    if not evidence.window:
        return None
    gains = _gains(evidence.tally.estimates, evidence.windows, evidence.window)
    length = evidence.window * evidence.timeline.block * evidence.timeline.step
    return Check(
        "plateau",
        max(np.max(_excess(evidence, gain)) for gain in gains),
        1,
        f"The response still changes beyond the window {length:g}, by up to "
        f"{max(np.abs(gain.value).max() for gain in gains):.2g}",
        _longer_window(evidence, max(4 * length, AMPLE_TIMES * float(evidence.times.max()))),
        limits=evidence.longer_memory(SLOWER),
    )


def transient(evidence: Evidence) -> Check | None:
    """The estimate less that from the run's last quarter, over what is allowed."""
    if not evidence.windows:
        return None
    change, timeline = evidence.tally.estimates.transient.feature(0), evidence.timeline
    return Check(
        "transient",
        np.max(_excess(evidence, change)),
        1,
        f"The response is still building up after the burn-in: the end of the run gives a value "
        f"that differs by up to {np.abs(change.value).max():.2g}",
        evidence.use(burn_in=rounded_up(2 * timeline.total * timeline.step)),
        limits=evidence.longer_memory(SLOWER),
    )
