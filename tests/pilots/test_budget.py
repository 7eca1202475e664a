import numpy as np
import pytest

from linresp import InputError, balance_errors


@pytest.mark.parametrize("order", [1, 2])
def test_no_setting_on_a_fine_grid_does_better(order):
    cost, a, b, c = 1e10, 21.0, 5.6e-3, 0.36
    best = balance_errors(cost, order=order, step_bias=a, horizon_bias=b, deviation=c)
    step, steps = np.meshgrid(np.geomspace(1e-6, 1, 900), np.geomspace(1, 1e8, 900))
    errors = a * step**order + b / (steps * step) + c / np.sqrt(cost / steps)
    assert best.error == pytest.approx(errors.min(), rel=2e-4)
    assert 0.999 * cost < best.steps * best.samples <= cost


def test_a_constant_that_is_not_positive_is_refused():
    with pytest.raises(InputError, match="step_bias"):
        balance_errors(1e6, order=1, step_bias=0, horizon_bias=1, deviation=1)
