"""The family of fitted rates, on curves whose answers are known."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from linresp.reproduction.rates import PAPER_SAMPLES, all_ranges

STEPS = np.geomspace(1e-3, 0.016, 17)


def ranges(errors, noise, published):
    curve = pd.DataFrame({"step": STEPS, "exact": 7 + errors})
    return all_ranges(curve, 7, noise**2 * PAPER_SAMPLES, published).reset_index()


def test_a_power_law_has_one_rate_on_every_range():
    found = ranges(-3 * STEPS**2, 0, (2.1, 0.06))
    assert found.exact.to_numpy() == pytest.approx(2, abs=1e-6)
    assert found.agrees.all()
    assert not ranges(-3 * STEPS**2, 0, (2.2, 0.06)).chance.any()
    assert (found.largest / found.smallest).min() == pytest.approx(2)
    assert (found.smallest.min(), found.largest.max()) == pytest.approx((1e-3, 0.016))


def test_slight_noise_spreads_the_fit_as_least_squares_predicts():
    steps = np.geomspace(1e-3, 0.016, 5)
    centred = np.log(steps) - np.log(steps).mean()
    deviation = np.linalg.norm(centred * 2e-5 / steps) / (centred @ centred)
    found = ranges(STEPS, 2e-5, (1, deviation / 2))
    widest = (found.largest / found.smallest)[found.layout == "5 steps in equal ratios"].idxmax()
    assert (found.high - found.low)[widest] == pytest.approx(3.29 * deviation, rel=0.1)
    assert found.chance[widest] == pytest.approx(2 * ndtr(0.98) - 1, abs=4 / math.sqrt(4000))
