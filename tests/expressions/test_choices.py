"""Choices whose conditions hold other choices, when SymPy itself rebuilds them."""

import numpy as np
import pytest
import sympy as sp

from linresp.expressions.differential import substitution
from linresp.expressions.numeric import evaluate
from linresp.expressions.parser import parse

X, Y = sp.symbols("x y", real=True)
#: SymPy's folding fails from the third level on.
NESTED = "where(where(where(x > 0, x*(x + 1), 2) > 1, y*(y + 1), x) > 0.5, x*(y + 1), y)"
TEXTS = {"outermost": NESTED, "in a branch": f"where(x*(y + 2) > 0.1, {NESTED}, 3)"}
#: SymPy takes the first two by itself, in a random order, to decide whether a power is real.
REBUILDS = {
    "expand": sp.expand,
    "complex parts": lambda f: sp.Add(*f.as_real_imag()),
    "xreplace": lambda f: f.xreplace({X: X + 1}).xreplace({X: X - 1}),
}


@pytest.mark.parametrize("rebuild", REBUILDS.values(), ids=REBUILDS)
@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_a_nested_choice_keeps_its_value(text, rebuild):
    choice = substitution({X: X + Y})(parse(text, {"x": X, "y": Y}))
    values = dict(zip((X, Y), np.random.default_rng(0).uniform(-2, 2, (2, 200)), strict=True))
    found, expected = evaluate([rebuild(choice), choice], values, (200,))
    np.testing.assert_allclose(found, expected, atol=1e-12)
