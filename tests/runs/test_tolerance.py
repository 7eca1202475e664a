"""One quick case of each kind of model that a tolerance must answer."""

import numpy as np
import pytest
from runs.watching import intercept
from support import ANSWERS, gallery, model

import linresp
from linresp import InputError, Model
from linresp.engine import Runner


def assert_right(result, exact):
    """Within four standard errors and the reported biases, and without a warning."""
    for key, value in exact.items():
        response = result.response(*key.split("|"))
        assert abs(response.value - value) <= response.error + 2 * response.stderr + 1e-6 * abs(
            value
        )
    assert result.warnings == ()


def answered(name, **settings):
    result = linresp.estimate(gallery(name), tolerance=ANSWERS[name]["tolerance"], **settings)
    assert_right(result, ANSWERS[name]["exact"])
    return result


@pytest.mark.parametrize(
    "name",
    [
        *("optical-trap", "dry-friction", "mobility", "periodic-drive", "susceptibility", "fene"),
        *("polar-angle", "dipole", "quartic-oscillator", "birth-death", "memory-friction"),
        *("gyrator-temperature", "weak-damping"),
    ],
)
def test_gallery_case(name):
    answered(name)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 10))]
)
def test_a_divergence_means_a_smaller_step(seed):
    answered("logistic", seed=seed)


def test_growth_that_only_the_scheme_causes():
    # The kink leaves only Euler's scheme, which feeds an oscillator that is damped this lightly.
    drift = ["p - 0.03*q", "-q - 0.03*p + 1e-3*abs(q)"]
    sde = Model(["q", "p"], drift, 0.3, {"f": [0, 1]}, {"q": "q"})
    assert_right(linresp.estimate(sde, tolerance=0.02), {"q|f": 1 / 1.0009})


def test_slow_motion_that_cannot_reach_the_response_leaves_the_window_short():
    assert answered("high-friction").settings["window"] < 0.5
    # The slow variable changes the noise, but no forcing moves it.
    sde = Model(["x", "y"], ["-x", "-y/100"], ["1 + y^2", 0.1], {"f": [1, 0]}, {"o": "x + y"})
    result = linresp.estimate(sde, tolerance=0.05, estimator="windowed", controls="none")
    assert_right(result, {"o|f": 1})
    assert result.settings["window"] < 20


def test_slow_motion_that_does_reach_it():
    sde = model("langevin", gamma=10)
    result = linresp.estimate(sde, tolerance=1e-3)
    assert_right(result, {"velocity|field": linresp.reference(sde).response().value})


def test_two_clocks_keep_the_phase_between_them():
    keys = {"periodic": {"a": "2*pi", "b": "2*pi"}, "initial": [0, 0, "-pi/2"]}
    forcings, observables = {"f": ["cos(a)", 0, 0]}, {"o": "2*x*cos(b)"}
    sde = Model(["x", "a", "b"], ["-x", 2, 2], [1, 0, 0], forcings, observables, **keys)
    assert_right(linresp.estimate(sde, tolerance=5e-3), {"o|f": 0.4})


@pytest.mark.parametrize(
    "sde",
    [
        Model("x", "2/x - x", "sqrt(2)", {"f": 1}, {"o": "x"}, initial=1),
        Model("x", "1 - x", "sqrt(x)", {"f": "x"}, {"o": "x"}, initial=1),
        pytest.param(
            Model("x", "-tan(x)", "sqrt(2)", {"f": "cos(x)"}, {"o": "sin(x)"}),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            Model("x", "1/x^3 - x", "sqrt(2)", {"f": 1}, {"o": "x"}, initial=1),
            marks=pytest.mark.slow,
        ),
        Model("x", "0.3*(x - 1)/(1 - exp(1 - x)) - x", 1, {"f": 1}, {"o": "x"}),
    ],
    ids=["pole", "root", "tangent", "steep pole", "removable"],
)
def test_singular_coefficients(sde):
    truth = linresp.reference(sde).response().value
    assert_right(linresp.estimate(sde, tolerance=0.01 * truth), {"o|f": truth})


def test_a_pole_on_a_circle():
    sde = Model(
        "x", "cot(x)", "sqrt(2)", {"f": "-sin(2*x)"}, {"o": "cos(2*x)"}, {"x": "pi"}, initial=1
    )
    # The density is sin(x)/2, and the response is half the variance of cos(2x).
    assert_right(linresp.estimate(sde, tolerance=5e-3), {"o|f": (7 / 15 - 1 / 9) / 2})


def test_a_spring_with_a_limit_and_a_mass():
    sde = Model(["q", "p"], ["p", "-q/(1 - q^2/10) - p"], [0, "sqrt(2)"], {"f": [0, 1]}, {"q": "q"})
    assert_right(linresp.estimate(sde, tolerance=0.01), {"q|f": 10 / 13})


def test_a_forcing_that_breaks_a_conserved_length_is_refused():
    sde = Model(["x", "y"], [0, 0], [["-y"], ["x"]], {"f": [1, 0]}, {"x": "x"},
                convention="stratonovich", initial=[1, 0])  # fmt: skip
    with pytest.raises(InputError, match=r"conserves x\^2 \+ y\^2, but a forcing does not"):
        linresp.estimate(sde, tolerance=0.01)


