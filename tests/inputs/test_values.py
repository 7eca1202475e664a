"""Numbers, counts, choices and names as people type them."""

import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from linresp.errors import InputError
from linresp.inputs import (
    as_list,
    check_keys,
    parse_assignments,
    parse_choice,
    parse_count,
    parse_number,
    parse_positive,
    parse_run_name,
)

NUMBERS = {
    "1e-3": 0.001,
    "1E+3": 1000,
    "1_000": 1000,
    "1/2": 0.5,
    "−1 / 4": -0.25,
    "1e−3": 0.001,
    " +.5 ": 0.5,
    "5.": 5,
    "010": 10,
    "0e999999999": 0,
    np.float32(0.25): 0.25,
    np.int64(3): 3,
    Fraction(1, 8): 0.125,
    Decimal("0.1"): 0.1,
}


@pytest.mark.parametrize(("value", "expected"), NUMBERS.items())
def test_number_spellings(value, expected):
    assert parse_number(value, "--step") == expected


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        *[(v, "finite") for v in ("nan", ".inf", "-Infinity", float("nan"), np.inf)],
        *[(v, "must be a number") for v in (True, np.True_, None, [1], "1 000", "0x10", "1:30")],
        *[(v, "double precision") for v in ("1e999999999", "1e-400", "1e300/1e-300")],
        ("0,5", "decimal point"),
        ("1,000", "thousands"),
        ("1/0", "divides by zero"),
        ("", "empty"),
        (np.complex128(1j), "finite number"),
        (np.ones(1), "finite number"),
        pytest.param("1" * 5000, "digits", id="long text"),
        pytest.param(10**5000, "double precision", id="long integer"),
    ],
)
def test_refused_numbers(value, cause):
    with pytest.raises(InputError, match=f"^--step .*{cause}"):
        parse_number(value, "--step")


def test_positive():
    assert parse_positive("1e-300", "--step") == 1e-300
    with pytest.raises(InputError, match="--step must be positive, not 0"):
        parse_positive("-0.0", "--step")


def test_counts_are_exact():
    given = ["5e7", 5e7, "1_000_000", "2.5e3", "9007199254740993", 1e23, "12.0"]
    expected = [5 * 10**7, 5 * 10**7, 10**6, 2500, 2**53 + 1, 10**23, 12]
    assert [parse_count(value, "n") for value in given] == expected
    assert parse_count("0", "--seed", minimum=0) == 0


@pytest.mark.parametrize(
    ("value", "cause"),
    [("2.5", "whole"), (0, "at least 1"), ("1e7", "at most 1000000"), ("10.000", "10 or 10000")],
)
def test_refused_counts(value, cause):
    with pytest.raises(InputError, match=f"^--samples .*{cause}"):
        parse_count(value, "--samples", maximum=10**6)


def test_bare_value_is_a_list_of_one():
    given = ["ab", 1, (1, 2), np.array([1, 2]), np.float64(3)]
    assert [as_list(value) for value in given] == [["ab"], [1], [1, 2], [1, 2], [3]]


def test_choices_and_keys_suggest():
    schemes = ["euler", "taylor2"]
    assert parse_choice(" euler", "--scheme", schemes) == "euler"
    with pytest.raises(InputError, match="--scheme cannot be 'Tailor2'; did you mean 'taylor2'"):
        parse_choice("Tailor2", "--scheme", schemes)
    with pytest.raises(InputError, match="the choices are euler, taylor2"):
        parse_choice(["rk4"], "--scheme", schemes)
    with pytest.raises(InputError, match="config has the unknown key 'sead'; did you mean 'seed'"):
        check_keys({"steps": 1, "sead": 1}, ["seed", "steps"], "config")
    with pytest.raises(InputError, match="config must hold 'key: value' pairs"):
        check_keys(["seed"], ["seed"], "config")


@pytest.mark.parametrize("name", ["paper", "été 2", "h-0.01", "no", 2024])
def test_run_names(name):
    assert parse_run_name(name) == str(name)


@pytest.mark.parametrize(
    "name", ["", ".", "..", "../a", "a/b", "/a", "a\\b", "~", "-a", "{a}", "a\nb", "a" * 101, None]
)
def test_run_name_stays_in_its_folder(name):
    with pytest.raises(InputError, match="run's name"):
        parse_run_name(name)


def test_assignments():
    assert parse_assignments(["a=1", " β = 2*pi "]) == {"a": "1", "β": "2*pi"}
    refused = {"NAME=VALUE, not 'a'": ["a"], "twice": ["a=1", "a=2"], "at a time": ["a=1,b=2"]}
    for cause, assignments in refused.items():
        with pytest.raises(InputError, match=f"--set .*{cause}"):
            parse_assignments(assignments)


def test_import_is_light():
    code = "import sys, linresp.inputs; print({'numpy', 'sympy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
