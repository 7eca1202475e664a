"""Spellings that every reader accepts, and the wording that refusals share."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable

#: An unsigned number: 12, 1_000, 0.5, .5, 5., 1e-3.
NUMBER = (
    r"(?:[0-9]+(?:_[0-9]+)*(?:\.(?:[0-9]+(?:_[0-9]+)*)?)?|\.[0-9]+(?:_[0-9]+)*)"
    r"(?:[eE][+-]?[0-9]+)?"
)

_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑‒﹣－", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
    | {"≤": "<=", "≥": ">=", "≠": "!="}
)


def plain_signs(text: str) -> str:
    """The text with typographic operators replaced by those on a keyboard."""
    return text.translate(_SIGNS).strip()


def shown(value: object) -> str:
    """A value as a message quotes it: on one line, and cut short if long."""
    if isinstance(value, int) and value.bit_length() > 1024:
        return "an integer of over 300 digits"
    text = repr(value) if isinstance(value, str) else " ".join(repr(value).split())
    return text if len(text) <= 70 else f"{text[:50]}...{text[-15:]}"


def listed(names: Iterable[str]) -> str:
    """The first few names, separated by commas."""
    names = list(names)
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def counted(count: int, one: str, many: str = "") -> str:
    """'1 row' or '2 rows'."""
    return f"{count} {one if count == 1 else many or one + 's'}"


def _sound(name: str) -> str:
    """The name in lower case with Greek letters spelt out, so that β is near beta."""
    letters = []
    for letter in name[:100]:
        title = unicodedata.name(letter, "")
        letters.append(title.split()[-1] if title.startswith("GREEK") else letter)
    return "".join(letters).casefold().replace("lamda", "lambda")


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` is most likely a slip for, if any is close."""
    sounds = {_sound(choice): choice for choice in choices}
    close = difflib.get_close_matches(_sound(word), sounds, n=1)
    return sounds[close[0]] if close else None


def suggestion(word: str, choices: Iterable[str], kind: str = "choices") -> str:
    """The end of a refusal: a near choice, or else all of them."""
    choices = list(choices)
    if near := nearest(word, choices):
        return f"did you mean {near!r}?"
    return f"the {kind} are {listed(choices)}." if choices else f"there are no {kind}."
