import json
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, model

import linresp
from linresp import InputError, Model
from linresp.estimators import named_estimators
from linresp.estimators.shards import Experiment, merge_shards, run_shard, shard_rows, write_shard
from linresp.estimators.whole_path import ProductMoments

SMALL = {"step": 0.01, "horizon": 3, "samples": 5000}
METHODS = (("euler", "plain"), ("taylor2", "modified"))
EXPERIMENT = Experiment("test", METHODS, 0.01, (0.5, 2.0), seed=7)


@pytest.mark.parametrize(
    "settings",
    [
        SMALL,
        SMALL | {"precision": "single", "estimator": "windowed"},
        SMALL | {"estimator": "finite-difference"},
        {"tolerance": 0.01},
    ],
)
def test_threads_change_no_bit(settings):
    sde = model("multiplicative-1d")
    one, two, five = (linresp.estimate(sde, threads=n, **settings).to_dict() for n in (1, 2, 5))
    assert one == two == five


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("estimator", ["clr", "clr-optimal", "windowed"])
def test_adding_a_million_to_the_observable_changes_nothing(estimator, precision):
    def run(offset):
        observable = {"theta": f"{offset} + cos(2*pi*x)"}
        sde = Model(["x"], ["1 + sin(2*pi*x)"], 1, {"f": [1]}, observable, periodic={"x": 1})
        return linresp.estimate(sde, estimator=estimator, precision=precision, **SMALL)

    plain, shifted = run(0), run(1e6)
    assert shifted.response().value == pytest.approx(plain.response().value, abs=1e-9)
    assert shifted.response().stderr == pytest.approx(plain.response().stderr, rel=1e-8)
    assert shifted.warnings == plain.warnings


def test_merged_moments_give_the_papers_formulas():
    generator = np.random.default_rng(0)
    weight, noise, added = generator.standard_normal((3, 1000))
    average, offset = 5 + 0.3 * weight + noise, np.array(100.0)
    parts = [ProductMoments.of(offset, average[s], weight[s], added[s]) for s in np.s_[:7, 7:]]
    merged, alpha = parts[0].merge(parts[1]), average + offset
    best = np.cov(alpha * weight + added, weight)[0, 1] / weight.var(ddof=1)
    for centring, centre in {"clr": alpha.mean(), "lr": 0, "clr-optimal": best}.items():
        terms, estimates = (
            (alpha - centre) * weight + added,
            merged.response(named_estimators()[centring].centre(merged)),
        )
        assert estimates.value == pytest.approx(terms.mean(), abs=1e-12)
        assert estimates.variance == pytest.approx(terms.var(ddof=1), rel=1e-11)


def test_steps_and_horizon_are_those_really_used():
    for horizon, steps in ((0.3, 3), (0.39, 3), (0.1, 1)):
        result = linresp.estimate(model("cosine"), step=0.1, horizon=horizon, samples=10)
        assert (result.settings["steps"], result.settings["horizon"]) == (steps, steps / 10)
        assert result.path_steps == 10 * steps


def write(folder, edges, sde=None, experiment=EXPERIMENT):
    sde, paths = sde or model("washboard"), []
    for start, stop in edges:
        paths.append(folder / f"{start}-{stop}.json")
        write_shard(paths[-1], sde, experiment, run_shard(sde, experiment, range(start, stop)))
    return paths


def numbers(shard, experiment=EXPERIMENT):
    rows = shard_rows(model("washboard"), experiment, shard)
    return np.array([[row[key] for key in ("value", "stderr", "variance", "mean")] for row in rows])


def test_sharding_changes_nothing(tmp_path):
    sde = model("washboard")
    paths = write(tmp_path, [(1001, 3000), (0, 1), (1, 1001)])
    whole = run_shard(sde, EXPERIMENT, range(3000), threads=2)
    merged = merge_shards(paths, sde, EXPERIMENT, 3000)
    np.testing.assert_allclose(numbers(merged), numbers(whole), rtol=0, atol=1e-12)


def test_one_pass_equals_separate_passes():
    together = numbers(run_shard(model("washboard"), EXPERIMENT, range(500))).reshape(2, 2, 3, 4)
    for i, j in np.ndindex(2, 2):
        alone = replace(
            EXPERIMENT, methods=METHODS[i : i + 1], horizons=EXPERIMENT.horizons[j : j + 1]
        )
        separate = numbers(run_shard(model("washboard"), alone, range(500)), alone)
        np.testing.assert_allclose(together[i, j], separate, rtol=0, atol=1e-12)


def test_a_merge_refuses_a_bad_shard_by_name(tmp_path):
    sde = model("washboard")
    first, second, third = write(tmp_path, [(0, 10), (10, 20), (20, 30)])

    def refused(paths, message, samples=30):
        with pytest.raises(InputError, match=message):
            merge_shards(paths, sde, EXPERIMENT, samples)

    refused([first, second, second, third], "10-20.json repeats")
    refused([first, third], "10–19 is missing, before .*20-30.json")
    refused([first, second], "20–29 is missing, after .*10-20.json")
    refused([first, second, third], "20-30.json goes beyond", samples=25)
    refused([first, tmp_path / "gone.json"], "gone.json is missing")
    text = second.read_text()
    for damaged in (text[:-20], "", "[]", text.replace("[10, 20]", "[10, 21]")):
        second.write_text(damaged)
        refused([first, second, third], "10-20.json is truncated or damaged")
    second.write_text(json.dumps(json.loads(text) | {"format": 3}))
    refused([first, second, third], "10-20.json has format 3")
    write(tmp_path, [(10, 20)], experiment=replace(EXPERIMENT, seed=8))
    refused([first, second, third], "10-20.json belongs to another experiment: its seed is 8")
    write(tmp_path, [(10, 20)], sde=model("washboard", f=2))
    refused([first, second, third], "10-20.json belongs to another experiment: its model")


def test_a_stored_shard_of_format_1_still_merges_with_new_ones(tmp_path):
    sde, stored = model("washboard"), ROOT / "tests" / "data" / "shard-format-1.json"
    merged = merge_shards([stored, *write(tmp_path, [(100, 200)])], sde, EXPERIMENT, 200)
    np.testing.assert_allclose(
        numbers(merged), numbers(run_shard(sde, EXPERIMENT, range(200))), 1e-6
    )
