"""Do the error bars and the tolerance mean what they say, over many seeds?"""

import time

import numpy as np
import pytest
from scipy import stats
from support import REFERENCE, model

import linresp
from linresp import Model

COSINE = REFERENCE["cosine"]
EXPECTATIONS = {
    "clr": COSINE["uniform_start_step_0.01"]["T=10"]["euler/plain"],
    "windowed": COSINE["infinite_horizon"]["0.01"]["euler/plain"],
}
TOLERANCES = {
    "cosine": (COSINE["response"], 1e-6),
    "washboard": (REFERENCE["washboard"]["response"], 1e-4),
    "double-well": (0.9368339, 2e-2),
    "multiplicative-2d": (REFERENCE["multiplicative-2d"]["response"], 5e-4),
    "langevin": (0.8149717, 2e-3),
}


def intervals(estimator, seeds, samples):
    settings = {"step": 0.01, "horizon": 10, "samples": samples, "scheme": "euler"}
    sde = model("cosine")
    return [
        linresp.estimate(sde, estimator=estimator, seed=seed, **settings).response()
        for seed in range(seeds)
    ]


@pytest.mark.parametrize("estimator", list(EXPECTATIONS))
def test_standard_errors_match_the_scatter_between_seeds(estimator):
    seeds = 32
    scores = [
        (r.value - EXPECTATIONS[estimator]) / r.stderr for r in intervals(estimator, seeds, 1000)
    ]
    assert abs(np.mean(scores)) < 4 / np.sqrt(seeds)
    # 3 standard errors of χ², which catches an error bar that is wrong by a factor of 2.
    low, high = stats.chi2.interval(0.997, seeds)
    assert low < np.sum(np.square(scores)) < high


@pytest.mark.slow
@pytest.mark.parametrize("estimator", list(EXPECTATIONS))
def test_intervals_cover_95_percent_of_200_seeds(estimator):
    covered = [r.low < EXPECTATIONS[estimator] < r.high for r in intervals(estimator, 200, 20_000)]
    print(f"{estimator}: {sum(covered)} of 200 covered")
    assert 0.91 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize(
    ("seeds", "needed"), [(2, 1), pytest.param(50, 44, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "name",
    [
        name if name in ("cosine", "langevin") else pytest.param(name, marks=pytest.mark.slow)
        for name in TOLERANCES
    ],
)
def test_the_tolerance_is_met(name, seeds, needed):
    (truth, tolerance), met = TOLERANCES[name], 0
    for seed in range(seeds):
        settings = {"tolerance": tolerance, "seed": seed, "solver": "none"}
        response = linresp.estimate(model(name), **settings).response()
        parts = response.step_error + response.truncation_error + response.sampling_error
        assert response.error == pytest.approx(parts)
        assert response.error <= tolerance
        met += abs(response.value - truth) < tolerance
    print(f"{name}: {met} of {seeds} within the tolerance")
    assert met >= needed


@pytest.mark.parametrize(
    ("sde", "truth", "tolerance"),
    [
        # A slow mode that carries a quarter of the response and almost none of θ's variance.
        (
            Model(["x", "y"], ["-10*x", "-y/2"], [1, 0.02], {"f": [1, 0.05]}, {"s": "x + 0.3*y"}),
            0.13,
            0.01,
        ),
        # Units in which nothing is near 1.
        (Model(["x"], ["-1e4*(x - 300)"], 5, {"f": [1]}, {"x": "x"}), 1e-4, 3e-6),
        # A drift with a jump, which rules out the second-order scheme.
        (Model(["x"], ["-sign(x)"], 1, {"f": [1]}, {"x": "x"}), 1, 0.08),
    ],
)
def test_the_tolerance_on_awkward_models(sde, truth, tolerance):
    result = linresp.estimate(sde, tolerance=tolerance)
    response = result.response()
    allowance = response.step_error + response.truncation_error
    assert abs(response.value - truth) < allowance + 4 * response.stderr
    assert result.warnings == ()


def test_fixed_settings_keep_what_was_done_in_time(clock_of_steps):
    settings = {"step": 0.01, "horizon": 100, "threads": 1}
    cut = linresp.estimate(model("cosine"), samples=1e9, max_seconds=4, **settings)
    done = cut.settings["samples"]
    assert f"ran out after {done} of 1000000000" in cut.warnings[-1]
    whole = linresp.estimate(model("cosine"), samples=done, **settings)
    assert cut.response().value == pytest.approx(whole.response().value, abs=1e-12)


def test_running_out_of_time_reports_the_accuracy_reached(clock_of_steps):
    result = linresp.estimate(
        model("cosine"), tolerance=1e-8, max_seconds=3, threads=1, controls="none"
    )
    assert 2 < time.monotonic() < 3.5
    response = result.response()
    assert f"was not reached: the total error is {response.error:.2g}" in result.warnings[-1]
    assert abs(response.value - COSINE["response"]) < response.error + 2 * response.stderr
