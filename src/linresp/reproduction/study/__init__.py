"""What the workflow's scripts call. `config` and `plan` import neither SymPy nor NumPy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

#: The settings of one job, as `plan` gives them to a script.
Job = Mapping[str, Any]
#: One row of a table. Keys that are not among its columns are left out when it is written.
Row = dict[str, Any]
#: The kinds that run to a tolerance, and tabulate every response. The others study one.
TOLERANCE_KINDS = ("estimate", "transport")


def picked(source: Any, *keys: str) -> Row:
    """The entries of a mapping, or of a table's row, that have these keys."""
    return {key: source[key] for key in keys}


def without(source: Mapping[Any, Any], *keys: str) -> Row:
    """The entries of a mapping that have none of these keys."""
    return {key: value for key, value in source.items() if key not in keys}
