"""Stored files: written whole or not at all, and refused by name if they cannot be read."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from linresp.errors import InputError

PLOT_SUFFIXES = (".pdf", ".png", ".svg")
# A spreadsheet would run a cell that starts with one of these, or drop its apostrophe.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


class NewerFormatError(InputError):
    """A later release wrote the file, so it must be neither read nor replaced."""


def write_atomically(path: str | Path, contents: bytes) -> None:
    """Write beside `path`, flush to the disk, and rename. Missing folders are made."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn a failure to write the file into an InputError that names it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Nothing can be written to {path}: {error.strerror or error}.") from None


def check_destination(path: str | Path | None, suffixes: Sequence[str]) -> None:
    """Refuse a path, if one is given, that cannot be written to, before time is spent on a run."""
    if path is None:
        return
    with writing(path := Path(path)):
        if path.suffix.lower() not in suffixes:
            raise OSError(f"its name must end in {' or '.join(suffixes)}")
        if path.is_dir():
            raise OSError("it is a folder")
        if not path.parent.is_dir():
            raise OSError(f"the folder {path.parent} does not exist")
        tempfile.TemporaryFile(dir=path.parent).close()
        if path.exists():
            path.open("ab").close()


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip(" ").startswith(_ACTIVE):
        return f"'{value}"
    return value if value == value else None


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    """Write rows as CSV. NaN is an empty cell, and no text can become a spreadsheet's formula."""
    # The writer quotes a lone carriage return only if that is part of its line ending.
    has_return = any("\r" in str(value) for row in rows for value in row)
    writer = csv.writer(text := io.StringIO(), lineterminator="\r\n" if has_return else "\n")
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


@contextlib.contextmanager
def reading(path: str | Path) -> Iterator[None]:
    """Turn a failure to open the file, or to make sense of it, into an InputError that names it."""
    try:
        yield
    except NewerFormatError:
        raise
    except OSError as error:
        raise InputError(f"The file {path} is missing or unreadable: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, ArithmeticError) as error:
        raise InputError(
            f"The file {path} is truncated or damaged ({error}); delete it and run again."
        ) from None


def require_format(path: str | Path, found: int, newest: int) -> None:
    """Refuse a format number that this release does not know. Call it under `reading`."""
    if found > newest:
        raise NewerFormatError(
            f"The file {path} has format {found}, newer than this release reads; upgrade linresp."
        )
    if found < 1:
        raise ValueError(f"format {found}")


def read_json(path: str | Path, newest: int) -> dict[str, Any]:
    """Read a JSON object whose `format` is at most `newest`."""
    with reading(path):
        contents = json.loads(Path(path).read_bytes())
        require_format(path, contents["format"], newest)
    return contents
