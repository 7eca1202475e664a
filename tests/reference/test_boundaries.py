"""One variable on a half-line or an interval, against closed forms."""

import numpy as np
import pytest
import sympy as sp
from sympy import sqrt

from linresp.errors import RunError
from linresp.model import Model
from linresp.reference import solve_stationary

x = sp.Symbol("x")


def solve(drift, noise, start, forcing=1):
    return solve_stationary(Model([x], [drift], noise, {"f": [forcing]}, {"o": x}, initial=[start]))


@pytest.mark.parametrize(
    ("drift", "noise", "start", "forcing", "mean", "response"),
    [
        pytest.param(2 - x, sqrt(x), 2, 1, 2, 1, id="CIR"),
        pytest.param(2 - x, sqrt(x), 0, 1, 2, 1, id="CIR from its boundary"),
        pytest.param(0.5 - x, sqrt(x), 2, 1, 0.5, 1, id="CIR at Feller's threshold"),
        pytest.param(3 - x, sqrt(5 - x), 0, 1, 3, 1, id="CIR mirrored and shifted"),
        pytest.param(2e-8 - x, sqrt(x) / 10**4, 1e-8, 1, 2e-8, 1, id="CIR scaled"),
        # The density is x⁴exp(−x²), and the score 2x.
        pytest.param(
            2 / x - x, 1, 1, 1, 8 / (3 * np.sqrt(np.pi)), 5 - 128 / (9 * np.pi), id="radial"
        ),
        pytest.param(x * (1 - x), x / 2, 1, x, 7 / 8, 1, id="logistic"),
        pytest.param(x * (1 + x), x / 2, -1, x, -7 / 8, -1, id="logistic mirrored"),
        pytest.param(x * (1 - x), 1.25 * x, 1, x, 7 / 32, 1, id="infinite density"),
        pytest.param(1 - x, x / 2, 1, 1, 1, 1, id="essential singularity"),
        pytest.param(2 - x, sqrt(x**2 - 2 * x + 1), 2, 1, 2, 1, id="hidden double zero"),
        pytest.param(1 - 3 * x, sqrt(x * (1 - x)), 0.5, 1 - x, 1 / 3, 2 / 9, id="Wright-Fisher"),
        pytest.param(0.5 - x, sqrt(x - x**2), 0.9, 1, 0.5, 1, id="Wright-Fisher, uniform"),
    ],
)
def test_matches_the_closed_form(drift, noise, start, forcing, mean, response):
    result = solve(drift, noise, start, forcing)
    assert abs(result.response.item() - response) <= result.response_error.item() < 1e-6
    assert result.mean.item() == pytest.approx(mean, rel=1e-9)


def test_variances_of_cir():
    result = solve(2 - x, sqrt(x), 2)
    assert result.asymptotic_variance.item() == pytest.approx(2, rel=1e-10)
    assert result.weight_variance.item() == pytest.approx(2 / 3, rel=1e-10)


@pytest.mark.parametrize(
    ("drift", "noise", "cause"),
    [
        (0.49 - x, sqrt(x), "reaches x = 0 in finite time"),
        (0.4 / x - x, 1, "reaches x = 0 in finite time"),
        (1 - 1.2 * x, sqrt(x * (1 - x)), "reaches x = 1 in finite time"),
        (x * (1 - x), 2 * x, "piles up at the boundary x = 0"),
        (1 + x, sqrt(x), "No interval holds"),
    ],
)
def test_refuses_with_the_true_reason(drift, noise, cause):
    with pytest.raises(RunError, match=cause):
        solve(drift, noise, 0.5)


def test_a_removable_singularity_is_no_boundary():
    result = solve(-x + sp.sin(x) / x, 1, 1, forcing=-x + sp.sin(x) / x)
    assert result.axes[0][0] < -1


def test_a_rippled_and_weakly_confining_drift():
    points = np.linspace(-500, 560, 20_001)
    weights = np.cosh(points - 30) ** -0.1 * np.exp(-5 * np.cos(points))
    variance = np.cov(points, aweights=weights, ddof=0)
    result = solve(-sp.tanh(x - 30) / 10 + 5 * sp.sin(x), sqrt(2), 0)
    assert abs(result.response.item() - variance) <= result.response_error.item() < 1e-6
