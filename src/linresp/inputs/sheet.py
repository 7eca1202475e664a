"""From a table's text to a grid of cells, without its comments, titles and footers."""

from __future__ import annotations

import contextlib
import csv
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from linresp.inputs.text import counted, plain_signs, shown

#: A line's number in the file, and its text.
Line = tuple[int, str]
#: A separator, the columns that hold numbers, and the number of cells.
Layout = tuple[str | None, tuple[int, ...], int]
#: The separator and the columns of numbers are found from about this many lines.
_SAMPLE = 100

#: A cell that starts like a number, or marks a missing one, is no label. A date or a time is one.
_NUMERIC = re.compile(
    r"(?!\d+([-/])\d+\1\d|\d\d?\.\d\d?\.\d\d|\d+:\d\d|\d{4}-\d\d$)[+-]?[.,]?\d"
    r"|([+-]?(nan|inf|infinity)|n/a|(?-i:NA|na)|<na>|n\.a\.|#(\w/\w|nv)|#\S+[!?]|null|none|missing"
    r"|err:\d+|[?.]|\*{3,}|)$",
    re.IGNORECASE,
)
#: A `#` opens a comment unless it is a spreadsheet's error in some language, as #DIV/0! or #N/D.
_HASH = r"#(?!([NIН]/\w|NV)\b|[^\sa-z#]+[!?])"
#: Comments, Grace's commands, Markdown's fences, rules, and Excel's note of the separator.
_SKIPPED = re.compile(
    rf"\s*({_HASH}|%|!|//|@(\s|TYPE|type|target|with|version|g\d)|&\s*$|```|sep="
    r"|[|+: ]*[-=]{3}[-=|+: ]*$)"
)
#: A comment after a number. A per cent sign that no word follows is none.
_NOTE = re.compile(
    rf"(?<=\d)(\.?[,;]?\s+|(?=#))({_HASH}|!|//|%(?=\s*[^\W\d]))( .*|[^,;\t]*)$",
)
_MARKS = ",;| \t"
_UNIT = r"[(\[].*[)\]]"
_LAMMPS_HEAD = re.compile(r"\AITEM: .*?ITEM: ATOMS", re.DOTALL)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


class SheetError(ValueError):
    """Why some text is no table, in words that follow the file's name."""


def number(cell: str) -> float:
    """The value of a cell, which may have a decimal comma or Fortran's exponent, or else NaN."""
    try:
        value = float(cell.replace(",", ".").replace("D", "e").replace("d", "e"))
    except ValueError:
        return math.nan
    is_plain = cell.isascii() and "_" not in cell and cell[-1] != ","
    return value if is_plain and math.isfinite(value) else math.nan


