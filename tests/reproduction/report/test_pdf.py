"""The report, from the committed tables and altered copies."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread
from reproduction.verdict.editing import COMMITTED, Copy
from support import ROOT

from linresp.reproduction.report import build_report

pytest.importorskip("typst")


def build(tables, target):
    build_report(tables, ROOT / "figures" / "paper", ROOT / "paper", target)
    return target


def words(pdf):
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not installed")
    done = subprocess.run(["pdftotext", pdf, "-"], capture_output=True, check=True)
    return " ".join(done.stdout.decode().split())


def test_the_report_is_short_and_the_same_each_time(tmp_path):
    first, second = (build(COMMITTED, tmp_path / name).read_bytes() for name in ("a.pdf", "b.pdf"))
    assert first == second
    assert b"CreationDate" not in first
    assert 5 <= len(re.findall(rb"/Type\s*/Page\b", first)) <= 10
    assert "The results agree with the theorems" in words(tmp_path / "a.pdf")


def test_only_the_last_page_has_a_wide_gap(tmp_path):
    if not shutil.which("pdftoppm"):
        pytest.skip("pdftoppm is not installed")
    pdf = build(COMMITTED, tmp_path / "report.pdf")
    subprocess.run(["pdftoppm", "-r", "30", "-gray", "-png", pdf, tmp_path / "page"], check=True)
    *pages, _ = sorted(tmp_path.glob("page-*.png"))
    for page in pages:
        has_ink = (imread(page) < 0.95).any(axis=1)
        assert np.diff(np.nonzero(has_ink)[0]).max() < 0.12 * len(has_ink), page.name


def test_the_prose_follows_a_failed_verdict(tmp_path):
    copy = Copy(tmp_path / "run", "bias")
    copy.flip_correction("exact", "exact")
    copy.samples["precision"] = copy.tables["experiments"]["precision"] = "single"
    text = words(build(copy.save_consistently(), tmp_path / "report.pdf"))
    for said in ("verification fails", "falls short of order 2", "uses single precision"):
        assert said in text
    for unsaid in (
        "results agree",
        "They agree",
        "term is needed",
        "Rounding thus has no effect",
    ):
        assert unsaid not in text


@pytest.mark.parametrize("experiment", ["tilt", "cost-driven"])
def test_a_run_without_the_experiments_keeps_its_text_as_text(tmp_path, experiment):
    copy, name = Copy(tmp_path / "run", experiment), '#panic("x")$*_@<y>'
    copy.tables["experiments"]["model"] = name
    copy.provenance |= {"run": "mine", "cpu": "Zilog"}
    text = words(build(copy.save(), tmp_path / "report.pdf"))
    assert name in text
    assert "This run has no experiment" in text
    assert "Zilog" not in text
