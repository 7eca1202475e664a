"""Seconds on a nominal machine of two cores. No choice reads the clock: the seed decides."""

from __future__ import annotations

from linresp.estimators.sampler import Sampler
from linresp.model import Model

_SECONDS_PER_OPERATION = 2.5e-11
#: What a step costs beyond the operations that the engine counts.
_OVERHEAD = 12
_BUILD_SECONDS, _BUILD_SECONDS_PER_OPERATION = 0.08, 3.5e-4


def operations(sampler: Sampler) -> float:
    """The cost of one step of one trajectory."""
    return sampler.kernel.source.operations + _OVERHEAD


def run_seconds(steps: float, operations: float) -> float:
    """For that many steps in all."""
    return steps * operations * _SECONDS_PER_OPERATION


def build_seconds(operations: float, model: Model) -> float:
    """To derive a kernel and generate its code, in which a loop's body stands once."""
    return _BUILD_SECONDS + operations / model.repeats * _BUILD_SECONDS_PER_OPERATION


def fit_seconds(functions: int, states: int, forcings: int) -> float:
    """To fit control variates."""
    return 0.005 + functions * states * (2e-8 * (1 + forcings / 2) + 5e-11 * functions)


def in_words(seconds: float) -> str:
    """A duration, to two digits."""
    units = ((3.16e7, "years"), (86400, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next(((s, u) for s, u in units if seconds >= 2 * s), (1, "s"))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"