def is_label(cell: str) -> bool:
    """Whether a cell holds words, and not a number that is good, damaged or missing."""
    return not _NUMERIC.match(cell)


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip(_MARKS)
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        return [cell.strip('" ') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return [c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _delimiter(line: str) -> str | None:
    """None stands for spaces. In '1,5 2,5' they separate, and in '1, 5' the comma does."""
    line = re.sub('"[^"]*"', "label", line)
    if found := [mark for mark in ";|\t" if mark in line]:
        return found[0]
    is_spaced = re.search(r"[0-9] +[+-]?[.,]?[0-9]", line) and not re.search(", | ,", line)
    return "," if "," in line and not is_spaced else None


def _numbered(cells: Sequence[str]) -> tuple[int, ...]:
    """Which of the cells hold numbers."""
    return tuple(k for k, cell in enumerate(cells) if not math.isnan(number(cell)))


def _are_whole(cells: Sequence[str]) -> bool:
    """Whether these are several different whole numbers."""
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells) > 1


def _layout(lines: list[Line], split: Callable[[str], str | None]) -> Layout:
    """The separator, the columns of numbers and the width of the lines that hold most numbers."""
    votes: defaultdict[Layout, float] = defaultdict(float)
    for _, line in lines[:: -(len(lines) // _SAMPLE + 1)]:
        if columns := _numbered(cells := _cells(line, delimiter := split(line))):
            # Among as many lines, a sentence that holds a number loses to a row of data.
            weight = 2 + bool(delimiter) + len(columns) ** 2 / len(cells)
            votes[delimiter, columns, len(cells)] += weight
    if not votes:
        raise SheetError(": the file holds no numbers")
    return max(votes, key=votes.__getitem__)


def _body(lines: list[Line], rows: list[list[str]], columns: tuple[int, ...], width: int) -> range:
    """The rows of data. Beside the first and the last good one, damaged ones count as data too."""

    def is_good(k: int) -> bool:
        return len(rows[k]) == width and _numbered(rows[k]) == columns

    def is_text(k: int, inner: int) -> bool:
        row, own = rows[k], [rows[k][c] for c in columns if c < len(rows[k])]
        has_words, has_numbers = any(map(is_label, own)), bool(_numbered(own))
        if abs(lines[k][0] - lines[inner][0]) > 1 or ": " in lines[k][1]:
            is_prose = any(is_label(cell) and re.search(r"\w", cell) for cell in row)
            return has_words or (is_prose and (not has_numbers or len(row) != width))
        if k > inner or has_numbers:
            return has_words and len(row) != width
        # Below the names, a row with no values or with a number inside a cell is damaged data.
        if k and len(rows[k - 1]) >= max(width, len(row)) and not _numbered(rows[k - 1]):
            return has_words and not re.search(r"\d[.,]\d", re.sub(_UNIT, "", " ".join(own)))
        return any(map(is_label, own or row))

    start = next(filter(is_good, range(len(rows))))
    last = next(filter(is_good, reversed(range(len(rows)))))
    # Settings with no header may stand above the table, if an empty line and its header follow.
    for k in range(start + 1, (start + last) // 2 + 1) if not start else ():
        if lines[k][0] > lines[k - 1][0] + 1 and all(map(is_label, rows[k])) and is_good(k + 1):
            return range(k + 1, k + 1 + len(_body(lines[k + 1 :], rows[k + 1 :], columns, width)))
    while start and not is_text(start - 1, start):
        start -= 1
    while last + 1 < len(rows) and not is_text(last + 1, last):
        last += 1
    return range(start, last + 1)


def _is_header(first: list[str], labels: list[str], width: int) -> bool:
    """Whether a row of numbers surely names the columns, given the first cell of each other row."""
    corner, *names = first
    if len(first) < width and _are_whole(first):
        return sorted(first) == sorted(labels)
    if not corner and names == list(map(str, range(len(names)))):
        return all(labels)
    if _are_whole(labels):
        is_corner = is_label(corner) or (not corner and sorted(names) == sorted(labels))
    else:
        is_corner = not corner and all(map(is_label, labels))
    return is_corner and _are_whole(names)


class Sheet:
    """The rows of data in a text, as one separator divides them.

    Attributes:
        cells, values: their text, and their numbers with NaN for the rest.
        lines, widths: each row's line in the file, and its number of cells there.
        columns: those that hold data, and not labels.
        names: each header or comment that has a name for each column, the nearest first.
        how, doubts: the words for a separator that is not the likeliest, and reasons for doubt.
    """

    def __init__(self, lines: list[Line], skipped: list[Line], delimiter: str | None) -> None:
        self.delimiter, self.how, self.doubts = delimiter, "", list[str]()
        _, numbered, self._width = _layout(lines, lambda _: delimiter)
        rows = [_cells(line, delimiter) for _, line in lines]
        start, *rest = _body(lines, rows, numbered, self._width)
        start += bool(rest) and _is_header(rows[start], [rows[k][0] for k in rest], self._width)
        stop = max(rest, default=start) + 1
        headers, rows = rows[:start][::-1], rows[start:stop]
        self.lines, self.widths = [n for n, _ in lines[start:stop]], list(map(len, rows))
        size = max(self.widths)
        self.cells = np.array([row + [""] * (size - len(row)) for row in rows], object)
        self.values = np.fromiter(map(number, self.cells.flat), float).reshape(self.cells.shape)
        # Spaces leave no empty cell, so nothing shows where in a ragged row a value belongs.
        for k, row in enumerate(rows) if delimiter is None else ():
            if len(row) < self._width or (len(row) > self._width and _numbered(row) != numbered):
                self.values[k] = math.nan
        margin = min(next(k for k, cell in enumerate([*row, "end"]) if cell) for row in rows)
        self.columns = [
            k
            for k in range(margin if len(rows) > 1 else 0, size)
            if np.isfinite(self.values[:, k]).any()
            or not any(map(is_label, self.cells[:, k]))
            or (numbered[0] < k < numbered[-1] and set(self.cells[:, k]) == {"-"})
        ]
        comments = [line.lstrip("#%!/ ") for n, line in skipped if n < self.lines[0]][:-3:-1]
        words = (_cells(line, mark) for line in comments for mark in (delimiter, None))
        self.names = self._names(headers + [w for w in words if len(w) == size or not delimiter])
        # pandas leaves the corner above its labels empty, and R leaves it out but quotes them.
        if headers and self.names and len(self.columns) > 1 and not self.columns[0]:
            corner, *names = self.names[0]
            is_quoted = re.fullmatch(r'"[^"]+"[^"]+', lines[stop - 1][1])
            is_square = sorted(names) == sorted(self.cells[:, 0])
            if not headers[0][0] or is_square or (is_quoted and not corner):
                del self.columns[0]
        # In a single column, an empty line is how a spreadsheet saves an empty cell.
        inside = [(n, line.strip()) for n, line in skipped if self.lines[0] < n < self.lines[-1]]
        gaps = [n for n, line in inside if not line.strip(',;"') and (line or size == 1)]
        if gaps and (size > 1 or len(gaps) != len(rows) - 1 or len(gaps) == 1):
            self.doubts.append(f"line {gaps[0]} is empty and is skipped, but may lack a value")

    def _names(self, headers: list[list[str]]) -> list[list[str]]:
        size, last, found = self.cells.shape[1], self.columns[-1], []
        is_indexed = self.columns[0] or _are_whole(self.cells[:, 0].tolist())
        for row in headers:
            if self.delimiter is None and len(row) != size:
                row = [cell for cell in row if not re.fullmatch(_UNIT, cell)]
            row = [""] * bool(is_indexed and len(row) == last) + row
            if last < len(row) and (len(row) == size or self.delimiter):
                found.append(row + [""] * (size - len(row)))
        return found

    def fault(self, rows: slice, columns: list[int]) -> str:
        """Why these cells are not all numbers, if they are not."""
        cells, lines = self.cells[rows, columns], self.lines[rows]
        for i, j in np.argwhere(np.isnan(self.values[rows, columns]))[:1]:
            cell, width = cells[i, j], self.widths[rows][i]
            if width != self._width and self.delimiter is None:
                return (
                    f", line {lines[i]} has {counted(width, 'cell')}, but others have {self._width}"
                )
            cause = f"{shown(cell)} is not a finite number" if cell else "the cell is empty"
            return f", line {lines[i]}, column {columns[j] + 1}: {cause}"
        commas = [(n, c) for n, row in zip(lines, cells, strict=True) for c in row if "," in c]
        may_group = self.delimiter != ";" and all(_THOUSANDS.fullmatch(c) for _, c in commas)
        if commas and (may_group or any("." in cell for cell in cells.flat)):
            return (
                f", line {commas[0][0]}: the comma in {shown(commas[0][1])} may be a decimal mark "
                "or separate thousands; write decimal points throughout, and nothing between "
                "thousands"
            )
        return ""


def sheets(text: str, check_size: Callable[[int], None]) -> Iterator[Sheet]:
    """A sheet for each separator that the text may have, the likeliest first."""
    text = _LAMMPS_HEAD.sub(lambda head: "\n" * head[0].count("\n"), text)
    whole: list[Line] = []
    skipped: list[Line] = []
    for n, line in enumerate(text.split("\n"), 1):
        line = line if line.isascii() else line.replace(line.strip(), plain_signs(line), 1)
        if _SKIPPED.match(line) or not (line.strip(',;" \t') or line.rstrip(_MARKS) == '""'):
            skipped.append((n, line))
        else:
            whole.append((n, _NOTE.sub("", line) if re.search("[#!%/]", line) else line))
    # A mark at a line's end is the separator only if other lines have it between cells.
    marks = {_delimiter(line.rstrip(_MARKS)) for _, line in whole[:_SAMPLE]}
    delimiter, columns, _ = _layout(
        whole, lambda line: _delimiter(line if _delimiter(line) in marks else line.rstrip(_MARKS))
    )
    check_size(len(whole) * (len(columns) - 1))
    yield (first := Sheet(whole, skipped, delimiter))
    is_aligned = delimiter == "\t" and first.fault(slice(None), first.columns)
    # Commas may be decimal marks if each, from the header on, stands between two digits.
    body = (line for n, line in whole if first.lines[0] - 1 <= n <= first.lines[-1])
    is_decimal = delimiter == "," and max(first.widths) == 2
    is_decimal &= not any(all(names) for names in first.names)
    if is_aligned or (is_decimal and not any(re.search(r"(?<!\d),|,(?!\d)", s) for s in body)):
        with contextlib.suppress(SheetError):
            other = Sheet(whole, skipped, None)
            other.how = "with tabs as spaces" if is_aligned else "with decimal commas"
            if not is_aligned and set(first.widths) == {2} and not other.names:
                other.doubts.append("its commas may separate two columns instead")
            yield other
