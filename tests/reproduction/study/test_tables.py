"""Tables and figures, made by calling what the workflow's scripts call."""

import math
import runpy
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT

from linresp import InputError, Response
from linresp.reproduction.figures import draw_run
from linresp.reproduction.study.cautions import run_warnings
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.csv_files import COLUMNS, read_table, write_table
from linresp.reproduction.study.estimates import run_merge, run_part, run_plan
from linresp.reproduction.study.exact import solve_study
from linresp.reproduction.study.jobs import job_experiment, record, simulate_shard
from linresp.reproduction.study.plan import ALL_TABLES, JobGraph
from linresp.reproduction.study.sweep import run_costs, run_sweep, screen
from linresp.reproduction.study.tables import write_tables

LABELS = [
    "NA",
    "null",
    "=1+1",
    "-x",
    "@a",
    "'a",
    " =a",
    "1e3",
    "",
    'a,"b"\nc',
    "a\rb",
    r"$\nosuch_$",
]
CLOSED_FORMS = runpy.run_path(str(ROOT / "workflow/scripts/closed_forms.py"))["CLOSED_FORMS"]
# Four independent Ornstein-Uhlenbeck variables: too many for the solvers.
UNSOLVED = """
state: [a, b, c, d]
drift: [-a, -b - b^3, -c, -d]
diffusion: 1
forcings: {"=push": [1, 0, 0, 0]}
observables: {other: b, NA: a}
"""


def estimate(plan, name, result):
    value = result.parent.name
    job, parts = plan.job("plan", name, value=value), plan.parts(name, value)
    stored = result.with_name("plan.json")
    record(stored, lambda: run_plan(job, 1))
    for k, part in enumerate(parts, start=1):
        record(part, lambda k=k: run_part(job, stored, k, len(parts), 1))
    record(result, lambda: run_merge(job, stored, parts, 1))


def compute(plan, name, rule, job, file):
    if rule == "merge":
        estimate(plan, name, Path(file))
    elif rule == "shard":
        simulate_shard(job, *map(int, Path(file).stem.split("-")), file, 1)
    elif rule == "exact":
        record(file, lambda: solve_study(job, CLOSED_FORMS))
    else:
        record(file, lambda: {"sweep": run_sweep, "cost": run_costs}[rule](job, 1))


def run(folder, **overrides):
    plan = JobGraph(ROOT, load_config(ROOT, [], overrides))
    for name in plan.config["experiments"]:
        for source in plan.sources(name):
            for file in source["files"]:
                compute(plan, name, source["script"].stem, source["job"], file)
    screened = screen(plan.screen_jobs(), 1)["rows"]
    paths = {table: f"{folder}/{table}.csv" for table in (*ALL_TABLES, "timings")}
    write_tables(plan.tables_job(), paths, screened)
    warnings = run_warnings(plan.studies(), folder, screened)
    return {table: read_table(folder, table) for table in ALL_TABLES} | {"warnings": warnings}


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_text_and_numbers_survive_a_csv_file(tmp_path):
    numbers = [0.1 + 0.2, -1e-300, math.inf, math.nan] * 3
    write_table("figure.csv", "figure", pd.DataFrame({"series": LABELS, "x": numbers}))
    table = read_table(tmp_path, "figure")
    assert list(table["series"]) == LABELS
    assert list(map(repr, table["x"])) == list(map(repr, numbers))
    raw = pd.read_csv("figure.csv", dtype=str, keep_default_na=False)["series"]
    assert not any(cell.lstrip().startswith(("=", "-", "@")) for cell in raw)


@pytest.mark.parametrize("column", ["seed", "samples", "path_steps"])
@pytest.mark.parametrize("large", [2**53 + 1, 2**63 + 1, 10**30 + 1])
def test_an_integer_keeps_every_digit_beside_an_empty_cell(tmp_path, column, large):
    table = pd.DataFrame({column: [large, None, 7]}, dtype=object)
    for _ in ("written", "and written again as it was read"):
        write_table("estimates.csv", "estimates", table)
        table = read_table(tmp_path, "estimates")
        first, empty, last = table[column]
        assert (int(first), math.isnan(empty), last) == (large, True, 7)
    assert table["shards"].dtype == float


