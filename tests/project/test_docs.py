"""The manual's commands, code blocks and links.

A page's `linresp` commands and its Python are run, in a folder with the files that it says to save.
Other commands are costly or need another machine, so each has a check of its own in `CHECKED`.
A command or a code block of any other kind fails.
"""

import argparse
import doctest
import inspect
import math
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path
from unittest import mock

import pytest
import sympy
from click.testing import CliRunner
from support import MODELS, REFERENCE, ROOT, model

import linresp
from linresp.cli import linresp as cli
from linresp.expressions.algebra import FUNCTIONS
from linresp.reproduction.study.config import load_config, read_overrides

PAGES = [ROOT / "README.md", ROOT / "benchmarks/README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: The pages whose runs take too long for the quick suite.
COSTLY = {"liquids.md"}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
#: Code in a sentence is a command if it starts with a program, or has an option after a word.
COMMAND = re.compile(
    r"(\./run|linresp|snakemake|pytest|python|pip|conda|sudo|git) |[\w./]+( \w+)* --\w|\S+\.sh$"
)
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def title(page):
    return str(page.relative_to(ROOT))


def blocks(page, *languages):
    found = BLOCK.findall(page.read_text("utf-8"))
    return [text for language, text in found if language in languages]


def prose(page):
    return " ".join(BLOCK.sub("", page.read_text("utf-8")).split())


def spans(page):
    return re.findall(r"`([^`]+)`", prose(page))


def commands(page):
    """Each command's words, without ./run, and the lines of output that the page shows."""
    found = [(line, []) for text in blocks(page, "sh") for line in text.splitlines()]
    found += [(span, []) for span in spans(page) if COMMAND.match(span)]
    for text in blocks(page, "console"):
        line, *shown = text.removeprefix("$ ").splitlines()
        found.append((line, [row for row in shown if row != "..."]))
    return [(shlex.split(line.removeprefix("./run "), comments=True), rows) for line, rows in found]


def save_files(page, folder):
    pattern = r"Save\s+this\s+as\s+`(\S+)`.*?```\w+\n(.*?)```"
    for name, text in re.findall(pattern, page.read_text("utf-8"), re.DOTALL):
        (folder / name).write_text(text, "utf-8")


@pytest.fixture(params=PAGES, ids=title)
def page(request, tmp_path, monkeypatch):
    """A page, with the working folder as its reader would have it."""
    for name in ("config", "paper"):
        (tmp_path / name).symlink_to(ROOT / name)
    save_files(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    return request.param


def assert_shown(shown, output):
    """The words must be the same, and a value must agree within four of its errors."""

    def words(line):
        return re.sub(NUMBER, "0", line).split()

    for line in shown:
        alike = [other for other in output.splitlines() if words(other) == words(line)]
        assert alike, f"{line} is not in {output}"
        if match := re.search(f"({NUMBER}) ± ({NUMBER})", line):
            value, error = map(float, match.groups())
            ours, our_error = map(float, re.search(match.re, alike[0]).groups())
            assert abs(ours - value) <= 4 * math.hypot(error, our_error), line


def run_linresp(arguments, shown):
    # A sentence may name a command without the model that it needs.
    if arguments in (["estimate"], ["reference"], ["sweep"]):
        arguments = [*arguments, "--help"]
    done = CliRunner().invoke(cli, arguments, standalone_mode=False, catch_exceptions=False)
    assert not done.return_value, arguments
    assert "Warning" not in done.stderr, arguments
    assert_shown(shown, done.output)
    for option in {"--plot", "--output"} & set(arguments):
        assert Path(arguments[arguments.index(option) + 1]).is_file()


@pytest.mark.solvers
@pytest.mark.filterwarnings("error::linresp.errors.AccuracyWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.slow] * (p.name in COSTLY), id=title(p)) for p in PAGES],
    indirect=True,
)
def test_commands_and_python_run_without_a_warning(page):
    for (program, *arguments), shown in commands(page):
        if program == "linresp":
            run_linresp(arguments, shown)
    exec("\n".join(blocks(page, "python")), {})


def snakemake_parser():
    return pytest.importorskip("snakemake.cli").get_argument_parser()


def check_snakemake(*arguments):
    """Snakemake takes the options, and the workflow takes the config."""
    given = snakemake_parser().parse_args(list(arguments))
    assert set(given.targets) <= {"redraw"}
    for profile in re.findall(r"--profile (\S+)", " ".join(arguments)):
        assert (ROOT / profile / "config.yaml").is_file()
    load_config(ROOT, given.configfile or [], read_overrides(given.config or []))


def check_pytest(*arguments):
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="*")
    parser.add_argument("-m", choices=["slow"])
    parser.add_argument("-s", action="store_true")
    parser.add_argument("-k", default="")
    given = parser.parse_args(arguments)
    for name in given.files:
        assert re.search(rf"def test_\w*{given.k}", (ROOT / name).read_text("utf-8"))


def check_python(script, *arguments):
    """Run a script until it has parsed its arguments. One that takes none is only imported."""
    if script == "-m":
        assert arguments[0] in sys.stdlib_module_names
        return
    parse, path = argparse.ArgumentParser.parse_args, ROOT / script

    def parse_and_stop(parser):
        parse(parser, arguments)
        raise SystemExit("parsed")

    with mock.patch.object(sys, "path", [str(path.parent), *sys.path]):
        if "argparse" not in path.read_text("utf-8"):
            assert not arguments
            assert callable(runpy.run_path(str(path))["main"])
            return
        with (
            mock.patch.object(argparse.ArgumentParser, "parse_args", parse_and_stop),
            pytest.raises(SystemExit, match="parsed"),
        ):
            runpy.run_path(str(path), run_name="__main__")


def check_script(script, *arguments):
    """A shell script can be run, is well formed, and has the arguments in its usage."""
    assert os.access(ROOT / script, os.X_OK)
    subprocess.run(["bash", "-n", ROOT / script], check=True)
    for argument in arguments:
        assert re.search(rf"# usage.*\b{argument}\b", (ROOT / script).read_text("utf-8"))


def check_pip(action, *arguments):
    """What is to be installed exists. scripts/check_install.sh does a real install."""
    assert action == "install"
    assert all((ROOT / word).exists() for word in arguments if word not in ("-r", "-e"))


def check_conda(*arguments):
    """scripts/check_conda.sh builds the same file."""
    assert arguments[:2] == ("env", "create")
    assert " ".join(arguments[2:]) in read("scripts/check_conda.sh")


def check_apt(*arguments):
    """The packages are those that the SLURM check asks for."""
    assert " ".join(["apt-get", *arguments]) in read("scripts/check_slurm.sh")


def check_scancel(*arguments):
    """Snakemake's plugin names its jobs by the run's ID."""
    plugin = pytest.importorskip("snakemake_executor_plugin_slurm")
    assert arguments == ("--name", "RUN_ID")
    assert "SLURM run ID" in inspect.getsource(plugin)


def check(program, *arguments):
    if program.startswith(("scripts/", ".ci/")):
        check_script(program, *arguments)
    else:
        assert Path(program).name in CHECKED, f"nothing runs or checks {program}"
        CHECKED[Path(program).name](*arguments)


def read(name):
    return (ROOT / name).read_text("utf-8")


CHECKED = {
    "snakemake": check_snakemake,
    "pytest": check_pytest,
    "python": check_python,
    "fluid.py": lambda *arguments: check_python("benchmarks/fluid.py", *arguments),
    "pip": check_pip,
    "conda": check_conda,
    "apt-get": check_apt,
    "scancel": check_scancel,
    "sudo": check,
    "true": lambda: None,
}


def test_every_other_command_is_checked(page):
    for words, _ in commands(page):
        if words[0] != "linresp":
            check(*words)


@pytest.mark.parametrize(
    "line",
    [
        "make figures",
        "snakemake --cores all --config experiment=bias",
        "python benchmarks/compare.py --case-list all",
        "scripts/check_install.sh conda",
        "pytest tests/test_nothing.py",
    ],
)
def test_a_wrong_or_unknown_command_fails(line):
    with pytest.raises((AssertionError, OSError, SystemExit, linresp.InputError)):
        check(*shlex.split(line))


@pytest.mark.slow
def test_the_workflows_commands_pass_a_dry_run(tmp_path):
    for name in ("config", "paper", "profiles", "src", "workflow"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "Snakefile", tmp_path)
    found = set()
    for page in PAGES:
        save_files(page, tmp_path)
        found |= {tuple(words) for words, _ in commands(page) if words[0] == "snakemake"}

    def run(*words):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "src")}
        subprocess.run([sys.executable, "-m", *words], cwd=tmp_path, env=environment, check=True)

    small = "{methods: euler, steps: 0.04, horizons: [0.5, 1], samples: 1000, curve_density: 1}"
    tiny = ["--config", "run=tiny", "experiments=variance", f"variance={small}"]
    for words in sorted(found):
        if "--report" in words:
            # A report needs a finished run.
            run("snakemake", "--cores", "1", *tiny)
            run(*words, *tiny)
            assert (tmp_path / words[-1]).is_file()
        else:
            run(*words, "--dry-run", "--quiet", "all")


