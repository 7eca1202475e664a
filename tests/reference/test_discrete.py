"""The estimators' exact expectations: values, horizons and limits."""

import numpy as np
import pytest
import sympy as sp
from scipy import special
from support import REFERENCE, model

from linresp.errors import InputError, RunError
from linresp.methods import build_step
from linresp.model import Model
from linresp.reference import solve_discrete

x, y = sp.symbols("x y")


def expectation(system, method, time_step, *horizons):
    scheme, weight = method.split("/")
    return solve_discrete(build_step(system, scheme, [weight]), time_step, *horizons)


@pytest.mark.parametrize("scheme", ["euler", "taylor2"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if "2d" in name else name for name in REFERENCE],
)
def test_matches_the_independent_values(name, scheme):
    for time_step, methods in REFERENCE[name]["infinite_horizon"].items():
        known = {key.split("/")[1]: v for key, v in methods.items() if key.startswith(scheme)}
        result = solve_discrete(build_step(model(name), scheme, list(known)), float(time_step))
        found = {weight: value.item() for weight, value in result.response.items()}
        assert found == pytest.approx(known, abs=1e-7)
        assert result.error < 1e-9


@pytest.mark.parametrize("method", ["euler/plain", "taylor2/modified"])
def test_finite_horizons_match_the_independent_values(method):
    known = REFERENCE["cosine"]["uniform_start_step_0.01"]
    result = expectation(model("cosine"), method, 0.01, [100, 1000, 10_000])
    (found,) = result.response.values()
    assert found.ravel() == pytest.approx([known[f"T={t}"][method] for t in (1, 10, 100)], abs=1e-7)


def test_horizon_bias_falls_as_one_over_time_and_burn_in_removes_it():
    result = expectation(model("cosine"), "euler/plain", 0.01, [None, 10**3, 10**6, 10**12])
    limit, *finite = result.response["plain"].ravel()
    assert (finite[:2] - limit) * [10, 1e4] == pytest.approx(5.58e-3, abs=5e-6)
    assert finite[2] == pytest.approx(limit, abs=1e-12)
    for burn_in in (100, 10**12):
        late = expectation(model("cosine"), "euler/plain", 0.01, [1], burn_in)
        assert late.response["plain"].item() == pytest.approx(limit, abs=1e-12)


@pytest.mark.parametrize(("start", "time_step", "burn_in"), [(1, 0.001, 0), (12, 0.1, 7)])
def test_ornstein_uhlenbeck_from_a_point(start, time_step, burn_in):
    system = Model([x], [-x], 1, {"one": [1], "two": [2]}, {"x": x, "x2": x**2}, initial=[start])
    horizons = [1, 10, 2501]
    result = expectation(system, "euler/plain", time_step, horizons, burn_in)
    for row, count in enumerate(horizons):
        memory = (1 - time_step) ** (burn_in + np.arange(count))
        shifts = [np.mean(1 - memory), np.mean(2 * start * memory * (1 - memory))]
        deviation = np.abs(result.response["plain"][row] - np.outer(shifts, [1, 2]))
        assert deviation.max() <= result.error < 1e-6
        assert result.mean[row, 0] == pytest.approx(start * memory.mean(), abs=1e-8)


@pytest.mark.slow
def test_free_motion_on_a_torus_from_a_point_with_three_noises():
    noise, start, time_step = [[1, 0.5, 0.3], [0, 0.4, -0.6]], [0.3, 1.0], 0.05
    system = Model(
        [x, y],
        [1, 0],
        noise,
        {"push": [1, 3]},
        {"wave": sp.sin(x + 2 * y) + 10**6},
        periodic={x: 2 * sp.pi, y: sp.pi},
        initial=start,
    )
    result = expectation(system, "euler/plain", time_step, [20], 3)
    times = time_step * np.arange(3, 23)
    waves = np.exp(1j * (2.3 + times) - times * np.sum(np.dot([1, 2], noise) ** 2) / 2)
    assert result.response["plain"].item() == pytest.approx(np.mean(7 * times * waves.real))
    assert result.mean.item() - 1e6 == pytest.approx(waves.imag.mean(), abs=1e-9)


def test_an_indicator_from_a_point():
    half = sp.Heaviside(sp.sin(x))
    system = Model([x], [0], 1, {"push": [1]}, {"half": half}, {x: 2 * sp.pi}, initial=[0.2])
    result = expectation(system, "euler/plain", 0.01, [1, 30])
    times = 0.01 * np.arange(1, 30)
    exact = np.sum(np.sqrt(times / (2 * np.pi)) * np.exp(-0.02 / times)) / 30
    assert result.mean[0, 0] == pytest.approx(1, abs=1e-9)
    assert abs(result.response["plain"][1].item() - exact) <= result.error < 1e-4


def test_baoab_from_rest_without_a_force():
    system = Model([x, y], [y, -y], [[0], [1]], {"push": [0, 1]}, {"p": y}, {x: 1})
    result = expectation(system, "baoab/score", 0.1, [None, 15])
    exact = [1, np.mean(1 - np.exp(-0.1 * np.arange(15)))]
    assert result.response["score"].ravel() == pytest.approx(exact, abs=1e-7)


def test_fails_when_the_scheme_is_unstable():
    with pytest.raises(RunError, match="step may be too large"):
        expectation(model("double-well"), "euler/plain", 0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0.0,), "step must be positive"),
        ((float("nan"),), "step must be positive"),
        ((0.01, [0]), "horizon"),
        ((0.01, [2.5]), "horizon"),
        ((0.01, []), "horizon"),
        ((0.01, [10], -1), "burn-in"),
    ],
)
def test_refuses_bad_settings(arguments, cause):
    with pytest.raises(InputError, match=cause):
        expectation(model("cosine"), "euler/plain", *arguments)


def test_refuses_what_is_past_its_limits():
    with pytest.raises(InputError, match="limited to 2 variables"):
        expectation(model("rotors-64"), "euler/plain", 0.01)
    for drift, noise, cause in [(-x, [[1, 1, 1, 1]], "1 to 3 noises"), (-sp.sign(x), 1, "jump")]:
        with pytest.raises(InputError, match=cause):
            expectation(Model([x], [drift], noise, {"f": [1]}, {"x": x}), "euler/plain", 0.01)
    radial = Model([x], [2 / x - x], 1, {"f": [1]}, {"x": x}, initial=[1])
    with pytest.raises(InputError, match="has a boundary"):
        expectation(radial, "euler/plain", 0.01)


def test_a_narrow_forcing_is_not_missed():
    bump = sp.exp(8000 * (sp.cos(x - 1) - 1))
    system = Model([x], [0], 1, {"bump": [bump]}, {"wave": sp.sin(x)}, {x: 2 * sp.pi})
    exact = 0.01 * special.ive(1, 8000) * np.cos(1) / np.expm1(0.005)
    result = expectation(system, "euler/plain", 0.01)
    assert result.response["plain"].item() == pytest.approx(exact, abs=1e-9)
