"""A program written against the release b813938 must keep its names, flags, keys and numbers."""

import json
import math

import pytest
from release import program_b813938 as program
from release.comparison import assert_holds, assert_none_is_gone

OBSERVED = json.loads((program.STORED / "observed.json").read_text())
pytestmark = pytest.mark.solvers


def assert_within(found, released, allowed):
    """The same rows, whose values are off by no more than is `allowed` for the released row."""
    for ours, row in zip(found, released, strict=True):
        assert (ours["observable"], ours["forcing"]) == (row["observable"], row["forcing"])
        assert ours["value"] == pytest.approx(row["value"], abs=allowed(row)), row


def test_no_name_argument_flag_or_key_is_gone():
    assert_none_is_gone(program.interface(), OBSERVED["interface"])


@pytest.mark.parametrize("name", OBSERVED["values"])
def test_the_program_gets_the_released_values(name):
    assert_holds(program.VALUES[name](), OBSERVED["values"][name], name)


@pytest.mark.parametrize("name", OBSERVED["piloted"])
def test_a_value_that_rests_on_pilots_stays_within_its_error(name):
    """By four standard errors of a difference of two runs, or by the tolerance of each."""
    tolerance = program.PILOTED[name][1].get("tolerance")

    def allowed(row):
        return 2 * tolerance if tolerance else 4 * math.sqrt(2) * row["stderr"]

    assert_within(program.piloted(name), OBSERVED["piloted"][name], allowed)


@pytest.mark.parametrize("name", OBSERVED["solved"])
def test_a_solved_value_stays_within_the_solvers_error(name):
    def allowed(row):
        return 2 * row["error"] + 1e-8 * abs(row["value"])

    assert_within(program.solved(name), OBSERVED["solved"][name], allowed)
