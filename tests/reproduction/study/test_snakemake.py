"""The workflow itself, on a copy of the checkout and a tiny config."""

import contextlib
import importlib.util
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT

from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.study.plan import ALL_TABLES

pytest.importorskip("snakemake")

TINY = """
run: tiny
experiments: variance
shard_steps: 3e4
variance: {methods: euler, steps: 0.04, horizons: [0.5, 1], samples: 3000, curve_density: 1}
"""
LAST = {"pdf": 1, "verify": 1, "all": 1}
DOWNSTREAM = {"tables": 1, "replicate": 1, "provenance": 1, "figures": 1, "claims": 1, **LAST}
SAMPLING = {"screen": 1, "start": 1, **DOWNSTREAM}


def start(folder, *arguments, config="tiny.yaml"):
    # As with ./run, the interpreter's own path is inside the checkout, and so has a space.
    if not (environment := folder / "environment").exists():
        environment.symlink_to(sys.prefix)
    python = environment / os.path.relpath(sys.executable, sys.prefix)
    return subprocess.Popen(
        [python, "-m", "snakemake", "--configfile", config, "--cores", "1", *arguments],
        cwd=folder,
        # Every job would otherwise compile the copy's sources again.
        env={**os.environ, "PYTHONPATH": str(folder / "src"), "PYTHONDONTWRITEBYTECODE": ""},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def snakemake(folder, *arguments, status=0, **options):
    process = start(folder, *arguments, **options)
    output = process.communicate()[0]
    assert process.returncode == status, output
    return output


def pending(folder, *arguments, **options):
    """Rule → the number of its jobs in a dry run."""
    output = snakemake(folder, "--dry-run", *arguments, **options)
    counts = re.findall(r"^(\w+) +(\d+)$", output, re.MULTILINE)
    return {rule: int(count) for rule, count in counts if rule != "total"}


@contextlib.contextmanager
def edited(path):
    original = path.read_bytes()
    path.write_bytes(original + b"# edited\n")
    try:
        yield
    finally:
        path.write_bytes(original)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a checkout")
    for name in ("src", "config", "workflow"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "Snakefile", folder)
    shutil.copytree(
        ROOT / "paper", folder / "paper", ignore=shutil.ignore_patterns("tables", "*.pdf")
    )
    (folder / "tiny.yaml").write_text(TINY)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "Snakefile"], ["commit", "--no-gpg-sign", "-m", "Start"]):
        subprocess.run([*git, *command], cwd=folder, check=True, capture_output=True)
    (folder / "output.txt").write_text(snakemake(folder))
    return folder


def test_a_run_ends_with_its_warnings_and_its_findings(checkout):
    last = (checkout / "output.txt").read_text().rpartition("\n\n")[2].splitlines()
    assert last[0].startswith("Warning: variance, even at h = 0.04 and T = 1: The step")
    assert any("Passed: nothing contradicts" in line for line in last)
    assert last[-1] == "Report: results/tiny/report.pdf"
    assert {path.suffix for path in (checkout / "paper").iterdir()} == {".typ"}


def test_the_provenance_has_the_commit_and_no_path(checkout):
    text = (checkout / "results/tiny/tables/provenance.json").read_text()
    assert re.fullmatch("[0-9a-f]{40}", json.loads(text)["commit"])
    assert json.loads(text)["dirty"] is True
    assert checkout.name not in text


def test_more_samples_reuse_the_full_shards(checkout):
    more = pending(checkout, "--config", "variance={samples: 4e3}")
    assert more == {"shard": 2, **SAMPLING}


