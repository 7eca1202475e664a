"""Tables of numbers, from .npy files and from text as people and spreadsheets save it."""

from __future__ import annotations

import itertools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.inputs.encoding import read_text
from linresp.inputs.text import counted, plain_signs, shown

#: In all of a model's tables. That is 2000 × 2000, and about the longest sum that a model may hold.
MAX_TABLE_ENTRIES = 4_000_000
#: NumPy's savetxt writes up to 26 bytes for an entry.
MAX_TABLE_BYTES = 110_000_000

Array = NDArray[np.float64]
#: A line's number in the file, and its text.
Line = tuple[int, str]

#: A cell that starts like a number, or marks a missing one, is never taken for a label.
_NUMERIC = re.compile(
    r"[+-]?[.,]?\d|([+-]?(nan|inf|infinity)|#?n/?a|#\S+[!?]|null|)$", re.IGNORECASE
)
#: Comments, Markdown's fences and Excel's note of the separator, but not its errors, as #DIV/0!.
_SKIPPED = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|```|sep=)")
_THOUSANDS = re.compile(r"(?<![0-9])[1-9][0-9]{0,2},[0-9]{3}(?![0-9eE])")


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


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = np.loadtxt([line], object, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    return [cell.strip() for cell in cells]


def _delimiter(line: str) -> str | None:
    """None stands for spaces. In '1,5 2,5' they separate, and in '1, 5' the comma does."""
    line = re.sub('"[^"]*"', "label", line)
    if found := [mark for mark in ";|\t" if mark in line]:
        return found[0]
    is_spaced = re.search(r"[0-9] +[+-]?[.,]?[0-9]", line) and not re.search(", | ,", line)
    return "," if "," in line and not is_spaced else None


def _is_label(cell: str) -> bool:
    return not _NUMERIC.match(cell)


def _is_header(cells: list[str]) -> bool:
    """Names, or after an empty corner the numbers that pandas gives to columns."""
    if not cells[0] and cells[1:] == list(map(str, range(len(cells) - 1))):
        return True
    return all(map(_is_label, filter(None, cells)))


def _with_decimal_points(lines: list[Line], path: Path) -> list[Line]:
    """For lines in which a comma separates nothing."""
    if not (commas := [(n, line) for n, line in lines if re.search(",[0-9]", line)]):
        return lines
    has_points = any(re.search(r"[0-9]\.[0-9]", line) for _, line in lines)
    may_group = not any(re.search(",[0-9]", _THOUSANDS.sub("", line)) for _, line in commas)
    if has_points or (may_group and ";" not in commas[0][1]):
        cell = re.findall("[0-9.]*,[0-9.,]+", commas[0][1])[0]
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {shown(cell)} may be a decimal mark or "
            "separate thousands; write decimal points throughout, and nothing between thousands."
        )
    return [(n, line.replace(",", ".")) for n, line in lines]


def _split_off_header(lines: list[Line], delimiter: str | None) -> tuple[list[str], list[Line]]:
    """The names of the columns, if there are any, and the lines of data. Titles are dropped."""
    rows = (_cells(line, delimiter) for _, line in lines)
    headers = list(itertools.takewhile(_is_header, rows))
    # Below the names, a line with a cell missing or with a number inside a cell is damaged data.
    if len(headers) > 1:
        has_number = bool(re.search(r"[0-9][.,][0-9]", " ".join(headers[-1])))
        if len(headers[-2]) + has_number > len(headers[-1]):
            headers.pop()
    return headers[-1] if headers else [], lines[len(headers) :]


def _numbers(lines: list[Line], delimiter: str | None, labels: list[int]) -> Array:
    """Raises ValueError unless all lines have the same number of finite numbers."""
    texts = [text for _, text in lines]
    skipped: dict[int | str, Any] = dict.fromkeys(labels, lambda cell: 0.0)
    table = np.loadtxt(
        texts, comments=None, delimiter=delimiter, converters=skipped, quotechar='"', ndmin=2
    )
    if not np.isfinite(table).all():
        raise ValueError
    return np.delete(table, labels, axis=1)


def _fault(lines: list[Line], delimiter: str | None, labels: list[int], path: Path) -> InputError:
    """Names the first line that cannot be read."""
    width = len(_cells(lines[0][1], delimiter))
    for number, line in lines:
        cells = _cells(line, delimiter)
        for column, cell in enumerate(cells):
            try:
                is_number = math.isfinite(float(cell)) and cell.isascii() and "_" not in cell
            except ValueError:
                is_number = False
            if not is_number and column not in labels:
                cause = f"{shown(cell)} is not a finite number" if cell else "the cell is empty"
                return InputError(f"{path}, line {number}, column {column + 1}: {cause}.")
        if len(cells) != width:
            advice = "; if a comma is a decimal mark, write a point" * (delimiter == ",")
            return InputError(
                f"{path}, line {number} has {counted(len(cells), 'cell')}, "
                f"but line {lines[0][0]} has {width}{advice}."
            )
    return InputError(f"{path}: a quotation mark is not closed.")


def _from_text(path: Path) -> Array:
    text = read_text(path, MAX_TABLE_BYTES)
    check_size(text.count("\n") // 2, str(path))
    lines = [
        (number, line.rstrip(",; \t"))
        for number, line in enumerate((text if text.isascii() else _plain(text)).split("\n"), 1)
        if line.strip(',;" \t') and not _SKIPPED.match(line)
    ]
    delimiter = _delimiter(lines[-1][1]) if lines else None
    header, lines = _split_off_header(lines, delimiter)
    if not lines:
        raise InputError(f"{path}: the file holds no numbers.")
    width = len(first := _cells(lines[0][1], delimiter))
    check_size(len(lines) * (width - 1 or 1), str(path))
    # In quotes a comma separates nothing.
    if delimiter == "," and any(re.search('"[+-]?[0-9.]*,[0-9]+"', line) for _, line in lines):
        lines, delimiter = [(n, "\t".join(_cells(line, ","))) for n, line in lines], "\t"
    if delimiter != ",":
        lines = _with_decimal_points(lines, path)
    labels = [k for k, cell in enumerate(first) if _is_label(cell)]
    for cells in (_cells(line, delimiter) for _, line in lines) if labels else ():
        labels = [k for k in labels if k >= len(cells) or _is_label(cells[k])]
    if header[:1] == [""] and len(header) == width:
        labels.append(0)
    try:
        return _numbers(lines, delimiter, labels)
    except ValueError:
        raise _fault(lines, delimiter, labels, path) from None


def _plain(text: str) -> str:
    """With ordinary minus signs, and the lines where they were."""
    return "\n".join(line.replace(line.strip(), plain_signs(line), 1) for line in text.split("\n"))


def read_table(path: Path) -> Array:
    """The numbers in a file. In text, one row or one column is a list."""
    if path.suffix.lower() != ".npy" or not path.is_file():
        table = _from_text(path)
        return as_table(table.ravel() if 1 in table.shape else table, str(path))
    try:
        # A map reads only the header, so the size is known before any memory is taken.
        stored = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, EOFError):
        raise InputError(
            f"{path}: this is not a complete .npy file of plain numbers; save it with numpy.save."
        ) from None
    return as_table(stored, str(path))
