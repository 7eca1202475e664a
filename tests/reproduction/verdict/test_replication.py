"""A second sample excuses chance, and nothing else."""

import pytest
from reproduction.verdict.editing import Copy
from support import ROOT

from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.csv_files import read_table, write_table
from linresp.reproduction.study.plan import JobGraph
from linresp.reproduction.verdict.agreement import replicate, samples_against_exact
from linresp.reproduction.verdict.run import load_run


@pytest.fixture
def copy(tmp_path):
    """A cheap experiment, without any second sample."""
    copy = Copy(tmp_path / "run", "horizon")
    (copy.folder / "replications.csv").unlink()
    copy.resample("horizon", 50_000)
    copy.save_consistently()
    return copy


def second_sample(folder):
    jobs = JobGraph(ROOT, load_config(ROOT, [])).replication_jobs()
    write_table(folder / "replications.csv", "replications", replicate(load_run(folder), jobs, 1))
    return read_table(folder, "replications")


def claim(folder):
    return samples_against_exact(load_run(folder))


def test_sound_tables_get_no_second_sample(copy):
    assert second_sample(copy.folder).empty
    assert not claim(copy.folder).fails


def test_chance_is_excused_and_named_but_a_later_edit_is_not(copy):
    point = copy.samples.loc[2]
    copy.samples.loc[2, "value"] = point["exact"] + 5 * point["stderr"]
    assert claim(copy.save_consistently()).fails
    assert second_sample(copy.folder)["samples"].tolist() == [200_000]
    assert not claim(copy.folder).fails
    assert f"T = {point['horizon']}" in claim(copy.folder).measured
    copy.samples.loc[2, "value"] += point["stderr"]
    assert claim(copy.save_consistently()).fails


def test_a_bias_comes_back(copy):
    point, exact = copy.samples.loc[2], copy.exact
    keys = ["scheme", "weight", "step", "horizon"]
    exact.loc[(exact[keys] == point[keys]).all(axis=1), "exact"] += 7 * point["stderr"]
    assert len(second_sample(copy.save_consistently())) == 1
    assert claim(copy.folder).fails
