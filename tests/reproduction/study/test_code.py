"""A rule's code is what its script imports."""

import re
import subprocess
import sys

import grimp
import pytest
from support import ROOT

from linresp.reproduction.study.receipts import code_digest, code_files

SCRIPTS = ROOT / "workflow" / "scripts"
PACKAGE = (ROOT / "src" / "linresp").resolve()
COMPUTING = ("shard", "exact", "cost", "sweep", "screen", "plan", "part", "merge")


def modules(script):
    files = (f.resolve() for f in code_files(script))
    names = (f.relative_to(PACKAGE.parent).with_suffix("") for f in files if PACKAGE in f.parents)
    return {".".join(name.parts).removesuffix(".__init__") for name in names}


@pytest.mark.parametrize("rule", ["exact", "cost", "sweep", "tables", "figures", "claims"])
def test_the_config_s_fields_count_for_the_rules_that_read_them(rule):
    assert "linresp.reproduction.study.fields" in modules(SCRIPTS / f"{rule}.py")


@pytest.mark.parametrize("rule", COMPUTING)
def test_no_figure_or_verdict_outdates_a_computation(rule):
    shown = r"linresp\.(plotting|reproduction\.(figures|verdict|report))"
    assert [name for name in modules(SCRIPTS / f"{rule}.py") if re.match(shown, name)] == []


def test_no_import_that_a_full_parser_finds_is_missed():
    graph = grimp.build_graph("linresp", cache_dir=None)
    for script in SCRIPTS.glob("*.py"):
        found = modules(script)
        wanted = {m for name in found for m in graph.find_modules_directly_imported_by(name)}
        assert {name for name in wanted - found if "plotting" not in name} == set(), script


def test_a_script_s_neighbours_and_lazy_imports_count_wherever_it_is(tmp_path):
    def written(folder, helper):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "rule.py").write_text("import os, helper as h  # (\n")
        lazy = "def f():\n    from linresp.files import (\n        write_atomically,\n    )\n"
        (tmp_path / folder / "helper.py").write_text(lazy + helper)
        return tmp_path / folder / "rule.py"

    first, moved, edited = written("a", ""), written("z", ""), written("b", "x = 1\n")
    assert {file.name for file in code_files(first)} == {"helper.py", "files.py", "errors.py"}
    assert code_digest(first) == code_digest(moved) != code_digest(edited)


def test_each_rule_s_script_has_its_name():
    text = "".join(path.read_text() for path in ROOT.glob("workflow/rules/*.smk"))
    rules = re.findall(r"^rule (\w+):", text, re.MULTILINE)
    assert rules == re.findall(r'"\.\./scripts/(\w+)\.py"', text) != []


def test_finding_the_code_imports_none_of_it():
    code = "import pathlib, sys\nfrom linresp.reproduction.study.receipts import code_digest\n"
    code += "code_digest(pathlib.Path(sys.argv[1]))\nsys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, SCRIPTS / "merge.py"]).returncode == 0
