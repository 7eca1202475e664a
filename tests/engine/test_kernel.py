"""The compiled step against a plain NumPy evaluation of the same step, on the same noise."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels import X, draws
from support import model

from linresp import Model
from linresp.engine import Kernel, Program, Schedule, Variable
from linresp.estimators.whole_path import WholePathSampler
from linresp.expressions.arrays import like
from linresp.methods import correction_term

KEY, COUNT = (3, 4), 70


def replay(sde, scheme, weight, steps=12, time_step=0.002, precision="double", rtol=1e-9):
    sampler = WholePathSampler(sde, [(scheme, weight)], precision)
    kernel, (step,) = sampler.kernel, sampler.steps
    values = sampler.values(time_step)
    constants = kernel.constants(values)
    state = kernel.run(constants, Schedule((0,)), KEY, range(COUNT)).states[0, : sde.dimension]
    records = kernel.run(constants, Schedule((steps,)), KEY, range(COUNT))
    counts = {"normals": len(step.normals), "signs": len(step.signs)}
    noise = draws(range(COUNT), steps, key=KEY, uniforms=kernel.program.uniforms, **counts)

    thetas, weights = list(sde.observables.values()), step.weights[weight]
    sums = [theta - centre for theta, centre in zip(thetas, sampler.start.centre, strict=True)]
    sums += [w.increment for w in weights]
    added = [correction_term(sde, w, theta) for theta in thetas for w in weights]
    sums += added if any(term != 0 for term in added) else []
    expressions = [e.xreplace(step.constants(time_step)) for e in (*step.update, *sums)]
    function = sp.lambdify([*sde.state, *step.normals, *step.signs], expressions, "numpy", cse=True)
    totals = np.zeros((len(sums), COUNT))
    for draw in noise:
        results = np.array(np.broadcast_arrays(*function(*state, *draw)))
        state, totals = results[: sde.dimension], totals + results[sde.dimension :]

    np.testing.assert_allclose(records.sums[0], totals, rtol=rtol, atol=rtol)
    for ours, theirs, period in zip(
        records.states[0, : sde.dimension], state, sde.periods, strict=True
    ):
        turns = np.round((ours - theirs) / period) * period if period else 0
        np.testing.assert_allclose(ours - turns, theirs, rtol=rtol, atol=rtol)


@pytest.mark.parametrize(
    ("name", "scheme", "weight"),
    [
        ("cosine", "euler", "plain"),
        ("multiplicative-1d", "platen2", "modified"),
        ("additive-2d", "taylor2", "modified"),
        ("multiplicative-2d", "taylor2", "taylor"),
        ("langevin", "baoab", "score"),
        ("double-well", "taylor2", "taylor"),
    ],
)
def test_example_models(name, scheme, weight):
    replay(model(name), scheme, weight, steps=150)
    replay(model(name), scheme, weight, precision="single", rtol=1e-4)


def branches(children):
    unary = st.sampled_from(
        ["sin({})", "cos({})", "tanh({})", "exp(-({})^2)", "log(2 + ({})^2)", "({})^2", "-({})"]
    )
    binary = st.sampled_from(["({}) + ({})", "({}) - ({})", "({})*({})", "({})/sqrt(1 + ({})^2)"])
    return st.builds(str.format, unary, children) | st.builds(
        str.format, binary, children, children
    )


smooth = st.recursive(
    st.sampled_from(["x", "y", "a", "0.7", "x*y", "2*x - 1"]), branches, max_leaves=4
)


@pytest.mark.slow
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.lists(smooth, min_size=5, max_size=5), st.sampled_from(["euler", "taylor2"]))
def test_random_models(parts, scheme):
    sde = Model(
        state=["x", "y"],
        parameters={"a": -0.4},
        drift=parts[:2],
        diffusion=[[f"2 + sin({parts[2]})", 0], ["a", 1]],
        forcings={"push": [parts[3], 1]},
        observables={"theta": f"x + {parts[4]}"},
        initial=[0.3, -0.6],
    )
    replay(sde, scheme, "plain" if scheme == "euler" else "taylor")


def test_a_parameter_may_be_the_exponent_of_a_negative_or_zero_base():
    def confined(power, **parameters):
        return Model(["x"], [f"-x^{power}"], 1, {"f": [1]}, {"x": "x"}, parameters=parameters)

    ends = []
    for sde in (confined("n", n=3), confined("3")):
        sampler = WholePathSampler(sde, [("taylor2", "taylor")])
        constants = sampler.kernel.constants(sampler.values(0.01))
        ends.append(sampler.kernel.run(constants, Schedule((50,)), KEY, range(COUNT)).states[0, 0])
    np.testing.assert_allclose(*ends, atol=1e-12, equal_nan=False)


def test_the_period_of_a_wrap_in_a_loop_may_vary():
    sde = Model(
        state={"x": [80], "width": [1]},
        drift={
            "x[i]": "sum(wrap(x[i] - x[j], 2 + width[0]^2) for j in range(80))",
            "width[i]": "-width[i]",
        },
        diffusion=1,
        initial={"x[i]": "sqrt(2)*i", "width[i]": 0.5},
        forcings={"push": {"x[i]": 1}},
        observables={"first": "x[0]"},
    )
    assert sde.has_arrays
    starts = tuple(like(x, f"start{k}") for k, x in enumerate(sde.state))
    variables = tuple(Variable(x, x, start) for x, start in zip(sde.state, starts, strict=True))
    kernel = Kernel(Program(variables, sde.drift[:1], inputs=starts))
    point = np.array(sde.initial)[:, None]
    records = kernel.run(kernel.constants({}), Schedule((1,)), KEY, range(1), inputs=point)
    gaps = point[:80] - point[:80, 0]
    expected = (gaps - 2.25 * np.round(gaps / 2.25)).sum(axis=1)
    np.testing.assert_allclose(records.sums[0, :, 0], expected, atol=1e-10)


def test_windowed_products_match_their_definition():
    a, b = sp.symbols("g:2")
    kernel = Kernel(Program((Variable(X, X, sp.S.Zero),), (a + 1, b), (a, b), products=((0, 1),)))
    steps, block, lags = 103, 5, (1, 3, 8)
    records = kernel.run(kernel.constants({}), Schedule((steps,), block, lags), KEY, range(COUNT))
    noise = draws(range(COUNT), steps, normals=2, key=KEY)
    for lag, products in zip(lags, records.products[0, :, 0], strict=True):
        expected = sum(
            (noise[n, 0] + 1)
            * noise[max(0, (n // block + 1 - lag) * block) : (n // block + 1) * block, 1].sum(0)
            for n in range(steps)
        )
        np.testing.assert_allclose(products, expected, atol=1e-10)
