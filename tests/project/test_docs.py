import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from operator import attrgetter

import pytest
import sympy
from support import MODELS, REFERENCE, ROOT, model

import linresp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_tutorials_commands_run_without_a_warning(tmp_path):
    (tmp_path / "anharmonic.yaml").write_text(blocks("tutorial.md", "yaml")[0])
    for command in blocks("tutorial.md", "sh"):
        arguments = [sys.executable, "-m", *shlex.split(command)]
        done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
        label = '"observable": "position"' if "--json" in command else "response of position"
        assert done.stdout.count(label) == 2
        assert "Warning" not in done.stderr
    assert (tmp_path / "response.png").is_file()


def test_the_tutorials_barrier_gets_the_answer_shown():
    command, reason, response = blocks("tutorial.md", "console")[0].splitlines()
    arguments = [sys.executable, "-m", *shlex.split(command.removeprefix("$ "))]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert reason in done.stderr
    assert "Warning" not in done.stderr
    # The last digits, and the error, may differ between machines.
    assert done.stdout.startswith(response.partition(" ± ")[0][:-5])


def test_the_tutorials_liquid_is_the_bundled_one():
    liquid = (ROOT / "config" / "models" / "lj-liquid.yaml").read_text("utf-8")
    assert liquid.partition("\n")[2] in blocks("tutorial.md", "yaml")


@pytest.mark.solvers
@pytest.mark.filterwarnings("error::linresp.errors.AccuracyWarning")
def test_the_tutorials_python_runs_without_a_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("tutorial.md", "python")), names)
    assert len(names["sweep"]) == 12


@pytest.mark.solvers
def test_the_page_on_gradients_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("gradients.md", "python")), {})


@pytest.mark.parametrize("name", [*linresp.__all__, "Result.gradient"])
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(MODELS / "cosine.yaml", tmp_path)
    text, names = attrgetter(name)(linresp).__doc__, {"linresp": linresp, "sympy": sympy}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
    if not name.endswith(("Error", "Warning")):
        arguments = inspect.signature(attrgetter(name)(linresp)).parameters.keys() - {"self"}
        assert [a for a in arguments if not re.search(rf"\b{a}(, \w+)*:", text)] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]*))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in sources


def test_the_architecture_pages_scheme_has_order_two():
    names = {}
    exec(*blocks("architecture.md", "python"), names)
    truth = REFERENCE["additive-2d"]["response"]
    coarse, fine = (
        linresp.reference(model("additive-2d"), step=h, scheme=names["HEUN"]).response().value
        for h in (1e-3, 5e-4)
    )
    assert (coarse - truth) / (fine - truth) == pytest.approx(4, rel=0.07)
