"""The experiments that vary a size, from their jobs to the verdict and the report."""

import json
import math
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from reproduction.report.test_pdf import words
from reproduction.verdict.editing import Copy
from support import ROOT, model

from linresp import InputError, RunError
from linresp.inputs import read_yaml
from linresp.model.formulas import Formulas
from linresp.reproduction.figures import draw_run
from linresp.reproduction.report import build_report
from linresp.reproduction.study.cautions import run_warnings
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.csv_files import read_table, write_table
from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.plan import ALL_TABLES, JobGraph
from linresp.reproduction.study.provenance import adopt, record_finish, record_start
from linresp.reproduction.study.sweep import run_scaling, run_transport
from linresp.reproduction.study.tables import write_tables
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, UNRESOLVED
from linresp.reproduction.verdict.run import load_run

CLOSED_FORMS = runpy.run_path(str(ROOT / "workflow/scripts/closed_forms.py"))["CLOSED_FORMS"]
CHAIN, COST, LABEL = "transport-harmonic", "transport-cost", '#panic("x")$\\nosuch_$*{0}'
SMALL = {
    "experiments": [CHAIN, COST],
    CHAIN: {"values": [2, 3], "response_label": LABEL},
    COST: {"values": [8, 32], "epsilons": 1, "samples": 512},
}


def tabulate(plan, folder):
    write_tables(plan.tables_job(), {t: folder / f"{t}.csv" for t in (*ALL_TABLES, "timings")})


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, plan = tmp_path_factory.mktemp("run"), JobGraph(ROOT, load_config(ROOT, [], SMALL))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        chain, cost = plan.result_files()
        record_start("start.json", folder, plan.config, {})
        record(chain, lambda: run_transport(plan.job("sizes", CHAIN), CLOSED_FORMS, 1))
        record(cost, lambda: run_scaling(plan.job("sizes", COST), 1))
        tabulate(plan, folder / "tables")
        write_table("tables/replications.csv", "replications", pd.DataFrame())
        record_finish("tables/provenance.json", "start.json", "tables/timings.csv")
    return folder


@pytest.fixture
def tables(finished, tmp_path):
    return shutil.copytree(finished / "tables", tmp_path / "tables")


def ours(tables):
    return {c.key: c for c in judge(load_run(tables)) if c.key.startswith("transport")}


def test_the_harmonic_conductance_tends_to_the_tabulated_limit(tables):
    conductance, rows = CLOSED_FORMS["harmonic-chain"], read_table(tables, "transport")
    assert [conductance(2), conductance(4)] == pytest.approx([1 / 6, 4 / 21])
    (limit,) = rows[np.isinf(rows["parameter_value"])]["value"]
    assert [conductance(40), limit] == pytest.approx([(3 - math.sqrt(5)) / 4] * 2)


def test_others_viscosities_are_the_models_formula_at_their_u():
    systems = read_yaml(ROOT / "config" / "published-transport.yaml")["systems"]
    (liquid,) = (s for s in systems if any(v["observable"] == "U" for v in s["values"]))
    rows = pd.DataFrame(liquid["values"]).astype({"value": float, "stderr": float})
    pairs = rows.query("observable == 'U'").merge(
        rows.query("observable == 'viscosity'"), on=["N", "source"]
    )
    assert len(pairs) == 3
    for row in pairs.itertuples():
        fluid = model(liquid["model"], N=row.N)
        place = fluid.quantities.derived_rows["viscosity"], 0
        at, beside = (
            Formulas(fluid, np.zeros(1), np.array([[u]])).rows[place]
            for u in (row.value_x, row.value_x - np.nan_to_num(row.stderr_x))
        )
        assert row.value_y == pytest.approx(at, abs=5e-4)
        assert np.nan_to_num(row.stderr_y) == pytest.approx(beside - at, rel=0.02)


def test_the_claims_hold_and_are_marked_as_ours(tables):
    claims = ours(tables)
    assert {key: claim.verdict for key, claim in claims.items()} == {
        "transport-exact": HOLDS,
        "transport-cost": HOLDS,
    }
    assert all(claim.title.startswith("Ours: ") for claim in claims.values())
    # A finite difference's variance falls as 1/N, and that of a likelihood ratio stays.
    (power,) = claims["transport-cost"].cases
    assert abs(power.value - 1) < power.uncertainty < 0.5


