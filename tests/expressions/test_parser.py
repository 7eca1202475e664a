"""Expressions: what each spelling means, and what is refused."""

import math
import re

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from linresp import Model
from linresp.errors import InputError
from linresp.expressions.algebra import FUNCTIONS, nodes
from linresp.expressions.numeric import OPERATIONS, evaluate
from linresp.expressions.parser import _ARGUMENTS
from linresp.expressions.reader import read_entry
from linresp.expressions.scope import Scope
from linresp.model.formulas import Formulas

X, Y = sp.symbols("x0 x1", real=True)
x, y = 0.7, -1.3


def value(entry):
    expression = read_entry(Scope({"x": X, "y": Y}), entry, "drift")
    assert all(type(node) in OPERATIONS for node in nodes(expression) if node.args)
    return evaluate([expression], {X: x, Y: y})[0]


SPELLINGS = {
    "1/2": 0.5,
    "1/2*x": x / 2,
    "x/y/2": x / y / 2,
    "1e-3 + 5E1 + 1_000 + .5 + 5. + 010": 1065.501,
    "-x^2": -(x**2),
    "-x**2": -(x**2),
    "2*y^2 + 1": 2 * y**2 + 1,
    "2^3^2": 512,
    "2**3^2": 512,
    "2^-x*3": 3 * 2**-x,
    "y^2.0": y**2,
    "x - -y": x + y,
    "−2·π×x ÷ 4": -math.pi * x / 2,
    "y² + x⁻¹ + √2*x": y**2 + 1 / x + math.sqrt(2) * x,
    "x\n  + y": x + y,
    "ln(x) + log(3*x)": math.log(3 * x * x),
    "log(-2*y)": math.log(-2 * y),
    "sqrt(-2*y)": math.sqrt(-2 * y),
    "(y^2)^(1/2) + (y^2)^(1/3)": -y + (y * y) ** (1 / 3),
    "(12*x)^0.123456789": (12 * x) ** 0.123456789,
    "exp(1000*(x - 0.701))": math.exp(-1),
    "sin(pi) + cos(pi/2)": 0,
    "abs(log(x)) + abs(y)": -math.log(x) - y,
    "cbrt(y) + cbrt(-8)": -((-y) ** (1 / 3)) - 2,
    "mod(y, 1)": 0.7,
    "max(x, y, 0) + min(x, y)": x + y,
    "heaviside(x) + 2*heaviside(y) + heaviside(0)": 1.5,
    "x > 0": 1,
    "x ≥ 0.7": 1,
    "x > 0.7": 0,
    "0 < x < 0.5": 0,
    "3*indicator(y < 0 < x)": 3,
    "x > 0 and y > 0 or not x < 0": 1,
    "(x > 0) & (y > 0)": 0,
    "(floor(y) == -2) + 2*(x != y)": 3,
    "where(y > 0, sqrt(y), 4)": 4,
    "atan2(y, x) + arctan2(x, y)": math.atan2(y, x) + math.atan2(x, y),
    "pow(x, y) + hypot(x, y)": x**y + math.hypot(x, y),
}


@pytest.mark.parametrize("text", SPELLINGS)
def test_spellings(text):
    assert value(text) == pytest.approx(SPELLINGS[text], rel=1e-12, abs=0)


def test_every_function_of_one_argument():
    known = vars(math) | {"ln": math.log, "abs": abs, "ceiling": math.ceil}
    known |= {"sign": np.sign, "sgn": np.sign, "heaviside": lambda z: 1}
    reciprocals = {"sec": "cos", "csc": "sin", "cot": "tan"}
    reciprocals |= {f"{a}h": f"{b}h" for a, b in reciprocals.items()}
    for name in FUNCTIONS:
        if name.lower() in _ARGUMENTS or name == "indicator":
            continue
        plain, shift = name.lower().replace("arc", "a"), int("acosh" in name or "ccosh" in name)
        expected = known[reciprocals.get(plain, plain)](x + shift) ** (
            1 - 2 * (plain in reciprocals)
        )
        assert value(f"{name}(x + {shift})") == pytest.approx(expected), name
        assert value(f"{name}(0.7 + {shift})") == pytest.approx(expected), name


