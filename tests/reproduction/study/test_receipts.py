"""Which stored records count as current, and that tables are made from no others."""

import json
import shutil
from pathlib import Path

import pytest
from release.program import STORED
from support import ROOT

from linresp import InputError
from linresp.reproduction.study import receipts
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.jobs import job_model
from linresp.reproduction.study.plan import JobGraph
from linresp.reproduction.study.receipts import Task, code_digest, require_current
from linresp.reproduction.study.tables import write_tables

SCRIPTS = ROOT / "workflow" / "scripts"
SWEEP = Path("results/stored/sweeps/scan.json")
RECEIPT = Path("results/stored/receipts/sweeps/scan.json")


def plan(**overrides):
    return JobGraph(ROOT, load_config(ROOT, ["config.yaml"], overrides))


def tasks(**overrides):
    studies = plan(**overrides).tables_job()["studies"]
    for source in (source for study in studies for source in study["sources"]):
        for file in source["files"]:
            log = Path("results/stored/logs", *Path(file).parts[2:]).with_suffix(".log")
            yield Task(source["script"].stem, {"job": source["job"]}, [], [file], str(log), SCRIPTS)


def stale(**overrides):
    return {task.rule for task in tasks(**overrides) if task.fault()}


@pytest.fixture(autouse=True)
def _run_with_receipts(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for task in tasks():
        with task.recorded():
            pass


@pytest.mark.parametrize(
    ("overrides", "rules"),
    [
        ({"seed": 99}, {"shard", "cost", "sweep"}),
        ({"scan": {"values": [7, 8]}}, {"exact", "sweep"}),
        ({"price": {"repeats": 9}}, {"cost"}),
    ],
)
def test_other_settings_outdate_only_what_uses_them(overrides, rules):
    assert stale(**overrides) == rules
    with pytest.raises(InputError, match=r"out of date: '(seed|values|repeats)' has changed"):
        write_tables(plan(**overrides).tables_job(), {})


def test_a_model_counts_by_its_contents_and_not_its_folder():
    Path("elsewhere").mkdir()
    shutil.copy("model.yaml", "elsewhere")
    assert stale(scan={"model": "elsewhere/model.yaml"}) == set()
    study = plan().study("scan")
    Path("model.yaml").write_text(Path("model.yaml").read_text() + "# edited\n")
    assert stale() == {"exact", "shard", "cost", "sweep"}
    with pytest.raises(InputError, match="edited during the run"):
        job_model(study)


def test_other_code_outdates_its_rule(monkeypatch):
    monkeypatch.setattr(receipts, "code_digest", lambda s: code_digest(s) * (s.stem != "cost"))
    assert stale() == {"cost"}
    with pytest.raises(InputError, match="the code has changed"):
        write_tables(plan().tables_job(), {})


def test_a_receipt_vouches_for_no_other_file():
    SWEEP.write_text(json.dumps(json.loads(SWEEP.read_text()) | {"seconds": 0}))
    assert stale() == {"sweep"}


@pytest.mark.parametrize("text", [None, "", "[]", '{"format": 1}'])
def test_a_record_without_a_sound_receipt_is_out_of_date(text):
    RECEIPT.unlink() if text is None else RECEIPT.write_text(text)
    assert stale() == {"sweep"}
    with pytest.raises(InputError, match="out of date"):
        require_current(plan().sources("scan"), need_receipts=True)


def test_a_newer_release_s_results_are_not_overwritten():
    RECEIPT.write_text('{"format": 2}')
    with pytest.raises(InputError, match="upgrade"):
        stale()
