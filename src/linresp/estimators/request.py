"""The settings of one call of `estimate`, once they have been read and checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from linresp.errors import InputError
from linresp.estimators.centring import CENTRINGS
from linresp.estimators.sampler import Sampler, Timeline
from linresp.methods import Scheme, count_steps

WINDOWED = ("windowed", "green-kubo", "path-kernel")
#: Those whose variance falls with the horizon. Only they can work to a tolerance.
STEADY = (*WINDOWED, "finite-difference")
ESTIMATORS = (*CENTRINGS, *STEADY)
#: The estimators that use no weight.
WEIGHTLESS = ("green-kubo", "path-kernel", "finite-difference")


def horizon_steps(horizon: float, step: float) -> int:
    """N = floor(T/h), which must be at least 1."""
    steps = count_steps(horizon, step)
    if steps < 1:
        raise InputError(f"The horizon {horizon:g} is shorter than one step of {step:g}.")
    return steps


def duration(steps: int, step: float) -> float:
    """steps × step, without the product's rounding noise."""
    return float(f"{steps * step:.15g}")


@dataclass(frozen=True)
class Request:
    """What is common to fixed settings and to a tolerance. None leaves a choice to the library.

    `curve` asks for more points on the result's curve, and `controls` allows control variates.
    """

    scheme: Scheme | None
    weight: str | None
    estimator: str | None
    seed: int
    precision: str
    curve: bool
    controls: bool = False
    damping: float | None = None

    def settings(
        self, sampler: Sampler, timeline: Timeline, samples: int, **more: Any
    ) -> dict[str, Any]:
        """The settings that were really used."""
        return {
            "scheme": sampler.scheme.name,
            "weight": self.weight,
            "estimator": self.estimator,
            "step": timeline.step,
            "steps": timeline.steps,
            "horizon": duration(timeline.steps, timeline.step),
            "burn_in": duration(timeline.burn_in, timeline.step),
            "samples": samples,
            "seed": self.seed,
            "precision": self.precision,
            **more,
        }
