"""Machine code on disk. Whatever goes wrong here costs a recompile and nothing more.

A file is named by the hash of all that its code depends on, begins with the hash of its contents,
and appears by an atomic rename. So processes and machines can share the folder without locks.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import platformdirs

from linresp.files import write_atomically

_FORMAT = "linresp kernel 1"


def cache_directory() -> Path:
    """LINRESP_CACHE_DIR, or the user's cache folder."""
    return Path(os.environ.get("LINRESP_CACHE_DIR") or platformdirs.user_cache_dir("linresp"))


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What `build` returns, from the disk if a sound copy is stored under this description."""
    name = hashlib.sha256(f"{_FORMAT}\n{description}".encode()).hexdigest()
    path = cache_directory() / f"{name}.kernel"

    def seal(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == seal(stored[32:]):
            return stored[32:]
    code = build()
    with contextlib.suppress(OSError):
        write_atomically(path, seal(code) + code)
    return code