REFUSED = {
    "2x": "write a product as '2*x'",
    "2πx": "lacks an operator",
    "x y": "'x*y'",
    "x(1 - x)": "lacks an operator",
    "(x)(y)": "lacks an operator",
    "xy": "did you mean 'x*y'?",
    "1½": "lacks an operator",
    "1 000": "not a number",
    "1.2.3": "not a number",
    "0,5*x": "decimal point",
    "sin(0,5*x)": "decimal point",
    "max(0,5*x, 1)": "ambiguous comma",
    "log(x, 2)": "it takes 1",
    "sinn(x)": "did you mean 'sin'?",
    "Sin(x)": "did you mean 'sin'?",
    "sin x": "without brackets",
    "sin^2(x)": "without brackets",
    "sinc(x)": "two conventions",
    "e^x": "write exp(...)",
    "cos(t)": "cannot depend on time",
    "np.sin(x)": "without a prefix",
    "|x|": "abs(x)",
    "x % 1": "mod(a, b)",
    "x // 2": "unexpected '/'",
    "(x": "lacks a ')'",
    "x +": "ends after '+'",
    "x and y": "needs a comparison",
    "indicator(x)": "needs a comparison",
    "NaN": "only finite",
    "-.inf": "only finite",
    "1e999": "double precision",
    "1/(x - x)": "divides by zero",
    "0*log(0)": "infinite",
    "tan(pi/2)": "no finite real value",
    "sqrt(-1)": "no real value",
    "(-8)^(1/3)": "no real value",
    "sqrt(-exp(x))": "no finite real value",
    "9^9^9^9": "double precision",
    "(x^999)^999": "limit of 1000",
    "exp(1e9*log(9*x))": "limit of 1000",
    "(" * 31 + "x" + ")" * 31: "nested more than 30",
    "x+" * 50_000 + "x": "limit of 100000 characters",
    "abs(tanh((sqrt(x) + y + 1)^500))": "too intricately",
    "__import__('math').pi": "unknown function '__import__'",
    "asin(3)": "asin cannot take 3",
    "x[0]": "takes none, since it is a scalar",
    "pi[0]": "an index on a scalar",
    "sin(x)[0]": "an index on a scalar",
    "x.__class__": "unexpected '.'",
    "lambda: 1": "unknown symbol 'lambda'",
    "[x for x in y]": "unexpected '['",
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: text[:30])
def test_refusals(text):
    with pytest.raises(InputError, match=f"^drift: .*{re.escape(REFUSED[text])}"):
        value(text)


a, b = sp.symbols("x y")


@pytest.mark.parametrize(
    "expression",
    [
        sp.sec(a) + sp.coth(b) + sp.acot(b) + sp.log(a, 10) + sp.cbrt(a),
        sp.sinc(a) + sp.frac(b) + sp.E**b + sp.E + sp.GoldenRatio + 0.1 * b**2.0,
        sp.Abs(sp.log(a)) + sp.Abs(sp.exp(b)) + sp.Heaviside(b, 1) + sp.Max(a, b, 0) + sp.Mod(b, 2),
        sp.Piecewise((1, (a > 0) & (b > 0)), (b, (a > 1) | ~sp.Eq(b, 0)), (3, True)),
    ],
    ids=range(4),
)
def test_sympy_input(expression):
    assert value(expression) == pytest.approx(float(expression.subs({a: x, b: y})), rel=1e-13)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (sp.I * a, "not a finite real"),
        (sp.oo, "not a finite real"),
        (sp.besselj(0, a), "uses besselj"),
        (sp.Function("sin")(a), "uses sin"),
        (sp.Derivative(a**2, a), "doit"),
        (sp.Piecewise((1, a > 0)), "last condition"),
        (sp.Symbol("z"), "unknown symbol 'z'"),
        (math.sin, "Python function"),
        (math.nan, "finite"),
        (True, "must be a number"),
    ],
)
def test_refused_objects(entry, cause):
    with pytest.raises(InputError, match=f"^drift .*{cause}"):
        value(entry)


UNARY = {name: getattr(math, name) for name in ("sin", "cos", "tanh", "atan", "exp", "log", "sqrt")}
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "pi", "2.", "3.", "0.5", "1.25", "2e-1"]),
    lambda inner: st.one_of(
        st.builds(
            "{}{}{}".format, inner, st.sampled_from(["+", " - ", "*", "/", "^", "**"]), inner
        ),
        st.builds("{}({})".format, st.sampled_from([*UNARY, "abs", "", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("-{}".format, inner),
    ),
    max_leaves=10,
)


def python_value(text, nudge=0.0):
    """Python's grammar and arithmetic, on text that this test wrote."""
    names = UNARY | {"x": x + nudge, "y": y + nudge, "pi": math.pi + nudge}
    try:
        result = eval(text.replace("^", "**"), names | {"abs": math.fabs})
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return result if isinstance(result, float) else math.nan


@settings(max_examples=400, derandomize=True, database=None, deadline=None)
@given(FORMULAS)
def test_agrees_with_python(text):
    expected = python_value(text)
    # Leave out what is undefined or ill-conditioned, such as tan at a pole.
    assume(abs(expected) < 1e8 and abs(python_value(text, 1e-12) - expected) < 1e-7)
    assert value(text) == pytest.approx(expected, rel=1e-8, abs=1e-8)


TABLES = {"m": np.array([0.5, -1.25, 2, 0.75, 3]), "W": np.arange(25.0).reshape(5, 5) / 7 - 1}
INDICES = st.sampled_from(["i", "0", "N - 1", "N - 1 - i", "mod(i + 2, N)"])
ENTRIES = st.recursive(
    st.one_of(
        st.sampled_from(["a", "twice", "1.5", "sum(W[i, j]*u[j] for j in range(N))"]),
        st.builds("{}[{}]".format, st.sampled_from("mu"), INDICES),
        st.builds("W[{}, {}]".format, INDICES, INDICES),
    ),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "abs", "-"]), inner),
        st.builds("where(m[{}] > 0.6, {}, {})".format, INDICES, inner, inner),
    ),
    max_leaves=5,
)


