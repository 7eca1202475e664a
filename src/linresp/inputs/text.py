"""Encodings and spellings that every reader accepts, and the wording that refusals share."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from linresp.errors import InputError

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

MAX_BYTES = 2_000_000
#: Stands for a byte that is not UTF-8. That is harmless in a comment, and refused elsewhere.
UNDECODED = "\ufffd"
#: Each encoding's byte-order mark, or else the zero bytes of a first character (YAML 1.2, section
#: 5.2). UTF-32's patterns start as UTF-16's do, so they come first.
_ENCODINGS = {
    "utf-32-be": rb"\0\0\xfe\xff|\0\0\0[^\0]",
    "utf-32-le": rb"\xff\xfe\0\0|[^\0]\0\0\0",
    "utf-16-be": rb"\xfe\xff|\0[^\0]",
    "utf-16-le": rb"\xff\xfe|[^\0]\0",
}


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
    """A count with its noun, as in '1 row' or '2 rows'."""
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


def read_text(path: str | Path, limit: int = MAX_BYTES) -> str:
    """The file's text, with Unix line ends, ordinary spaces and no byte-order mark."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder, not a file.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: the file cannot be read ({cause}).") from None
    if len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // 10**6} MB.")
    encoding = next((name for name, start in _ENCODINGS.items() if re.match(start, data)), "utf-8")
    text = data.decode(encoding, errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file.")
    if text.isascii() and not ("\r" in text or "\f" in text):
        return text
    text = re.sub("[\ufeff\u200b\u2060]", "", text)
    text = re.sub("[\xa0\u2000-\u200a\u202f\u3000]", " ", text)
    # Latin-1 text read as such leaves control codes, one of which YAML takes for a line end.
    text = re.sub("[\x80-\x9f]", UNDECODED, text)
    return re.sub("\r+\n?|[\f\u2028\u2029]", "\n", text)
