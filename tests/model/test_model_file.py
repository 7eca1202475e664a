"""Model files: the numbers that they give, and the messages when they are wrong."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MODELS, model

from linresp.errors import InputError
from linresp.model import file as examples
from linresp.model import load_model

CLEAN = {
    "state": "[x]",
    "periodic": "{x: 1}",
    "parameters": "{a: 0.5}",
    "drift": "[2*pi*a*sin(2*pi*x)]",
    "diffusion": "sqrt(2)",
    "forcings": "{tilt: [1]}",
    "observables": "{drift: 2*pi*a*sin(2*pi*x)}",
}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("mes modèles") / "mine.yaml"

    def write_and_load(overrides=None, encoding="utf-8", **changes):
        lines = [f"{key}: {text}\n" for key, text in (CLEAN | changes).items() if text is not None]
        path.write_text("".join(lines), encoding=encoding)
        return load_model(path, overrides)

    return write_and_load


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"encoding": "utf-16"},
        {"encoding": "utf-8-sig"},
        {"encoding": "latin-1", "state": "[x]  # coordonnée"},
        {"format": "1", "initial": ""},
        {"state": "x", "drift": "2*π*a*sin(2*π*x)", "forcings": "{tilt: 1}"},
        {"parameters": "{a: 1/2}", "periodic": "{x: 1.0}", "diffusion": "2^0.5"},
        {"parameters": "\n  a: 5e-1", "diffusion": "[2**(1/2)]", "drift": "−2*pi*a*sin(−2*pi*x)"},
        {"parameters": "{a: 3}", "overrides": {"a": "1/2"}, "diffusion": "[[sqrt(2)]]"},
    ],
)
def test_spellings_give_the_same_model(load, changes):
    assert load(**changes).digest == model("cosine").digest


NAMES = "beta gamma lambda E I N S y n on no null true h dW np e t β λ_1 x0 p0 if not min exp"


@pytest.mark.parametrize("name", NAMES.split())
def test_names_are_the_users(load, name):
    labels = {"forcings": f"{{{name}: 1}}", "periodic": None}
    texts = {"drift": f"-3*{name}*w", "observables": f"{{{name}: {name}^2}}"} | labels
    as_variable = load(state=f"[{name}]", parameters="{w: 2}", **texts)
    as_parameter = load(state="[w]", parameters=f"{{{name}: 5}}", **texts)
    for loaded, point in ((as_variable, 5.0), (as_parameter, 2.0)):
        expressions = [*loaded.drift, loaded.observables[name], *loaded.forcings[name]]
        assert list(loaded.evaluate(expressions, np.array([point]))) == [-30, 25, 1]


def test_a_declared_pi_is_the_users(load):
    loaded = load(periodic=None, parameters="{pi: 3}", drift="pi + π", observables="{o: x}")
    assert loaded.evaluate(loaded.drift, np.zeros(1))[0] == 3 + np.pi


def test_names_that_look_alike_are_one(load):
    loaded = load(
        {"\u03bc": 4},
        state="x₁",
        periodic=None,
        parameters="{\u00b5: 2}",
        drift="\u03bc*x1",
        observables="{o: x₁}",
    )
    assert loaded.evaluate(loaded.drift, np.array([3.0]))[0] == 12


def test_labels_stay_text(load):
    loaded = load(observables="{'=1+1': 1, $\\alpha$: 2, 010: 3, a b: 4}")
    assert list(loaded.observables) == ["=1+1", "$\\alpha$", "010", "a b"]


def test_periods_and_start_follow_parameters(load):
    texts = {"periodic": "{x: 2*a}", "initial": "a/2", "drift": "sin(pi*x/a)"}
    loaded = load({"a": "2*pi"}, observables="{o: 1}", **texts)
    assert (loaded.periods, loaded.initial) == ((4 * np.pi,), (np.pi,))


LINE = {"periodic": None}
PLANE = {"state": "[x, y]", "drift": "[0, 0]", "forcings": "{f: [1, 0]}"}
REFUSED = {
    "unknown key 'difusion'; did you mean 'diffusion'?": {"difusion": "1"},
    "the key 'drift' is missing": {"drift": None},
    "the key 'drift' is empty": {"drift": ""},
    "the file is empty": dict.fromkeys(CLEAN),
    "format 2, but this version": {"format": "2", "jumps": "1"},
    "drift for 'x': '2x' lacks an operator": {"drift": "[2x]"},
    "drift for 'x' must be one expression": {"drift": "\n  - - x"},
    "unknown symbol 'beta'; did you mean 'β'?": {"parameters": "{β: 1}", "drift": "beta"},
    "'min' is both a function and a name": {"parameters": "{min: 1}", "drift": "min(x, 1)"},
    "key 'drift': '0,5*x' is ambiguous": {"drift": "[0,5*x]"},
    "drift has 2 entries, but state has 1 variable; if '1,5*x' is one": {"drift": "[1,5*x]"},
    "diffusion: '1,5' is ambiguous": {"diffusion": "[[1,5]]"},
    "parameter 'a': '0,5' has an unexpected ','": {"parameters": "\n  a: 0,5"},
    "parameter 'a': '.nan' is not allowed": {"parameters": "{a: .nan}"},
    "parameter 'b' must be a constant, but depends on 'x'": {"parameters": "{a: 1, b: 2*x}"},
    "cannot set 'A', which is not a parameter; did you mean 'a'?": {"overrides": {"A": 1}},
    "'x' is named twice": {"parameters": "{x: 1}"},
    "list several as [x, y]": {"state": "x, y"},
    "'x²' is not a name": {"state": "x²"},
    "1 to 2000 variables, not 2001": {"state": str([f"x{i}" for i in range(2001)])},
    "limit of 300000 characters": {"drift": str([f"{i}" + "+x" * 40_000 for i in range(4)])},
    "periodic names 'y', which is not a state variable": {"periodic": "{y: 1}"},
    "periodic must hold 'name: value' pairs": {"periodic": "[x]"},
    "period of 'x' must be positive": {"periodic": "{x: -1}"},
    "period of 'x' must be positive, not 0": {"periodic": "{x: 0}"},
    "let 'r[a]' uses 'a' as an index, but that name is taken.": {"let": "{'r[a]': 1}"},
    "the key 'x[p]' has the unknown symbol 'p'; did you mean 'pi'?": {"drift": "{'x[p]': 1}"},
    "can vary one parameter only": {"forcings": "{f: {parameter: [a, a]}}"},
    "forcings: the label 'f[0]' is given twice": {
        "parameters": "{a: 0.5, k: [1, 2]}",
        "forcings": "{f: {parameter: k}, 'f[0]': 1}",
    },
    "initial has 2 entries": {"initial": "[1, 2]"},
    "initial for 'x' must be a constant": {"initial": "x"},
    "diffusion has 1 row, but state has 2": PLANE | {"diffusion": "[[1, 0]]"},
    "diffusion row 2 has 1 entry, but row 1 has 2": PLANE | {"diffusion": "[[1, 0], [1]]"},
    "diffusion has 1 entry": PLANE | {"diffusion": "[1]"},
    "forcing 'f' has 1 entry": PLANE | {"forcings": "{f: 1}"},
    "forcings needs at least one entry": {"forcings": "{}"},
    "observables must hold 'name: value' pairs": {"observables": "[x]"},
    "observable 'o' is empty": {"observables": "{o: }"},
    "must be one line": {"observables": '{"a\\nb": 1}'},
    "unknown key 'param'; did you mean 'parameter'?": {"forcings": "{f: {param: a}}"},
    "varies 'b', which is not a parameter": {"forcings": "{f: {parameter: b}}"},
    "total cannot be": {"forcings": "{f: {parameter: a, total: 2}}"},
    "needs the key 'parameter'": {"forcings": "{f: {total: true}}"},
    "did you mean 'stratonovich'": {"convention": "stratanovich"},
    "control 2 is not periodic": {"controls": "[cos(2*pi*x), x]"},
    "also enters a period": {"forcings": "{f: {parameter: a}}", "periodic": "{x: 2*a}"},
    "does not appear in the drift": {"forcings": "{f: {parameter: a}}", "drift": "0"},
    "no derivative exists": LINE
    | {"forcings": "{f: {parameter: a}}", "drift": "(a > 1) - x", "parameters": "{a: 1}"},
    "drift for 'x' is not periodic in 'x' with period 1": {"drift": "sin(x)"},
    "diffusion for 'x' is not periodic": {"diffusion": "2 + cos(pi*x)"},
    "forcing 'f' for 'x' is not periodic": {"forcings": "{f: 1e-30*x}"},
    "observable 'o' is not periodic": {"observables": "{o: x < 1/2}"},
    "observable 'p' is not periodic": {"observables": "{p: 1e12 + sin(2*pi*x) + x/1000}"},
    "observable 'q' is not periodic": {"observables": "{q: sqrt(x)}"},
    "observable 'r' is not periodic": {"observables": "{r: sin(pi*x)}"},
    "with period 6.28;": {"periodic": "{x: 6.28}", "drift": "sin(x)"},
    "not periodic in 'y'": PLANE | {"periodic": "{x: 1, y: 1}", "drift": "[0, y*sin(2*pi*x)]"},
    "drift for 'x' has no finite value at the starting point x = 0; set": LINE | {"drift": "1/x"},
    "x = -1; change 'initial'": LINE | {"diffusion": "sqrt(x)", "initial": "-1"},
    "no finite real value with these parameters": {"diffusion": "sqrt(a - 1)"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_file_key_and_cause(load, message):
    with pytest.raises(InputError, match=rf"mine\.yaml.*{re.escape(message)}"):
        load(**REFUSED[message])


PIECES = [
    *"xa()[]{},:+-*/^<>=&|!#'\"\n\t .0129eπ²",
    *("sin(", "log(", "sqrt(", "max(", "where(", "1e308", "parameter", ", ", ": ", "\n  - "),
]


@settings(max_examples=400, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from([*CLEAN, "initial", "format"]),
    st.integers(0, 30),
    st.integers(0, 30),
    st.one_of(st.text(max_size=8), st.lists(st.sampled_from(PIECES), max_size=8).map("".join)),
)
def test_any_text_gives_a_model_or_a_refusal(load, key, start, length, text):
    old = CLEAN.get(key, "")
    try:
        loaded = load(**{key: old[:start] + text + old[start + length :]})
    except InputError as error:
        assert "mine.yaml" in str(error)
    else:
        assert np.isfinite(loaded.evaluate(loaded.drift, loaded.sample_points(4))).all()


def test_examples(tmp_path, monkeypatch):
    assert examples.example_names() == sorted(path.stem for path in MODELS.glob("*.yaml"))
    assert examples.example_text("cosine") == (MODELS / "cosine.yaml").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="did you mean 'cosine'"):
        examples.example_text("../cosine")
    (tmp_path / "bundled").mkdir()
    (tmp_path / "bundled" / "only.yaml").write_text("state: x")
    monkeypatch.setattr(examples, "__file__", str(tmp_path / "examples.py"))
    assert (examples.example_names(), examples.example_text("only")) == (["only"], "state: x")
