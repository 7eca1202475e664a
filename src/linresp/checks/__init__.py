"""Reasons to doubt a run: one file for each kind, and one list of them all."""

from __future__ import annotations

from collections.abc import Callable

from linresp.checks import (
    basins,
    definition,
    features,
    pushes,
    relaxation,
    resolution,
    rounding,
    sampling,
    windows,
)
from linresp.checks.evidence import Evidence
from linresp.result import Check

__all__ = ["CHECKS", "Evidence", "run_checks"]

#: Each gives None where it does not apply. The last ones take steps of their own.
CHECKS: tuple[Callable[[Evidence], Check | None], ...] = (
    definition.total,
    definition.start,
    definition.boundary,
    sampling.samples,
    sampling.variation,
    sampling.tails,
    resolution.step,
    features.narrow_feature,
    rounding.state,
    rounding.observable,
    relaxation.horizon,
    relaxation.drift,
    relaxation.forecast,
    windows.window,
    windows.plateau,
    windows.transient,
    pushes.damping,
    pushes.push_rounding,
    pushes.linearity,
    basins.basins,
)


def run_checks(evidence: Evidence) -> tuple[Check, ...]:
    """The outcome of every check that applies."""
    relaxation.refuse_runaway(evidence)
    return tuple(outcome for check in CHECKS if (outcome := check(evidence)) is not None)
