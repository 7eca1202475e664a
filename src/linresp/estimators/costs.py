"""What a run costs, and the paper's best h, N and s for a given cost.

Seconds are those of a nominal machine of two cores. No choice reads the clock: the seed decides.
"""

from __future__ import annotations

from dataclasses import dataclass

from linresp.estimators.interface import two_digits
from linresp.estimators.sampler import Sampler
from linresp.inputs import parse_positive
from linresp.model import Model

#: The nominal machine's time for one operation on one trajectory.
_SECONDS_PER_OPERATION = 2.5e-11
#: What a step costs beyond the operations that the engine counts.
_OVERHEAD = 12
#: Building a kernel takes a fixed time, and more for each operation in its code.
_BUILD_SECONDS, _BUILD_SECONDS_PER_OPERATION = 0.08, 3.5e-4


def operations(sampler: Sampler) -> float:
    """The cost of one step of one trajectory."""
    return sampler.operations + _OVERHEAD


def run_seconds(steps: float, operations: float) -> float:
    """The time of so many steps in all, each of so many operations."""
    return steps * operations * _SECONDS_PER_OPERATION


def build_seconds(operations: float, model: Model) -> float:
    """The time to derive a kernel and generate its code, in which a loop's body stands once."""
    return _BUILD_SECONDS + operations / model.repeats * _BUILD_SECONDS_PER_OPERATION


def fit_seconds(functions: int, states: int, forcings: int) -> float:
    """The time to fit control variates: to set up, to evaluate the basis, and to solve."""
    return 0.005 + functions * states * (2e-8 * (1 + forcings / 2) + 5e-11 * functions)


def in_words(seconds: float) -> str:
    """A duration, to two digits."""
    units = ((3.16e7, "years"), (86400, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next(((s, u) for s, u in units if seconds >= 2 * s), (1, "s"))
    return f"{two_digits(seconds / size):g} {unit}"


@dataclass(frozen=True)
class Balance:
    """Settings with steps × samples ≤ cost, and the error bound that they give."""

    step: float
    steps: int
    samples: int
    error: float


def balance_errors(
    cost: float, *, order: float, step_bias: float, horizon_bias: float, deviation: float
) -> Balance:
    """Find the step h, the steps N and the samples s that minimise a·h^α + b/(Nh) + c/√s.

    Args:
        cost: Ns, the number of steps in all.
        order, step_bias, horizon_bias: α, a and b.
        deviation: c, the standard deviation of one trajectory's estimator.

    Returns:
        The best `step`, `steps` and `samples`, and the `error` that they give.

    Raises:
        InputError: unless all five are positive.

    Example:
        >>> linresp.balance_errors(1e9, order=2, step_bias=3, horizon_bias=1, deviation=1).steps
        21752
    """
    budget = parse_positive(cost, "cost")
    alpha = parse_positive(order, "order")
    a = parse_positive(step_bias, "step_bias")
    b = parse_positive(horizon_bias, "horizon_bias")
    c = parse_positive(deviation, "deviation")
    # The optimum has N·h^(α+1) = b/(aα) and N^(3/2)·h = 2b√K/c.
    first, second = b / (a * alpha), 2 * b * budget**0.5 / c
    best = (second ** (alpha + 1) / first) ** (2 / (3 * alpha + 1))
    steps = max(1, min(round(best), int(budget)))
    step = (first / steps) ** (1 / (alpha + 1))
    samples = max(1, int(budget // steps))
    return Balance(step, steps, samples, a * step**alpha + b / (steps * step) + c / samples**0.5)
