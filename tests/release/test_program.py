"""A program written against the release must keep its names, flags, keys and numbers."""

import json

from release import program
from release.comparison import assert_holds, assert_none_is_gone

OBSERVED = json.loads((program.STORED / "observed.json").read_text())


def test_no_name_argument_flag_or_key_is_gone():
    assert_none_is_gone(program.interface(), OBSERVED["interface"])


def test_a_seed_gives_the_released_values():
    assert_holds(program.values(), OBSERVED["values"])
