"""Whether the spread between trajectories makes a sound error bar."""

from __future__ import annotations

import math

import numpy as np

from linresp.checks.evidence import Evidence
from linresp.checks.resolution import MIN_STATES
from linresp.estimators.moments import FEWEST_CARRIERS
from linresp.result import Check


def samples(evidence: Evidence) -> Check:
    """The relative uncertainty of a standard error from so many normal samples."""
    count = evidence.estimates.count
    return Check(
        "samples",
        1 / math.sqrt(2 * count),
        1 / math.sqrt(2 * MIN_STATES),
        f"With only {count} trajectories the error bar and these checks are rough",
        evidence.use(samples=10 * MIN_STATES),
    )


def variation(evidence: Evidence) -> Check | None:
    """The number of observables that hold a variable but were the same on every trajectory."""
    model = evidence.model
    if not evidence.has_quarters or evidence.estimator.model.observables != model.observables:
        return None
    rows = zip(model.observables.items(), evidence.tally.quarters.scatter, strict=True)
    frozen = [name for (name, f), s in rows if model.depends_on_state(f) and not s[3, 3]]
    remedy = "" if evidence.is_planned else evidence.use(samples=1000 * evidence.estimates.count)
    return Check(
        "variation",
        len(frozen),
        0,
        f"The observable {next(iter(frozen), '')!r} did not vary between trajectories, so its "
        "error bar means nothing",
        remedy and f"if it is a rare event, {remedy}",
    )


def tails(evidence: Evidence) -> Check | None:
    """The share of the variance that a single trajectory carries."""
    if (carriers := evidence.effective_samples) is None:
        return None
    return Check(
        "tails",
        1 / max(carriers, 1),
        # Sampling goes on up to twice this count, so chance alone does not bring it down so far.
        2 / FEWEST_CARRIERS,
        f"About {np.ceil(carriers):.0f} of the {evidence.estimates.count} trajectories carry the "
        "variance, so rare events may make the error larger than it seems",
        evidence.use(),
    )
