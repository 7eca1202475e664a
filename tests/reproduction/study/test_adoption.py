"""A later run's experiments replace the committed ones, and the provenance says so."""

import pandas as pd
import pytest
from reproduction.verdict.editing import Copy
from support import ROOT

from linresp import InputError
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.csv_files import write_table
from linresp.reproduction.study.provenance import adopt
from linresp.reproduction.verdict.run import load_run


@pytest.fixture
def runs(tmp_path):
    old, new = Copy(tmp_path / "old", "horizon", "tilt", "chain"), Copy(tmp_path / "new", "tilt")
    for copy in (old, new):
        write_table(copy.folder / "replications.csv", "replications", pd.DataFrame())
    old.provenance.pop("updates", None)
    new.provenance |= {"commit": "abc"}
    new.tables["sweeps"]["value"] += 1
    return old, new


def test_only_the_new_run_s_rows_change(runs):
    old, new = runs
    adopt(new.save(), old.save(), old.provenance["config"])
    merged = load_run(old.folder)
    pd.testing.assert_frame_equal(merged.tables["samples"], old.samples)
    before = old.tables["sweeps"]
    expected = before["value"] + (before["experiment"] == "tilt")
    assert list(merged.tables["sweeps"]["value"]) == list(expected)
    (update,) = merged.provenance["updates"]
    assert (update["commit"], update["experiments"]) == ("abc", ["tilt"])
    assert update["tables"] == ["experiments", "reference", "sweeps", "timings"]
    assert merged.provenance["commit"] == old.provenance["commit"]


def test_other_settings_and_uncommitted_code_are_refused(runs):
    old, new = runs
    new.studies["tilt"]["samples"] += 1
    with pytest.raises(InputError, match="'tilt' would not have"):
        adopt(new.save(), old.save(), old.provenance["config"])
    new.provenance["dirty"] = True
    with pytest.raises(InputError, match="clean commit"):
        adopt(new.save(), old.folder, old.provenance["config"])


def test_the_committed_run_takes_rows_under_today_s_config(runs, tmp_path):
    committed, config = Copy(tmp_path / "all"), load_config(ROOT, [ROOT / "config" / "paper.yaml"])
    assert adopt(runs[1].save(), committed.save(), config) == ["tilt"]
    assert load_run(committed.folder).provenance["config"] == committed.provenance["config"]
