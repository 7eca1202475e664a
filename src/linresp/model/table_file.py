"""A file's readings, and the choice among them by what the model reads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from linresp.errors import InputError
from linresp.expressions.tables import Reach
from linresp.inputs.tables import Reading


@dataclass(frozen=True, eq=False)
class TableFile:
    """A parameter's file, once it has been read. The model keeps this, and not the file.

    Attributes:
        what: the parameter and the path, with which a message starts.
        readings, fault: what `read_table` gave.
        chosen: the reading that the model is built with.
        notes: warnings that hold for any reading.
        reach: how much of the table the model has read so far.
    """

    what: str
    readings: list[Reading]
    fault: str
    chosen: Reading
    notes: list[str]
    reach: Reach = field(default_factory=Reach)

    def best(self) -> Reading:
        """The first reading if the model allows it, or else the one that fits most closely."""
        reach = self.reach
        if reach.allows(self.readings[0].shape) and not self.fault:
            return self.readings[0]
        if held := [r for r in self.readings if reach.is_within(r.shape)]:
            return min(held, key=lambda r: (not reach.allows(r.shape), r.numbers.size))
        return max(self.readings, key=lambda r: (len(r.shape) == len(reach.shape), r.numbers.size))

    def check_entries(self) -> None:
        """Refuse a file that lacks what the model reads, if more can be said than its shape."""
        shape = self.chosen.shape
        if self.fault and not self.reach.is_within(shape):
            raise InputError(f"{self.what}{self.fault}.")
        if len(self.reach.shape) == 1 and len(shape) == 2:
            raise InputError(
                f"{self.what} has {shape[1]} columns of numbers, but the model reads a list; say "
                "which, as in {file: PATH, column: NAME}, or by its number from 0."
            )

    def checked(self) -> list[str]:
        """Refuse the chosen reading unless it is the one that fits, and return the warnings."""
        reach, chosen = self.reach, self.chosen
        if chosen is not self.best() or not reach.allows(chosen.shape):
            raise InputError(f"{self.what}{self.fault or ' ' + reach.refusal(chosen.shape)}.")
        if not all(reach.shape or [0]):  # The model reads none of it.
            return self.notes
        for other in self._rivals():
            if other.shape == chosen.shape and chosen is not self.readings[0]:
                raise InputError(
                    f"{self.what} fits the model both {chosen} and {other}; name its columns in a "
                    "header, or remove what is not data."
                )
        if doubts := "; ".join(self._doubts()):
            return [*self.notes, f"{self.what} is read {chosen}: {doubts}."]
        return self.notes

    def _rivals(self) -> list[Reading]:
        """The readings that also fit, and would give the model other numbers."""
        reach, read = self.reach, tuple(map(slice, self.reach.shape))
        rivals = [
            other
            for other in self.readings
            if reach.allows(other.shape)
            and not np.array_equal(other.numbers[read], self.chosen.numbers[read])
        ]
        # A range that is taken from the table fits any length, but one of the sizes is likelier.
        if reach.sets_range and self.chosen.shape[0] not in reach.lengths:
            rivals += [r for r in self.readings if r.shape[0] in reach.lengths]
        return rivals

    def _doubts(self) -> Iterator[str]:
        """The reasons why the chosen reading may be wrong."""
        yield from self.chosen.doubts
        for other in self._rivals()[:1]:
            yield f"it can also be read {other}"
        if self.reach.shape != self.chosen.shape:
            shortfall = self.reach.shortfall(self.chosen.shape)
            yield f"it {shortfall}, so a header or a total may have been taken for data"
        if self.fault and not all(self.reach.spans.values() or [0]):
            yield f"no loop confirms that shape, and as it stands it is refused{self.fault}"
