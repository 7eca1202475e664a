"""A limit on SymPy's work while it reads a model.

To decide whether, say, tanh((sqrt(x) + y)^500) is real, SymPy expands it, which takes hours.
No limit on the text rules out all such cases, so the function calls are counted instead.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from linresp.expressions.algebra import TooMuchWork

_FREE_EVENTS = 4_000_000
_EVENTS_PER_CHARACTER = 3000


class _Exhausted(BaseException):
    """Not an Exception, which SymPy might catch."""


@contextmanager
def limited_effort(characters: int) -> Iterator[None]:
    """Refuse after a few seconds' work, or more for a long text."""
    remaining = _FREE_EVENTS + _EVENTS_PER_CHARACTER * characters

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal remaining
        remaining -= 1
        if remaining < 0:
            raise _Exhausted

    if sys.getprofile() is not None:  # Someone is profiling, and the hook is theirs.
        yield
        return
    sys.setprofile(count)
    try:
        yield
    except _Exhausted:
        raise TooMuchWork("nests powers and functions too intricately to analyse") from None
    finally:
        sys.setprofile(None)
