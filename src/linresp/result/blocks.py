"""The responses grouped as the model declares them, as tables of text and as panels."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from linresp.model.quantities import Profile
from linresp.result.response import NATURAL_SIZE, Response, cells

if TYPE_CHECKING:
    from linresp.plotting.responses import Panel

#: A longer profile is printed at this many even places.
_MOST_PRINTED = 21
#: Of a gradient, this many entries are printed.
_LARGEST = 10


def table_lines(rows: Sequence[Mapping[str, str]]) -> list[list[str]]:
    """The headings and then each row's cells, in the columns that are not empty."""
    filled = [name for first in rows[:1] for name in first if any(row[name] for row in rows)]
    return [filled, *([row[name] for name in filled] for row in rows)]


def text_table(rows: Sequence[Mapping[str, str]]) -> list[str]:
    """The lines of a table whose columns are aligned."""
    lines = table_lines(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)).rstrip() for line in lines]


def panels_of(
    points: Iterable[tuple[str, float, Response]], xlabel: str, **look: Any
) -> list[Panel]:
    """A panel for each response among the points, which are (a curve's name, x, the response)."""
    from linresp.plotting.responses import Panel

    by_title: dict[str, Any] = defaultdict(lambda: defaultdict(list))
    bars = "95% interval"
    for name, x, row in points:
        title = row.title.replace("r", "R", 1) if row.forcing else row.title
        margin = row.error if row.error or row.high is None else row.high - row.value
        by_title[title][name].append((x, row.value, margin))
        bars = bars if row.error is None else "total error"
    return [Panel(title, xlabel, own, bars, **look) for title, own in by_title.items()]


class Block(NamedTuple):
    """The responses of one observable to one forcing, of which either may have entries.

    The observable may be a `profile`, and the forcing a table of this `shape`.
    """

    observable: str
    forcing: str
    rows: list[Response]
    profile: Profile | None
    shape: tuple[int, ...]

    @property
    def leading(self) -> list[Response]:
        """All the rows, or of a gradient the largest."""
        if not self.shape:
            return self.rows
        return sorted(self.rows, key=lambda row: -abs(row.value or 0))[:_LARGEST]

    def heading(self, count: int) -> str:
        """The title of a table that shows so many of the rows."""
        which = f"the {count} largest" if self.shape else count
        some = f" ({which} of {len(self.rows)} entries; --json has all)"
        return f"response of {self.observable} to {self.forcing}{some * (count < len(self.rows))}"

    def __str__(self) -> str:
        if not (self.profile or self.shape):
            return str(self.rows[0])
        rows = self.leading
        rows = [*rows[: -1 : math.ceil((len(rows) - 1) / (_MOST_PRINTED - 1)) or 1], rows[-1]]
        same = (
            {} if self.profile and self.shape else {"forcing" if self.profile else "observable": ""}
        )
        lines = [f"{self.heading(len(rows))}:", *text_table([cells(row) | same for row in rows])]
        if count := sum(row.held_to == NATURAL_SIZE for row in self.rows):
            lines.append(
                f"{count} cannot be told from 0, and were held to a share of their natural size"
            )
        return "\n  ".join(lines)

    def panels(self) -> list[Panel]:
        """Points against the index, or a heat map if the forcing's entries have a second axis."""
        xlabel, at, look = "entry", range(len(self.rows)), {}
        if self.profile and self.shape:
            xlabel = f"entry of {self.forcing}" + ", row by row" * (len(self.shape) > 1)
            look = {"shape": (len(self.profile.entries), -1), "ylabel": "place in the profile"}
        elif self.profile:
            (xlabel, indices), *others = self.profile.ranges.items()
            if others:
                xlabel = f"entry, with {others[-1][0]} running fastest"
            else:
                at = indices
        elif len(self.shape) > 1:
            ylabel = "first index" if len(self.shape) == 2 else "other indices, row by row"
            xlabel, look = "last index", {"shape": (-1, self.shape[-1]), "ylabel": ylabel}
        rows = (replace(r, observable=self.observable, forcing=self.forcing) for r in self.rows)
        points = (("", x, row) for x, row in zip(at, rows, strict=True))
        return panels_of(points, xlabel, is_index=True, **look)