def test_the_estimators_agree_and_only_clr_pays_for_its_burn_in(tables):
    rows = read_table(tables, "scaling")
    sharpest = rows.groupby("parameter_value")["value"].transform("last")
    assert ((rows["value"] - sharpest).abs() < 4 * rows["stderr"]).all()
    trajectories = rows["samples"] * (1.96 * rows["stderr"] / rows["tolerance"]) ** 2
    time = rows["horizon"] + rows["burn_in"] * (rows["estimator"] == "clr")
    assert list(rows["needed_steps"]) == pytest.approx(trajectories * time / rows["step"], rel=1e-3)


@pytest.mark.parametrize(
    ("stderr", "errors", "key", "verdict", "fails"),
    [
        (0, 1.1, "exact", UNRESOLVED, False),
        (0, 5, "exact", DIFFERS, True),
        (math.nan, 5, "published", DIFFERS, False),
        (1e-6, 5, "simulated", DIFFERS, False),
        (0.1, 5, "simulated", HOLDS, False),
    ],
)
def test_only_a_clear_gap_to_an_exact_value_fails(tables, stderr, errors, key, verdict, fails):
    rows = read_table(tables, "transport")
    own = rows.query("source == 'linresp' and observable == 'current'")
    shifted = (own["value"] + errors * own["error"]).to_numpy()
    rows.loc[rows["source"] == "exact", ["value", "stderr"]] = np.c_[shifted, [stderr] * 2]
    write_table(tables / "transport.csv", "transport", rows)
    claim = ours(tables)[f"transport-{key}"]
    assert (claim.verdict, claim.fails) == (verdict, fails)


@pytest.mark.parametrize("name", ["transport", "scaling"])
def test_a_table_that_lacks_a_size_is_refused(tables, name):
    rows = read_table(tables, name)
    write_table(tables / f"{name}.csv", name, rows[~rows["parameter_value"].isin([3, 32])])
    with pytest.raises(RunError, match=f"{name}.csv is truncated"):
        load_run(tables)


def test_a_warning_names_its_size(tables):
    rows = read_table(tables, "transport")
    rows.loc[rows["parameter_value"] == 3, "warnings"] = "Doubt."
    write_table(tables / "transport.csv", "transport", rows)
    study = JobGraph(ROOT, load_config(ROOT, [], SMALL)).study(CHAIN)
    assert run_warnings([study], tables) == [f"{CHAIN} at N = 3: Doubt."]


def test_others_values_are_not_shown_for_other_parameters(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(finished)
    other = SMALL | {CHAIN: {"parameters": {"T": 2}}}
    tabulate(JobGraph(ROOT, load_config(ROOT, [], other)), tmp_path)
    assert set(read_table(tmp_path, "transport")["source"]) == {"linresp", "exact"}


def test_the_figure_and_the_report_show_the_tables(tables, tmp_path):
    pytest.importorskip("typst")
    draw_run(tables, tmp_path)
    drawn = read_table(tmp_path, "figure", "transport").query("series.str.startswith('ours')")
    rows = read_table(tables, "transport").query("source == 'linresp'")
    shown = rows.query("observable == 'current' or parameter_value == 3")
    assert list(drawn["y"]) == list(shown["value"])
    assert list(drawn["high"] - drawn["y"]) == pytest.approx(list(shown["error"]))
    build_report(tables, tmp_path, ROOT / "paper", tmp_path / "report.pdf")
    text = words(tmp_path / "report.pdf")
    for said in ("ours, not the paper", "Our samples agree with it", "0.16667 (exact)", LABEL):
        assert said in text
    for unsaid in ("LAMMPS", "Blassel"):
        assert unsaid not in text
    assert "[3] Z. Rieder" in text


def test_a_committed_run_without_them_adopts_them(tables, tmp_path):
    old, path = Copy(tmp_path / "old", "tilt"), tables / "provenance.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"dirty": False}))
    write_table(old.save() / "replications.csv", "replications", pd.DataFrame())
    assert ours(old.folder) == {}
    config = load_config(ROOT, [], SMALL | {"experiments": ["tilt", CHAIN, COST, "barrier"]})
    assert adopt(tables, old.folder, config) == [CHAIN, COST]
    assert ours(old.folder) == ours(tables)


def test_a_window_beyond_the_burn_in_is_refused():
    with pytest.raises(InputError, match="window must lie between the step and the burn-in"):
        load_config(ROOT, [], {COST: {"window": 3}})
