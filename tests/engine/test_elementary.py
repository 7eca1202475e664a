import numpy as np
import pytest
import sympy as sp
from kernels import X, tabulator
from scipy import special

from linresp.engine.lowering import FUNCTIONS
from linresp.expressions.arrays import Polyline, Total
from linresp.expressions.numeric import (
    OPERATIONS,
    Above,
    Floored,
    Interp,
    InterpSlope,
    Piecewise,
    Wrap,
    evaluate,
)

EPSILON = {"double": 2.0**-52, "single": 2.0**-23}
precisions = pytest.mark.parametrize("precision", list(EPSILON))


@precisions
def test_sine_and_cosine_of_turns_are_accurate_at_any_size(precision):
    table = tabulator([sp.sin(2 * sp.pi * X), sp.cos(2 * sp.pi * X)], precision)
    for size in (1e-3, 1, 1e4):
        x, (sine, cosine) = table(-size, size)
        angle = 2 * np.pi * (x - np.round(x))
        assert np.abs(sine - np.sin(angle)).max() < 4 * EPSILON[precision]
        assert np.abs(cosine - np.cos(angle)).max() < 4 * EPSILON[precision]


@precisions
def test_sine_of_radians_errs_by_no_more_than_its_argument(precision):
    x, (sine,) = tabulator([sp.sin(X)], precision)(-100, 100)
    assert np.all(np.abs(sine - np.sin(x)) < 3 * EPSILON[precision] * np.abs(x))


@precisions
@pytest.mark.parametrize(
    ("function", "exact", "intervals"),
    [
        (sp.exp, np.exp, [(-80, 80), (-1, 1)]),
        (sp.log, np.log, [(0, 1e-30), (0.5, 2), (1, 1e30)]),
        (sp.tanh, np.tanh, [(-1e-6, 1e-6), (-3, 3), (-1e3, 1e3)]),
        (sp.sinh, np.sinh, [(-1e-6, 1e-6), (-50, 50)]),
        (sp.cosh, np.cosh, [(-50, 50)]),
        (sp.erf, special.erf, [(-3, 3)]),
    ],
)
def test_relative_error_is_a_few_roundings(function, exact, intervals, precision):
    table = tabulator([function(X)], precision)
    for interval in intervals:
        x, (values,) = table(*interval)
        np.testing.assert_allclose(values, exact(x), rtol=4 * EPSILON[precision])


@pytest.mark.parametrize("x", [0.0, -1.0, 1e-310, 709.5, 800.0, -740.0, -800.0, np.inf, np.nan])
def test_edges_follow_numpy(x):
    _, values = tabulator([sp.exp(X), sp.log(X), sp.tanh(X)])(x)
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.log(x), np.tanh(x)]
    np.testing.assert_allclose(values[:, 0], expected, rtol=1e-15, atol=1e-323)


def test_every_node_that_a_model_may_hold_compiles():
    half = sp.Rational(1, 2)
    unary = [sp.tan, sp.cot, sp.asin, sp.acos, sp.atan, sp.asinh, sp.atanh, sp.erfc, sp.erf]
    unary += [sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.exp, sp.Abs, sp.sign, sp.Heaviside]
    either = sp.Or(sp.Lt(X, -half), sp.And(sp.Ge(X, 0), sp.Le(sp.sin(X), half)), sp.Eq(X, 2))
    xs, ys = (Total((3,), (), [((1,), a), ((2,), b)]) for a, b in ((half / 5, half), (3, -1)))
    curve = Polyline(xs, ys, sp.Integer(2))
    expressions = [f(X) for f in unary] + [
        Interp(X, curve) + InterpSlope(X, curve),
        sp.acosh(X + 2),
        sp.log(X + 1),
        1 / Floored(X, half) + Above(X, half),
        sp.atan2(X, 1 - 3 * X),
        sp.floor(5 * X) + 2 * sp.ceiling(3 * X),
        sp.Mod(X, 0.3),
        Wrap(X, 0.3) + Wrap(1, X + 2),
        sp.Min(X, X**2, 0.2) - sp.Max(X, 0),
        sp.Piecewise((X, either), (2, sp.Gt(X, 0.8) & sp.Ne(X, 3)), (-X, True)),
        sp.Piecewise((1, sp.Not(either)), (0, True)),
        Piecewise.of([(X, sp.Piecewise((X, X > 0), (1, True)) > half), (0, True)]),
        (X + 1) ** 1.7 + 2**X + (X + 1) ** X + X**21 + X**-3 + (X + 1) ** (-3 * half),
    ]
    used = {type(node) for e in expressions for node in sp.preorder_traversal(e)}
    assert set(OPERATIONS) <= used
    assert set(FUNCTIONS) <= set(OPERATIONS)
    x, values = tabulator(expressions)(-0.9, 0.9, 1000)
    np.testing.assert_allclose(values, evaluate(expressions, {X: x}, x.shape), 1e-12, 1e-14)
