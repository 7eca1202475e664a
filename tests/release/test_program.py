"""A program written against the release must keep its names, flags, keys and numbers."""

import json

import pytest
from release import program

OBSERVED = json.loads((program.STORED / "observed.json").read_text())


def assert_holds(found, released, where=""):
    """`found` may have more keys. Numbers may differ by another CPU's rounding."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(released, list):
        for pair in zip(found, released, strict=True):
            assert_holds(*pair, where)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-8, abs=1e-12), where
    else:
        assert found == released, where


def test_no_name_argument_flag_or_key_is_gone():
    found = program.interface()
    for group, names in OBSERVED["interface"].items():
        assert set(names) <= set(found[group]), group


def test_a_seed_gives_the_released_values():
    assert_holds(program.values(), OBSERVED["values"])
