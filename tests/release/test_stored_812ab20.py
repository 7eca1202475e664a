"""Files that the release 812ab20 wrote, from stored_812ab20/config.yaml, must open whole.

They are those of a `snakemake` run. Its plans and parts were then packed with xz.
"""

from pathlib import Path

import pytest
from release.comparison import assert_holds, assert_opens_with_every_cell
from release.program_812ab20 import STORED
from release.stored_runs import (
    RUN,
    assert_gives_released_tables,
    assert_merges_as_released,
    merged,
    plan_file,
    read,
    sample_first_part_anew,
)

from linresp.errors import InputError
from linresp.reproduction.study import receipts
from linresp.reproduction.study.tables import write_tables
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.run import load_run

TABLES = STORED / RUN / "tables"
#: The experiment and the value of each plan.
ESTIMATES = [
    ("wells", "2.0"),
    ("wells", "60.0"),
    ("pole", "single"),
    ("heat", "0.5"),
    ("slow", "single"),
    ("ring", "single"),
]


@pytest.mark.parametrize(("name", "value"), ESTIMATES)
def test_a_plan_and_its_parts_merge_to_the_released_rows(plan, name, value):
    assert_merges_as_released(plan, name, value)


@pytest.mark.parametrize(("name", "value"), ESTIMATES)
def test_a_part_sampled_anew_merges_with_the_released_ones(plan, name, value):
    sample_first_part_anew(plan, name, value)
    assert_merges_as_released(plan, name, value)


def test_a_basin_that_the_stored_survey_found_still_gives_a_warning(plan):
    (row,) = merged(plan, "wells", "60.0")["rows"]
    assert row["warnings"]


def test_the_config_means_what_the_provenance_recorded(plan):
    for name, study in read(TABLES / "provenance.json")["config"]["experiments"].items():
        assert study.items() <= plan.config["experiments"][name].items()


@pytest.mark.usefixtures("released_code")
def test_records_with_their_receipts_give_the_released_tables(plan, tmp_path):
    assert_gives_released_tables(plan, ("experiments", "estimates", "timings"), tmp_path)


@pytest.mark.usefixtures("released_code")
@pytest.mark.parametrize(("name", "value"), ESTIMATES)
def test_receipts_vouch_for_a_plan_and_its_parts(plan, name, value):
    job = plan.job("plan", name, value=value)
    files = {"plan": [plan_file(name, value)], "part": plan.parts(name, value)}
    sources = [{"script": Path(f"{rule}.py"), "job": job, "files": files[rule]} for rule in files]
    receipts.require_current(sources, need_receipts=True)
    Path(files["part"][-1]).write_text("{}")
    with pytest.raises(InputError, match="not the file that its job wrote"):
        receipts.require_current(sources, need_receipts=True)


def test_receipts_show_that_other_code_made_the_records(plan, monkeypatch):
    monkeypatch.setattr(receipts, "code_digest", lambda script: "other")
    with pytest.raises(InputError, match="the code has changed"):
        write_tables(plan.tables_job(), {})


@pytest.mark.parametrize("path", sorted(TABLES.glob("*.csv")), ids=lambda path: path.stem)
def test_a_table_opens_with_every_cell(path):
    assert_opens_with_every_cell(path)


def test_the_run_is_judged_from_its_tables_and_provenance():
    run = load_run(TABLES)
    assert run.provenance["format"] == 2
    assert run.provenance["commit"].startswith("812ab20")
    assert_holds(run.provenance, read(TABLES / "provenance.json"))
    claims = judge(run)
    assert claims
    assert not any(claim.fails for claim in claims)
