"""Reads a table's text as a grid of cells, without its comments, titles and footers."""

from __future__ import annotations

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linresp.inputs.text import counted, plain_signs

#: The text of some lines, by their numbers in the file.
Lines = dict[int, str]
#: The layout is found from about this many lines.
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
#: Comments, Grace's commands, Markdown's fences, Excel's note of the separator, rules, and lines
#: with nothing in them. A lone "" is not among those, since it is how pandas saves a missing value.
_SKIPPED = re.compile(
    rf"\s*({_HASH}|%|!|//|@(\s|TYPE|type|target|with|version|g\d)|&\s*$|```|sep="
    r"|[|+: ]*[-=]{3}[-=|+: ]*$)"
    r'|(?!""[,;| \t]*$)[,;"|\s]*$'
)
#: A comment after a number. A per cent sign that no word follows is none.
_NOTE = re.compile(
    rf"(?<=\d)(\.?[,;]?\s+|(?=#))({_HASH}|!|//|%(?=\s*[^\W\d]))( .*|[^,;\t]*)$",
)
_MARKS = ",;| \t"
#: A decimal number that is not inside brackets, as a unit's would be.
_DECIMAL = re.compile(r"\d[.,]\d(?![^(\[]*[)\]])")


class SheetError(ValueError):
    """Why some text is no table, in words that follow the file's name."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of data in a text.

    Attributes:
        separator: what divides the cells, or None for spaces.
        lines: each row's line in the file.
        cells: the text of each cell, with empty ones at the end of a short row.
        columns: those that hold data, and not labels.
        names: each header or comment that has a name for each column, the nearest first.
        how: the ways in which this is not the file as it stands.
        doubts: the reasons why it may not be what the file means.
    """

    separator: str | None
    lines: list[int]
    cells: NDArray[Any]
    columns: list[int]
    names: list[list[str]]
    how: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def data(self) -> NDArray[Any]:
        """The cells in the columns of data."""
        return self.cells[:, self.columns]

    def doubted(self, doubt: str, condition: object) -> Sheet:
        """The sheet with one more doubt, if the condition holds."""
        return replace(self, doubts=(*self.doubts, doubt)) if condition else self

    def changed(self, how: str, **changes: Any) -> Sheet:
        """Another way to read the file, with the words for it."""
        return replace(self, how=(*self.how, how), **changes)


class _Layout(NamedTuple):
    """What a row of data looks like: its separator, which cells are numbers, and their count."""

    separator: str | None
    numbered: tuple[int, ...]
    width: int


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


