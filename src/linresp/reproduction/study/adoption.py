"""Replacing some of the committed experiments by those of a later run, without the others."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd

from linresp.errors import InputError
from linresp.reproduction.study.config import Settings
from linresp.reproduction.study.csv_files import read_table, write_table
from linresp.reproduction.study.plan import ALL_TABLES
from linresp.reproduction.study.provenance import PROVENANCE_FORMAT, recorded_studies, write_record


def _record(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "provenance.json").read_bytes()))
    except (OSError, ValueError):
        raise InputError(f"{folder} holds no finished run's tables.") from None


def _computed(study: Settings) -> Settings:
    """The settings that decide the numbers. Earlier releases could not declare a bias."""
    return {key: value for key, value in study.items() if key != "deliberate_bias"}


def adopt(tables: Path, committed: Path, config: Settings) -> list[str]:
    """Move a run's rows into `committed`, whose experiments must then be as in `config`.

    The provenance gains an entry that says which commit made which rows. Returns their experiments.
    """
    new, old, wanted = _record(tables), _record(committed), recorded_studies(config)
    if new["dirty"] is not False:
        raise InputError(f"{tables} was not made from a clean commit, so nothing could name it.")
    fresh = new.pop("config")["experiments"]
    studies = old["config"]["experiments"] | fresh
    for name, study in studies.items():
        if _computed(study) != _computed(wanted.get(name, {})):
            raise InputError(
                f"The experiment {name!r} would not have the full-scale run's settings; "
                "run it with those too."
            )
    filled = []
    for name in (*ALL_TABLES, "timings", "replications"):
        ours, theirs = (read_table(folder, name) for folder in (committed, tables))
        both = pd.concat([ours[~ours["experiment"].isin(fresh)], theirs], ignore_index=True)
        both = both.sort_values("experiment", key=lambda c: c.map([*wanted].index), kind="stable")
        write_table(committed / f"{name}.csv", name, both)
        filled += [name] * (len(theirs) > 0)
    earlier = [
        update | {"experiments": kept}
        for update in old.pop("updates", [])
        if (kept := [name for name in update["experiments"] if name not in fresh])
    ]
    about = {key: value for key, value in new.items() if key not in ("format", "run", "seed")}
    updates = [*earlier, {"experiments": list(fresh), "tables": filled, **about}]
    settings = old.pop("config") | {"experiments": {n: studies[n] for n in wanted if n in studies}}
    record = old | {"format": PROVENANCE_FORMAT, "updates": updates, "config": settings}
    write_record(committed / "provenance.json", record)
    return list(fresh)
