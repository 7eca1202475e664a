"""Choices whose conditions hold other choices, when SymPy itself rebuilds them."""

import numpy as np
import pytest
import sympy as sp

from linresp.expressions.numeric import evaluate
from linresp.expressions.parser import parse
from linresp.expressions.scope import Scope

X, Y = sp.symbols("x y", real=True)
TWO = "where(where(x > 0, x, 2) > 1, x*(y + 1), y)"
THREE = "where(where(where(x > 0, x, 2) > 1, y, x) > 0.5, x*(y + 1), y)"
#: SymPy may expand by itself to decide whether a power is real, since it asks in a random order.
REBUILDS = {"expand": sp.expand, "xreplace": lambda f: f.xreplace({Y: -Y}).xreplace({Y: -Y})}


@pytest.mark.parametrize("rebuild", REBUILDS.values(), ids=REBUILDS)
@pytest.mark.parametrize("text", [TWO, THREE, f"where(x > -1, {THREE}, 3)"])
def test_a_nested_choice_keeps_its_value(text, rebuild):
    choice = parse(text, Scope({"x": X, "y": Y}))
    x, y = np.random.default_rng(0).uniform(-2, 2, (2, 200))
    found, expected = evaluate([rebuild(choice), choice], {X: x, Y: y}, x.shape)
    np.testing.assert_allclose(found, expected, atol=1e-12)
