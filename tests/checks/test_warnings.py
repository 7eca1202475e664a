import numpy as np
import pytest
from support import gallery, model

import linresp
from linresp import Model, RunError


def warned(sde, **settings):
    return " ".join(linresp.estimate(sde, **{"samples": 2000} | settings).warnings)


def line(drift, observable="x", diffusion=1, **more):
    return Model(["x"], [drift], diffusion, {"f": [1]}, {"theta": observable}, **more)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scheme": "euler", "precision": "single"},
        {"weight": "modified", "step": 0.005},
        {"estimator": "lr"},
        {"estimator": "windowed"},
        {"estimator": "green-kubo"},
        {"estimator": "finite-difference"},
    ],
)
def test_the_benchmark_gets_no_warning(settings):
    assert warned(model("cosine"), **{"step": 0.01, "horizon": 100} | settings) == ""


@pytest.mark.parametrize("name", ["washboard", "multiplicative-1d", "additive-2d", "langevin"])
def test_sound_runs_of_other_models_get_no_warning(name):
    scale = 10 if name == "langevin" else 1
    assert warned(model(name), step=0.01 * scale, horizon=20 * scale) == ""


@pytest.mark.parametrize("settings", [{}, {"burn_in": 5}, {"estimator": "windowed", "window": 1}])
def test_rare_crossings(settings):
    text = warned(model("double-well"), step=0.005, horizon=5, **settings)
    assert "horizon 5 is short against the relaxation time" in text
    assert "use --horizon" in text


def test_slow_motion_that_the_observable_hides():
    text = warned(model("langevin", gamma=10), step=0.01, horizon=20)
    assert "horizon 20 is short" in text


def test_free_translation_is_not_slow_motion():
    dimer = Model(["x", "y"], ["y - x", "x - y"], 1, {"f": [1, 0]}, {"bond": "x - y"})
    assert warned(dimer, step=0.02, horizon=40) == ""


@pytest.mark.parametrize("estimator", ["clr", "windowed", "finite-difference"])
@pytest.mark.parametrize("observable", ["x", "x^2"])
def test_a_basin_that_no_trajectory_leaves(observable, estimator):
    sde = line("-40*x*(x^2 - 1)", observable, initial=[1])
    assert "one basin only" in warned(sde, step=0.001, horizon=2, samples=500, estimator=estimator)


@pytest.mark.parametrize("drift", ["6*sign(x) - x", "12*(x > 0) - 6 - x"])
def test_a_basin_behind_a_jump_of_a_linear_drift(drift):
    sde = line(drift, initial=[6])
    assert "one basin only" in warned(sde, step=0.02, horizon=20, samples=200, scheme="euler")


def test_an_observable_that_never_varies():
    text = warned(line("-40*x*(x^2 - 1)", "x > 0", initial=[1]), step=0.001, horizon=2, samples=500)
    assert "'theta' did not vary" in text


@pytest.mark.parametrize("estimator", ["clr", "windowed"])
@pytest.mark.parametrize(
    "sde",
    [line("-x", "x > 3.7", "sqrt(2)"), line("-tanh(x)"), line("x - x^3"), line("-x^3", "x^2")],
    ids=["rare event", "bounded force", "shallow wells", "flat bottom"],
)
def test_sound_runs_on_the_line_get_no_warning(sde, estimator):
    assert warned(sde, step=0.02, horizon=400, samples=1000, estimator=estimator) == ""


def test_short_window():
    settings = {"step": 0.01, "horizon": 20, "estimator": "windowed"}
    assert "window 0.04 is short" in warned(model("cosine"), window=0.04, **settings)


def test_drifting_ensemble():
    assert "still drifting" in warned(line("-x", initial=[1000]), step=0.02, horizon=12)


@pytest.mark.parametrize(
    ("sde", "step"),
    [
        (model("cosine"), 0.04),
        (line("-50*x"), 0.02),
        (line("-x + sin(60*x)/100", "sin(60*x)"), 0.01),
    ],
)
def test_coarse_step(sde, step):
    assert f"step {step} is too coarse" in warned(sde, step=step, horizon=50, samples=500)


