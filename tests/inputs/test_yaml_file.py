"""YAML files as editors save them. Each test runs with and without libyaml."""

import pytest
import yaml

from linresp.errors import InputError
from linresp.inputs import read_yaml

TEXT = "# Plecháč\nname: β\nsteps:\n  - 1e-3\n  - 010\non: no\n"
DATA = {"name": "β", "steps": ["1e-3", "010"], "on": "no"}


@pytest.fixture(params=["libyaml", "python"])
def read(request, tmp_path, monkeypatch):
    if request.param == "python":
        monkeypatch.delattr(yaml, "CBaseLoader", raising=False)

    def write_and_read(content):
        path = tmp_path / "mon été.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_yaml(path)

    return write_and_read


def test_encodings_and_line_ends(read):
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        for mark in ("", "\ufeff"):
            for end in ("\n", "\r\n", "\r", "\r\r\n"):
                assert read((mark + TEXT.replace("\n", end)).encode(encoding)) == DATA


def test_legacy_bytes_pass_only_in_comments(read):
    assert read("# café… b: 2\na: 1 # µ\n".encode("cp1252")) == {"a": "1"}
    with pytest.raises(InputError, match=r"line 2, key 'a'.*save the file as UTF-8"):
        read("b: 1\na: µ\n".encode("latin-1"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[0,1]", ["0", "1"]),
        ("[10,20,50]", ["10", "20", "50"]),
        ("[0.04,0.02,1e-3,5e-4]", ["0.04", "0.02", "1e-3", "5e-4"]),
        ("[0, 5*x]", ["0", "5*x"]),
        ("[x1,2*x0,5]", ["x1", "2*x0", "5"]),
        ("[[1,0], [0,1]]", [["1", "0"], ["0", "1"]]),
        ("[max(x, min(y,0), 1), 2]", ["max(x, min(y,0), 1)", "2"]),
        ("{p: max(x, y, 0), q: atan2(y, x)}", {"p": "max(x, y, 0)", "q": "atan2(y, x)"}),
        ("\t1\t# tabs between words\n\t\n\t# and before comments", "1"),
        ("\n\xa0\xa0b:\xa01", {"b": "1"}),
        ("[&p [1, 2], *p]", [["1", "2"], ["1", "2"]]),
        ("[null, ~, 2001-01-01, 1:30, y]", ["null", "~", "2001-01-01", "1:30", "y"]),
        ("", ""),
        ("1\n---\n", "1"),
    ],
)
def test_values(read, text, expected):
    assert read(f"a: {text}") == {"a": expected}


BOMB = "k0: &k0 [x]\n" + "".join(
    f"k{i + 1}: &k{i + 1} [{', '.join([f'*k{i}'] * 90)}]\n" for i in range(9)
)
REFUSED = {
    "line 1, key 'a': '0,5.x' is ambiguous": "a: [0,5*x]",
    "'1,05' is ambiguous": "a: [1,05]",
    "'1,5' is ambiguous": "a: [1,5, 2,5]",
    "'2,5' is ambiguous": "a: {b: 2,5}",
    "line 3: the key 'a' repeats line 1": "a: 1\nb: 2\n'a': 3",
    "key 'a': the key 'b' repeats": "a: {b: 1, b: 2}",
    "line 2: a tab is used for indentation": "a:\n\tb: 1",
    "key 'a': YAML tags": "a: !!python/name:math.pi",
    "tags such as '!x'": "a: !x [1]",
    "with aliases expanded": BOMB,
    "no anchor": "a: &a [*a]",
    "nested more than 20": "a: " + "[" * 500,
    "limit of 2 MB": "#" * 2_000_001,
    "second document": "a: 1\n---\na: 2",
    "merge key": "a: &a {b: 1}\nc: {<<: *a}",
    "key must be a name": "[a]: 1",
    "line 1: 'a: .1, 2' is not valid YAML": "a: [1, 2\nb: 3",
    "as 'name: value'": "a: {b=1}",
    "'sin.x' lacks a": "a: [sin(x, y]",
    "a comma is missing": "a: {x: max(x, 0) y: 1}",
    "leading minus": "a: - x",
    "Markdown fence": "```yaml\na: 1\n```",
    "as abs": "a: |x|",
    "line 2: YAML does not allow control": "a: 1\nb: \x07",
    "not a text file": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"mon été.yaml.*{cause}"):
        read(REFUSED[cause])


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml: there is no such file"):
        read_yaml(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match="a folder"):
        read_yaml(tmp_path)