def test_a_run_s_long_seed_reaches_its_table(tmp_path):
    tilt = {"values": 0, "step": 0.01, "horizon": 5, "samples": 8, "curve_points": 2}
    tables = run(tmp_path, experiments="tilt", tilt=tilt, seed=str(2**53 + 1))
    assert int(tables["experiments"]["seed"][0]) == 2**53 + 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [(None, "missing"), ("", "damaged"), ("format,x\n1,2\n", "damaged"), ("format\n2\n", "newer")],
)
def test_a_bad_table_is_refused(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "samples.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path, "samples")


def test_every_column_is_documented():
    page = (ROOT / "docs" / "tables.md").read_text()
    assert [c for columns in COLUMNS.values() for c in columns if f"`{c}`" not in page] == []


def test_samples_stand_beside_their_own_expectations(tmp_path):
    bias = {"steps": [0.04, 0.03], "horizons": 0.5, "samples": 2e5, "curve_density": 1}
    tables = run(tmp_path, experiments="bias", bias=bias)
    samples, exact = tables["samples"], tables["exact"]
    assert sorted(set(samples["horizon"])) == [0.48]
    assert len(samples) == 6
    assert (samples["z"].abs() < 4).all()
    # The horizon's bias is large enough here that the wrong expectation would show.
    assert ((samples["value"] - samples["exact_infinite"]).abs() > 6 * samples["stderr"]).all()
    assert (
        samples["step_error"] - samples["exact_infinite"] + samples["reference"]
    ).to_numpy() == (pytest.approx(samples["value"] - samples["exact"]))
    finest = exact[(exact["step"] == 1e-4) & (exact["horizon"] == math.inf)]
    assert list(finest["slope"]) == pytest.approx([2, 2, 1], abs=0.02)
    assert set(tables["rates"]["published_rate"].dropna()) == {1.4, 1.8}


def test_each_step_and_experiment_has_noise_of_its_own():
    plan = JobGraph(ROOT, load_config(ROOT, [ROOT / "config" / "paper.yaml"]))
    studies = plan.studies("bias", "variance", "horizon", "orders")
    labels = [job_experiment(study, step).label for study in studies for step in study["steps"]]
    assert len(set(labels)) == len(labels)


def test_pilots_are_counted_in_the_cost(tmp_path):
    study = {"estimators": "clr", "budgets": 2e6, "repeats": 3}
    tables = run(tmp_path, experiments="cost-equilibrium", **{"cost-equilibrium": study})
    runs = tables["cost_runs"]
    assert runs["value"].nunique() == 3
    assert list(runs["path_steps"]) == pytest.approx([2e6] * 3, rel=0.01)
    assert list(runs["steps"] * runs["samples"]) == pytest.approx([0.85 * 2e6] * 3, rel=0.01)
    assert tables["cost"]["rms_error"][0] == pytest.approx((runs["error"] ** 2).mean() ** 0.5)


def test_a_larger_budget_buys_a_smaller_step_and_push(tmp_path):
    study = {"estimators": "finite-difference", "budgets": [2e6, 4e7], "repeats": 2}
    runs = run(tmp_path, experiments="cost-driven", **{"cost-driven": study})["cost_runs"]
    small, large = runs.groupby("budget")[["step", "epsilon", "stderr"]].mean().to_numpy()
    assert (large < small).all()


@pytest.mark.slow
def test_a_model_beyond_the_solvers_is_still_sampled_and_drawn(tmp_path):
    (tmp_path / "my $model_$.yaml").write_text(UNSOLVED)
    common = {"model": "my $model_$.yaml", "observable": "NA", "methods": "euler", "samples": 4000}
    common |= {"steps": 0.05, "horizons": 20}
    names = ["bias", "variance", "centring", "horizon"]
    tables = run(tmp_path, experiments=names, **dict.fromkeys(names, common))
    about, row = tables["experiments"].iloc[0], tables["samples"].iloc[0]
    assert (about["observable"], about["forcing"]) == ("NA", "=push")
    assert row["value"] == pytest.approx(1 - 1 / 20, abs=4 * row["stderr"])
    assert "this model has 4" in tables["reference"]["note"][0]
    assert tables["rates"]["published_rate"].isna().all()
    draw_run(tmp_path, tmp_path / "figures")
    drawn = read_table(tmp_path / "figures", "figure", "bias-response")
    assert list(drawn["y"]) == [row["value"]]


def test_a_sweep_keeps_its_warnings_and_its_labels(tmp_path):
    tilt = {"values": [0, 1], "step": 0.01, "horizon": 5, "samples": 8, "curve_points": 2}
    tilt["offset"] = 1
    tables = run(tmp_path, experiments="tilt", tilt=tilt | {"response_label": LABELS[-1]})
    assert tables["sweeps"]["reference"][1] == pytest.approx(0.891762, abs=1e-6)
    assert all("only 8 trajectories" in cell for cell in tables["sweeps"]["warnings"])
    draw_run(tmp_path, tmp_path / "figures")
    drawn = read_table(tmp_path / "figures", "figure", "tilt")
    assert list(drawn["y"][:2]) == list(tables["sweeps"]["value"] + 1)


@pytest.mark.parametrize("declared", [[], ["horizon"]])
def test_a_declared_bias_is_tabulated_and_any_other_doubt_warns(tmp_path, declared):
    study = {"methods": "euler", "steps": [0.01, 0.005], "horizons": [0.05, 0.1], "samples": 64}
    study |= {"curve_density": 1, "deliberate_bias": declared}
    tables = run(tmp_path, experiments="variance", variance=study)
    said, noted = " ".join(tables["warnings"]), tables["samples"].query("biases != ''")
    assert "only 64 trajectories" in said
    assert ("The horizon 0.1" in said) == (not declared)
    found = [(row.step, row.horizon, row.biases.split()[0]) for row in noted.itertuples()]
    assert found == [(0.005, 0.1, name) for name in declared]
    assert list(tables["experiments"]["deliberate_bias"]) == [" ".join(declared)]


def test_a_model_s_own_warning_reaches_the_end_of_the_run(tmp_path):
    (tmp_path / "model.yaml").write_text(
        "state: x\nparameters: {k: 0, s: 1}\ndrift: max(k, 0) - x\ndiffusion: s\n"
        "forcings: {k: {parameter: k}}\nobservables: {x: x}"
    )
    common = {"model": "model.yaml", "samples": 64, "deliberate_bias": "horizon"}
    one = {"kind": "horizon", "methods": "euler", "steps": 0.1, "horizons": 1, "curve_density": 1}
    two = {"kind": "sweep", "parameter": "s", "values": 1, "step": 0.1, "horizon": 1}
    two |= {"estimator": "clr", "curve_points": 2}
    tables = run(tmp_path, experiments=["one", "two"], one=common | one, two=common | two)
    sizes = {"experiments": "transport-cost", "transport-cost": {"model": "model.yaml"}}
    scaling = JobGraph(ROOT, load_config(ROOT, [], sizes)).study("transport-cost")
    warnings = tables["warnings"] + run_warnings([scaling | {"parameters": {}}], tmp_path)
    assert [warning.partition(": ")[0] for warning in warnings if "on a kink" in warning] == [
        "one, even at h = 0.1 and T = 1",
        "two at s = 1",
        "transport-cost",
    ]
    assert "on a kink" in tables["sweeps"]["warnings"].item()
    assert tables["sweeps"]["biases"].item().startswith("horizon")
    assert not any("The horizon" in warning for warning in warnings)


def test_the_default_run_s_finite_push_is_tabulated_and_does_not_warn(tmp_path):
    study = {"estimators": "finite-difference", "budgets": 1e7}
    tables = run(tmp_path, experiments="cost-equilibrium", **{"cost-equilibrium": study})
    biased = tables["cost_runs"]["biases"].str.startswith("linearity").sum()
    assert tables["warnings"] == []
    assert tables["cost"]["biased"][0] == biased > 0


@pytest.mark.slow
def test_control_variates_are_costed_under_their_own_name(tmp_path):
    study = {"estimators": ["windowed", "windowed+controls"], "budgets": 4e6, "repeats": 2}
    tables = run(tmp_path, experiments="cost-equilibrium", **{"cost-equilibrium": study})
    noise = tables["cost"].set_index("estimator")["rms_stderr"]
    assert noise["windowed+controls"] < noise["windowed"] / 5
    draw_run(tmp_path, tmp_path / "figures")
    drawn = read_table(tmp_path / "figures", "figure", "cost-equilibrium").query("panel == '2'")
    assert list(drawn["x"]) == list(tables["cost_times"]["seconds"])


def test_an_estimate_has_a_row_for_each_value_and_response(tmp_path):
    (tmp_path / "model.yaml").write_text(UNSOLVED.replace("[-a,", "[-k*a,") + "parameters: {k: 1}")
    mine = {"kind": "estimate", "model": "model.yaml", "tolerance": 0.02, "shards": 3}
    mine |= {"parameter": "k", "values": [1, 2], "controls": "none"}
    rows = run(tmp_path, experiments="mine", mine=mine)["estimates"]
    assert list(rows["observable"] + rows["forcing"]) == ["other=push", "NA=push"] * 2
    assert list(rows["value"]) == pytest.approx([0, 1, 0, 0.5], abs=0.02)
    assert set(Response.__annotations__) - {"is_solved"} <= set(rows.columns)
    draw_run(tmp_path, tmp_path / "figures")
    drawn = read_table(tmp_path / "figures", "figure", "mine").query("panel == '2'")
    assert list(drawn["high"] - drawn["y"]) == pytest.approx(list(rows["error"][1::2]))


def test_formulas_and_profiles_reach_the_tables(tmp_path):
    (tmp_path / "model.yaml").write_text(
        "state: {x: 1}\nparameters: {k: 1}\ndrift: {x: 1 - k*x}\ndiffusion: 1\n"
        "forcings: {k: {parameter: k}}\nobservables: {'v[i]': 'var(x[i])'}\n"
        "derived: {twice: '2*response(v[0], k)'}"
    )
    mine = {"kind": "estimate", "model": "model.yaml", "tolerance": 0.05, "shards": 2}
    orders = {"kind": "orders", "model": "model.yaml", "observable": "v[0]", "steps": [0.1]}
    orders |= {"methods": ["euler/plain"], "horizons": 4, "samples": 4000, "smallest_step": 0.1}
    tables = run(tmp_path, experiments=["mine", "other"], mine=mine, other=orders)
    rows = tables["estimates"]
    assert list(rows["observable"] + rows["forcing"]) == ["v[0]k", "twice"]
    assert list(rows["value"]) == pytest.approx([-0.5, -1], abs=0.05)
    assert tables["reference"]["reference"].item() == pytest.approx(-0.5)
    assert abs(tables["samples"]["z"].item()) < 4
    draw_run(tmp_path, tmp_path / "figures")


def test_a_config_names_one_entry_of_a_table_that_is_varied(tmp_path):
    (tmp_path / "model.yaml").write_text(
        "state: x\nparameters: {W: [[1, 2]], s: 1}\ndrift: W[0, 0] - W[0, 1]*x\ndiffusion: s\n"
        "forcings: {W: {parameter: W}}\nobservables: {x: x}"
    )
    common = {"model": "model.yaml", "forcing": "W[0, 1]", "samples": 2000}
    one = {"kind": "horizon", "methods": "euler", "steps": 0.05, "horizons": 8, "curve_density": 1}
    two = {"kind": "sweep", "parameter": "s", "values": 1, "step": 0.05, "horizon": 8}
    two |= {"estimator": "clr", "curve_points": 2}
    tables = run(tmp_path, experiments=["one", "two"], one=common | one, two=common | two)
    assert list(tables["reference"]["reference"]) == pytest.approx([-0.25] * 2)
    assert abs(tables["samples"]["z"].item()) < 4
    assert abs(tables["sweeps"]["z"].item()) < 4
    with pytest.raises(InputError, match=r"one.forcing' cannot be 'W'.*W\[0, 1\]"):
        run(tmp_path, experiments="one", one=common | one | {"forcing": "W"})


def test_the_rotor_chain_s_closed_form():
    assert CLOSED_FORMS["rotor-chain"](1) == pytest.approx(0.3543460, abs=1e-7)
    assert CLOSED_FORMS["rotor-chain"](0) == pytest.approx(CLOSED_FORMS["rotor-chain"](1e-6))
