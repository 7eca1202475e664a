"""`--solver auto`: when a solver answers, what its result holds, and when it hands back."""

import contextlib
import importlib
import json
import math
import time

import pytest
from support import ANSWERS, GALLERY, gallery, model

import linresp
from linresp import InputError, Model, RunError
from linresp.cli import main

pytestmark = pytest.mark.solvers

WELLS = ANSWERS["deep-wells"]["exact"]["x|f"]


def wells(observable="x", forcing=(1,), **more):
    """A barrier of 25 kT."""
    more = {"initial": [1], "observables": {"theta": observable}} | more
    return Model(["x"], ["-100*x*(x^2 - 1)"], "sqrt(2)", {"f": forcing}, **more)


def three_variables(barrier):
    """No solver takes it."""
    potential = f"{barrier}*(x^2 - 1)^2 + (y - x/2)^2/2 + z^4/4 + y^2*z^2/10"
    drift = [f"-diff({potential}, {x})" for x in "xyz"]
    return Model(list("xyz"), drift, "sqrt(2)", {"f": [1, 0, 0]}, {"x": "x"}, initial=[1, 0.5, 0])


def replace_solver(monkeypatch, solver):
    """`linresp.reference` is also a function, so the package is not found by its name."""
    monkeypatch.setattr(importlib.import_module("linresp.reference"), "solve_stationary", solver)


@pytest.fixture(scope="module")
def sampled():
    return linresp.estimate(model("cosine"), tolerance=0.01)


def test_a_barrier_is_solved_and_one_line_says_why(monkeypatch, capsys):
    words = ["estimate", str(GALLERY / "deep-wells.yaml"), "--tolerance", "0.02", "--json"]
    monkeypatch.setattr("sys.argv", ["linresp", *words])
    with pytest.raises(SystemExit):
        main()
    done = capsys.readouterr()
    result = json.loads(done.out)
    assert result["responses"][0]["value"] == pytest.approx(WELLS, abs=1e-6)
    assert (result["settings"]["estimator"], result["warnings"]) == ("reference", [])
    (line,) = (line for line in done.err.splitlines() if "solver" in line)
    assert "a barrier of about 12 kT between x = 1 and x = -1" in line
    assert result["settings"]["choice"] in line


def test_a_very_large_profile_is_solved_before_any_pilot(monkeypatch):
    monkeypatch.setattr("linresp.runs.handover._MOST_ROWS", 100)
    keys = {"sizes": {"N": 17}, "parameters": {"k": 2}}
    profile = {"C[i, j]": "cov(x[i], x[j])"}
    sites = Model({"x": "N"}, {"x": "-k*x"}, 2, {"k": {"parameter": "k"}}, profile, **keys)
    result = linresp.estimate(sites, relative_tolerance=0.01)
    assert (result.path_steps, result.warnings) == (0, ())
    assert [row.value for row in result.responses[:2]] == pytest.approx([-0.5, 0])


def test_a_slow_run_is_solved():
    result = linresp.estimate(gallery("dry-friction"), tolerance=1e-5)
    assert result.settings["choice"].startswith("sampling would take about")
    (exact,) = ANSWERS["dry-friction"]["exact"].values()
    assert result.response().value == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    "name", [pytest.param("disordered-chain", marks=pytest.mark.slow), "light-atom"]
)
def test_a_linear_model_that_no_simulation_outlasts_is_solved(name):
    result = linresp.estimate(gallery(name), tolerance=1e-4)
    assert (result.settings["estimator"], result.warnings) == ("reference", ())
    for key, exact in ANSWERS[name]["exact"].items():
        assert result.response(*key.split("|")).value == pytest.approx(exact, abs=1e-7)


def test_a_quick_run_is_sampled_as_if_there_were_no_solver(sampled):
    assert sampled.response().stderr > 0
    assert sampled == linresp.estimate(model("cosine"), tolerance=0.01, solver="none")


@pytest.mark.parametrize(
    "settings",
    [
        {"tolerance": 0.02, "solver": "none"},
        {"tolerance": 0.02, "estimator": "windowed"},
        {"step": 0.001, "horizon": 2, "samples": 200},
    ],
    ids=["none", "named", "fixed"],
)
def test_these_always_sample_and_point_to_the_solver(settings):
    result = linresp.estimate(wells(), **settings)
    assert result.response().stderr > 0
    (warning,) = (text for text in result.warnings if "basin" in text)
    assert "25 kT" in warning
    assert "use `linresp reference`" in warning


