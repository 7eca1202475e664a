"""The model in Python, and the questions that the methods ask of it."""

import pickle
import re

import numpy as np
import pytest
import sympy as sp
from support import model

from linresp.errors import InputError
from linresp.expressions.differential import derivative
from linresp.model import Model


def plane(observable="x", **changes):
    keys = {"state": ["x", "y"], "drift": [0, 0], "diffusion": 1, "forcings": {"f": [1, 0]}}
    return Model(**keys | {"observables": {"o": observable}, "parameters": {"a": 0.5}} | changes)


def test_sympy_objects_give_the_same_model_as_the_file():
    x, y = sp.symbols("x y")
    s, c = sp.sin(2 * sp.pi * x), sp.cos(2 * sp.pi * x)
    built = Model(
        state=sp.Matrix([x, y]),
        periodic={x: 1, "y": 1.0},
        drift=sp.Matrix([s + sp.sin(2 * sp.pi * y), c + 0.5 * sp.sin(2 * sp.pi * y)]),
        diffusion=np.array([[1, 0.3], [0, 0.8]]),
        forcings={"push": (1, c)},
        observables={"wave": "sin(2*pi*x) + cos(2*pi*y)"},
    )
    assert built.digest == model("additive-2d").digest
    assert pickle.loads(pickle.dumps(built)).digest == built.digest


def test_internal_names_may_be_the_users_in_another_order():
    x0, x1 = sp.symbols("x0 x1", real=True)
    built = plane(x0, state=[x1, x0], drift=[x0, 2 * x1])
    assert list(built.evaluate(built.drift, np.array([1.0, 10.0]))) == [10, 2]


def test_diffusion_shapes():
    assert plane(diffusion=2).diffusion == ((2, 0), (0, 2))
    assert plane(diffusion=[2, 3]).diffusion == ((2, 0), (0, 3))
    assert plane(diffusion=sp.Matrix([2, 3])).diffusion == ((2,), (3,))
    assert plane(diffusion=[[1, 2, 3], [4, 5, 6]]).noise_dimension == 3


def test_parameter_forcing_is_the_derivative_of_the_drift():
    built = plane("a*x", drift=["a^2*x", "abs(y - a)"], forcings={"f": {"parameter": "a"}})
    assert list(built.evaluate(built.forcings["f"], np.array([3.0, 2.0]))) == [3, -1]


def test_other_parameters_keep_the_expressions():
    first = model("cosine")
    digest = first.digest
    second = first.with_parameters(a="2*pi")
    assert (second.drift, second.parameters) == (first.drift, {"a": 2 * np.pi})
    assert first.parameters == {"a": 0.5}
    assert digest != second.digest == model("cosine", a=2 * np.pi).digest
    assert plane(parameters={"lambda": 1}).with_parameters({"lambda": 2}).parameters["lambda"] == 2
    with pytest.raises(InputError, match="did you mean 'gamma'"):
        model("langevin").with_parameters(gama=1)
    with pytest.raises(InputError, match="diffusion for 'p' has no finite real value"):
        model("langevin").with_parameters(beta=-1)


def test_digest_sees_every_key():
    changes = [
        {},
        {"drift": [0, 1]},
        {"drift": [1, 0]},
        {"diffusion": [[0, 1], [1, 0]]},
        {"diffusion": [[1, 0, 0], [0, 1, 0]]},
        {"forcings": {"g": [1, 0]}},
        {"forcings": {"f": [0, 1]}},
        {"observable": "y"},
        {"periodic": {"y": 1}},
        {"initial": [0, 1]},
        {"parameters": {"a": 0.5000000001}},
    ]
    assert len({plane(**change).digest for change in changes}) == len(changes)


def test_repr():
    assert repr(model("washboard")) == (
        "<Model 'washboard': state x mod 1; parameters f = 1; noises 1; forcings tilt; "
        "observables force>"
    )


