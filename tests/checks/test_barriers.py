"""A barrier is named only where the states show one."""

import numpy as np
import pytest

from linresp import Model
from linresp.checks.barriers import barrier_among

RANDOM = np.random.default_rng(0)
SHAPES = {
    "normal": RANDOM.normal(size=4000),
    "flat": RANDOM.uniform(size=4000),
    "oscillating": np.sin(RANDOM.uniform(0, 7, 4000)),
    "heavy-tailed": RANDOM.standard_cauchy(4000),
    "at rest": np.ones(4000),
}


def model(*drift):
    return Model(["y", "x"], list(drift), "sqrt(2)", {"f": [0, 1]}, {"x": "x"})


@pytest.mark.parametrize("shape", SHAPES)
def test_one_cluster_has_no_barrier(shape):
    assert barrier_among(model("-y", "-x"), np.array([SHAPES["normal"], SHAPES[shape]])) is None


def test_the_height_is_given_only_under_detailed_balance():
    sides = np.where(np.arange(4000) % 5, 1.0, -1.0)
    states = np.array([SHAPES["normal"], sides + SHAPES["normal"][::-1] / 10])
    balanced = barrier_among(model("0", "-28*x*(x^2 - 1)"), states)
    assert balanced.words == "a barrier of about 7 kT between x = 1 and x = -1"
    # Kramers' time.
    assert balanced.time == pytest.approx(2 * np.pi * np.exp(7) / np.sqrt(56 * 28), rel=0.25)
    driven = barrier_among(model("x - y", "-28*x*(x^2 - 1)"), states)
    assert driven.words == "a barrier between x = 1 and x = -1"
