"""How today's answers are held to those of a release."""

import pandas as pd
import pytest

from linresp.study.csv_files import read_table


def assert_holds(found, released, where=""):
    """`found` may have more keys. Numbers may differ by another CPU's rounding."""
    if isinstance(released, dict):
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
