"""Series arithmetic, against differentiation."""

import math

import pytest
import sympy as sp

from linresp.methods.recipe import expand

t = sp.Symbol("t", real=True)


@pytest.mark.parametrize(
    "function",
    [
        (1 + t) ** 3 * sp.sin(2 + t**2 + 3 * t) / (2 + sp.cos(t)),
        sp.sqrt(2 + sp.tanh(1 - t)),
        (2 + t) ** (1 + t**2),
        sp.atan2(1 + t, 2 - t**2),
    ],
)
def test_series_has_the_derivatives_as_coefficients(function):
    series = expand(function, t, 4)
    assert max(series) == 4
    for power in range(5):
        assert float(series.get(power, 0)) * math.factorial(power) == pytest.approx(
            float(function.subs(t, 0))
        )
        function = function.diff(t)
