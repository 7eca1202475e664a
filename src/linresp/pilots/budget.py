"""The paper's remark on balancing errors: the best h, N and s for a given cost."""

from __future__ import annotations

from dataclasses import dataclass

from linresp.inputs import parse_positive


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
    """Minimise a·h^α + b/(Nh) + c/√s at Ns = K.

    K is `cost`, in steps; α is `order`; a is `step_bias`; b is `horizon_bias`; and c is
    `deviation`, the standard deviation of one trajectory's estimator.
    """
    budget, alpha = parse_positive(cost, "cost"), parse_positive(order, "order")
    a, b = parse_positive(step_bias, "step_bias"), parse_positive(horizon_bias, "horizon_bias")
    c = parse_positive(deviation, "deviation")
    # The optimum has N·h^(α+1) = b/(aα) and N^(3/2)·h = 2b√K/c.
    first, second = b / (a * alpha), 2 * b * budget**0.5 / c
    best = (second ** (alpha + 1) / first) ** (2 / (3 * alpha + 1))
    steps = max(1, min(round(best), int(budget)))
    step, samples = (first / steps) ** (1 / (alpha + 1)), max(1, int(budget // steps))
    return Balance(step, steps, samples, a * step**alpha + b / (steps * step) + c / samples**0.5)
