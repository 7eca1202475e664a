"""From a file's bytes to text, whichever editor saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from linresp.errors import InputError

MAX_BYTES = 2_000_000

#: Stands for a byte that is not UTF-8. That is harmless in a comment, and refused elsewhere.
UNDECODED = "\ufffd"

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, the zero bytes of the first character tell (YAML 1.2, section 5.2).
_ZEROS = (
    (rb"\0\0\0[^\0]", "utf-32-be"),
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"\0[^\0]", "utf-16-be"),
    (rb"[^\0]\0", "utf-16-le"),
)


def _encoding(data: bytes) -> str:
    marked = [name for mark, name in _MARKS if data.startswith(mark)]
    guessed = [name for pattern, name in _ZEROS if re.match(pattern, data)]
    return [*marked, *guessed, "utf-8"][0]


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
    text = data.decode(_encoding(data), errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file.")
    if text.isascii() and not ("\r" in text or "\f" in text):
        return text
    text = re.sub("[\ufeff\u200b\u2060]", "", text)
    text = re.sub("[\xa0\u2000-\u200a\u202f\u3000]", " ", text)
    # Latin-1 text read as such leaves control codes, one of which YAML takes for a line end.
    text = re.sub("[\x80-\x9f]", UNDECODED, text)
    return re.sub("\r*\n|[\r\f\u2028\u2029]", "\n", re.sub("\r+", "\r", text))
