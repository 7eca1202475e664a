"""Reasons to doubt a run: one file for each kind, and one list of them all."""

from __future__ import annotations

from collections.abc import Callable

from linresp.checks import basins, definition, relaxation, resolution, sampling, slow_modes
from linresp.checks.evidence import Evidence
from linresp.result import Check

__all__ = ["CHECKS", "Evidence", "run_checks"]

#: Each gives None where it does not apply. The last two take steps of their own.
CHECKS: tuple[Callable[[Evidence], Check | None], ...] = (
    definition.total,
    definition.start,
    definition.boundary,
    definition.vanishing_noise,
    definition.steep_observable,
    definition.cutoff,
    sampling.samples,
    sampling.variation,
    sampling.tails,
    resolution.step,
    resolution.narrow_feature,
    resolution.state_rounding,
    resolution.observable_rounding,
    relaxation.horizon,
    relaxation.drift,
    relaxation.forecast,
    relaxation.window,
    relaxation.plateau,
    relaxation.transient,
    basins.basins,
    slow_modes.slow_mode,
)


def run_checks(evidence: Evidence) -> tuple[Check, ...]:
    """The outcome of every check that applies, and of the estimator's own."""
    relaxation.refuse_runaway(evidence)
    return (*evidence.estimator.checks(evidence), *filter(None, (c(evidence) for c in CHECKS)))