def test_nonlinear_finite_difference():
    settings = {"step": 0.01, "horizon": 20, "estimator": "finite-difference"}
    assert "not linear" in warned(model("cosine"), epsilon=3, max_seconds=1e6, **settings)
    assert "Rounding swallows" in warned(
        model("cosine"), epsilon=1e-6, precision="single", **settings
    )


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (line("1e5 - x", initial=[1e5]), "Rounding distorts the motion of x"),
        (line("-x", "exp(x/1e5)"), "Rounding hides the variation of 'theta'"),
    ],
)
def test_single_precision_warns_where_double_does_not(sde, message):
    assert message in warned(sde, step=0.01, horizon=40, samples=500, precision="single")
    assert warned(sde, step=0.01, horizon=40, samples=500) == ""


def test_few_samples_widen_the_interval():
    with pytest.warns(linresp.AccuracyWarning, match="only 5 trajectories"):
        result = linresp.estimate(model("cosine"), step=0.01, horizon=10, samples=5)
    response = result.response()
    assert (response.high - response.value) / response.stderr == pytest.approx(2.776445)
    assert "only 5 trajectories" in result.warnings[0]


@pytest.mark.parametrize("estimator", ["clr", "windowed"])
@pytest.mark.parametrize(
    ("sde", "step"),
    [(line("-x^3", diffusion=3), 0.5), (line("-x"), 3), (line("-1", "sqrt(x)", initial=[1]), 0.1)],
)
def test_a_diverging_trajectory_fails_the_run(sde, step, estimator):
    with pytest.raises(RunError, match=f"diverged.*step {step} is too large"):
        linresp.estimate(
            sde, step=step, horizon=100, samples=500, scheme="euler", estimator=estimator
        )


def test_a_constant_observable_or_a_zero_forcing_gives_zero():
    sde = Model(["x"], ["-x"], 1, {"none": [0], "f": [1]}, {"one": 1, "x": "x"})
    for estimator in ("clr", "clr-optimal", "windowed"):
        result = linresp.estimate(sde, step=0.05, horizon=50, samples=500, estimator=estimator)
        assert np.all(result.to_dataframe()[["value", "stderr"]][:3] == 0)
        assert result.warnings == ()


def gallery_warnings(name, **settings):
    return warned(gallery(name), **settings)


@pytest.mark.parametrize("estimator", ["clr", "windowed", "finite-difference"])
def test_a_narrow_well_in_the_tail_with_fixed_settings(estimator):
    text = gallery_warnings("binding-site", step=0.1, horizon=100, estimator=estimator)
    assert "jumps over a narrow feature of the model near x = 3." in text


SITE = "exp(-((x - 3)^2 + y^2)/0.02)"


@pytest.mark.parametrize(
    "sde",
    [
        Model(["x", "y"], [f"-x - 1000*(x - 3)*{SITE}", f"-y - 1000*y*{SITE}"], "sqrt(2)",
              {"f": [1, 0]}, {"x": "x"}),
        Model(["x", "p"], ["p", "-x - p - 1e4*(x - 3)*exp(-(x - 3)^2/0.002)"], [0, "sqrt(2)"],
              {"f": [0, 1]}, {"x": "x"}),
        line("-x", diffusion="sqrt(2)*(1 - 0.9*exp(-(x - 3)^2/0.002))"),
        line("-x + where(abs(x - 3) < 0.02, 200, 0)", diffusion="sqrt(2)"),
    ],
    ids=["plane", "inertial", "in the noise", "cliff"],
)  # fmt: skip
def test_narrow_features_of_other_kinds(sde):
    assert "narrow feature" in warned(sde, step=0.05, horizon=100, scheme="euler")


@pytest.mark.parametrize("drift", ["-x^3", "-sinh(x)", "-x - exp(4*(x - 3))", "-x - sign(x)"])
def test_a_rare_large_drift_that_does_no_harm(drift):
    sde = line(drift, diffusion="sqrt(2)")
    assert warned(sde, step=0.02, horizon=200, samples=5000, scheme="euler") == ""


@pytest.mark.parametrize(
    ("name", "step", "horizon"),
    [("periodic-drive", 0.05, 100), ("high-friction", 0.002, 5), ("quartic-oscillator", 0.1, 600)],
)
def test_harmless_slow_motion_gets_no_warning_with_fixed_settings(name, step, horizon):
    assert gallery_warnings(name, step=step, horizon=horizon, samples=500) == ""
