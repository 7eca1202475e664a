"""Whether the run, its burn-in and its window are long against the model's relaxation time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from linresp.checks.evidence import FEWEST_TIMES, SIGNIFICANT, Evidence
from linresp.checks.principles import (
    GROWTH,
    NEGLIGIBLE,
    ROUNDING,
    SLIGHT,
    VISIBLE,
    significance,
    times_to_forget,
)
from linresp.estimators.interface import rounded_up
from linresp.estimators.moments import TINY, Array, Estimates, Readings
from linresp.estimators.sampler import Divergence
from linresp.result import Check

#: A relative bias from a short horizon or window is allowed up to two standard errors, but always
#: up to this, and never where it is VISIBLE.
_HARMLESS_BIAS = 0.002
#: A run may show this many times the planned relaxation time.
PLANNED_LIMIT = 2
#: The relaxation times that a window must span, and those that leave out nothing to speak of.
_FEWEST_TIMES, AMPLE_TIMES = 2.5, times_to_forget(NEGLIGIBLE)
#: With a tolerance, a visible change joins the error, and is a fault only beyond this share of it.
_TOLERATED_SHARE = 0.3
#: An ensemble runs away if it is this far from its start, and grows this much in a quarter.
_FAR, _RUNAWAY_GROWTH = 1e6, 10


def refuse_runaway(evidence: Evidence) -> None:
    """Refuse exponential growth, which is a divergence long before it overflows."""
    tally = evidence.tally
    quarters = map(tally.quarters.feature, (-2, -1))
    earlier, last = (np.hypot(quarter.value, quarter.variance**0.5) for quarter in quarters)
    far = np.abs(tally.ends).max() > _FAR * (1 + np.abs(evidence.estimator.start.middle).max())
    if far and np.any(last > _RUNAWAY_GROWTH * earlier) and not evidence.is_planned:
        raise Divergence(evidence.model, evidence.timeline.step)


def _bias_excess(relative_bias: Array, estimates: Estimates) -> float:
    """A bias, by observable and relative to the response, over what is allowed."""
    noise = np.nan_to_num(2 * estimates.stderr / np.abs(estimates.value), nan=np.inf)
    allowed = np.clip(noise[: len(relative_bias)], _HARMLESS_BIAS, VISIBLE)
    return np.max(relative_bias / allowed.T)


def horizon(evidence: Evidence) -> Check | None:
    """The largest of three signs that the response has not built up, each against its limit."""
    if evidence.is_planned:
        return None
    timeline, final = evidence.timeline, evidence.estimates
    length = timeline.horizon
    burn_in = timeline.burn_in * timeline.step
    if not evidence.has_quarters:
        finding = "The horizon is too short to check for relaxation"
        # Each quarter needs a block, and the remedy leaves ample room.
        remedy = evidence.use(horizon=rounded_up(1000 * timeline.block * timeline.step))
        return Check("horizon", 4 * timeline.block / timeline.total, 0, finding, remedy)
    slowest = evidence.slowest
    transient = evidence.times / length * np.exp(-burn_in / evidence.times)
    signs = [_bias_excess(transient, final), FEWEST_TIMES * slowest / timeline.length]
    cause = f"is short against the relaxation time, which is at least {slowest:.2g}"
    if (half := evidence.halfway) is not None:
        # This catches slow oscillations, whose integrated correlation time is short.
        change, stderr = final.gap_to(half)
        signs.append(np.max(change / (evidence.significant * stderr + TINY)))
        if max(signs[:2]) <= 1:
            cause = "gives another value than half of it does"
    # The relaxation time is a lower bound, so the remedy waits for more than FEWEST_TIMES of it.
    wait = rounded_up(max(10 * slowest, 2 * burn_in, length / 2))
    finding = f"The horizon {length:g} {cause}, so the response has not built up"
    remedy = evidence.use(horizon=rounded_up(max(length, GROWTH * wait)), burn_in=wait)
    return Check("horizon", max(signs), 1, finding, remedy)


def drift(evidence: Evidence) -> Check | None:
    """The change of a mean between the last two quarters, over what noise and habit allow."""
    if not evidence.has_quarters:
        return None
    change = evidence.tally.quarters.difference(-1, -2)
    spreads = np.sqrt(evidence.variances[0])
    # There is one mean for each row, however many columns the responses have.
    noise = evidence.model.quantities.widened(SIGNIFICANT) * change.stderr
    excess = np.abs(change.value) / np.maximum(noise, SLIGHT * spreads)
    worst = excess.argmax()
    finding = (
        f"The ensemble is still drifting: the mean of {evidence.model.observable_names[worst]!r} "
        f"moved by {change.value[worst]:.2g} between the last two quarters of the run"
    )
    remedy = evidence.use(burn_in=rounded_up(GROWTH * evidence.timeline.length))
    return Check("drift", excess[worst], 1, finding, remedy, evidence.longer_memory)


def forecast(evidence: Evidence) -> Check | None:
    """The relaxation time in the run, over that for which the pilots planned it."""
    if not evidence.is_planned or evidence.memory is None:
        return None
    slowest = evidence.slowest
    return Check(
        "relaxation",
        slowest / evidence.memory,
        PLANNED_LIMIT,
        f"The run shows a relaxation time of {slowest:.2g}, but was planned for "
        f"{evidence.memory:.2g}, so part of the response may be cut off",
        evidence.use(),
        limits={"relaxation_time": 2 * slowest},
    )


def _noise(change: Estimates) -> Array:
    """The change that chance may give, in any of the responses."""
    return significance(change.value.size) * change.stderr + TINY


def _gains(readings: Readings, windows: Sequence[int], window: int) -> list[Estimates]:
    """What the windows that are two and four times as long add."""
    longer = [i for i, w in enumerate(windows) if window and w in (2 * window, GROWTH * window)]
    return [readings.windows.difference(i, windows.index(window)) for i in longer]


def visible_truncation(readings: Readings, windows: Sequence[int], window: int) -> Array:
    """What a longer window or burn-in changes in each response; 0 where noise hides that."""
    changes = [*_gains(readings, windows, window), readings.transient.feature(0)]
    return np.max([np.abs(c.value) * (np.abs(c.value) > _noise(c)) for c in changes], axis=0)


def _settled(
    evidence: Evidence, name: str, changes: Sequence[Estimates], finding: str, remedy: str
) -> Check:
    """The check that no change of a response is beyond both its noise and what does not matter."""
    final = evidence.estimates
    # A change of a quarter of the standard error hardly moves the error bar.
    slight = ROUNDING**0.5 * np.abs(final.value) + final.stderr / 4
    if evidence.tolerance is not None:
        slight = _TOLERATED_SHARE * evidence.tolerance
    sizes = np.abs([change.value for change in changes])
    excess = np.max(sizes / np.maximum(list(map(_noise, changes)), slight))
    return Check(name, excess, 1, f"{finding} {sizes.max():.2g}", remedy, evidence.longer_memory)


def _longer_window(evidence: Evidence, window: float) -> str:
    """The remedy that gives this window, with a burn-in and a horizon to suit it."""
    horizon = rounded_up(max(evidence.timeline.horizon, GROWTH * window))
    window = rounded_up(window)
    return evidence.use(window=window, burn_in=rounded_up(2 * window), horizon=horizon)


def window(evidence: Evidence) -> Check | None:
    """What exponential relaxation would leave beyond the window, over what is allowed."""
    if evidence.is_planned or not evidence.window or not evidence.has_quarters:
        return None
    length = evidence.window_length
    memory = min(evidence.memory or 0, evidence.timeline.length)
    excess = _FEWEST_TIMES * memory / length
    # A tangent or a control variate leaves only a part of the response to the window.
    if not evidence.estimator.is_pathwise and evidence.estimator.model is evidence.model:
        excess = max(excess, _bias_excess(np.exp(-length / evidence.times), evidence.estimates))
    slowest = max(evidence.slowest, memory)
    finding = (
        f"The window {length:g} is short against the relaxation time, which is at least "
        f"{slowest:.2g}, so about {math.exp(-length / slowest):.1%} of the response is cut off"
    )
    return Check("window", excess, 1, finding, _longer_window(evidence, AMPLE_TIMES * slowest))


def plateau(evidence: Evidence) -> Check | None:
    """What a longer window adds to the response, over what is allowed."""
    if not evidence.window:
        return None
    gains = _gains(evidence.tally.estimates, evidence.windows, evidence.window)
    length = evidence.window_length
    finding = f"The response still changes beyond the window {length:g}, by up to"
    remedy = _longer_window(evidence, max(GROWTH * length, AMPLE_TIMES * evidence.slowest))
    return _settled(evidence, "plateau", gains, finding, remedy)


def transient(evidence: Evidence) -> Check | None:
    """The estimate less that from the run's last quarter, over what is allowed."""
    if not evidence.windows:
        return None
    change = evidence.tally.estimates.transient.feature(0)
    finding = (
        "The response is still building up after the burn-in: the end of the run gives a value "
        "that differs by up to"
    )
    remedy = evidence.use(burn_in=rounded_up(2 * evidence.timeline.length))
    return _settled(evidence, "transient", [change], finding, remedy)
