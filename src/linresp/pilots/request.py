"""The settings of one estimate, once they have been read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from linresp.estimators import Estimator, SteadyEstimator, steady_estimators
from linresp.estimators.sampler import Timeline
from linresp.methods import Scheme, model_for
from linresp.methods.step import duration
from linresp.model import Model
from linresp.pilots.goal import Goal


@dataclass(frozen=True)
class Sizes:
    """Fixed settings. The window counts steps, and None leaves it to the pilots."""

    timeline: Timeline
    samples: int
    has_burn_in: bool
    window: int | None = None


@dataclass(frozen=True, kw_only=True)
class Request:
    """It has either a `goal` or `sizes`. Elsewhere, None leaves a choice to the library.

    Attributes:
        curve: asks for more points on the result's curve.
        controls: allows control variates.
        may_solve: allows a noise-free solver to answer.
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
    options: Mapping[str, float] = field(default_factory=dict)
    goal: Goal | None = None
    sizes: Sizes | None = None

    @property
    def candidates(self) -> list[type[SteadyEstimator]]:
        """The estimators that pilots may choose from: the one named, or those of `auto`."""
        steady = steady_estimators()
        if self.estimator is None:
            return [estimator for estimator in steady.values() if estimator.is_automatic]
        return [estimator for estimator in steady.values() if estimator is self.estimator]

    def model_for(self, model: Model) -> Model:
        """The model, written out if what was asked for knows no arrays."""
        model = self.estimator.model_for(model) if self.estimator else model
        return model_for(model, [(self.scheme or "taylor2", self.weight)])

    def settings(self, estimator: Estimator, timeline: Timeline, samples: int) -> dict[str, Any]:
        """The settings that were really used."""
        return {
            "scheme": estimator.scheme.name,
            "weight": estimator.weight,
            "estimator": estimator.name,
            "step": timeline.step,
            "steps": timeline.steps,
            "horizon": duration(timeline.steps, timeline.step),
            "burn_in": duration(timeline.burn_in, timeline.step),
            "samples": samples,
            "seed": self.seed,
            "precision": self.precision,
            **estimator.settings(),
            **(self.goal.settings() if self.goal else {}),
        }
