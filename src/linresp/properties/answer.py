"""Yes, no or unknown: the answer to a question about an expression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn


@dataclass(frozen=True)
class Answer:
    """An answer and its reason. On unknown, a caller takes the path that is right either way."""

    holds: bool | None
    reason: str

    @property
    def is_yes(self) -> bool:
        return self.holds is True

    @property
    def is_no(self) -> bool:
        return self.holds is False

    def __bool__(self) -> NoReturn:
        raise TypeError("An answer may be unknown; ask for is_yes or is_no.")


def yes(reason: str) -> Answer:
    return Answer(True, reason)


def no(reason: str) -> Answer:
    return Answer(False, reason)


def unknown(reason: str) -> Answer:
    return Answer(None, reason)
