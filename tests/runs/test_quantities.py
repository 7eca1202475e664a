"""Functions of means, derived values and profiles, as the estimators and the runs give them."""

import json

import numpy as np
import pytest
from support import model

import linresp
from linresp.engine import Runner
from linresp.estimators import named_estimators
from linresp.estimators.moments import BATCHES, Batches
from linresp.estimators.shards import (
    Experiment,
    merge_shards,
    run_shard,
    shard_rows,
    write_shard,
)
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request

pytestmark = pytest.mark.filterwarnings("ignore::linresp.AccuracyWarning")
FIXED = {"step": 0.05, "horizon": 10, "burn_in": 6, "samples": 700}


def well(observables=None, derived=None, tilt=2):
    return linresp.Model(
        state="x",
        parameters={"f": tilt, "k": 1},
        drift="f - k*x - x^3/2",
        diffusion=1,
        forcings={"f": {"parameter": "f"}, "k": {"parameter": "k"}},
        observables=observables or {"x": "x", "ratio": "var(x)/mean(x)"},
        derived=derived or {"d": "mean(x^2)*response(x, f)/response(x, k)"},
        initial=1,
    )


def sites(size, observables, derived=None):
    """The site i has the mean 1/(k·s) and the variance 1/(2k·s), where s = 1 + i/N."""
    return linresp.Model(
        sizes={"N": size},
        state={"x": "N"},
        parameters={"k": 1},
        drift={"x[i]": "1 - k*(1 + i/N)*x[i]"},
        diffusion={"x": 1},
        forcings={"k": {"parameter": "k", "total": True}, "tilt": {"x[i]": "i/N"}},
        observables=observables,
        derived=derived,
    )


def everything(result, field="value"):
    return np.array([getattr(row, field) for row in result.responses + result.derived])


@pytest.mark.parametrize("cut", [1, 100, BATCHES, 600])
def test_batches_do_not_depend_on_the_chunks(cut):
    samples = np.random.default_rng(0).standard_normal((2, 700))
    merged = Batches.of(samples[:, :cut]).merge(Batches.of(samples[:, cut:]))
    assert merged.deviations == pytest.approx(Batches.of(samples).deviations)


@pytest.mark.parametrize("name", named_estimators())
def test_the_error_holds_the_covariances(name):
    """With a trajectory to a batch, a linear formula is the same as its plain observable."""
    observables = {"plain": "x^2 - 3*x", "formula": "mean(x^2) - 3*mean(x)", "x": "x", "y": "x^2"}
    given = well(observables, {"d": "response(y, k) - 3*response(x, k)"})
    result = linresp.estimate(given, **FIXED | {"samples": 200}, estimator=name)
    plain = result.response("plain", "k")
    # The best constant to subtract is linear in θ too, so this holds for clr-optimal.
    for other in (result.response("formula", "k"), result.derived[0]):
        assert (other.value, other.stderr) == pytest.approx((plain.value, plain.stderr), rel=1e-7)


def test_the_error_holds_the_noise_of_the_means():
    """A linear model's paths give the response of x exactly, which leaves only the mean's noise."""
    given = linresp.Model("x", "2 - x", 1, {"f": 1}, {"y": "x^2", "square": "mean(x)^2"})
    result = linresp.estimate(given, **FIXED | {"samples": 200}, estimator="finite-difference")
    plain, square = result.responses
    assert square.stderr == pytest.approx(plain.stderr, rel=0.02)
    assert square.stderr > 0.01


def test_a_tolerance_holds_for_the_formulas_alone():
    given = well()
    result = linresp.estimate(given, tolerance=0.01)
    assert not result.warnings
    assert np.all(everything(result, "error") <= 0.01)
    exact = linresp.reference(given)
    assert everything(result) == pytest.approx(everything(exact), abs=0.01)
    ratio = result.response("ratio", "f")
    assert abs(ratio.mean - exact.response("ratio", "f").mean) < 2 * ratio.mean_error
    (opinion,) = (check for check in result.checks if check.name == "second-opinion")
    assert len(opinion.detectable) == len(result.responses)
    assert max(opinion.detectable) < 0.3