def _cells(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without quotation marks or empty ones at its end."""
    line = line.rstrip(_MARKS)
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    if separator:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    return [cell.strip('" ') for cell in re.findall(r'"[^"]*"|\S+', line)]


def _separator(line: str) -> str | None:
    """What divides a line. In '1,5 2,5' it is the space, given as None, and in '1, 5' the comma."""
    line = re.sub('"[^"]*"', "label", line)
    for mark in ";|\t":
        if mark in line:
            return mark
    is_spaced = re.search(r"[0-9] +[+-]?[.,]?[0-9]", line) and not re.search(", | ,", line)
    return "," if "," in line and not is_spaced else None


def number_places(cells: Iterable[str]) -> tuple[int, ...]:
    """Which of the cells hold numbers."""
    return tuple(k for k, cell in enumerate(cells) if not math.isnan(number(cell)))


def _layout(lines: Lines, separator_of: Callable[[str], str | None]) -> _Layout:
    """The most common layout of the lines that hold numbers."""
    votes: dict[_Layout, Any] = Counter()
    for line in list(lines.values())[:: -(len(lines) // _SAMPLE + 1)]:
        cells = _cells(line, separator := separator_of(line))
        if numbered := number_places(cells):
            # Among as many lines, a sentence that holds a number loses to a row of data.
            weight = 2 + bool(separator) + len(numbered) ** 2 / len(cells)
            votes[_Layout(separator, numbered, len(cells))] += weight
    if not votes:
        raise SheetError(": the file holds no numbers")
    return max(votes, key=votes.__getitem__)


def _is_text(row: list[str], layout: _Layout, is_apart: bool, may_be_header: bool) -> bool:
    """Whether a row beside the data is a title, a header or a footer, and not damaged data.

    Words where numbers belong make it text, unless it touches the data and has their width. If an
    empty line or a colon sets it apart, or if it may be the header, words anywhere can do so.
    """
    data = [row[k] for k in layout.numbered if k < len(row)]
    has_words, is_ragged = any(map(is_label, data)), len(row) != layout.width
    if is_apart or ": " in " ".join(row):
        is_prose = any(is_label(cell) and re.search(r"\w", cell) for cell in row)
        return has_words or (is_prose and (is_ragged or not number_places(data)))
    if may_be_header and not number_places(data):
        return any(map(is_label, data or row))
    return has_words and is_ragged


def _may_be_header(above: list[str], row: list[str], layout: _Layout) -> bool:
    """Whether a row may be a header. Below names, 'A,' and 'A,ca. 1.5' are damaged data."""
    is_damaged = len(row) <= layout.numbered[0] or _DECIMAL.search(" ".join(row))
    return not is_damaged or len(above) < layout.width or bool(number_places(above))


def _is_numeric_header(row: list[str], below: list[list[str]], layout: _Layout) -> bool:
    """Whether numbers surely name the columns: those of pandas, or the rows' own labels."""
    lacks_corner = not layout.separator and len(row) < len(below[0])
    corner, *names = ["", *row] if lacks_corner else row
    labels = [own[0] for own in below]
    if not corner and names == list(map(str, range(len(names)))):
        return all(labels)
    return math.isnan(number(corner)) and len(names) > 1 and sorted(names) == sorted(labels)


def _body(numbers: list[int], rows: list[list[str]], layout: _Layout) -> slice:
    """The rows of data: from the first good one to the last, and any damaged ones beside them."""

    def is_good(k: int) -> bool:
        return len(rows[k]) == layout.width and number_places(rows[k]) == layout.numbered

    def is_text(k: int, neighbour: int) -> bool:
        is_apart = abs(numbers[k] - numbers[neighbour]) > 1
        may_be_header = k < neighbour and (not k or _may_be_header(rows[k - 1], rows[k], layout))
        return _is_text(rows[k], layout, is_apart, may_be_header)

    start = next(filter(is_good, range(len(rows))))
    last = next(filter(is_good, reversed(range(len(rows)))))
    while start and not is_text(start - 1, start):
        start -= 1
    while last + 1 < len(rows) and not is_text(last + 1, last):
        last += 1
    if start < last and _is_numeric_header(rows[start], rows[start + 1 : last + 1], layout):
        start += 1
    return slice(start, last + 1)


def _check_widths(numbers: list[int], rows: list[list[str]], layout: _Layout) -> None:
    """Refuse a row that spaces divide otherwise than the rest, since they show no empty cell."""
    for n, row in zip(numbers, rows, strict=True):
        width = layout.width
        if len(row) < width or (len(row) > width and number_places(row) != layout.numbered):
            raise SheetError(f", line {n} has {counted(len(row), 'cell')}, but others have {width}")


def _data_columns(cells: NDArray[Any], layout: _Layout) -> list[int]:
    """All columns but those of labels, and an empty margin on the left."""
    first, last = layout.numbered[0], layout.numbered[-1]

    def holds_data(k: int) -> bool:
        own = set(cells[:, k])
        if own == {""}:
            return k > first or len(cells) == 1
        if own == {"-"}:
            return first < k < last
        return k in layout.numbered or not any(map(is_label, own)) or bool(number_places(own))

    return list(filter(holds_data, range(cells.shape[1])))


def _names(headers: list[list[str]], skipped: Lines, sheet: Sheet) -> Iterator[list[str]]:
    """The headers, and the last two comments above the data, that name each column of data."""
    size, last = sheet.cells.shape[1], sheet.columns[-1]
    comments = [line.lstrip("#%!/ ") for n, line in skipped.items() if n < sheet.lines[0]]
    words = (_cells(line, mark) for line in comments[:-3:-1] for mark in (sheet.separator, None))
    has_labels = sheet.columns[0] or all(map(str.isdecimal, sheet.cells[:, 0]))
    for row in headers + [own for own in words if len(own) == size or not sheet.separator]:
        if not sheet.separator and len(row) > size:  # Spaces also part a name from its unit.
            row = [cell for cell in row if not cell.startswith(("(", "["))]
        if has_labels and len(row) == last:  # R leaves out the corner above its labels.
            row = ["", *row]
        if len(row) == size or (sheet.separator and len(row) > last):
            yield (row + [""] * size)[:size]


def _has_row_labels(sheet: Sheet, header: list[str], line: str) -> bool:
    """Whether numbers in the first column are surely labels, given the header and a line of data.

    pandas leaves the corner above them empty, R quotes them, and a matrix repeats them as names.
    """
    corner, *names = sheet.names[0]
    is_quoted = not corner and bool(re.fullmatch(r'"[^"]+"[^"]+', line))
    return header[:1] == [""] or is_quoted or sorted(names) == sorted(sheet.cells[:, 0])


def _with_doubts(sheet: Sheet, header: list[str], skipped: Lines) -> Sheet:
    """Note the signs of a missing value that left no cell behind."""
    height, size = sheet.cells.shape
    inside = {n: s.strip() for n, s in skipped.items() if sheet.lines[0] < n < sheet.lines[-1]}
    # In a single column, an empty line is how a spreadsheet saves an empty cell.
    gaps = [n for n, line in inside.items() if not line.strip(',;"') and (line or size == 1)]
    is_double_spaced = size == 1 and len(gaps) == height - 1 > 1
    doubt = f"line {min(gaps, default=0)} is empty and is skipped, but may lack a value"
    sheet = sheet.doubted(doubt, gaps and not is_double_spaced)
    is_short = len(header) > size and 1 in (height, size) and (sheet.separator or sheet.columns[0])
    return sheet.doubted(
        "the header has more cells than the data, so a value may be missing", is_short
    )


def _sheet(lines: Lines, skipped: Lines, separator: str | None) -> Sheet:
    """The sheet that one separator gives."""
    layout, numbers = _layout(lines, lambda _: separator), list(lines)
    rows = [_cells(line, separator) for line in lines.values()]
    body = _body(numbers, rows, layout)
    if not separator:
        _check_widths(numbers[body], rows[body], layout)
    cells = np.array(list(itertools.zip_longest(*rows[body], fillvalue="")), object).T
    sheet = Sheet(separator, numbers[body], cells, _data_columns(cells, layout), [])
    headers = rows[: body.start][::-1] or [[]]
    sheet.names.extend(_names(headers, skipped, sheet))
    may_be_labelled = sheet.names and sheet.columns[0] == 0 < sheet.columns[-1]
    if may_be_labelled and _has_row_labels(sheet, headers[0], lines[sheet.lines[-1]]):
        sheet = replace(sheet, columns=sheet.columns[1:])
    return _with_doubts(sheet, headers[0], skipped)


def _sorted_lines(text: str) -> tuple[Lines, Lines]:
    """The lines that hold cells, without their notes, and the comments and empty lines."""
    lines, skipped = {}, {}
    for n, line in enumerate(text.split("\n"), 1):
        line = line.replace(line.strip(), plain_signs(line), 1)
        if _SKIPPED.match(line):
            skipped[n] = line
        else:
            lines[n] = _NOTE.sub("", line) if re.search("[#!%/]", line) else line
    return lines, skipped


def sheets(text: str, check_size: Callable[[int], None]) -> Iterator[Sheet]:
    """The sheet of the likeliest separator, and that of spaces if they may be meant instead."""
    lines, skipped = _sorted_lines(text)
    # A mark at a line's end is the separator only if other lines have it between cells.
    marks = {_separator(line.rstrip(_MARKS)) for line in itertools.islice(lines.values(), _SAMPLE)}
    separator, numbered, _ = _layout(
        lines, lambda line: _separator(line if _separator(line) in marks else line.rstrip(_MARKS))
    )
    check_size(len(lines) * (len(numbered) - 1))
    first = _sheet(lines, skipped, separator)
    body = "\n".join(lines.get(n, "") for n in range(first.lines[0] - 1, first.lines[-1] + 1))
    # Commas may be decimal marks if each, from the header on, stands between two digits.
    is_pairs = separator == "," and first.cells.shape[1] == 2
    may_be_decimal = is_pairs and not re.search(r"(?<!\d),|,(?!\d)", body)
    is_labelled = re.search(r"\w -?\d+,", body)  # As in 'A 1,5', whose label may be 'A' or 'A 1'.
    yield first.doubted("its commas may be decimal marks", may_be_decimal and is_labelled)
    if may_be_decimal and not any(map(all, first.names)):
        other = _sheet(lines, skipped, None).changed("with decimal commas")
        may_be_two = first.cells.all() and not other.names
        yield other.doubted("its commas may separate two columns instead", may_be_two)
    elif separator == "\t" and re.search(r"\t\t|\d +[-+.]?\d", body):
        yield _sheet(lines, skipped, None).changed("with tabs as spaces")
