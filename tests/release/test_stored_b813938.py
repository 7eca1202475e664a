"""Files that the release b813938 wrote, from stored_b813938/config.yaml, must open whole.

They are those of a `snakemake` run. Its plan, parts and shards were then packed with xz.
"""

import pytest
from release.comparison import assert_holds, assert_opens_with_every_cell
from release.program_b813938 import STORED
from release.stored_runs import (
    RUN,
    assert_gives_released_tables,
    assert_merges_as_released,
    read,
    sample_first_part_anew,
)

from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.run import load_run

TABLES = STORED / RUN / "tables"


def test_the_shards_plans_and_parts_have_format_2(unpacked):
    shards = map(read, unpacked.glob(f"{RUN}/shards/*/*/*.json"))
    plans = [read(path)["plan"] for path in unpacked.glob(f"{RUN}/estimates/*/*/plan.json")]
    parts = [read(path)["part"] for path in unpacked.glob(f"{RUN}/estimates/*/*/*-of-*.json")]
    assert [stored["format"] for stored in (*shards, *plans, *parts)] == [2] * 5


def test_a_plan_and_its_parts_merge_to_the_released_rows(plan):
    assert_merges_as_released(plan, "bins", "single")


def test_a_part_sampled_anew_merges_with_the_released_ones(plan):
    sample_first_part_anew(plan, "bins", "single")
    assert_merges_as_released(plan, "bins", "single")


def test_the_config_means_what_the_provenance_recorded(plan):
    for name, study in read(TABLES / "provenance.json")["config"]["experiments"].items():
        assert study.items() <= plan.config["experiments"][name].items()


@pytest.mark.usefixtures("released_code")
def test_shards_and_records_with_their_receipts_give_the_released_tables(plan, tmp_path):
    names = ("experiments", "reference", "samples", "estimates", "transport", "scaling", "timings")
    assert_gives_released_tables(plan, names, tmp_path, read(RUN / "screen.json")["rows"])


@pytest.mark.parametrize("path", sorted(TABLES.glob("*.csv")), ids=lambda path: path.stem)
def test_a_table_opens_with_every_cell(path):
    assert_opens_with_every_cell(path)


def test_the_run_is_judged_from_its_tables_and_provenance():
    run = load_run(TABLES)
    assert run.provenance["commit"].startswith("b813938")
    assert_holds(run.provenance, read(TABLES / "provenance.json"))
    claims = judge(run)
    assert claims
    assert not any(claim.fails for claim in claims)