@pytest.mark.parametrize(
    ("observable", "period"),
    [
        ("1e6 + sin(2*pi*x)", 1),
        ("(1e9 + sin(2*pi*x))^2", 1),
        ("1e-30*cos(200*pi*x)", 1),
        ("exp(300*cos(x))", "2*pi"),
        ("sin(x)", 6.283185307),
        ("sin(2*pi*x/1e-9)", 1e-9),
        ("sin(2*pi*x/1e9)", 1e9),
        ("sin(pi*x)^2 + abs(sin(pi*x)) + tan(pi*x)", 1),
        ("sin(x - y)*exp(y) + y^4", "2*pi"),
        ("mod(x, 1) < 1/2", 1),
        ("x - floor(x)", 1),
        ("(cos(2*pi*x) > 0)*y", 1),
        ("sin(x)^2 + cos(x)^2", 1),
    ],
)
def test_periodic_observables_are_accepted(observable, period):
    assert plane(observable, periodic={"x": period}).periods[1] is None


@pytest.mark.parametrize(
    ("drift", "start", "low", "high"),
    [
        ("log(x)", 1e-9, 0, np.inf),
        ("sqrt(x)", 0, 0, np.inf),
        ("sqrt(1e-18 - x^2)", 0, -1e-9, 1e-9),
        ("log(x - 1e6) + log(1000001 - x)", 1e6 + 0.5, 1e6, 1e6 + 1),
    ],
)
def test_sample_points_lie_where_the_model_is_defined(drift, start, low, high):
    built = plane(drift=[drift, 0], initial=[start, 0])
    points = built.sample_points(50)
    assert np.array_equal(points, built.sample_points(50))
    assert np.all((low <= points[0]) & (points[0] <= high))
    assert len(set(points[0])) == len(set(points[1])) == 50
    assert not built.vanishes(built.drift[0])


ZERO = [
    "1e30*(sin(x)^2 + cos(x)^2 - 1)",
    "(x + y)^2 - x^2 - 2*x*y - y^2",
    "tanh(x)^2 + sech(x)^2 - 1",
    "exp(y)*(sin(2*x) - 2*sin(x)*cos(x))",
    "(2*a - 1)*x",
    "sin(2*pi*a)",
]
NOT_ZERO = [
    "1e-30*x",
    "1e-200*a",
    "exp(-(x/1e-9)^2)",
    "x > 1e5",
    "floor(x) == 1",
    "sin(x)^2 + cos(x)^2 - 1.000000001",
]


@pytest.mark.parametrize("text", ZERO + NOT_ZERO)
def test_vanishing_is_relative_to_the_terms(text):
    built = plane(text)
    assert built.vanishes(built.observables["o"]) == (text in ZERO)


SMOOTH = "sqrt(1+x^2) sqrt(x) x^a abs(a)*x 1/x tanh(x/a) acos(x/2) atan2(y,2+sin(x)) y^(4*a)"
ROUGH = (
    "abs(x) sign(x) x>0 heaviside(x) max(x,0) min(x,y) floor(x) mod(x,1) where(x>0,x,y) cbrt(x) "
    "sqrt(x^2) (x^2)^a hypot(x,y) sqrt(1+cos(x)) asin(sin(x)) atan2(y,x) atan(tan(x))"
)


@pytest.mark.parametrize("text", f"{SMOOTH} {ROUGH}".split())
def test_smoothness(text):
    built = plane(text, initial=[1, 1])
    assert built.is_smooth(built.observables["o"]) == (text in SMOOTH.split())


def test_refusal_names_the_entry_that_is_not_smooth():
    built = plane("x > 0", drift=["-x", "-abs(y)"])
    built.require_smooth("diffusion", "taylor2", "use euler")
    message = "drift for 'y' is not smooth (it holds abs), but taylor2 needs its derivatives; use"
    with pytest.raises(InputError, match=re.escape(message)):
        built.require_smooth("drift", "taylor2", "use euler")
    with pytest.raises(InputError, match=r"observable 'o' is not smooth .*comparison"):
        built.require_smooth("observables", "the modified weight", "use taylor")


def test_derivative_of_a_power_with_a_parameter_has_a_value_at_zero():
    built = plane("x^(2*a)*cos(y)")
    slope = derivative(built.observables["o"], built.state[0])
    assert built.evaluate([slope], np.zeros(2))[0] == 1
