"""The tables' columns, and CSV files in which text stays text and numbers keep every bit."""

from __future__ import annotations

import io
import math
from pathlib import Path

import pandas as pd

from linresp.files import csv_text, reading, require_format, write_atomically
from linresp.reproduction.study import Row

_TABLE_FORMAT = 1

_ESTIMATE = "value stderr low high variance"
_SETTINGS = "scheme weight estimator precision step steps horizon burn_in window epsilon samples"
_COLUMNS = {
    "experiments": "experiment kind model parameters observable forcing seed precision parameter "
    "offset axes parameter_label response_label deliberate_bias",
    "reference": "experiment parameter_value source reference solver_error mean clr_variance "
    "weight_variance note",
    "exact": "experiment scheme weight order step horizon exact solver_error reference error "
    "horizon_bias slope",
    "samples": "experiment scheme weight order estimator precision step steps horizon samples "
    f"{_ESTIMATE} variance_stderr mean exact exact_infinite reference z error step_error biases",
    "rates": "experiment scheme weight order basis selection points smallest_step largest_step "
    "rate stderr low high coefficient chi_square p_value exact_rate published_rate "
    "published_uncertainty published_source",
    "cost_runs": f"experiment budget repeat {_SETTINGS} path_steps {_ESTIMATE} reference error "
    "warnings biases",
    "cost": "experiment estimator budget repeats path_steps rms_error low high rms_stderr warned "
    "biased",
    "sweeps": f"experiment parameter_value {_SETTINGS} path_steps {_ESTIMATE} reference z warnings "
    "biases",
    "cost_times": "experiment estimator budget repeats seconds fastest slowest",
    "estimates": f"experiment parameter_value observable forcing {_ESTIMATE} error step_error "
    "truncation_error sampling_error push_error mean mean_error tolerance relative_tolerance "
    f"held_to {_SETTINGS} epsilons damping controls choice seed shards path_steps checks warnings",
    "transport": "experiment parameter_value observable forcing source value stderr error "
    f"step_error truncation_error sampling_error push_error {_SETTINGS} seed path_steps warnings",
    "scaling": "experiment parameter_value estimator epsilon step horizon burn_in window samples "
    f"{_ESTIMATE} variance_stderr tolerance needed_steps needed_operations",
    "timings": "experiment stage part jobs path_steps seconds cpu",
    "replications": "experiment scheme weight estimator step horizon original samples value stderr",
    "claims": "claim title paper measured uncertainty verdict fails",
    "figure": "panel series x y low high",
}
COLUMNS = {name: columns.split() for name, columns in _COLUMNS.items()}
_TEXT_COLUMNS = (
    "experiment kind model parameters observable forcing precision parameter axes parameter_label "
    "response_label source note scheme weight estimator basis published_source warnings stage part "
    "cpu panel series selection held_to epsilons choice checks claim title paper measured "
    "uncertainty verdict deliberate_bias biases"
)
_WHOLE_COLUMNS = (
    "order steps samples points repeat repeats warned jobs budget controls shards seed biased"
)
_TEXT, _WHOLE = set(_TEXT_COLUMNS.split()), set(_WHOLE_COLUMNS.split())
#: Up to here, a float holds every integer.
_EXACT_LIMIT = 2**53
#: A run of an earlier release may have no file for these, and so no rows.
_LATER = ("cost_times", "estimates", "transport", "scaling", "replications")
#: The tables of earlier releases lack these, which are read as empty.
_LATER_COLUMNS = ("deliberate_bias", "biases", "biased")


def _whole(cell: object) -> object:
    """Drop the ".0" that an integer gets in a column of floats."""
    if isinstance(cell, float) and cell.is_integer() and cell <= _EXACT_LIMIT:
        return int(cell)
    return cell


def _number(cell: str) -> float:
    if cell.isdecimal() and int(cell) > _EXACT_LIMIT:
        return int(cell)
    return float(cell) if cell else math.nan


def _read_column(cells: pd.Series) -> pd.Series:
    """Read text or floats, unless that would round an integer, such as a long seed."""
    if cells.name in _TEXT:
        return cells.str.removeprefix("'")
    numbers = list(map(_number, cells))
    return pd.Series(numbers, dtype=object if int in map(type, numbers) else float)


def write_table(path: str | Path, name: str, table: pd.DataFrame | list[Row]) -> None:
    """Write the columns of the table `name`. A value that does not apply is left empty."""
    # Beside an empty cell, pandas would round a long integer to a float.
    frame = pd.DataFrame(table, columns=COLUMNS[name], dtype=object)
    columns = [map(_whole, cells) if c in _WHOLE else cells for c, cells in frame.items()]
    rows = [(_TABLE_FORMAT, *row) for row in zip(*columns, strict=True)]
    write_atomically(path, csv_text([["format", *frame], *rows]).encode())


def read_table(folder: str | Path, name: str, stem: str | None = None) -> pd.DataFrame:
    """The table `name` of a run. Empty cells are "" in text columns and NaN in the others.

    Numbers are floats, but an integer above 2^53 is a Python int, in a column of objects.
    """
    path = Path(folder) / f"{stem or name}.csv"
    is_absent = name in _LATER and path.parent.is_dir() and not path.exists()
    source = io.StringIO(",".join(["format", *COLUMNS[name]])) if is_absent else path
    with reading(path):
        frame = pd.read_csv(source, dtype=str, keep_default_na=False)
        for found in set(frame["format"]):
            require_format(path, int(found), _TABLE_FORMAT)
        frame = frame.assign(**{c: "" for c in _LATER_COLUMNS if c not in frame})
        return pd.DataFrame({column: _read_column(frame[column]) for column in COLUMNS[name]})
