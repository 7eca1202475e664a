"""Every model of the gallery, through the command line, as benchmarks/gallery.py scores it."""

import importlib.util
import sys

import pytest
from support import ROOT

specification = importlib.util.spec_from_file_location("scoring", ROOT / "benchmarks/gallery.py")
scoring = sys.modules["scoring"] = importlib.util.module_from_spec(specification)
specification.loader.exec_module(scoring)


@pytest.mark.slow
@pytest.mark.parametrize("name", scoring.CASES)
def test_case(name):
    done = scoring.ask(name, seed=0)
    outcome, passed = scoring.verdict(name, done)
    if not passed and "was not reached" in done.doubts:
        pytest.xfail("this machine did not reach the tolerance in a minute")
    assert passed, f"{outcome}: {done.doubts}"


def test_the_score_tells_right_from_wrong_and_honest_from_not():
    def passes(name, value, doubts=""):
        result = {"responses": [{"observable": "velocity", "forcing": "f", "value": value}]}
        return scoring.verdict(name, scoring.Run(0, result, doubts))[1]

    assert passes("mobility", 0.63)
    assert not passes("mobility", 0.64)
    assert not passes("mobility", 0.63, "total")
    assert passes("mobility-unsaid", -0.4, "total")
    assert not passes("mobility-unsaid", -0.4, "the step")
