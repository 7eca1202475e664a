"""The path-kernel estimator is the derivative of the scheme's own averages, at any damping.

So its order is measured without noise, on those averages, and sampling then has to match them at a
coarse step.
"""

import numpy as np
import pytest
from support import gallery, model

import linresp
from linresp import InputError, Model
from linresp.methods import build_step
from linresp.reference import solve_discrete

TURN = {"x": "2*pi"}


def heated(*equations, **more):
    *equations, observable = equations
    forcings = {"s": {"parameter": "s"}}
    return Model(*equations, forcings, {"o": observable}, parameters={"s": 0.4}, **more)


ONE = heated("x", "1/2 - sin(x)", "1 + s*cos(x)", "cos(x) + sin(x)", periodic=TURN)
TWO = heated(
    ["x", "y"],
    ["1/2 - sin(x) + sin(y)/2", "-sin(y - x)"],
    [["1 + s*cos(y)", 0], ["s*sin(x)", 1]],
    "cos(x) + sin(y)",
    periodic=TURN | {"y": "2*pi"},
)
LANGEVIN = heated(["x", "p"], ["p", "-sin(x) - p"], [0, "sqrt(2*s)"], "cos(x) + p^2", periodic=TURN)
CASES = [(ONE, "euler"), (ONE, "taylor2"), (TWO, "euler"), (TWO, "taylor2"), (LANGEVIN, "baoab")]


def slow(*cases):
    return [pytest.param(*case, marks=pytest.mark.slow) for case in cases]


def schemes_derivative(sde, scheme, step):
    ahead, behind = (
        solve_discrete(build_step(sde.with_parameters(s=0.4 + e), scheme, []), step, [None]).mean
        for e in (1e-4, -1e-4)
    )
    return (ahead - behind).item() / 2e-4


@pytest.mark.parametrize(("sde", "scheme"), CASES[:2] + slow(*CASES[2:]))
def test_the_order_for_a_parameter_of_the_noise(sde, scheme):
    truth = linresp.reference(sde).response().value
    steps = (0.2, 0.1) if scheme == "baoab" else (0.02, 0.01)
    coarse, fine = (schemes_derivative(sde, scheme, h) - truth for h in steps)
    order = np.log2(coarse / fine)
    print(f"{scheme}: order {order:.2f}")
    assert order == pytest.approx(1 if scheme == "euler" else 2, abs=0.15)


@pytest.mark.parametrize(("sde", "scheme"), [*CASES[:3], *slow(CASES[3]), CASES[4]])
def test_sampling_gives_the_derivative_of_the_scheme(sde, scheme):
    step = 0.5 if scheme == "baoab" else 0.3
    settings = {"step": step, "horizon": 1000, "samples": 4000, "damping": 1 / (2 * step)}
    response = linresp.estimate(sde, scheme=scheme, estimator="path-kernel", **settings).response()
    expected = schemes_derivative(sde, scheme, step)
    assert abs(response.value - expected) < 4 * response.stderr
    # A slip of order h in the tangent or the weight would be tens of per cent.
    assert 4 * response.stderr < 0.1 * abs(expected)


@pytest.mark.parametrize("estimator", ["path-kernel", "finite-difference"])
def test_a_matrix_of_responses_with_noise_in_one_variable(estimator):
    # The mean square of x is D/(k(1 + 2k)), and its mean is f/k.
    sde = Model(
        ["x", "u"],
        ["f - k*x + u", "-u/2"],
        [0, "sqrt(2*D)/2"],
        {name: {"parameter": name} for name in "fkD"},
        {"x": "x", "x2": "x^2"},
        parameters={"f": 0, "k": 1, "D": 1},
    )
    result = linresp.estimate(sde, step=0.04, horizon=200, samples=2000, estimator=estimator)
    for response, expected in zip(result.responses, [1, 0, 0, 0, -5 / 9, 1 / 3], strict=True):
        assert abs(response.value - expected) < 4 * response.stderr + 1e-3
        assert response.stderr < 0.01
    assert result.warnings == ()


