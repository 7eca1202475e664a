"""What the checks look at."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linresp.checks.ensemble import Basins, SlowMode
from linresp.checks.times import SIGNIFICANT, relaxation_times
from linresp.estimators import Estimator
from linresp.estimators.finished import FinishedRun, more_time
from linresp.estimators.moments import Array, Estimates
from linresp.result import Check
from linresp.transforms.floors import Edge

#: Fewer states than this say little about a variance.
MIN_STATES = 100
#: The relaxation times that a run must span, for its own measure of them to hold.
FEWEST_TIMES = 8


@dataclass(frozen=True, kw_only=True)
class Evidence(FinishedRun):
    """A finished run, with what the pilots found.

    Attributes:
        windows: those of the tally, in blocks, and `window` the one that gave `estimates`. An
            estimator of the whole path has none, but gives `halfway` at half the horizon.
        effective_samples: the trajectories that carry the variance, where a tolerance needs it.
        fewest_samples: those that the error bar needs. A plan for a large model takes fewer.
        stretch: the factor on the usual limit of the step, which such a plan may have.
        truncates: whether all of the response passes through the window. A tangent or a control
            variate leaves only a part to it.
        edges: the model's singular places, which `visited` states may have reached.
        basins, slow_mode: what trajectories from elsewhere found, if a pilot has looked already.
    """

    estimator: Estimator
    windows: tuple[int, ...] = ()
    window: int = 0
    halfway: Estimates | None = None
    effective_samples: float | None = None
    fewest_samples: int = MIN_STATES
    stretch: int = 1
    truncates: bool = False
    edges: tuple[Edge, ...] = ()
    visited: Array | None = None
    basins: Basins | None = None
    slow_mode: SlowMode | None = None

    @property
    def has_quarters(self) -> bool:
        """Whether the run is long enough for its parts to be compared."""
        return bool(min(np.diff(self.timeline.quarters)) >= 1)

    @property
    def significant(self) -> float:
        """The standard errors beyond which a difference in any row is taken to be real."""
        return self.model.quantities.widened(SIGNIFICANT)

    @cached_property
    def times(self) -> Array:
        """Each observable's relaxation time, as far as this run shows it."""
        found = relaxation_times(self.model, self.timeline, self.tally, self.memory)
        return np.maximum(found, 1e-300)

    @property
    def settled_time(self) -> float | None:
        """The relaxation time, if the user's run has a steady state to search around.

        A run too short to relax has its own warning, and a plan's pilots have searched already.
        """
        if self.is_planned or not self.has_quarters or self.estimates.count < MIN_STATES:
            return None
        time = max(float(self.times.max()), self.memory or 0)
        return time if FEWEST_TIMES * time <= self.timeline.total * self.timeline.step else None

    def out_of_time(self, name: str, what: str) -> Check:
        """The failure of a check that could not be made."""
        return Check(name, np.inf, 1, f"The time ran out before {what}", more_time(self.runner))

    def longer_memory(self, factor: float) -> dict[str, float]:
        """The limits of a new plan, in which the model takes that much longer to relax."""
        return {"relaxation_time": factor * self.memory} if self.memory else {}
