"""Slow modes that no single variable shows: empty ones, and energy that diffuses."""

import re

import numpy as np
import pytest
from support import assert_answers, gallery, model

import linresp
from linresp import Model
from linresp.methods.rates import mean_jacobian


def slow_mode(result):
    (check,) = (check for check in result.checks if check.name == "slow-mode")
    return check


def two_modes(rate, observable="u^2 + v^2"):
    """u − v relaxes at `rate` to the same variance as u + v, which is fast and hides it."""
    drift = ["-(u + v)/2 - r*(u - v)/2 - (u + v)^3/100", "-(u + v)/2 + r*(u - v)/2 - (u + v)^3/100"]
    noise = [["sqrt(T)", "sqrt(r*T)"], ["sqrt(T)", "-sqrt(r*T)"]]
    forcings, parameters = {"T": {"parameter": "T"}}, {"r": rate, "T": 1}
    return Model(["u", "v"], drift, noise, forcings, {"o": observable}, parameters=parameters)


def test_the_mean_jacobian_of_a_chain_is_its_matrix():
    chain = gallery("light-atom")
    states = np.random.default_rng(0).normal(size=(20, 3))
    jacobian = mean_jacobian(chain, range(20), states)
    assert jacobian @ states == pytest.approx(chain.evaluate_field(chain.drift, states))


@pytest.mark.slow
def test_a_localised_mode_is_warned_of_with_its_time():
    check = slow_mode(linresp.estimate(gallery("light-atom"), tolerance=0.2))
    assert not check.passed
    assert 0.5e10 <= float(re.search(r"time of about (\S+) ", check.warning)[1]) <= 2e10


@pytest.mark.parametrize(
    "settings",
    [
        {"tolerance": 0.05},
        {"step": 0.05, "horizon": 50, "samples": 256, "estimator": "path-kernel"},
    ],
)
def test_a_mode_that_mixes_the_variables(settings):
    assert "time of about 1e+09" in slow_mode(linresp.estimate(two_modes(1e-9), **settings)).warning
    assert not slow_mode(linresp.estimate(two_modes(1e-9), **settings)).passed


def test_a_mode_that_the_observable_cannot_see_is_no_fault():
    assert linresp.estimate(two_modes(1e-9, "(u + v)^2"), tolerance=0.1).warnings == ()


@pytest.mark.slow
def test_modes_that_nonlinear_terms_scatter_are_no_fault():
    assert slow_mode(linresp.estimate(model("anharmonic-chain"), tolerance=0.05)).passed


def test_energy_that_diffuses_slowly_is_waited_for():
    """Each momentum forgets itself in a time of 1, but the mean energies obey a heat equation."""
    size = 16
    # Each end loses at the rate 1 to its neighbour, and at the rate 2 to its bath.
    cooling = np.diag([3, *[2] * (size - 2), 3]) - np.eye(size, k=1) - np.eye(size, k=-1)
    slowest = 1 / np.linalg.eigvalsh(cooling)[0]
    chain = gallery("momentum-conductivity", N=size)
    settings = {"step": 0.1, "horizon": 1500, "samples": 8, "epsilon": 0.1}
    result = linresp.estimate(chain, estimator="finite-difference", **settings)
    assert result.settings["burn_in"] > 4 * slowest


def pool(rate):
    """Uptake into a pool without noise, which is empty at first and slowly returns half of it."""
    drift = [f"1 - x - k*x + {rate}*y/2", f"k*x - {rate}*y"]
    keys = {"parameters": {"k": 0}, "initial": [1, 0]}
    return Model(["x", "y"], drift, [0.3, 0], {"k": {"parameter": "k"}}, {"x": "x"}, **keys)


def test_a_mode_at_rest_that_the_forcing_feeds_is_waited_for():
    assert_answers(pool(0.002), -0.5, 0.02)


def test_at_fixed_settings_such_a_mode_is_warned_of():
    settings = {"step": 0.05, "horizon": 40, "samples": 512, "estimator": "path-kernel"}
    (warning,) = linresp.estimate(pool(1e-4), **settings).warnings
    assert "A slow mode starts empty and takes a time of about 1e+04" in warning


@pytest.mark.parametrize(("weight", "is_felt"), [(1, True), (1e-3, False)])
def test_a_mode_at_rest_counts_by_its_share_of_the_response(weight, is_felt):
    drift = [f"f + {weight}*y - x - tanh(x)", "1e-9*(f - y)"]
    forcings = {"f": {"parameter": "f"}}
    sde = Model(["x", "y"], drift, [1, 0], forcings, {"x": "x"}, parameters={"f": 0})
    assert slow_mode(linresp.estimate(sde, tolerance=0.02)).passed != is_felt


def test_a_varied_rate_of_zero_may_feed_a_compartment_that_starts_empty():
    drift = ["1 - c - k*c + g/2", "k*c - g"]
    keys = {"parameters": {"k": 0}, "initial": [1, 0]}
    sde = Model(["c", "g"], drift, ["0.3*c", "g/5"], {"k": {"parameter": "k"}}, {"c": "c"}, **keys)
    assert_answers(sde, -0.5, 0.02)


@pytest.mark.slow
def test_a_step_that_feeds_a_weakly_damped_rotor_is_halved():
    """The noise only turns u and v, but a coarse step also adds energy, with a heavy tail."""
    rotor = Model(
        ["u", "v", "x"],
        ["-0.01*u", "-0.01*v", "-2*x"],
        {
            "u": "1.8*v*turn + sqrt(0.02*T)*hot",
            "v": "-1.8*u*turn + sqrt(0.02*T)*cold",
            "x": "sqrt(1 + (u^2 + v^2)/2)*w",
        },
        {"T": {"parameter": "T"}},
        {"o": "x^2"},
        noises={"turn": [], "hot": [], "cold": [], "w": []},
        parameters={"T": 1},
        convention="stratonovich",
    )
    result = linresp.estimate(rotor, tolerance=0.05, controls="none", max_seconds=60)
    assert not result.warnings
    assert abs(result.response().value - 0.25) < 2 * result.response().error
