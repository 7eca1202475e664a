import numpy as np
import pytest
import sympy as sp

from linresp.expressions.differential import differential, substitution
from linresp.expressions.numeric import Floored, evaluate
from linresp.expressions.parser import parse
from linresp.expressions.scope import Scope

X, Y = sp.symbols("x y", real=True)
SCOPE = Scope({"x": X, "y": Y})
TEXTS = [
    "x^3*y/(2 + sin(x*y)) + sqrt(1 + x^2)",
    "(2 + x)^y + atan2(x, 1 + y^2) + erf(x)*tanh(y) + cot(2 + x)",
    "abs(x - y) + max(x, y, 0.2) + min(x^2, y)",
    "mod(3*x, 2 + y) + x*floor(y) + sign(x)",
    "where(x > y, log(x - y), x*y)",
]


@pytest.mark.parametrize("f", [*(parse(t, SCOPE) for t in TEXTS), Floored(X, Y**2)])
def test_the_differential_matches_central_differences(f):
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 50))
    ahead, behind = (evaluate([f], {X: x + e * y, Y: y + 2 * e}, (50,)) for e in (1e-7, -1e-7))
    found = evaluate([differential({X: Y, Y: sp.S(2)})(f)], {X: x, Y: y}, (50,))
    np.testing.assert_allclose(found, (ahead - behind) / 2e-7, rtol=1e-5, atol=1e-6)


def test_substitution_leaves_a_remainder_as_written():
    assert substitution({X: Y})(parse("mod(2*x, 4)", SCOPE)).args == (2 * Y, 4)
