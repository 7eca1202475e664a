import itertools

import numpy as np
import pytest
import sympy as sp
from support import REFERENCE, gallery, model

import linresp
from linresp import Model
from linresp.controls.bases import Bases
from linresp.controls.family import Constants, FormulaFamily, image
from linresp.controls.fit import fit_controls
from linresp.controls.polynomials import Circle, Line, Polynomials
from linresp.controls.terms import generations
from linresp.methods.calculus import generator
from linresp.reference import solve_stationary

MIXED = Model(
    ["x", "a", "y"],
    ["sin(a) - x^3", "1 + s*y", "x - y"],
    [["s", "s*cos(a)"], [0, 1], ["x*s^2", 1]],
    {"s": {"parameter": "s"}},
    {"o": "x*cos(a)"},
    periodic={"a": "2*pi"},
    parameters={"s": 0.7},
)


def within(result, truth):
    """A total error is a 95% bound, so two more standard errors make it four."""
    response = result.response()
    return abs(response.value - truth) <= response.error + 2 * response.stderr


def test_the_tables_of_coefficients_agree_with_sympy():
    axes = {0: Line(0.3, 2.0, True), 1: Circle(2 * np.pi), 2: Line(-1.0, 0.5, False)}
    family, random = Polynomials(MIXED, axes, 3), np.random.default_rng(0)
    states, constants = random.normal(size=(3, 200)), Constants()
    x, a, y = MIXED.state
    u, v = sp.tanh((x - 0.3) / 2), (y + 1) / 0.5
    function = u**2 * sp.sin(a) + sp.sin(2 * a) * v - u * v**2 + sp.cos(3 * a)
    weights = np.linalg.lstsq(family.values(states).T, MIXED.evaluate([function], states)[0])[0]
    expected = MIXED.evaluate([generator(MIXED, function), generator(MIXED, function, "s")], states)
    folded = family.folded(weights, [None, "s"], constants)
    np.testing.assert_allclose(
        [weights @ family.images(f, states) for f in (None, "s")], expected, atol=1e-8
    )
    np.testing.assert_allclose(
        MIXED.altered(constants=constants).evaluate(folded, states), expected, atol=1e-8
    )


def test_any_fit_leaves_the_responses_and_means_as_they_are():
    forcings, observables = {"s": {"parameter": "s", "total": True}, "f": 1}, {"o": "s*cos(x)"}
    keys = {"periodic": {"x": "2*pi"}, "parameters": {"s": 0.3}}
    sde = Model("x", "1 + sin(x)", "1 + s*cos(x)", forcings, observables, **keys)
    # These states are nothing like the steady law.
    states = np.random.default_rng(0).normal(size=(1, 64))
    families = [
        Polynomials(sde, {0: Circle(2 * np.pi)}, 2),
        FormulaFamily(sde, [sp.exp(sp.sin(*sde.state))]),
    ]
    controlled = fit_controls(sde, families, states, 0.1).controlled()
    assert controlled.observables != sde.observables
    for ours, plain in zip(
        *(linresp.reference(m).responses for m in (controlled, sde)), strict=True
    ):
        assert (ours.value, ours.mean) == pytest.approx((plain.value, plain.mean), abs=1e-8)


@pytest.mark.parametrize(
    "name", ["cosine", "washboard", pytest.param("multiplicative-1d", marks=pytest.mark.slow)]
)
def test_six_digits_in_few_steps(name):
    result = linresp.estimate(model(name), tolerance=1e-6)
    assert within(result, REFERENCE[name]["response"])
    assert (result.path_steps < 5e8, result.warnings) == (True, ())
    response = result.response()
    assert abs(response.mean - REFERENCE[name]["mean"]) < 2 * response.mean_error + 1e-9 < 1e-4


@pytest.mark.parametrize("estimator", ["windowed", "path-kernel"])
def test_controls_with_fixed_settings(estimator):
    settings = {"step": 0.002, "horizon": 50, "samples": 2000, "estimator": estimator}
    plain, ours = (
        linresp.estimate(model("washboard"), controls=c, **settings) for c in ("none", "auto")
    )
    assert 1000 * ours.response().variance < plain.response().variance
    assert abs(ours.response().value - REFERENCE["washboard"]["response"]) < 1e-5
    assert ours.warnings == ()


def test_a_users_own_function():
    # Lg = θ's mean less θ for this g, which no polynomial of low degree is near.
    g = "exp(3*sin(5*x))"
    keys = {"periodic": {"x": "2*pi"}}
    theta = -sp.diff(sp.sympify(g), "x", 2)
    sde = Model(
        "x", 0, "sqrt(2)", {"f": "cos(5*x)"}, {"o": theta}, controls=[g, "sin(5*x)"], **keys
    )
    result = linresp.estimate(sde, tolerance=0.02)
    assert within(result, linresp.reference(sde).response().value)
    assert result.path_steps < 1e9


