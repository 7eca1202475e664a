"""A copy of the run in the folder that a test module names as `STORED`."""

import lzma
import shutil

import pytest
from release.stored_runs import RUN, read
from support import ROOT

from linresp.reproduction.study import receipts
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.plan import JobGraph


@pytest.fixture(scope="module")
def unpacked(request, tmp_path_factory):
    stored = request.module.STORED
    folder = shutil.copytree(stored, tmp_path_factory.mktemp("release"), dirs_exist_ok=True)
    for path in list(folder.rglob("*.xz")):
        path.with_suffix("").write_bytes(lzma.decompress(path.read_bytes()))
        path.unlink()
    return folder


@pytest.fixture
def plan(unpacked, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path, dirs_exist_ok=True))
    return JobGraph(ROOT, load_config(ROOT, ["config.yaml"]))


@pytest.fixture
def released_code(unpacked, monkeypatch):
    """The receipts meet the code that they name, so all else in them decides."""
    stored = map(read, (unpacked / RUN / "receipts").rglob("*.json"))
    digests = {receipt["rule"]: receipt["code"] for receipt in stored}
    monkeypatch.setattr(receipts, "code_digest", lambda script: digests[script.stem])