def test_each_block_of_yaml_is_a_model_or_a_config(page):
    languages = {language for language, _ in BLOCK.findall(page.read_text("utf-8"))}
    assert languages <= {"sh", "console", "python", "yaml", "csv", "text"}
    for text in blocks(page, "yaml"):
        Path("block.yaml").write_text(text, "utf-8")
        if "experiments:" in text:
            load_config(ROOT, ["block.yaml"])
        elif "state:" in text:
            assert linresp.load_model("block.yaml").warnings == ()
    pattern = r"`([a-z-]+)`[^`]*?\n\n```yaml\n(.*?)```"
    quoted = {text: name for name, text in re.findall(pattern, page.read_text("utf-8"), re.DOTALL)}
    for text in blocks(page, "yaml"):
        # A block after an example's name must quote it, and so must one that is only a part.
        example = MODELS / f"{quoted.get(text)}.yaml"
        if example.exists() or not re.search("^(state|experiments):", text, re.MULTILINE):
            assert set(text.splitlines()) <= set(example.read_text("utf-8").splitlines())


def test_the_liquid_is_the_bundled_one():
    liquid = (MODELS / "lj-liquid.yaml").read_text("utf-8")
    assert liquid.partition("\n")[2] in blocks(ROOT / "docs" / "liquids.md", "yaml")


