"""`linresp verify`, on the committed tables and on altered copies."""

import json
import shutil
import sys

import numpy as np
import pytest
from reproduction.verdict.editing import COMMITTED, Copy
from support import ROOT

from linresp.cli import main
from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, UNRESOLVED

THEOREMS = ("consistency", "order-1", "order-2", "variance-1", "variance-2", "horizon")


@pytest.fixture
def verify(monkeypatch, capsys, tmp_path):
    """The exit status and the two streams, from a folder with no committed tables."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["linresp", "verify", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def judged(verify):
    """The claims by key, and the keys of those that fail."""

    def call(*arguments):
        status, output, _ = verify(*arguments, "--json")
        claims = {claim["claim"]: claim for claim in json.loads(output)["claims"]}
        failed = {key for key, claim in claims.items() if claim["fails"]}
        assert status == bool(failed) != json.loads(output)["passed"]
        return claims, failed

    return call


def test_the_committed_tables_pass(judged, monkeypatch):
    monkeypatch.chdir(ROOT / "docs")
    claims, failed = judged()
    assert not failed
    assert "committed" not in claims
    for key in (*THEOREMS, "correction", "first-order-wins", "alpha-star", "taylor-weight"):
        assert claims[key]["verdict"] == HOLDS, key


def test_a_run_is_found_by_name_or_folder(verify, tmp_path):
    Copy(tmp_path / "results" / "my run" / "tables", "horizon").save()
    for run in ("my run", "results/my run", tmp_path / "results/my run/tables"):
        status, output, _ = verify(run)
        assert status == 0
        assert "Passed" in output
    assert verify("my rum")[::2] == (
        2,
        "Error: 'my rum' is neither a run in results/ nor a folder of tables; "
        "did you mean 'my run'?\n",
    )
    status, _, error = verify()
    assert status == 2
    assert "no committed tables" in error


@pytest.mark.parametrize("consistently", [False, True])
def test_a_value_shifted_by_ten_standard_errors_fails(judged, tmp_path, consistently):
    copy = Copy(tmp_path / "run", "bias")
    copy.samples.loc[4, "value"] += 10 * copy.samples.loc[4, "stderr"]
    claims, failed = judged(copy.save_consistently() if consistently else copy.save())
    assert failed == ({"samples"} if consistently else {"samples", "tables"})
    assert f"h = {copy.samples.loc[4, 'step']}" in claims["samples"]["measured"]


def test_a_small_bias_at_every_step_fails(judged, tmp_path):
    copy = Copy(tmp_path / "run", "bias")
    copy.samples["value"] = copy.samples["exact"] + 2.5 * copy.samples["stderr"]
    assert judged(copy.save_consistently())[1] == {"samples"}


def test_a_flipped_correction_in_the_samples_fails(judged, tmp_path):
    copy = Copy(tmp_path / "run", "bias")
    copy.flip_correction("samples", "value")
    assert judged(copy.save_consistently())[1] == {"samples"}


@pytest.mark.parametrize("experiment", ["bias", "orders-1d", "orders-additive-2d"])
def test_a_flipped_correction_everywhere_fails_the_theorem(judged, tmp_path, experiment):
    copy = Copy(tmp_path / "run", experiment)
    copy.flip_correction("samples", "value")
    copy.flip_correction("exact", "exact")
    claims, failed = judged(copy.save_consistently())
    assert failed == {"order-2"}
    assert claims["correction"]["verdict"] == DIFFERS


def test_the_copy_of_an_exact_value_is_not_trusted(judged, tmp_path):
    copy = Copy(tmp_path / "run", "bias")
    copy.samples.loc[4, ["value", "exact"]] += 10 * copy.samples.loc[4, "stderr"]
    claims, failed = judged(copy.save())
    assert failed == {"samples", "tables"}
    assert "samples.csv: exact" in claims["tables"]["measured"]


def test_a_wrong_limit_fails_consistency(judged, tmp_path):
    copy = Copy(tmp_path / "run", "bias")
    copy.tables["reference"]["reference"] *= 1.001
    assert "consistency" in judged(copy.save_consistently())[1]


def test_a_growing_variance_fails(judged, tmp_path):
    copy = Copy(tmp_path / "run", "centring")
    rows = copy.samples
    uncentred = rows.loc[rows["estimator"] == "lr", "variance"].to_numpy()
    rows.loc[rows["estimator"] == "clr", "variance"] = uncentred
    claims, failed = judged(copy.save_consistently())
    assert failed == {"variance-1", "variance-2"}
    assert claims["alpha-star"]["verdict"] == DIFFERS


def test_a_slowly_falling_horizon_bias_fails(judged, tmp_path):
    copy = Copy(tmp_path / "run", "horizon")
    copy.exact["exact"] += 1e-3 * copy.exact["horizon"] ** -0.25 - copy.exact["horizon_bias"]
    assert "horizon" in judged(copy.save_consistently())[1]


def test_the_published_rates_are_judged_without_our_samples(judged, tmp_path):
    copy = Copy(tmp_path / "run", "bias")
    before = judged(copy.save())[0]
    copy.resample("bias", 10**5)
    rows, euler = copy.samples, copy.samples["scheme"] == "euler"
    rows.loc[euler, "value"] = rows["reference"] + 1000 * rows["step"] ** 2
    claims, failed = judged(copy.save_consistently())
    for key in ("rate-1", "rate-2", "rates-together"):
        assert claims[key]["cases"] == before[key]["cases"] != []
    assert claims["first-order-wins"]["verdict"] == DIFFERS
    assert failed == {"samples"}


def test_a_rate_that_no_range_gives_differs_and_is_no_failure(judged, tmp_path):
    copy = Copy(tmp_path / "run", "bias")
    rates = copy.tables["rates"]
    rates.loc[rates["scheme"] == "euler", "published_rate"] = 4
    claims, failed = judged(copy.save())
    verdicts = [claims[key]["verdict"] for key in ("rate-1", "rate-2", "rates-together")]
    assert (verdicts, failed) == ([DIFFERS, HOLDS, DIFFERS], set())


DAMAGE = {
    "missing": lambda text: None,
    "empty": lambda text: "",
    "header only": lambda text: text[: text.index("\n") + 1],
    "last row lost": lambda text: text[: text.rindex("\n", 0, -1) + 1],
    "cut in a row": lambda text: text[:-3],
}


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *(("samples.csv", damage) for damage in DAMAGE),
        *((f"{name}.csv", "last row lost") for name in ("exact", "rates", "reference", "cost")),
        *((f"{name}.csv", "header only") for name in ("exact", "experiments", "sweeps")),
        ("provenance.json", "missing"),
        ("provenance.json", "cut in a row"),
    ],
)
def test_a_damaged_table_fails_by_name(verify, tmp_path, name, damage):
    path = shutil.copytree(COMMITTED, tmp_path / "run") / name
    text = DAMAGE[damage](path.read_text("utf-8"))
    path.unlink()
    if text is not None:
        path.write_text(text, "utf-8")
    status, _, error = verify(path.parent)
    assert status == 1
    assert name in error


@pytest.mark.parametrize("experiment", ["tilt", "cost-driven"])
def test_a_run_without_the_experiments_resolves_nothing(judged, tmp_path, experiment):
    claims, failed = judged(Copy(tmp_path / "run", experiment).save())
    assert not failed
    assert {c["verdict"] for k, c in claims.items() if k not in ("tables", "sweeps")} == {
        UNRESOLVED
    }


def test_a_model_beyond_the_solvers_resolves_only_the_variance(judged, tmp_path):
    copy = Copy(tmp_path / "run", "bias", "variance")
    copy.tables["exact"] = copy.exact = copy.exact[:0].copy()
    copy.tables["reference"].loc[:, "reference":"weight_variance"] = np.nan
    copy.tables["reference"]["note"] = "Too many variables."
    copy.tables["rates"]["published_rate"] = copy.samples["exact"] = np.nan
    claims, _ = judged(copy.save_consistently())
    resolved = {key: c["verdict"] for key, c in claims.items() if c["verdict"] != UNRESOLVED}
    assert resolved == {"variance-2": HOLDS, "tables": HOLDS}


def test_a_fresh_run_is_compared_with_the_committed_one(judged, tmp_path):
    Copy(tmp_path / "paper" / "tables", "bias", "horizon").save()
    copy = Copy(tmp_path / "run", "bias")
    copy.resample("bias", 10**5)
    claims, failed = judged(copy.save_consistently())
    assert (claims["committed"]["verdict"], failed) == (HOLDS, set())

    copy.samples.loc[0, "value"] += 10 * copy.samples.loc[0, "stderr"]
    assert judged(copy.save_consistently())[1] == {"samples", "committed"}

    copy.tables["experiments"]["parameters"] = '{"a": "1"}'
    assert judged(copy.save())[0]["committed"]["verdict"] == UNRESOLVED

    # The same file's name, but another model in it.
    copy.tables["experiments"]["parameters"] = ""
    copy.tables["reference"]["clr_variance"] *= 2
    assert "another model" in judged(copy.save())[0]["committed"]["measured"]