def test_the_chosen_damping_beats_the_window_where_paths_contract():
    sde = Model("x", "-x - x^3", "sqrt(2)", {"f": 1}, {"x": "x"})
    settings = {"step": 0.02, "horizon": 100, "samples": 2000}
    ours, windowed = (
        linresp.estimate(sde, estimator=name, **settings).response()
        for name in ("path-kernel", "windowed")
    )
    print(f"variance ratio {windowed.variance / ours.variance:.1f}")
    assert windowed.variance > 20 * ours.variance
    assert abs(ours.value - linresp.reference(sde).response().value) < 4 * ours.stderr + 5e-4


@pytest.mark.parametrize("sde", [model("cosine"), model("double-well", a=2)], ids=["ring", "wells"])
@pytest.mark.parametrize("seed", [0, *slow([1], [2])])
def test_the_pilots_never_choose_too_little_damping(sde, seed):
    truth = linresp.reference(sde).response().value
    settings = {"tolerance": 0.02 * abs(truth), "controls": "none", "seed": seed}
    result = linresp.estimate(sde, estimator="path-kernel", **settings)
    response = result.response()
    assert abs(response.value - truth) < response.error + 2 * response.stderr
    assert (result.settings["damping"] > 0, result.warnings) == (True, ())


@pytest.mark.parametrize(
    ("drift", "observable"),
    [("-x", "x > 0"), ("-sign(x)", "x"), ("-x - x/abs(x)", "x"), ("-x", "tanh(1/x)")],
)
def test_a_jump_is_refused(drift, observable):
    sde = Model("x", drift, 1, {"f": 1}, {"o": observable}, initial=1)
    with pytest.raises(InputError, match="would miss its jump"):
        linresp.estimate(
            sde, step=0.01, horizon=1, samples=9, estimator="path-kernel", scheme="euler"
        )


def test_a_kink_is_handled():
    sde = Model("x", "-x - max(x, 0)", 1, {"f": 1}, {"o": "abs(x - 0.2)"})
    response = linresp.estimate(sde, tolerance=5e-3, estimator="path-kernel").response()
    assert abs(response.value - linresp.reference(sde).response().value) < 1.5 * 5e-3


def test_a_stratonovich_parameter_moves_the_drift_too():
    # In this convention the mean is r whatever s is. Read as Itô's, it would be r − s²/2.
    forcings, keys = {"s": {"parameter": "s"}}, {"parameters": {"s": 0.5}, "initial": 1}
    for convention, expected in (("stratonovich", 0), ("ito", -0.5)):
        sde = Model("x", "x*(1 - x)", "s*x", forcings, {"x": "x"}, convention=convention, **keys)
        assert abs(linresp.estimate(sde, tolerance=0.01).response().value - expected) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "step", "horizon"),
    [
        (Model("x", "-x - x^3", "sqrt(2)", {"f": 1}, {"x": "x"}), 0.02, 50),
        (gallery("double-well-6kt", B=2), 0.005, 100),
    ],
    ids=["contracting", "double well"],
)
def test_intervals_cover_95_percent_of_200_seeds(sde, step, horizon):
    # The intervals are for the scheme's own response, which is the derivative of its mean.
    tilted = [sde.altered(drift=(sde.drift[0] + e,)) for e in (1e-3, -1e-3)]
    ahead, behind = (linresp.reference(m, step=step).response().mean for m in tilted)
    settings = {"step": step, "horizon": horizon, "samples": 500, "estimator": "path-kernel"}
    runs = (linresp.estimate(sde, seed=seed, **settings).response() for seed in range(200))
    covered = sum(r.low < (ahead - behind) / 2e-3 < r.high for r in runs)
    print(f"{covered} of 200 covered")
    assert 182 <= covered <= 198
