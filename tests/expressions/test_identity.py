import pytest
import sympy as sp

from linresp.expressions.parser import parse
from linresp.expressions.scope import Scope
from linresp.properties.vanishing import all_cancel

NAMES = {name: sp.Symbol(name, real=True) for name in "xy"}


@pytest.mark.parametrize(
    ("text", "is_zero"),
    [
        ("x/(1 + x) + 1/(1 + x) - 1", True),
        ("sqrt(x*(1 + y)) - sqrt(x + x*y)", True),
        ("(x + y)^2 - x^2 - y^2", False),
        ("1e-300*x", False),
        ("max(x - 1e9, 0)", False),
        ("sqrt(x^2) - x", False),
    ],
)
def test_only_an_identity_cancels(text, is_zero):
    assert all_cancel([parse(text, Scope(NAMES))]) == is_zero
