"""The rules behind the verdicts, on curves and samples whose truth is known."""

import numpy as np
import pytest

from linresp.reproduction.verdict.agreement import FALSE_ALARM, MIN_SAMPLES, thresholds
from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, UNRESOLVED
from linresp.reproduction.verdict.theorems import limit_case, order_case
from linresp.reproduction.wording import rounded

STEPS = 1e-4 * 2 ** (np.arange(30) / 4)
NOISE = np.full(len(STEPS), 1e-14)


@pytest.mark.parametrize(
    ("errors", "verdict"),
    [
        (20 * STEPS**2 - 900 * STEPS**3, HOLDS),
        (STEPS**3, HOLDS),
        (0 * STEPS, HOLDS),
        (STEPS + 20 * STEPS**2, DIFFERS),
        (STEPS**1.5, DIFFERS),
        # Of order 2, but on these steps it changes sign, or has yet to start falling.
        (20 * STEPS**2 * (1 - STEPS / 1.5e-4), UNRESOLVED),
        (STEPS**2 / (STEPS**2 + 1e-12), UNRESOLVED),
    ],
)
def test_second_order(errors, verdict):
    assert order_case("", STEPS, errors, NOISE, 2, 0.1).verdict == verdict


@pytest.mark.parametrize(
    ("errors", "verdict"),
    [
        (np.sin(30 * STEPS), HOLDS),
        (np.sin(30 * STEPS) + 1e-4, DIFFERS),
        (np.sin(3000 * STEPS), UNRESOLVED),
        (-1 + 0 * STEPS, UNRESOLVED),
    ],
)
def test_limit(errors, verdict):
    assert limit_case("", STEPS, errors, NOISE, 1).verdict == verdict


def test_the_threshold_allows_for_skewed_samples():
    # A squared normal is the most skewed product. About 40 alarms are allowed in these trials.
    trials, random = 40_000, np.random.default_rng(0)
    draws = random.standard_normal((trials, MIN_SAMPLES), np.float32) ** 2 - 1
    z = np.abs(draws.mean(axis=1)) / draws.std(axis=1, ddof=1) * np.sqrt(MIN_SAMPLES)
    allowed = trials * FALSE_ALARM
    assert (z > thresholds(MIN_SAMPLES, 1)).sum() < allowed + 4 * np.sqrt(allowed)
    assert (z > thresholds(np.inf, 1)).sum() > allowed + 4 * np.sqrt(allowed)


def test_numbers_are_written_with_their_powers():
    written = [rounded(value) for value in (5e7, 1e-4, -2.51e-5, 0.009996, 1234, 0)]
    assert written == ["5×10⁷", "10⁻⁴", "−2.5×10⁻⁵", "0.010", "1200", "0"]
