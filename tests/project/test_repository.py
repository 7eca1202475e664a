import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
NEEDED = PROJECT["dependencies"] + EXTRAS["workflow"] + EXTRAS["dev"]


def test_environment_yml_is_in_step_with_pyproject():
    python, *conda, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert python.startswith("python" + PROJECT["requires-python"])
    renamed = [re.sub("^(matplotlib)-base|^(typst)-py", r"\1\2", entry) for entry in conda]
    assert sorted([*renamed, *pip["pip"]]) == sorted([*NEEDED, "--editable ."])
    assert all(
        entry.startswith(("snakemake", "import-linter", "--editable")) for entry in pip["pip"]
    )


def test_the_slurm_plugin_is_new_enough_for_the_documented_status_command():
    (plugin,) = (r for r in map(Requirement, NEEDED) if r.name.endswith("slurm"))
    assert "2.0.0" not in plugin.specifier


def test_the_lock_file_pins_every_requirement_and_names_no_address():
    lines = [s for s in (ROOT / "requirements.lock").read_text().splitlines() if s[0] != "#"]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    pins = {canonicalize_name(name): v for name, v in (line.split("==") for line in lines)}
    for requirement in map(Requirement, NEEDED):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_citation_has_this_version():
    assert (
        yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == PROJECT["version"]
    )


@pytest.fixture
def checkout(tmp_path):
    """The run script, in a folder with an awkward name."""
    folder = tmp_path / "mon dépôt"
    (folder / "scripts").mkdir(parents=True)
    for name in ("run", "scripts/install.py", "pyproject.toml", "requirements.lock"):
        shutil.copy(ROOT / name, folder / name)
    return folder


def run(checkout, python, *command):
    environment = os.environ | {"PYTHON": str(python)}
    return subprocess.run(
        [checkout / "run", *command], env=environment, capture_output=True, text=True
    )


def test_run_explains_that_python_is_too_old(checkout):
    old = checkout / "python"
    old.write_text('#!/bin/sh\n[ "$1" = --version ] && echo Python 3.8.10\n')
    old.chmod(0o755)
    result = run(checkout, old, "true")
    assert result.returncode == 2
    assert "needs Python 3.11 or newer, but found Python 3.8.10" in result.stderr


# Passes for another version in ./run's checks, and says when it is asked to install.
FAKE_PYTHON = """#!/bin/sh
case $1 in
    --version) echo Python 3.{minor}.0 ;;
    -c) exec '{python}' -c "import sys; sys.version_info = (3, {minor}, 0); $2" ;;
    *) echo installing with 3.{minor} ;;
esac
"""


@pytest.mark.parametrize(("other", "chosen"), [(12, 12), (10, 14)])
def test_run_prefers_a_python_that_the_lock_serves(checkout, monkeypatch, other, chosen):
    for name in ("python3", "python3.13", "python3.12", "python3.11", "python"):
        minor = other if name == "python3.12" else 14
        (checkout / name).write_text(FAKE_PYTHON.format(minor=minor, python=sys.executable))
        (checkout / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(checkout), prepend=os.pathsep)
    said = run(checkout, "", "true").stderr
    assert f"installing with 3.{chosen}" in said
    assert ("CPython 3.11 to 3.13, but found Python 3.14.0" in said) == (chosen == 14)


# Stands in for `python -m venv`. Its "python" logs each call, and can be made to fail.
FAKE_VENV = """
import pathlib, sys
python = pathlib.Path(sys.argv[1], "bin", "python")
python.parent.mkdir(parents=True)
python.write_text('#!/bin/sh\\ncd "$(dirname "$0")/../.."; echo "$2" >> calls; [ ! -e broken ]\\n')
python.chmod(0o755)
"""


def test_run_recovers_from_a_broken_install_and_notices_a_new_lock_file(checkout, monkeypatch):
    (checkout / "venv.py").write_text(FAKE_VENV)
    monkeypatch.setenv("PYTHONPATH", str(checkout))

    def installs():
        result = run(checkout, sys.executable, "echo", "a b")
        return result.stdout, (checkout / "calls").read_text().count("compileall")

    (checkout / "broken").touch()
    assert installs() == ("", 0)
    (checkout / "broken").unlink()
    (checkout / ".venv" / "debris").touch()
    assert installs() == installs() == ("a b\n", 1)
    assert not (checkout / ".venv" / "debris").exists()
    (checkout / "requirements.lock").write_text("changed")
    assert installs() == ("a b\n", 2)


def test_no_snakemake_is_allowed_beyond_the_series_that_is_tested():
    lock = (ROOT / "requirements.lock").read_text()
    ((major, minor),) = re.findall(r"^snakemake==(\d+)\.(\d+)", lock, re.MULTILINE)
    (snakemake,) = (r for r in map(Requirement, NEEDED) if r.name == "snakemake")
    assert f"{major}.{int(minor) + 1}" not in snakemake.specifier
