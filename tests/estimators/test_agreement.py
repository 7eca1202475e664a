"""Sampled estimates against independent values, each within 4 standard errors."""

import numpy as np
import pytest
from scipy import special
from support import REFERENCE, model

import linresp
from linresp import Model
from linresp.engine import Runner, stream_key
from linresp.estimators.sampler import Timeline
from linresp.estimators.whole_path import CentredRatio, WholePathSampler


def agrees(response, expected, allowance=0.0):
    return abs(response.value - expected) < 4 * response.stderr + allowance


@pytest.mark.parametrize(
    ("name", "step", "samples", "precision", "resolution"),
    [
        ("cosine", "0.02", 200_000, "double", 0.008),
        ("cosine", "0.02", 200_000, "single", 0.008),
        ("washboard", "0.01", 600_000, "double", 0.003),
        pytest.param(
            "multiplicative-1d", "0.01", 2_500_000, "double", 0.0013, marks=pytest.mark.slow
        ),
        pytest.param("additive-2d", "0.01", 600_000, "double", 0.0036, marks=pytest.mark.slow),
        ("multiplicative-2d", "0.01", 600_000, "double", 0.003),
    ],
)
def test_every_scheme_and_weight(name, step, samples, precision, resolution):
    """The burn-in removes the bias of order 1/T. Gaps of `resolution` must show."""
    expected = REFERENCE[name]["infinite_horizon"][step]
    methods = [tuple(method.split("/")) for method in expected]
    h = float(step)
    timeline = Timeline(h, round(0.4 / h), round(0.8 / h))
    sampler = WholePathSampler(model(name), methods, precision)
    tally = sampler.sample(
        Runner(), timeline, stream_key(0, name), range(samples), [timeline.steps]
    )
    estimates = tally.estimates.response(CentredRatio.centre(tally.estimates))
    errors = np.abs(estimates.value.ravel() - list(expected.values()))
    assert np.all(errors < 4 * estimates.stderr.ravel())
    assert 4 * estimates.stderr.max() < resolution


def test_the_taylor_weight_is_told_from_the_plain_one_with_noncommuting_noise():
    expected = REFERENCE["multiplicative-2d"]["infinite_horizon"]["0.01"]
    settings = {"step": 0.01, "horizon": 40, "samples": 70_000, "precision": "single"}
    response = linresp.estimate(
        model("multiplicative-2d"), estimator="windowed", **settings
    ).response()
    assert agrees(response, expected["taylor2/taylor"])
    assert 6 * response.stderr < abs(expected["taylor2/taylor"] - expected["taylor2/plain"])


@pytest.mark.parametrize("method", ["euler/plain", "taylor2/modified"])
def test_finite_horizon_from_a_uniform_start(method):
    scheme, weight = method.split("/")
    settings = {"step": 0.01, "horizon": 1, "samples": 500_000, "scheme": scheme, "weight": weight}
    response = linresp.estimate(model("cosine"), **settings).response()
    assert agrees(response, REFERENCE["cosine"]["uniform_start_step_0.01"]["T=1"][method])
    assert not agrees(response, REFERENCE["cosine"]["infinite_horizon"]["0.01"][method])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("multiplicative-1d", {"step": 0.04, "horizon": 1}),
        pytest.param(
            "multiplicative-1d",
            {"scheme": "platen2", "step": 0.02, "horizon": 1},
            marks=pytest.mark.slow,
        ),
        ("langevin", {"scheme": "baoab", "step": 0.25, "horizon": 5}),
        ("cosine", {"step": 0.02, "horizon": 0.1, "burn_in": 0.04}),
    ],
)
def test_against_the_exact_solver(name, settings):
    exact = linresp.reference(model(name), **settings).response().value
    response = linresp.estimate(model(name), samples=400_000, **settings).response()
    assert agrees(response, exact)
    assert response.stderr < 0.006 * abs(exact)


@pytest.mark.parametrize("name", list(REFERENCE))
def test_variance_reaches_its_predicted_limit(name):
    samples = 20_000
    result = linresp.estimate(model(name), step=0.005, horizon=12, samples=samples)
    # A product of normals has a kurtosis of at most 15. Finite h and T move the variance by ~1%.
    tolerance = 4 * np.sqrt(14 / samples)
    assert result.response().variance == pytest.approx(REFERENCE[name]["clr_variance"], tolerance)


def test_lr_variance_grows_and_optimal_centring_gains_little():
    def run(estimator, horizon):
        settings = {"step": 0.01, "horizon": horizon, "samples": 20_000, "estimator": estimator}
        return linresp.estimate(model("multiplicative-1d"), **settings).response()

    lr, clr, optimal = (run(e, 40) for e in ("lr", "clr", "clr-optimal"))
    assert lr.variance / run("lr", 10).variance == pytest.approx(4, rel=0.1)
    assert 0.99 * clr.variance < optimal.variance < clr.variance < lr.variance / 50
    expected = REFERENCE["multiplicative-1d"]["infinite_horizon"]["0.01"]["taylor2/taylor"]
    assert all(agrees(response, expected) for response in (lr, clr, optimal))