def test_an_unknown_solver_is_refused():
    with pytest.raises(InputError, match="--solver"):
        linresp.estimate(wells(), tolerance=0.1, solver="grid")


def test_a_solved_result_has_all_that_a_sampled_one_has(sampled, tmp_path):
    solved = linresp.estimate(wells(), tolerance=0.01)
    ours, theirs = solved.to_dict(), sampled.to_dict()
    assert ours.keys() == theirs.keys()
    for key in ("responses", "checks"):
        assert ours[key][-1].keys() == theirs[key][-1].keys()
    assert {k: type(v) for k, v in ours["settings"].items() if k != "weight"} == {
        k: type(v) for k, v in theirs["settings"].items() if k != "weight"
    }
    assert set(solved.to_dataframe()) == set(sampled.to_dataframe())
    row = solved.response()
    assert (row.stderr, row.low, row.high) == (0, row.value, row.value)
    assert 0 < row.error == row.step_error + row.truncation_error + row.sampling_error
    assert "solver's error" in str(solved)
    assert "total error" in solved._repr_html_()
    solved.plot(tmp_path / "solved.png")
    assert (tmp_path / "solved.png").stat().st_size > 1000


def test_formulas_and_a_response_of_zero_meet_a_relative_tolerance():
    observables = {"x": "x", "spread": "var(x)"}
    sde = wells(observables=observables, derived={"ratio": "response(x, f)/mean(x^2)"})
    result = linresp.estimate(sde, relative_tolerance=1e-4)
    assert result.warnings == ()
    assert result.response("spread").held_to == "natural size"
    # By the fluctuation-response relation.
    assert result.derived[0].value == pytest.approx(1, abs=1e-9)
    assert result.derived[0].stderr == 0


def test_a_tiny_response_need_not_have_digits_of_its_own():
    """The solver tells it from 0, but a sampler would have held it to its natural size."""
    result = linresp.estimate(wells("x^2 + 1e-11*x"), relative_tolerance=1e-4)
    row = result.response()
    assert 1e-4 * row.value < row.error < row.value / 2
    assert (row.held_to, result.warnings) == ("natural size", ())


def test_a_doubt_about_the_model_outlives_the_handover():
    sde = Model(
        ["x"],
        ["a - 100*x*(x^2 - 1)"],
        "sqrt(2)",
        {"a": {"parameter": "a"}},
        {"theta": "x + a"},
        parameters={"a": 0},
        initial=[1],
    )
    result = linresp.estimate(sde, tolerance=0.01)
    assert result.settings["estimator"] == "reference"
    assert [check.name for check in result.checks if not check.passed] == ["total"]


def test_a_solver_does_not_answer_past_a_boundary_that_is_reached(clock_of_steps):
    """D = (4 + n)/2 continues to n = -4, but the model has no rule below 0."""
    sde = Model(["n"], ["4 - n"], [["2", "-sqrt(n)"]], {"f": [1]}, {"n3": "n^3"}, initial=[4])
    assert linresp.reference(sde).responses
    result = linresp.estimate(sde, tolerance=1e-6, max_seconds=1, threads=1, controls="none")
    assert result.response().stderr > 0
    assert "reaches the boundary" in result.warnings[0]


@pytest.mark.parametrize("noise", ["sqrt(T*x*(1 - x))", "sqrt(T*max(x*(1 - x), 0))"])
def test_a_solver_answers_at_a_reflecting_boundary(noise):
    """The beta law with the parameters (0.2 + 2ε)/T and 0.4/T, whose mean does not depend on T."""
    forcings = {"f": ["1 - x"], "T": {"parameter": "T"}}
    observables = {"x": "x", "variance": "mean(x^2) - mean(x)^2"}
    sde = Model(["x"], ["0.1*(1 - x) - 0.2*x"], noise, forcings, observables, parameters={"T": 1})
    result = linresp.estimate(sde, relative_tolerance=1e-4)
    assert "x = 0, a reflecting boundary" in result.settings["choice"]
    values = [result.response(o, f).value for o in observables for f in forcings]
    assert values == pytest.approx([20 / 9, 0, 125 / 432, 5 / 96], abs=1e-6)
    assert not result.warnings