def test_unsound_functions_are_left_out():
    sde = Model(["x", "y", "z"], ["-x", "-y", 1], "sqrt(2)", {"f": [1, 0, 0]}, {"x": "x"})
    states = np.random.default_rng(0).normal(size=(3, 256, 128))
    states[2] = np.cumsum(states[2] + 1, axis=1)
    x, y, z = sde.state
    sound = [x**2, sp.tanh(x * y), sp.sin(z)]
    unsound = [sp.Abs(x), sp.log(x**2 + y**2), 1 / x, sp.exp(x**2), z, x * z]
    assert Bases(sde, states, np.array([True, True, False])).admitted(sound + unsound) == sound


@pytest.mark.parametrize("depth", [1, 4])
def test_an_angle_on_the_line_is_no_control(depth):
    # With g = −x the residual would be 0, and the mobility would come out as 0.
    keys = {"parameters": {"f": 0}, "controls": ["x"]}
    drift, forcings = f"f - {depth}*sin(x)", {"f": {"parameter": "f", "total": True}}
    sde = Model("x", drift, "sqrt(2)", forcings, {"v": drift}, **keys)
    truth = np.i0(depth) ** -2
    assert within(linresp.estimate(sde, tolerance=min(2e-3, truth / 3)), truth)


def test_heavy_tails_do_not_shrink_the_error_bar():
    # The density falls as x⁻⁶, so the variance of x³ is infinite.
    sde = Model("x", "-2*x", "sqrt(1 + x^2)", {"f": 1}, {"o": "atan(x)"})
    truth = linresp.reference(sde).response().value
    assert within(linresp.estimate(sde, tolerance=3e-4), truth)


@pytest.mark.parametrize("rate", ["1e3", "1e7"])
def test_no_rate_of_a_linear_model_sets_the_cost(rate):
    sde = Model(
        ["x", "y"], ["y - x", f"-{rate}*y"], [1, f"sqrt({rate})"], {"f": [1, 0]}, {"x": "x"}
    )
    result = linresp.estimate(sde, tolerance=1e-6)
    assert abs(result.response().value - 1) <= 1e-6
    assert (result.path_steps < 1e8, result.warnings) == (True, ())


def test_an_unstable_linear_model_is_not_solved():
    sde = Model(["x", "y"], ["x/100", "-10*y"], 1, {"f": [1, 0]}, {"o": "x + y"})
    with pytest.raises(linresp.RunError, match="nothing confines"):
        linresp.estimate(sde, tolerance=0.1)


def test_like_terms_share_one_function():
    first, second = list(zip(range(2), generations(gallery("kuramoto")), strict=False))
    assert max(len(first[1]), len(second[1])) < 40
    assert max(len(function.args) for function in first[1]) == 8 * 7 / 2


def test_a_rich_basis_does_not_move_the_answer_into_the_tail():
    # A narrow core and wide shoulders. Without the halo, the fit's mean is far off.
    wells = "272*(x + 0.5)*exp(-44*(x + 0.5)^2) + 18*x*exp(-1.8*x^2)"
    forcings, parameters = {"T": {"parameter": "T"}}, {"T": 1.5}
    sde = Model("x", f"-x - ({wells})", "sqrt(2*T)", forcings, {"o": "x^2"}, parameters=parameters)
    law = solve_stationary(sde)
    draws = np.random.default_rng(0).random((3, 1, 2**15))
    for states in np.interp(draws, np.cumsum(law.density) / law.density.sum(), *law.axes):
        axes = Bases(sde, states[..., None], np.array([True])).axes(bounded=True)
        fit = fit_controls(sde, [Polynomials(sde, axes, 18)], states, 0.004)
        assert fit.averaged.mean() == pytest.approx(law.response.item(), rel=0.15)


@pytest.mark.parametrize("end", ["0", "N - 1"])
def test_a_term_at_the_end_of_a_chain_breeds_none_beyond_it(end):
    chain = linresp.Model(
        sizes={"N": 24},
        state={"a": "N"},
        let={"H": f"-cos(a[{end}]) - sum(cos(a[j] - a[j-1]) + cos(a[j]) for j in range(1, N))"},
        periodic={"a": "2*pi"},
        drift={"a[i]": "-diff(H, a[i])"},
        diffusion=1,
        forcings={"f": {"a": 1}},
        observables={"o": "sum(cos(a[j]) for j in range(N))"},
    )
    terms = list(itertools.chain(*itertools.islice(generations(chain, pairs=False), 3)))
    assert len(terms) > 10
    images = [image(chain, term, None) for term in terms]
    assert np.isfinite(chain.evaluate(images, chain.sample_points(2))).all()