@pytest.mark.parametrize(
    ("file", "jobs"),
    [
        ("src/linresp/plotting/style.py", {"figures": 1, **LAST}),
        pytest.param("paper/euler.typ", LAST, marks=pytest.mark.slow),
        pytest.param(
            "src/linresp/reproduction/verdict/theorems.py",
            {"claims": 1, **LAST},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "src/linresp/reproduction/study/fields.py",
            {"exact": 1, **SAMPLING},
            marks=pytest.mark.slow,
        ),
        ("src/linresp/engine/noise.py", {"exact": 1, "shard": 3, **SAMPLING}),
        pytest.param(
            "config/models/cosine.yaml",
            {"exact": 1, "shard": 3, **SAMPLING},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_edit_reruns_what_depends_on_it(checkout, file, jobs):
    with edited(checkout / file):
        assert pending(checkout) == jobs


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def copy(checkout, tmp_path):
    ignored = shutil.ignore_patterns(".snakemake", "environment", "__pycache__")
    copy = shutil.copytree(checkout, tmp_path / "copy", ignore=ignored, copy_function=shutil.copy)
    # The worst order: every result is older than its inputs and its script.
    results = sorted(
        copy.glob("results/**/*.*"), key=lambda p: (checkout / p.relative_to(copy)).stat().st_mtime
    )
    for age, path in enumerate(results):
        os.utime(path, (1e9 - age,) * 2)
    return copy


def test_a_copy_keeps_what_is_good_and_a_dry_run_keeps_all(copy):
    before = contents(copy / "results")
    assert pending(copy, "--config", "seed=1") == {"shard": 3, **SAMPLING}
    assert "Nothing to be done" in snakemake(copy)
    assert contents(copy / "results") == before


@pytest.mark.slow
def test_a_record_without_a_receipt_is_made_again_and_never_tabulated(copy):
    # A record from before there were receipts is of unknown origin.
    (copy / "results/tiny/receipts/exact/variance.json").unlink()
    assert pending(copy) == {"exact": 1, **DOWNSTREAM}
    forced = snakemake(copy, "--allowed-rules", "tables", "--force", "tables", status=1)
    assert "exact/variance.json is out of date: nothing records" in forced


def test_a_sweep_and_an_estimate_get_their_jobs(checkout):
    mine = "mine={kind: estimate, model: mobility, tolerance: 1e-4, shards: 3}"
    jobs = pending(checkout, "--config", "run=other", "experiments=[tilt, mine]", mine)
    assert {"sweep": 1, "plan": 1, "part": 3, "merge": 1, **DOWNSTREAM}.items() <= jobs.items()


@pytest.mark.slow
def test_a_sweep_warns_and_neither_it_nor_an_estimate_is_passed_off_as_another(checkout):
    def settings(values, seed):
        tilt = f"tilt={{values: {values}, step: 0.01, horizon: 5, samples: 8, curve_points: 2}}"
        return "--config", "run=007", tilt, f"seed={seed}"

    def both(shards):
        mine = f"mine={{kind: estimate, model: mobility, tolerance: 1e-4, shards: {shards}}}"
        return *settings([0, 1], 0), "experiments=[tilt, mine]", mine

    output = snakemake(checkout, *both(1))
    assert "mine: response of velocity to tilt: 0.891" in output
    assert pending(checkout, *both(3)) == {"part": 3, "merge": 1, "start": 1, **DOWNSTREAM}
    assert re.search("Warning: tilt at .* = 0, 1: .*only 8 trajectories", output)
    shutil.rmtree(checkout / ".snakemake")
    output = snakemake(checkout, "--until", "tables", *settings([2], 1), "experiments=tilt")
    assert "Out of date: results/007/sweeps/tilt.json: " in output
    assert list(read_table(checkout / "results/007/tables", "sweeps")["parameter_value"]) == [2]


@pytest.mark.slow
def test_a_killed_run_redoes_only_unfinished_shards(checkout):
    results = checkout / "results" / "killed"
    arguments = ("--until", "tables", "--config", "run=killed")
    process = start(checkout, *arguments)
    # With one core, the second shard's log appears only after the first shard is complete.
    while len(list(results.glob("logs/shards/*/*/*.log"))) < 2:
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    first = min(results.glob("shards/*/*/*.json"), key=lambda path: path.stat().st_mtime_ns)
    written = first.stat().st_mtime_ns
    assert not (results / "tables").exists()

    snakemake(checkout, "--unlock", *arguments)
    snakemake(checkout, "--rerun-incomplete", *arguments)
    assert first.stat().st_mtime_ns == written
    for table in ALL_TABLES:
        expected = (checkout / "results/tiny/tables" / f"{table}.csv").read_bytes()
        assert (results / "tables" / f"{table}.csv").read_bytes() == expected


def test_committed_tables_are_redrawn_but_never_pass_for_a_run(checkout):
    shutil.copytree(checkout / "results/tiny/tables", checkout / "paper/tables")
    try:
        snakemake(checkout, "redraw")
        for figure in (checkout / "figures/tiny").iterdir():
            assert (checkout / "figures/paper" / figure.name).read_bytes() == figure.read_bytes()
        for name in ("report.pdf", "tables/claims.csv"):
            made = (checkout / "results/tiny" / name).read_bytes()
            assert (checkout / "paper" / name).read_bytes() == made
        jobs = pending(checkout, "--quiet", "rules", config="config/paper.yaml")
        assert jobs["shard"] > 50
        assert jobs["publish"] == jobs["publish_verdict"] == jobs["figures"] == 1
    finally:
        shutil.rmtree(checkout / "paper/tables")
        (checkout / "paper/report.pdf").unlink(missing_ok=True)


def test_a_bad_config_gets_one_sentence(checkout):
    output = snakemake(checkout, "--config", "sede=1", status=2)
    assert "did you mean 'seed'?" in output
    assert "Traceback" not in output


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("update_needrun", ["dag.py"]),
        pytest.param("output_mintime", ["dag.py", "jobs.py"], marks=pytest.mark.slow),
        pytest.param("output_mintime", ["dag.py"], marks=pytest.mark.slow),
    ],
)
def test_a_snakemake_with_other_internals_gets_one_sentence(tmp_path, name, files):
    (installed,) = importlib.util.find_spec("snakemake").submodule_search_locations
    copy = shutil.copytree(installed, tmp_path / "snakemake")
    for path in (copy / file for file in files):
        path.write_text(path.read_text("utf-8").replace(name, "renamed"), "utf-8")
    # Python finds the copy first, since it is in the working folder.
    command = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile", "--dry-run"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert re.search(rf"error: Snakemake .* internals \(.*{name}\).* Use ./run", done.stderr)
    assert "Traceback" not in done.stderr
