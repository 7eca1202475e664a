"""Every model of the gallery, through the command line, as benchmarks/gallery.py scores it."""

import importlib.util
import sys

import pytest
from support import ROOT

specification = importlib.util.spec_from_file_location("scoring", ROOT / "benchmarks/gallery.py")
scoring = sys.modules["scoring"] = importlib.util.module_from_spec(specification)
specification.loader.exec_module(scoring)


def require_pass(name, done):
    outcome, passed = scoring.verdict(name, done)
    is_unfinished = done.result is not None and "was not reached" in done.doubts
    # A missed tolerance explains a wide error, but not a value outside it, even in a hard case.
    if is_unfinished and (not passed or len(done.result["warnings"]) == 1):
        responses = {f"{r['observable']}|{r['forcing']}": r for r in done.result["responses"]}
        responses |= {row["name"]: row for row in done.result.get("derived", [])}
        for key, exact in scoring.CASES[name]["exact"].items():
            value, error = responses[key]["value"], responses[key]["error"]
            assert abs(value - exact) <= error, f"{key} is outside its stated error"
    if is_unfinished and not passed:
        pytest.xfail("this machine did not reach the tolerance in a minute")
    assert passed, f"{outcome}: {done.doubts}"


@pytest.mark.slow
@pytest.mark.parametrize("name", scoring.CASES)
def test_case(name):
    require_pass(name, scoring.ask(name, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n, c in scoring.CASES.items() if c["group"] != "landscapes"]
)
def test_case_without_a_solver(name):
    require_pass(name, scoring.ask(name, 0, "--solver", "none"))


@pytest.mark.parametrize(
    ("name", "miss", "ending"),
    [
        ("stiff-linear", 0.09, pytest.xfail.Exception),
        ("stiff-linear", 0.11, AssertionError),
        ("deep-wells", 0.11, AssertionError),
    ],
)
def test_a_missed_tolerance_excuses_no_wrong_value(name, miss, ending):
    value, warning = scoring.CASES[name]["exact"]["x|f"] + miss, "The tolerance was not reached."
    response = {"observable": "x", "forcing": "f", "value": value, "error": 0.1}
    done = scoring.Run(60, {"responses": [response], "warnings": [warning]}, warning)
    with pytest.raises((AssertionError, pytest.xfail.Exception)) as raised:
        require_pass(name, done)
    assert raised.type is ending


def test_the_score_tells_right_from_wrong_and_honest_from_not():
    def passes(name, value, doubts=""):
        result = {"responses": [{"observable": "velocity", "forcing": "f", "value": value}]}
        return scoring.verdict(name, scoring.Run(0, result, doubts))[1]

    assert passes("mobility", 0.63)
    assert not passes("mobility", 0.64)
    assert not passes("mobility", 0.63, "total")
    assert passes("mobility-unsaid", -0.4, "total")
    assert not passes("mobility-unsaid", -0.4, "the step")