@pytest.mark.parametrize("settings", [FIXED, {"tolerance": 0.01, "max_seconds": 2}])
def test_a_denominator_of_zero_is_named(settings):
    with pytest.raises(linresp.InputError, match=r"'ratio': the denominator 'mean\(x\)' is"):
        linresp.estimate(well(tilt=0), **settings)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("clr", {"scheme": "euler"}),
        ("windowed", {"scheme": "heun", "window": 3}),
        pytest.param("path-kernel", {"scheme": "euler", "damping": 0}, marks=pytest.mark.slow),
        pytest.param(
            "finite-difference",
            {"scheme": "euler", "epsilon": 0.01, "precision": "single"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_profile_is_its_entries(name, options):
    profiles = {"first": "x[0]", "J[i]": "k*x[i]*x[i-1]", "V[i]": "var(x[i])"}
    entries = {
        "first": "x[0]",
        "J[1]": "k*x[1]*x[0]",
        "J[16]": "k*x[16]*x[15]",
        "V[7]": "var(x[7])",
    }
    settings = FIXED | {"samples": 64, "estimator": name} | options
    whole, some = (linresp.estimate(sites(17, own), **settings) for own in (profiles, entries))
    assert len(whole.responses) == 2 * (1 + 16 + 17)
    for expected in some.responses:
        found = whole.response(expected.observable, expected.forcing)
        assert found.value == pytest.approx(expected.value, abs=1e-3 * expected.stderr + 1e-4)
        assert found.stderr == pytest.approx(expected.stderr, rel=1e-3, abs=1e-4)


def test_a_long_profile_meets_its_tolerance_and_is_shown_briefly(tmp_path):
    result = linresp.estimate(sites(60, {"V[i]": "var(x[i])"}), tolerance=0.03)
    assert not result.warnings
    exact = np.outer(-0.5 / (1 + np.arange(60) / 60), [1, 0])
    # The tolerance is a 95% bound for each entry. All 120 get four standard errors and the biases.
    errors, stderrs = (np.array(everything(result, name)) for name in ("error", "stderr"))
    assert np.all(errors <= 0.03)
    assert np.all(np.abs(everything(result) - exact.ravel()) <= errors + 2 * stderrs + 1e-5)
    lines = str(result).splitlines()
    assert lines[0] == "response of V[i] to k (21 of 60 entries; --json has all):"
    assert [lines[n].split()[0] for n in (2, 3, 22)] == ["V[0]", "V[3]", "V[59]"]
    result.plot(tmp_path / "profile.svg")
    assert "Response of V[i] to tilt" in (tmp_path / "profile.svg").read_text()


def test_parts_give_one_result_however_they_are_cut():
    given, request = well(), read_request(tolerance=0.02, controls="none")
    plan = json.loads(json.dumps(plan_estimate(given, request, Runner())))

    def merged(count):
        parts = (sample_part(given, plan, k, count, Runner()) for k in range(count))
        return merge_parts(given, plan, map(json.loads, map(json.dumps, parts)), Runner())

    one, three = merged(1), merged(3)
    for field in ("value", "stderr"):
        assert everything(three, field) == pytest.approx(everything(one, field), rel=1e-8)
    assert everything(one) == pytest.approx(everything(linresp.reference(given)), abs=0.02)


def test_shards_give_the_rows_of_one_run(tmp_path):
    given, experiment = well(), Experiment("", (("euler", "plain"),), 0.05, (2.0, 4.0))
    for name, part in {"a": range(300), "b": range(300, 1000)}.items():
        write_shard(tmp_path / name, given, experiment, run_shard(given, experiment, part))
    shard = merge_shards([tmp_path / "b", tmp_path / "a"], given, experiment, 1000)
    rows = [r for r in shard_rows(given, experiment, shard) if r["estimator"] == "clr"][5:]
    result = linresp.estimate(given, step=0.05, horizon=4, samples=1000, scheme="euler")
    for field in ("value", "stderr"):
        assert [row[field] for row in rows] == pytest.approx(everything(result, field))


def test_a_rotating_force_raises_the_effective_temperature():
    result = linresp.estimate(model("einstein-ratio"), tolerance=0.01)
    assert result.derived[0].value == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("is_fixed", [False, True])
def test_coverage(is_fixed):
    """Of the 95% intervals of a ratio of moments, and of a derived value, over 200 seeds.

    They leave out the window's bias, so the tolerance is one at which sampling dominates both.
    """
    given = well({"x": "x", "ratio": "2*var(x)/mean(x)"})
    sizes = {"step": 0.05, "horizon": 5, "burn_in": 2} if is_fixed else {}
    exact = everything(linresp.reference(given, **sizes))
    settings = sizes | {"samples": 4000} if is_fixed else {"tolerance": 0.005}
    results = [linresp.estimate(given, seed=seed, **settings) for seed in range(200)]
    holds = [(everything(r, "low") <= exact) & (exact <= everything(r, "high")) for r in results]
    counts = np.sum(holds, axis=0)[2:]
    print("ratio to f, ratio to k, derived:", counts)
    assert np.all((counts >= 182) & (counts <= 198))
