import pandas as pd
import pytest
from support import ROOT

from linresp.reproduction.study.cautions import run_warnings
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.csv_files import write_table
from linresp.reproduction.study.plan import JobGraph
from linresp.reproduction.study.sweep import screen

MODEL = """
state: x
parameters: {k: 1}
drift: -k*x
diffusion: 1
forcings: {stiffen: {parameter: k TOTAL}, push: 1}
observables: {energy: k*x^2/2, place: x}
"""


@pytest.mark.parametrize("name", ["bias", "cost-equilibrium", "tilt"])
@pytest.mark.parametrize(
    ("total", "observable", "forcing", "warned"),
    [
        ("", "energy", "stiffen", 1),
        ("", "place", "stiffen", 0),
        ("", "energy", "push", 0),
        (", total: true", "energy", "stiffen", 0),
        (", total: false", "energy", "stiffen", 0),
    ],
)
def test_an_unsaid_total_warns_of_the_tabulated_pair(
    tmp_path, name, total, observable, forcing, warned
):
    (tmp_path / "model.yaml").write_text(MODEL.replace(" TOTAL", total))
    for table in ("sweeps", "cost_runs"):
        write_table(tmp_path / f"{table}.csv", table, pd.DataFrame())
    study = {"model": str(tmp_path / "model.yaml"), "observable": observable, "forcing": forcing}
    plan = JobGraph(ROOT, load_config(ROOT, [], {"experiments": name, name: study}))
    warnings = run_warnings([{**plan.study(name), "parameters": {}}], tmp_path)
    assert ["'total: true'" in warning for warning in warnings] == [True] * warned


def test_the_warnings_of_costs_and_estimates_are_passed_on_once(tmp_path):
    runs = {"experiment": "cost-driven", "estimator": "clr", "warnings": ["", "A. | B.", "C."]}
    rows = {"experiment": "barrier", "parameter_value": [1, 1, 3], "warnings": "D."}
    for name, table in (("cost_runs", runs), ("estimates", rows)):
        write_table(tmp_path / f"{name}.csv", name, pd.DataFrame(table))
    plan = JobGraph(ROOT, load_config(ROOT, [], {"experiments": ["cost-driven", "barrier"]}))
    assert run_warnings(plan.studies(), tmp_path) == [
        "cost-driven, clr, in 2 of 3 repeats; the first: A.",
        "barrier at a = 1, 3: D.",
    ]


@pytest.mark.parametrize("name", ["config", pytest.param("paper", marks=pytest.mark.slow), "smoke"])
def test_no_bundled_ensemble_warns(tmp_path, name):
    plan = JobGraph(ROOT, load_config(ROOT, [ROOT / "config" / f"{name}.yaml"]))
    jobs = plan.screen_jobs()
    studies = [plan.study(job["name"]) for job in jobs]
    assert run_warnings(studies, tmp_path, screen(jobs, 1)["rows"]) == []


def test_a_record_that_names_no_checks_keeps_its_warnings(tmp_path):
    study = JobGraph(ROOT, load_config(ROOT)).study("orders-1d")
    row = {"name": "orders-1d", "step": 0.005, "horizon": 1, "warnings": "The horizon is short."}
    assert study["deliberate_bias"] == ["horizon"]
    assert len(run_warnings([study], tmp_path, [row])) == 1
