"""Machine code on disk. Whatever goes wrong here costs a recompile and nothing more.

A file is named by the hash of all that its code depends on, begins with the hash of its contents,
and appears by an atomic rename. So processes and machines can share the folder without locks.
Its time of modification is that of its last use, and the least recently used files are deleted.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path

import platformdirs

from linresp.files import write_atomically

_FORMAT = "linresp kernel 1"
#: Far more than one study compiles, and few enough to list after each compilation.
MAX_FILES = 2000
MAX_BYTES = 256 * 2**20
# The folder may hold a user's files too. A partial file is what a killed writer leaves.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.kernel|\.[0-9a-f]{32}\.partial")


def cache_directory() -> Path:
    """LINRESP_CACHE_DIR, or the user's cache folder."""
    return Path(os.environ.get("LINRESP_CACHE_DIR") or platformdirs.user_cache_dir("linresp"))


def _evict(folder: Path) -> None:
    """Delete the least recently used files beyond the bounds. Others may be doing so too."""
    files = []
    for name in filter(_OWN_FILE.fullmatch, (path.name for path in folder.iterdir())):
        with contextlib.suppress(OSError):
            status = (folder / name).stat()
            files.append((status.st_mtime_ns, status.st_size, name))
    total = 0
    for count, (_, size, name) in enumerate(sorted(files, reverse=True), start=1):
        total += size
        if count > MAX_FILES or total > MAX_BYTES:
            with contextlib.suppress(OSError):
                (folder / name).unlink()


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What `build` returns, from the disk if a sound copy is stored under this description."""
    name = hashlib.sha256(f"{_FORMAT}\n{description}".encode()).hexdigest()
    path = cache_directory() / f"{name}.kernel"

    def seal(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == seal(stored[32:]):
            # A read-only cache is still read.
            with contextlib.suppress(OSError):
                os.utime(path)
            return stored[32:]
    code = build()
    with contextlib.suppress(OSError):
        write_atomically(path, seal(code) + code)
    with contextlib.suppress(OSError):
        _evict(path.parent)
    return code
