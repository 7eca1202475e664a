"""Whether the spread between trajectories makes a sound error bar."""

from __future__ import annotations

import math

import numpy as np

from linresp.checks.evidence import MIN_STATES, Evidence
from linresp.estimators.moments import Array, fewest_effective
from linresp.result import Check

#: The exponents of a power tail below which the variance is infinite, and the mean may be: the
#: limit for that is 1, and an estimate from a pilot's states is rough.
_FINITE_VARIANCE, _FINITE_MEAN = 2, 1.3
#: A tail that only looks like a power shares its variance out within this many trajectories.
_ENOUGH_TO_TELL = 100_000


def samples(evidence: Evidence) -> Check:
    """The relative uncertainty of a standard error from so many normal samples."""
    count = evidence.estimates.count
    finding = f"With only {count} trajectories the error bar and these checks are rough"
    # Ten times the fewest give a standard error that is good to 2%.
    remedy = evidence.use(samples=10 * MIN_STATES)
    found, limit = (1 / math.sqrt(2 * n) for n in (count, evidence.fewest_samples))
    return Check("samples", found, limit, finding, remedy)


def variation(evidence: Evidence) -> Check | None:
    """The number of observables that hold a variable but were the same on every trajectory."""
    model = evidence.model
    if not evidence.has_quarters or evidence.estimator.model.observables != model.observables:
        return None
    is_frozen = model.varying_rows & (evidence.tally.quarters.feature(-1).variance == 0)
    finding = (
        f"The observable {model.observable_names[is_frozen.argmax()]!r} did not vary between "
        "trajectories, so its error bar means nothing"
    )
    # An event that was never seen may be far rarer than one in this count.
    remedy = f"if it is a rare event, {evidence.use(samples=1000 * evidence.estimates.count)}"
    return Check("variation", is_frozen.sum(), 0, finding, "" if evidence.is_planned else remedy)


def tail_exponent(values: Array) -> Array:
    """Hill's estimate, for each row, of the α in P(|value| > x) ~ x^(−α), from the largest few."""
    sizes = np.sort(np.abs(values - np.median(values, axis=1, keepdims=True)), axis=1)
    largest = sizes[:, -math.isqrt(sizes.shape[1]) :]
    exponents = 1 / np.mean(np.log(largest / largest[:, :1]), axis=1)
    # A rare event's indicator is mostly at its median, and has no tail.
    return np.where(largest[:, 0] > 0, exponents, np.inf)


def tails(evidence: Evidence) -> Check | None:
    """The share of the variance that a single trajectory carries."""
    if (effective := evidence.effective_samples) is None or evidence.visited is None:
        return None
    count = evidence.estimates.count
    finding = f"About {np.ceil(effective):.0f} of the {count} trajectories carry the variance"
    exponents = tail_exponent(evidence.model.observe(evidence.visited))
    exponent, name = exponents.min(), evidence.model.observable_names[exponents.argmin()]
    if is_heavy := bool(exponent < _FINITE_VARIANCE):
        finding += (
            f", because {name!r} has a heavy tail, with an exponent of about {exponent:.1f}: its "
            f"{'mean' if exponent < _FINITE_MEAN else 'variance'} may be infinite, and the error "
            "bar then means nothing"
        )
        remedy = "observe a bounded function of it, or its logarithm"
    else:
        finding += ", so rare events may make the error larger than it seems"
        remedy = evidence.use()
    return Check(
        "tails",
        1 / max(effective, 1),
        # Sampling goes on up to twice this count, so chance alone does not bring it down so far.
        2 / fewest_effective(count),
        finding,
        remedy,
        ends_sampling=is_heavy and count > _ENOUGH_TO_TELL,
    )