def test_a_conserved_total_is_no_other_basin():
    rate = "b - a^2"
    sde = Model(["a", "b"], [rate, f"-({rate})"], [[0.3], [-0.3]], {"f": [1, -1]}, {"a": "a"},
                initial=[2, 4])  # fmt: skip
    alone = Model("a", "6 - a - a^2", 0.3, {"f": 1}, {"a": "a"}, initial=2)
    result = linresp.estimate(sde, tolerance=2e-3)
    assert result.warnings == ()
    assert abs(result.response().value - 0.2) < 3e-3
    assert abs(linresp.estimate(alone, tolerance=2e-3).response().value - 0.2) < 3e-3


@pytest.mark.slow
def test_a_narrow_well_in_the_tail_is_resolved():
    sde = gallery("binding-site", E=5, c=3)
    truth = linresp.reference(sde).response().value
    assert abs(truth - 1) > 0.5
    assert_right(linresp.estimate(sde, tolerance=0.15), {"x|f": truth})


def test_strong_friction_does_not_set_the_step():
    sde = Model(["q", "p"], ["p", "-q^3 - 1e4*p"], [0, "sqrt(2e4)"], {"f": [0, 1]}, {"q": "q"})
    result = linresp.estimate(sde, tolerance=0.01)
    assert_right(result, {"q|f": ANSWERS["quartic-oscillator"]["exact"]["q|f"]})
    assert result.settings["step"] > 1


def test_a_finite_difference_reports_the_bias_of_its_push():
    result = linresp.estimate(gallery("lorenz"), tolerance=0.02, estimator="finite-difference")
    response = result.response()
    # The known value is itself good to 0.005.
    assert abs(response.value - 0.9292) < response.error + 2 * response.stderr + 0.005
    assert 0 < response.push_error <= response.truncation_error
    assert result.settings["epsilon"] > 0.3


def test_the_choice_is_reported_and_keeps_the_released_keys():
    settings = linresp.estimate(gallery("lorenz"), tolerance=0.02).settings
    assert (settings["estimator"], settings["weight"], settings["window"]) == (
        "finite-difference",
        None,
        0,
    )
    assert all(name in settings["choice"] for name in ("windowed", "path-kernel", "finite-diff"))


def test_a_relative_tolerance_in_si_units():
    forcings, observables = {n: {"parameter": n} for n in "fk"}, {"x": "x", "x2": "x^2"}
    keys = {"parameters": {"k": 1e-6, "f": 0}}
    sde = Model("x", "(f - k*x)/1e-8", "sqrt(8.2e-13)", forcings, observables, **keys)
    result = linresp.estimate(sde, relative_tolerance=0.02, controls="none")
    assert_right(result, {"x|f": 1e6, "x2|k": -4.1e-9, "x|k": 0, "x2|f": 0})
    assert [r.held_to for r in result.responses] == [
        "value",
        "natural size",
        "natural size",
        "value",
    ]
    assert all(r.error <= r.tolerance for r in result.responses)
    assert result.response("x2", "k").tolerance == pytest.approx(0.02 * 4.1e-9, rel=0.05)
    assert str(result).count("cannot be told from 0") == 2


def test_either_tolerance_is_enough():
    loose = linresp.estimate(model("cosine"), tolerance=0.01, relative_tolerance=1e-9).response()
    assert (loose.tolerance, loose.held_to) == (0.01, "tolerance")


def test_a_pilots_value_is_returned_when_the_time_runs_out(clock_of_steps):
    for seconds in np.geomspace(0.002, 0.05, 12):
        try:
            result = linresp.estimate(
                model("cosine"), tolerance=1e-9, max_seconds=seconds, threads=1
            )
            break
        except linresp.RunError:
            continue
    response = result.response()
    assert "this is a pilot's value" in result.warnings[0]
    assert abs(response.value + 0.119224) < response.error + 2 * response.stderr


def test_a_goal_met_as_the_time_ends_is_a_result(monkeypatch):
    timelines, last = [], None

    def run_out_after_the_last(sample, timeline):
        tally = sample(timeline)
        timelines.append(timeline)
        if len(timelines) == last:
            monkeypatch.setattr(Runner, "time_left", -1e-3)
        return tally

    intercept(monkeypatch, run_out_after_the_last)
    whole = linresp.estimate(model("cosine"), tolerance=0.02)
    last = 2 * len(timelines)
    late = linresp.estimate(model("cosine"), tolerance=0.02, max_seconds=1000)
    assert len(timelines) == last
    assert abs(late.response().value - whole.response().value) < 1e-12


@pytest.mark.parametrize(
    "seed", [3, pytest.param(12, marks=pytest.mark.slow), pytest.param(13, marks=pytest.mark.slow)]
)
def test_an_oscillation_that_locks_on_to_the_step_is_no_basin(seed):
    answered("quartic-oscillator", seed=seed)