def test_a_well_that_no_trajectory_meets_is_found():
    well = "-x - 60*(x - 10)/0.01*exp(-(x - 10)^2/0.02)"
    sde = Model(["x"], [well], "sqrt(2)", {"f": [1]}, {"x": "x"})
    result = linresp.estimate(sde, tolerance=0.02)
    step = 1e-4
    points = [step * i for i in range(-80_000, 120_000)]
    weights = [math.exp(-x * x / 2 + 60 * math.exp(-((x - 10) ** 2) / 0.02)) for x in points]
    mean, square = (
        sum(w * x**k for w, x in zip(weights, points, strict=True)) / sum(weights) for k in (1, 2)
    )
    assert result.response().value == pytest.approx(square - mean**2, abs=1e-6)


@pytest.mark.parametrize("fault", ["refuses", "breaks", "is slow"])
def test_a_solver_that_fails_hands_back(fault, monkeypatch, capsys):
    def solver(model):
        if fault == "is slow":
            clock = time.monotonic
            monkeypatch.setattr(time, "monotonic", lambda: clock() + 950)
            for _ in range(1000):
                time.sleep(0.01)
            pytest.fail("The solver was left to take all the time.")
        raise (RunError if fault == "refuses" else ArithmeticError)("The grid is too coarse.")

    replace_solver(monkeypatch, solver)
    reported = pytest.warns(RuntimeWarning, match="solver has a fault.*ArithmeticError")
    with reported if fault == "breaks" else contextlib.nullcontext():
        result = linresp.estimate(wells(), tolerance=0.02, max_seconds=1000, progress=True)
    assert "Sampling goes on" in capsys.readouterr().err
    assert result.response().stderr > 0
    assert "25 kT" in result.warnings[0]
    assert "reference" not in result.warnings[0]


def test_without_a_solver_the_warning_names_the_barrier_and_the_cost():
    (warning,) = linresp.estimate(three_variables(25), tolerance=0.02).warnings
    assert "a barrier of about 25 kT between x = 1 and x = -1" in warning
    assert "years" in warning
    assert "use " not in warning


@pytest.mark.slow
def test_a_barrier_that_slows_sampling_is_named_and_its_remedy_works(clock_of_steps):
    sde, settings = three_variables(4), {"max_seconds": 3, "threads": 1}
    (check,) = (c for c in linresp.estimate(sde, tolerance=1e-3, **settings).checks if not c.passed)
    assert "or more, since trajectories must cross a barrier of about" in check.finding
    looser = check.remedy.split()[2].rstrip(",")
    assert linresp.estimate(sde, tolerance=looser, **settings).warnings == ()


def test_a_chemical_switch_is_solved_up_to_where_its_noise_vanishes():
    rates = [f"14*(0.4 + 3/(1 + ({other}/14)^4))" for other in "vu"]
    drift = [f"{rate} - {x}" for rate, x in zip(rates, "uv", strict=True)]
    noise = [f"sqrt({rate} + {x})" for rate, x in zip(rates, "uv", strict=True)]
    observables = {"u": "u", "v": "v"}
    sde = Model(["u", "v"], drift, noise, {"f": [1, -1]}, observables, initial=[42, 7])
    u, v = linresp.reference(sde).responses
    # The start is in one well, and by symmetry both hold the same mass.
    assert u.mean == pytest.approx(v.mean, rel=1e-7)
    assert u.value == pytest.approx(-v.value, rel=1e-6)
    assert u.value > 10


def test_a_solver_answers_before_a_first_trial_that_would_be_slow(monkeypatch):
    monkeypatch.delattr("linresp.pilots.context.Pilots.tuned")
    at = [-3, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3]
    tables = {"at": at, "F": [-x for x in at], "D": [1] * 9}
    forcings = {"F": {"parameter": "F"}, "D": {"parameter": "D"}}
    keys = "x", "interp(x, at, F)", "sqrt(2*interp(x, at, D))", forcings, {"square": "x^2"}
    result = linresp.estimate(Model(*keys, parameters=tables), tolerance=0.01)
    assert (result.settings["estimator"], result.warnings) == ("reference", ())
