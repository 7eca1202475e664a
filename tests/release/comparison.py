"""How today's answers are held to those of a release."""

import math

import pandas as pd
import pytest

from linresp.study.csv_files import read_table

#: The estimators that take nothing from a pilot, and so keep a seed's value.
SEEDED = ("clr", "lr", "clr-optimal", None)


def assert_within_sampling_error(found, released, where):
    """The same keys and rows, with values within four standard errors of their difference."""
    assert released["settings"].keys() <= found["settings"].keys(), where
    for ours, row in zip(found["responses"], released["responses"], strict=True):
        assert row.keys() <= ours.keys(), where
        assert (ours["observable"], ours["forcing"]) == (row["observable"], row["forcing"])
        allowed = 4 * math.hypot(ours["stderr"], row["stderr"])
        assert ours["value"] == pytest.approx(row["value"], abs=allowed), f"{where}: {row}"


def assert_holds(found, released, where=""):
    """`found` may have more keys. Numbers may differ by another CPU's rounding, or by a pilot."""
    if isinstance(released, dict) and released.get("settings", {}).get("estimator") not in SEEDED:
        assert_within_sampling_error(found, released, where)
    elif isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(released, list):
        for pair in zip(found, released, strict=True):
            assert_holds(*pair, where)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-8, abs=1e-12), f"{where}: {found!r}"
    else:
        assert found == released, f"{where}: {found!r} was {released!r}"


def assert_none_is_gone(found, released):
    """Each group of names may have grown."""
    for group, names in released.items():
        assert not (gone := set(names) - set(found[group])), f"{group}: {sorted(gone)}"


def assert_opens_with_every_cell(path):
    cells, table = pd.read_csv(path).drop(columns="format"), read_table(path.parent, path.stem)
    assert (table[cells.columns].replace("", None).notna() == cells.notna()).all(axis=None)