def test_options_in_sentences_exist():
    known = {"--help", *(o for c in cli.commands.values() for p in c.params for o in p.opts)}
    known |= set(re.findall(r"--[\w-]+", snakemake_parser().format_help()))
    for page in PAGES:
        options = [span for span in spans(page) if span.startswith("--")]
        assert set(re.findall(r"--[\w-]+", " ".join(options))) <= known, title(page)


def test_every_check_has_its_advice():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    names = set(re.findall(r'\bCheck\(\s*"([\w-]+)"', source))
    assert len(names) > 20
    assert names <= set(spans(ROOT / "docs" / "estimating.md"))


def test_every_function_is_listed():
    listed = " ".join(spans(ROOT / "docs" / "model-reference.md")).split()
    assert {n for n in FUNCTIONS if n.islower() and not n.startswith("arc")} <= set(listed)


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
    titles = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in titles}


def test_links_and_named_files_and_tests_exist(page):
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"#\s]*)(?:#([^)]*))?[)"]', prose(page))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    folders = [ROOT, ROOT / "src" / "linresp", ROOT / "benchmarks"]
    for name in spans(page):
        if re.fullmatch(r"[\w/]+\.py|(config|tests|workflow)/[\w/.-]+", name):
            assert any((folder / name).exists() for folder in folders), name
        elif re.fullmatch(r"test_\w+", name):
            sources = (path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
            assert any(f"def {name}(" in source for source in sources), name


def test_the_readme_links_to_every_page_and_the_code_names_no_other():
    names = {page.name for page in (ROOT / "docs").glob("*.md")}
    assert set(re.findall(r"docs/([\w-]+\.md)", read("README.md"))) == names
    for folder in ("config", "paper", "scripts", "src", "workflow"):
        for path in (ROOT / folder).rglob("*.*"):
            if path.suffix in (".py", ".rst", ".sh", ".smk", ".typ", ".yaml"):
                assert set(re.findall(r"docs/([\w-]+\.md)", path.read_text("utf-8"))) <= names, path


@pytest.mark.slow
def test_the_architecture_pages_scheme_has_order_two():
    names = {}
    exec(*blocks(ROOT / "docs" / "architecture.md", "python"), names)
    truth = REFERENCE["additive-2d"]["response"]
    coarse, fine = (
        linresp.reference(model("additive-2d"), step=h, scheme=names["HEUN"]).response().value
        for h in (1e-3, 5e-4)
    )
    assert (coarse - truth) / (fine - truth) == pytest.approx(4, rel=0.07)
