"""Telling the bias that an experiment studies on purpose from the doubts that deserve a warning."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def set_biases_apart(row: Mapping[str, Any], study: Mapping[str, Any]) -> dict[str, Any]:
    """A record's row, with the failed checks that the experiment declares moved to `biases`.

    A row that names no checks, from an earlier release or a failed run, keeps its warnings.
    """
    if "failed_checks" not in row:
        return {**row, "biases": ""}
    biases, warnings = [], []
    for check in row["failed_checks"]:
        if check["name"] in study["deliberate_bias"]:
            size = f"{check['name']} {check['statistic']:.3g} (limit {check['limit']:g})"
            biases.append(f"{size}: {check['finding']}.")
        else:
            warnings.append(check["warning"])
    return {**row, "biases": " | ".join(biases), "warnings": " | ".join(warnings)}
