"""Files that the release dd7cc11 wrote, from stored/config.yaml, must open whole."""

import json
import shutil

import pandas as pd
import pytest
from release.comparison import assert_opens_with_every_cell
from release.program import STORED
from support import ROOT

from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.plan import TABLES, JobGraph
from linresp.reproduction.study.tables import write_tables
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.run import load_run

RESULTS = STORED / "results" / "stored"


@pytest.fixture
def plan(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return JobGraph(ROOT, load_config(ROOT, ["config.yaml"]))


def test_the_config_means_what_the_provenance_recorded(plan):
    recorded = json.loads((RESULTS / "tables/provenance.json").read_text())["config"]
    for name, study in recorded["experiments"].items():
        assert study.items() <= plan.config["experiments"][name].items()


def test_shards_and_records_give_the_released_tables(plan, tmp_path):
    names = (*TABLES, "timings")
    write_tables(plan.tables_job(), {name: tmp_path / f"{name}.csv" for name in names})
    for name in names:
        released = pd.read_csv(RESULTS / "tables" / f"{name}.csv")
        ours = pd.read_csv(tmp_path / f"{name}.csv")
        pd.testing.assert_frame_equal(ours[released.columns], released, rtol=1e-9)


@pytest.mark.parametrize("path", sorted(RESULTS.glob("tables/*.csv")), ids=lambda path: path.stem)
def test_a_table_opens_with_every_cell(path):
    assert_opens_with_every_cell(path)


def test_the_run_is_judged_from_its_tables_and_provenance():
    claims = judge(load_run(RESULTS / "tables"))
    assert claims
    assert not any(claim.fails for claim in claims)
