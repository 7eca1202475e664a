"""What the checks look at."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linresp.checks.ensemble import Basins
from linresp.checks.times import relaxation_times
from linresp.estimators import Estimator
from linresp.estimators.finished import FinishedRun
from linresp.estimators.moments import Array, Estimates
from linresp.methods.floors import Edge


@dataclass(frozen=True, kw_only=True)
class Evidence(FinishedRun):
    """A finished run, with what the pilots found.

    Attributes:
        windows: those of the tally, in blocks, and `window` the one that gave `estimates`. An
            estimator of the whole path has none, but gives `halfway` at half the horizon.
        effective_samples: the trajectories that carry the variance, where a tolerance needs it.
        truncates: whether all of the response passes through the window. A tangent or a control
            variate leaves only a part to it.
        edges: the model's singular places, which `visited` states may have reached.
        basins: what trajectories from far away found, if a pilot has looked already.
    """

    estimator: Estimator
    windows: tuple[int, ...] = ()
    window: int = 0
    halfway: Estimates | None = None
    effective_samples: float | None = None
    truncates: bool = False
    edges: tuple[Edge, ...] = ()
    visited: Array | None = None
    basins: Basins | None = None

    @property
    def has_quarters(self) -> bool:
        """Whether the run is long enough for its parts to be compared."""
        return bool(min(np.diff(self.timeline.quarters)) >= 1)

    @cached_property
    def times(self) -> Array:
        """Each observable's relaxation time, as far as this run shows it."""
        found = relaxation_times(self.model, self.timeline, self.tally, self.memory)
        return np.maximum(found, 1e-300)

    def longer_memory(self, factor: float) -> dict[str, float]:
        """The limits of a new plan, in which the model takes that much longer to relax."""
        return {"relaxation_time": factor * self.memory} if self.memory else {}
