"""Stored files: written whole or not at all, and refused by name if they cannot be read."""

from __future__ import annotations

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from linresp.errors import InputError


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
