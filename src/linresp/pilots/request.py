"""The settings of one estimate, once they have been read and checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linresp.estimators import Estimator, SteadyEstimator, steady_estimators
from linresp.estimators.interface import FinishedRun
from linresp.estimators.moments import TINY, Array
from linresp.estimators.report import result_from
from linresp.estimators.sampler import Timeline
from linresp.methods import Scheme, model_for
from linresp.methods.step import duration
from linresp.model import Model
from linresp.model.formulas import DISTINCT
from linresp.result import Check, Curve, Response, Result

#: The tolerance of a row that only serves a formula. Its square is still finite.
ANY_ERROR = 1e100


@dataclass(frozen=True)
class Goal:
    """The tolerances, of which a response must meet either. One that was not given is 0."""

    absolute: float | Array = 0.0
    relative: float = 0.0

    def settings(self) -> dict[str, object]:
        """What a result reports."""
        relative = {"relative_tolerance": self.relative} if self.relative else {}
        return {"tolerance": self.absolute or None, **relative}

    def by_row(self, model: Model) -> Goal:
        """The goal for each row of the model's quantities. Only the reported ones have any."""
        is_reported = model.quantities.is_reported[:, None]
        return Goal(np.where(is_reported, self.absolute, ANY_ERROR), self.relative)

    def is_held_to_size(self, value: Array, error: Array, size: Array) -> NDArray[np.bool_]:
        """Where the natural size, and not the value, decides the error that is allowed."""
        return (np.abs(value) <= DISTINCT * error) & (self.relative * size > self.absolute)

    def allowed(self, value: Array, error: Array, size: Array) -> Array:
        """The total error that each response may have, given its error so far."""
        scale = np.where(self.is_held_to_size(value, error, size), size, np.abs(value))
        return np.maximum(np.maximum(self.absolute, self.relative * scale), TINY**0.5)


@dataclass(frozen=True)
class Sizes:
    """Fixed settings. The window counts steps, and None leaves it to the pilots."""

    timeline: Timeline
    samples: int
    has_burn_in: bool
    window: int | None = None


@dataclass(frozen=True, kw_only=True)
class Request:
    """What was asked for, with either a `goal` or `sizes`. None leaves a choice to the library.

    Attributes:
        curve: asks for more points on the result's curve.
        controls: allows control variates.
        may_solve: allows a noise-free solver to answer.
        is_default: whether the estimator was left unsaid, at fixed settings.
        options: the estimator's own, as far as they were given.
    """

    scheme: Scheme | None
    weight: str | None
    estimator: type[Estimator] | None
    seed: int
    precision: str
    curve: bool
    controls: bool
    may_solve: bool = False
    is_default: bool = False
    options: Mapping[str, float] = field(default_factory=dict)
    goal: Goal = Goal()
    sizes: Sizes | None = None

    def candidates(self, model: Model) -> list[type[SteadyEstimator]]:
        """The estimators that pilots may choose from: the one named, or those of `auto`."""
        return [
            kind
            for kind in steady_estimators().values()
            if (kind.takes_tables or not model.directions)
            and (kind is self.estimator if self.estimator else kind.suits(model))
        ]

    def model_for(self, model: Model) -> Model:
        """The model, written out if what was asked for knows no arrays."""
        model = self.estimator.model_for(model) if self.estimator else model
        return model_for(model, [(self.scheme or "taylor2", self.weight)])

    def result(
        self,
        run: FinishedRun,
        rows: tuple[Response, ...],
        checks: Iterable[Check],
        chosen: Mapping[str, Any],
        curve: Curve | None = None,
    ) -> Result:
        """The result of a sampled run, with the settings that it used and what else was chosen."""
        estimator, timeline = run.estimator, run.timeline
        settings = {
            "scheme": estimator.scheme.name,
            "weight": estimator.weight,
            "estimator": estimator.name,
            "step": timeline.step,
            "steps": timeline.steps,
            "horizon": duration(timeline.steps, timeline.step),
            "burn_in": duration(timeline.burn_in, timeline.step),
            "samples": run.estimates.count,
            "seed": self.seed,
            "precision": self.precision,
            **estimator.settings(),
            **({} if self.sizes else self.goal.settings()),
            **chosen,
        }
        return result_from(run.model, rows, settings, run.runner.path_steps, curve).checked(*checks)