LINEAR = np.array([[2.0, 1.0], [-0.5, 3.0]])


@pytest.mark.parametrize("estimator", ["clr", "windowed", "finite-difference"])
def test_response_matrix_of_a_linear_drift(estimator):
    sde = Model(
        state=["x", "y"],
        parameters={"c": 0},
        drift=["-2*x - y + c", "x/2 - 3*y + 2*c"],
        diffusion=[[1, 0.3, 0], [0, 0.8, 0.5]],
        forcings={"one": [1, 0], "two": [0, 1], "c": {"parameter": "c"}},
        observables={"x": "x", "y": "y"},
    )
    settings = {"step": 0.02, "horizon": 12, "burn_in": 5, "samples": 30_000}
    result = linresp.estimate(sde, estimator=estimator, **settings)
    expected = np.linalg.solve(LINEAR, [[1, 0, 1], [0, 1, 2]])
    assert [(r.observable, r.forcing) for r in result.responses[:3]] == [
        ("x", f) for f in sde.forcings
    ]
    # The step's bias is of order (h·rate)²/12 here.
    assert all(map(agrees, result.responses, expected.ravel(), [5e-4] * 6))
    assert max(r.stderr for r in result.responses) < 0.01


def test_windowed_has_300_times_less_variance_than_clr():
    settings = {"step": 0.01, "horizon": 100, "samples": 20_000, "scheme": "euler"}
    result = linresp.estimate(model("cosine"), estimator="windowed", **settings)
    assert agrees(result.response(), REFERENCE["cosine"]["infinite_horizon"]["0.01"]["euler/plain"])
    clr = linresp.estimate(model("cosine"), **settings).response()
    assert clr.variance > 300 * result.response().variance


def test_windowed_carries_the_added_term():
    settings = {"step": 0.01, "horizon": 20, "samples": 10_000, "weight": "modified"}
    response = linresp.estimate(model("cosine"), estimator="windowed", **settings).response()
    assert agrees(response, REFERENCE["cosine"]["infinite_horizon"]["0.01"]["taylor2/modified"])


def test_green_kubo_with_varying_noise_and_forcing():
    sde = Model(["x"], ["sin(2*pi*x)"], "1 + cos(2*pi*x)/4", {"f": ["1 + sin(2*pi*x)/2"]},
                {"wave": "cos(2*pi*x) + sin(2*pi*x)"}, periodic={"x": 1})  # fmt: skip
    settings = {"step": 0.002, "horizon": 10, "samples": 10_000, "estimator": "green-kubo"}
    response = linresp.estimate(sde, **settings).response()
    assert agrees(response, linresp.reference(sde).response().value)
    assert response.stderr < 1e-3


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("washboard", "current around x"),
        ("additive-2d", "curl in"),
        ("langevin", "every direction"),
    ],
)
def test_green_kubo_refuses_irreversible_dynamics(name, reason):
    with pytest.raises(linresp.InputError, match=f"reversible.*{reason}"):
        linresp.estimate(model(name), step=0.01, horizon=1, samples=10, estimator="green-kubo")


def test_finite_differences_need_no_noise_along_the_forcing():
    sde = Model(["x", "y"], ["-x", "x - 2*y"], [1, 0], {"f": [0, 1]}, {"y": "y"})
    settings = {"step": 0.01, "horizon": 10, "samples": 200, "burn_in": 10}
    with pytest.raises(linresp.InputError, match="range"):
        linresp.estimate(sde, **settings)
    response = linresp.estimate(sde, estimator="finite-difference", **settings).response()
    assert response.value == pytest.approx(0.5, abs=1e-6)


def test_finite_differences_explore_the_unperturbed_model():
    sde = Model(["x"], ["-x/2"], 1, {"unstable at 1": ["x"]}, {"spread": "x^2"})
    result = linresp.estimate(
        sde, step=0.05, horizon=200, samples=500, estimator="finite-difference"
    )
    assert agrees(result.response(), 2)
    assert result.warnings == ()


def test_64_rotors_against_the_closed_form():
    ratio = special.i1(1) / special.i0(1)
    settings = {"step": 0.04, "horizon": 120, "samples": 2048, "window": 5, "precision": "single"}
    response = linresp.estimate(model("rotors-64"), estimator="windowed", **settings).response()
    assert agrees(response, 1 - ratio - ratio**2)
    assert response.stderr < 0.003
