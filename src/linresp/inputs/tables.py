"""Tables of numbers, from .npy files and from text as people and spreadsheets save it.

Numbers at a table's edge may be data, or else a header, an index or totals. So a file gives all its
plausible readings, and the shape that the model needs picks among them.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.inputs.sheet import Sheet, SheetError, is_label, number, sheets
from linresp.inputs.text import listed, read_text, shown, suggestion

#: In all of a model's tables. That is 2000 × 2000, and about the longest sum that a model may hold.
MAX_TABLE_ENTRIES = 4_000_000
#: NumPy's savetxt writes up to 26 bytes for an entry.
MAX_TABLE_BYTES = 110_000_000
#: A total may be this far from the sum of its rounded terms, relative to their size.
_ROUNDING = 1e-3

Array = NDArray[np.float64]

_TOTAL = re.compile(
    r"(grand |row |col\w* )?(totale?s?|sum(s|me|ma|a)?|somm[ae]|gesamt\w*|all|mean|average):?",
    re.IGNORECASE,
)
#: A comma that cannot be between thousands, unlike that in 1,234.
_DECIMAL_COMMA = re.compile(r"(^|[^\d]|\d{4}|\b0),|,(?!\d{3}\b)")
#: The numbers in some cells, with NaN for whatever else they hold.
_values = np.vectorize(number, [float])


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read a file: the numbers, the words for it, and any reasons to doubt it."""

    numbers: NDArray[Any]
    how: str = "as it stands"
    doubts: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape

    def __str__(self) -> str:
        first = listed(f"{v:g}" if isinstance(v, float) else str(v) for v in self.numbers.flat[:3])
        return f"{self.how} ({first}{', ...' * (self.numbers.size > 3)})"


def check_size(count: int, what: str) -> None:
    """Refuse more entries than the limit."""
    if count > MAX_TABLE_ENTRIES:
        raise InputError(f"{what} has over {MAX_TABLE_ENTRIES:,} entries, the limit for tables.")


def as_table(values: Any, what: str) -> Array:
    """A read-only copy of an array of real numbers."""
    check_size(values.size, what)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {values.dtype.name} values.")
    if not (values.size and values.ndim):
        raise InputError(f"{what} holds no list or matrix of numbers.")
    table = np.array(values, dtype=float, order="C")
    for place in np.argwhere(~np.isfinite(table))[:1].tolist():
        raise InputError(f"{what} has {table[*place]} at {place}, which is not a finite number.")
    table.flags.writeable = False
    return table


def order_fault(rows: Iterable[Any], columns: Iterable[Any]) -> str:
    """What is wrong, if a matrix has the same labels along its axes in different orders."""
    down, across = ([str(label).casefold() for label in axis] for axis in (rows, columns))
    if down == across or sorted(down) != sorted(across):
        return ""
    return (
        f"the rows are in the order {listed(down)}, but the columns in the order {listed(across)}; "
        "put both in the order of the model's indices"
    )


def _is_numbering(values: Array) -> bool:
    """Whether they count up from 0 or 1, or from any whole number if there are more than two."""
    counts = len(values) > 1 and not values[0] % 1 and np.all(np.diff(values) == 1)
    return bool(counts and (values[0] in (0, 1) or len(values) > 2))


def _has_total_row(sheet: Sheet) -> bool:
    """Whether a label says that the last row holds totals."""
    return any(map(_TOTAL.fullmatch, sheet.cells[-1]))


def _has_total_column(sheet: Sheet) -> bool:
    """Whether a name says that the last of several columns holds totals."""
    *others, last = sheet.columns
    return bool(others) and any(_TOTAL.fullmatch(names[last]) for names in sheet.names)


def _below_first_row(sheet: Sheet) -> Sheet:
    """The sheet with its first row taken for the names of the columns."""
    return sheet.changed(
        f"without the header in line {sheet.lines[0]}",
        lines=sheet.lines[1:],
        cells=sheet.cells[1:],
        names=[list(sheet.cells[0]), *sheet.names],
    )


def _without_header(sheet: Sheet) -> Iterator[Sheet]:
    """Leave out a first row that numbers the columns, or is pandas' 0 for a single one."""
    first = [cell for cell in sheet.cells[0] if cell and not is_label(cell)]
    if _is_numbering(_values(first)):
        yield _below_first_row(sheet)
    elif first == ["0"] and (sheet.columns[0] or not any(map(all, sheet.names))):
        yield _below_first_row(sheet).doubted(
            "that 0 may be the first entry of a list that is one too long; if it is the header "
            "that pandas writes, put a name in its place",
            len(sheet.columns) == 1,
        )


def _without_last_row(sheet: Sheet) -> Iterator[Sheet]:
    """Leave out a last row of totals, or one that has no values."""
    *terms, total = _values(sheet.cells[:, sheet.columns[-1]])
    how = f"without line {sheet.lines[-1]}"
    rest = sheet.changed(how, lines=sheet.lines[:-1], cells=sheet.cells[:-1])
    if _has_total_row(sheet):
        yield rest
    elif all(not cell or is_label(cell) for cell in sheet.data[-1]):
        yield rest.doubted("a value may be missing there", True)
    elif len(terms) > 2 and math.isclose(sum(terms), total, rel_tol=_ROUNDING):
        yield rest.doubted("that line looks like a total, but has no such label", True)


def _without_index(sheet: Sheet) -> Iterator[Sheet]:
    """Leave out a first column that numbers the rows."""
    index, *others = sheet.columns
    if others and _is_numbering(_values(sheet.cells[:, index])):
        may_group = not sheet.separator or (sheet.separator == "," and not sheet.names)
        rest = sheet.changed("without its first column of numbers, an index", columns=others)
        yield rest.doubted(
            "that column may hold the thousands of the next, as in 1 234",
            may_group and all(re.fullmatch(r"\d{3}([.,]\d*)?", c) for c in rest.data[:, 0]),
        )


