"""Tables of numbers, from .npy files and from text as people and spreadsheets save it.

Numbers at a table's edge may be data, or else a header, an index or totals. So a file gives all its
plausible readings, and the shape that the model needs picks among them.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.inputs.encoding import read_text
from linresp.inputs.sheet import Sheet, SheetError, is_label, number, sheets
from linresp.inputs.text import listed, shown, suggestion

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
    if not (is_finite := np.isfinite(table)).all():
        place = np.argwhere(~is_finite)[0].tolist()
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


def _are_names(values: Array) -> bool:
    """Whether these are several different whole numbers."""
    return not np.any(values % 1) and len(np.unique(values)) == len(values) > 1


def _is_numbering(values: Array) -> bool:
    """Whether they count up from 0 or 1, or from any whole number if there are more than two."""
    counts = _are_names(values) and np.all(np.diff(values) == 1)
    return bool(counts and (values[0] in (0, 1) or len(values) > 2))


def _sums_up(block: Array) -> bool:
    """Whether the last row holds the totals of the others."""
    error = np.abs(block[:-1].sum(axis=0) - block[-1])
    return len(block) > 3 and bool(np.all(error <= _ROUNDING * np.abs(block[:-1]).sum(axis=0)))


def _position(column: Any, sheet: Sheet) -> int:
    """Where a column is, by its name or by its number among all the file's columns."""
    name, width = str(column).strip(), sheet.cells.shape[1]
    named = {k for names in sheet.names for k, own in enumerate(names) if own == name}
    if name.isdecimal() and int(name) < width:
        for k in named - {int(name)}:
            sheet.doubts.append(f"column {name} is counted from 0, though column {k} has that name")
        return int(name)
    if len(named) > 1:
        raise SheetError(f" has several columns named {shown(name)}; give one's number from 0")
    if not named:
        names = filter(None, sheet.names[0] if sheet.names else map(str, range(width)))
        raise SheetError(f" has no column {shown(name)}; {suggestion(name, names, 'columns')}")
    if min(named) >= width:
        raise SheetError(f": the column {shown(name)} is empty")
    return named.pop()


def _readings(sheet: Sheet, column: Any) -> Iterator[Reading | str]:
    """Each plausible choice of the edges to leave out, from none on, or why it cannot be read."""
    cells, values, height = sheet.cells, sheet.values, len(sheet.lines)
    # A name that is a number, as a year is, shows that the first row is the header.
    is_named = str(column) in cells[0] and number(str(column)) >= len(cells[0])
    sheet.names += [list(cells[0])] * is_named
    columns = sheet.columns if column is None else [_position(column, sheet)]
    # Empty cells or words at the end may be a column that is shorter than others, or a footer.
    end = height
    while end > 1 and all(not cell or is_label(cell) for cell in cells[end - 1, columns]):
        end -= 1
    has_total_row = any(map(_TOTAL.fullmatch, cells[-1]))
    has_total_column = len(columns) > 1 and any(
        _TOTAL.fullmatch(n[columns[-1]]) for n in sheet.names
    )
    # Fortran and LAMMPS may first say how many rows follow, and pandas calls a single column 0.
    head = [cell for cell in cells[0, sheet.columns] if cell]
    is_count = str(height - 1) in head and len(head) <= max(2, len(sheet.columns) - 1)
    is_count &= all(map(str.isdecimal, head))
    is_title = is_count or [cell for cell in head if not is_label(cell)] == ["0"]
    is_title &= not any(map(all, sheet.names)) or (is_count and len(sheet.columns) > 1)
    for top, left, bottom, right in itertools.product(range(is_named, 2), *[range(2)] * 3):
        rows = slice(top, min(end, height - 1) if bottom else height)
        own = columns[left : len(columns) - right]
        first = values[0, sheet.columns[left : len(sheet.columns) - right]]
        index = values[rows, columns[0]]
        is_crossed = top and left and _are_names(first) and sorted(first) == sorted(index)
        is_header = is_named or is_title or is_crossed or _is_numbering(first)
        if (
            not (own and index.size)
            or (top and not is_header)
            or (left and not (is_crossed or _is_numbering(index)))
            or (bottom and not (end < height or has_total_row or _sums_up(values[top:, own])))
            or (right and not (has_total_column or _sums_up(values[rows, columns[left:]].T)))
        ):
            continue
        names = [[row[k] for k in own] for row in (*sheet.names, *cells[:top])]
        orders = itertools.starmap(order_fault, itertools.product(cells[rows, : own[0]].T, names))
        if fault := sheet.fault(rows, own) or next((f": {o}" for o in orders if o), ""):
            yield fault
            continue
        ids = values[rows, 0]
        is_id = 0 not in sheet.columns or any(n[0].lower() == "id" for n in sheet.names)
        doubts = {
            "a value may be missing there": bottom and end < height,
            "those may be row numbers, since a column that has a name is empty": (
                any(len(row) > len(cells[0]) for row in sheet.names)
                and _is_numbering(values[rows, own].ravel())
            ),
            "its last row may be totals, by its label": has_total_row and not bottom,
            "its last column may be totals, by its name": has_total_column and not right,
            "its rows are numbered in another order, which is ignored": (
                is_id and own[0] and _is_numbering(np.sort(ids)) and not _is_numbering(ids)
            ),
        }
        edges = {
            f"the header in line {sheet.lines[0]}": top,
            "its first column of numbers, an index": left,
            f"what follows line {sheet.lines[rows][-1]}": bottom,
            "its last column, of totals": right,
        }
        cut = " and ".join(filter(edges.get, edges))
        how = ", ".join(filter(None, [sheet.how, cut and f"without {cut}"])) or Reading.how
        yield Reading(values[rows, own], how, (*sheet.doubts, *filter(doubts.get, doubts)))
    # Fortran wraps a long list.
    *full, last = sheet.widths
    if column is None and sheet.delimiter is None and len(set(full)) == 1 and last < full[0]:
        flat = np.fromiter(map(number, filter(None, cells.flat)), float)
        if np.isfinite(flat).all():
            yield Reading(flat, "as one list", ("its last row may lack a value instead",))


def _from_text(path: Path, column: Any) -> Iterator[Reading | str]:
    text = read_text(path, MAX_TABLE_BYTES)
    check_size(text.count("\n") // 2, str(path))
    for sheet in sheets(text, lambda count: check_size(count, str(path))):
        try:
            yield from _readings(sheet, column)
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
    found: list[Reading | str]
    try:
        found = [_from_npy(path, column)] if is_npy else list(_from_text(path, column))
    except SheetError as error:
        found = [str(error)]
    readings = []
    for reading in (r for r in found if isinstance(r, Reading)):
        forms = [table := as_table(reading.numbers, str(path))]
        if table.ndim == 2 and 1 in table.shape:
            forms.insert(is_npy, table.ravel())
        readings += [replace(reading, numbers=form) for form in forms]
    if not readings:
        raise InputError(f"{path}{found[0]}" + "." * (str(found[0])[-1] not in ".?"))
    return readings, found[0] if isinstance(found[0], str) else ""
