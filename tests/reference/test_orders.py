"""The order in h of each method's bias, measured without sampling noise."""

import functools

import numpy as np
import pytest
from support import model

from linresp.methods import build_step, response_order
from linresp.reference import solve_discrete, solve_stationary

GENERIC = ("multiplicative-1d", "additive-2d", "multiplicative-2d")
MODIFIED = {"modified": 2, "modified-uncorrected": 1}
ORDERS = [
    *((name, "euler", "plain", 1) for name in GENERIC),
    *((name, "taylor2", "plain", 1) for name in GENERIC),
    *((name, "taylor2", "taylor", 2) for name in GENERIC),
    *((name, "taylor2", *pair) for name in GENERIC[:2] for pair in MODIFIED.items()),
    *((GENERIC[0], "platen2", *pair) for pair in {**MODIFIED, "taylor": 2, "plain": 1}.items()),
    (GENERIC[0], "euler", "taylor", 1),
    *((name, "heun", "taylor", 2) for name in GENERIC),
]


@functools.cache
def truth(name):
    return solve_stationary(model(name)).response.item()


def biases(name, scheme, weights, time_step):
    result = solve_discrete(build_step(model(name), scheme, weights), time_step)
    found = {weight: value.item() - truth(name) for weight, value in result.response.items()}
    assert result.error < 1e-2 * min(map(abs, found.values()))
    return found


@functools.cache
def slopes(name, scheme):
    weights = [weight for *key, weight, _ in ORDERS if key == [name, scheme]]
    coarse, fine = (biases(name, scheme, weights, time_step) for time_step in (2e-4, 1e-4))
    return {weight: np.log2(coarse[weight] / fine[weight]) for weight in weights}


@pytest.mark.parametrize(("name", "scheme", "weight", "order"), ORDERS)
def test_order(name, scheme, weight, order):
    assert slopes(name, scheme)[weight] == pytest.approx(order, abs=0.1)
    assert response_order(scheme, weight) == order


@pytest.mark.parametrize("time_step", [1e-3, 1e-4])
def test_euler_has_no_first_order_term_on_the_cosine_potential(time_step):
    bias = biases("cosine", "euler", ["plain"], time_step)["plain"]
    assert bias / time_step**2 == pytest.approx(21.05, abs=0.01)


@pytest.mark.slow
def test_baoab_is_of_second_order():
    coarse, fine = (biases("langevin", "baoab", ["score"], h)["score"] for h in (0.2, 0.1))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.02)
