"""A program written against the release 812ab20 must keep its names, flags, keys and numbers."""

import json

import pytest
from release import program_812ab20 as program
from release.comparison import assert_holds, assert_none_is_gone

OBSERVED = json.loads((program.STORED / "observed.json").read_text())
pytestmark = pytest.mark.solvers
#: Each of these models and each of these estimators has a quick case too.
SLOW = (
    "controls, short chain",
    "controls, finite-difference",
    "baths, windowed",
    "baths, finite-difference",
    "long chain, path-kernel",
)


def test_no_name_argument_flag_or_key_is_gone():
    assert_none_is_gone(program.interface(), OBSERVED["interface"])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name
        for name in OBSERVED["values"]
    ],
)
def test_the_program_gets_the_released_values(name):
    assert_holds(program.VALUES[name](), OBSERVED["values"][name], name)