def with_tables(drift, diffusion="w[i]", spare=1):
    """With many spare variables, the model keeps its loops."""
    return Model(
        sizes={"N": 5},
        state={"u": "N", "spare": spare},
        noises={"w": "N"},
        parameters={"a": 0.3, "twice": "2*a*m[1]", **TABLES},
        drift={"u[i]": f"m[1] + ({drift})", "spare": 0},
        diffusion={"u[i]": diffusion},
        forcings={"entry": {"parameter": "m[1]"}},
        observables={"first": "u[0]"},
    )


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(ENTRIES, st.sampled_from([1, 20]))
def test_tables_and_following_parameters_agree_with_python(text, spare):
    model = with_tables(text, spare=spare).moved("entry", 0.5)
    point = np.random.default_rng(0).normal(size=(model.dimension, 1))
    m = TABLES["m"] + [0, 0.5, 0, 0, 0]
    names = {"m": m, "W": TABLES["W"], "u": point[:, 0], "a": 0.3, "twice": 0.6 * m[1], "N": 5}
    names |= {"sin": math.sin, "mod": np.mod, "where": np.where}
    expected = [m[1] + eval(text, names | {"i": i}) for i in range(5)]
    assert model.evaluate_field(model.drift, point)[:5, 0] == pytest.approx(expected)


WORDS = [*"mWuwai07[](),*+", "twice", "pi", "sin", "diff", "m[i]", "w[i]", "W[i,", "sum("]


@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(WORDS), min_size=1, max_size=6).map(" ".join), st.booleans())
def test_any_words_are_read_or_refused_in_a_sentence(text, is_noise):
    try:
        model = with_tables("0", text) if is_noise else with_tables(text)
    except InputError as error:
        assert re.fullmatch(r"(drift|diffusion) for .*[.?]", str(error))
    else:
        assert np.isfinite(model.evaluate(model.drift, model.sample_points(2))).all()


def _combined(inner):
    return st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "-"]), inner),
    )


OF_STATE = st.recursive(
    st.sampled_from(["u[i]", "u[2]", "u[i]^2", "a", "m[i]"]), _combined, max_leaves=3
)
OF_MEANS = st.recursive(
    st.one_of(
        st.sampled_from(["a", "m[i]", "i"]),
        st.builds("{}({})".format, st.sampled_from(["mean", "var"]), OF_STATE),
        st.builds("cov({}, {})".format, OF_STATE, OF_STATE),
        st.builds("mean(({0} - mean({1}))^3*{1})".format, OF_STATE, OF_STATE),
    ),
    _combined,
    max_leaves=3,
)


def with_means(observables, derived=None, spare=1):
    return Model(
        sizes={"N": 5},
        state={"u": "N", "spare": spare},
        parameters={"a": 0.3, **TABLES},
        drift={"u": "-u", "spare": 0},
        diffusion={"u": 1},
        forcings={"f": {"u": 1}},
        observables=observables,
        derived=derived,
    )


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(OF_MEANS, st.sampled_from([1, 20]))
def test_indexed_functions_of_means_agree_with_numpy(text, spare):
    text = f"mean(u[i]^3) + {text}"
    model = with_means({"T[i]": text}, spare=spare)
    states = np.random.default_rng(0).normal(size=(model.dimension, 9))
    names = {"u": states, "a": 0.3, "sin": np.sin, "mean": np.mean, "var": np.var, **TABLES}
    names["cov"] = lambda e, f: np.mean((e - np.mean(e)) * f)
    expected = [eval(text.replace("^", "**"), names | {"i": i}) for i in range(5)]
    means = model.observe(states).mean(axis=1)
    found = Formulas(model, means, np.zeros((len(means), 1))).values[5:10, 0]
    assert found == pytest.approx(expected)


MEAN_WORDS = [*"uaif0(),*/'", "mean(", "var(", "cov(", "response(", "T[1]", "u[i]", "u[0]", "m[i]"]


@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(MEAN_WORDS), min_size=1, max_size=5).map(" ".join), st.booleans())
def test_any_words_about_means_are_read_or_refused_in_a_sentence(text, is_derived):
    text += ")" * (text.count("(") - text.count(")"))
    observables = {"T[i]": "u[i]" if is_derived else text}
    try:
        model = with_means(observables, {"d": text} if is_derived else None)
    except InputError as error:
        assert re.fullmatch(r"(observable 'T\[[i0-4]\]'|derived 'd').*[.?]", str(error))
    else:
        assert len(model.observable_names) == len(model.observe(model.sample_points(2)))