def _without_total_column(sheet: Sheet) -> Iterator[Sheet]:
    """Leave out a last column that is named as totals."""
    if _has_total_column(sheet):
        yield sheet.changed("without its last column, of totals", columns=sheet.columns[:-1])


def _one_column(sheet: Sheet, name: str) -> Sheet:
    """Keep one column, given by its name or by its number among all the file's columns."""
    places = list(map(str, range(sheet.cells.shape[1])))
    named = {k for names in sheet.names for k, own in enumerate(names) if own == name}
    if name in places:
        doubt = f"column {name} is counted from 0, though another has that name"
        return replace(sheet, columns=[int(name)]).doubted(doubt, named - {int(name)})
    if len(named) > 1:
        raise SheetError(f" has several columns named {shown(name)}; give one's number from 0")
    if not named:
        names = filter(None, [*sheet.names, places][0])
        raise SheetError(f" has no column {shown(name)}; {suggestion(name, names, 'columns')}")
    return replace(sheet, columns=list(named))


def _parts(sheet: Sheet, column: Any) -> list[Sheet]:
    """The sheet or its column, and each part that is left without edges that may not be data."""
    name = str(column).strip()
    # A name that is too large for a column's number, as a year is, shows which row is the header.
    first = sheet.cells[0]
    is_named = len(sheet.lines) > 1 and name in first and number(name) >= len(first)
    parts = [_below_first_row(sheet)] if is_named else [sheet, *_without_header(sheet)]
    parts = [part if column is None else _one_column(part, name) for part in parts]
    for cut in (_without_last_row, _without_index, _without_total_column):
        parts += [rest for part in parts if part.lines for rest in cut(part)]
    return [part for part in parts if part.lines]


def _cell_fault(sheet: Sheet, values: Array) -> str:
    """Why the cells of data are not all plain numbers, or else nothing."""
    for i, j in np.argwhere(np.isnan(values))[:1]:
        cell = sheet.data[i, j]
        cause = f"{shown(cell)} is not a finite number" if cell else "the cell is empty"
        return f", line {sheet.lines[i]}, column {sheet.columns[j] + 1}: {cause}"
    text = " ".join(sheet.data.flat)
    if "," in text and ("." in text or not (sheet.separator == ";" or _DECIMAL_COMMA.search(text))):
        line, cell = next(
            (n, c) for n, row in zip(sheet.lines, sheet.data, strict=True) for c in row if "," in c
        )
        return (
            f", line {line}: the comma in {shown(cell)} may be a decimal mark or separate "
            "thousands; write decimal points throughout, and nothing between thousands"
        )
    return ""


def _reading(sheet: Sheet) -> Reading | str:
    """The numbers of a sheet, or else why they cannot be read."""
    if fault := _cell_fault(sheet, values := _values(sheet.data)):
        return fault
    for labels, names in itertools.product(sheet.cells.T[: sheet.columns[0]], sheet.names):
        if fault := order_fault(labels, [names[k] for k in sheet.columns]):
            return f": {fault}"
    index = _values(sheet.cells[:, 0])
    is_shuffled = sheet.columns[0] and _is_numbering(np.sort(index)) and not _is_numbering(index)
    sheet = (
        sheet.doubted("its last row may be totals, by its label", _has_total_row(sheet))
        .doubted("its last column may be totals, by its name", _has_total_column(sheet))
        .doubted("its rows are numbered in another order, which is ignored", is_shuffled)
    )
    return Reading(values, " and ".join(sheet.how) or Reading.how, sheet.doubts)


def _from_text(path: Path, column: Any) -> Iterator[Reading | str]:
    """Each reading of a text file, or in its place why it fails."""
    text = read_text(path, MAX_TABLE_BYTES)
    check_size(text.count("\n") // 2, str(path))
    try:
        for sheet in sheets(text, lambda count: check_size(count, str(path))):
            try:
                yield from map(_reading, _parts(sheet, column))
            except SheetError as error:  # Another separator may still give that column.
                yield str(error)
    except SheetError as error:
        yield str(error)


def _from_npy(path: Path, column: Any) -> Reading:
    try:
        # A map reads only the header, so the size is known before any memory is taken.
        stored = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, EOFError):
        raise InputError(
            f"{path}: this is not a complete .npy file of plain numbers; save it with numpy.save."
        ) from None
    if column is None:
        return Reading(stored)
    if stored.ndim != 2 or str(column) not in map(str, range(stored.shape[1])):
        raise InputError(f"{path} has the shape {stored.shape}, and so no column {shown(column)}.")
    return Reading(stored[:, int(column)])


def read_table(path: Path, column: Any = None) -> tuple[list[Reading], str]:
    """The readings of a file or of one of its columns, from the most literal on.

    One row or one column is both a list and a matrix. The second result is empty, or else says why
    the file cannot be read as it stands, in words that follow its name.
    """
    is_npy = path.suffix.lower() == ".npy" and path.is_file()
    found = [_from_npy(path, column)] if is_npy else list(_from_text(path, column))
    readings = []
    for reading in (r for r in found if isinstance(r, Reading)):
        forms = [table := as_table(reading.numbers, str(path))]
        if table.ndim == 2 and 1 in table.shape:
            forms.insert(is_npy, table.ravel())
        readings += [replace(reading, numbers=form) for form in forms]
    fault = found[0] if isinstance(found[0], str) else ""
    if not readings:
        raise InputError(f"{path}{fault}" + "." * (fault[-1] not in ".?"))
    return readings, fault
