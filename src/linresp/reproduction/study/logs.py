"""A job's log file."""

from __future__ import annotations

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

from linresp.errors import InputError, RunError


@contextlib.contextmanager
def logged(path: str) -> Iterator[None]:
    """Send output to `path`. A refusal also reaches the terminal, as one sentence."""
    started, terminal = time.perf_counter(), sys.stderr
    with (
        Path(path).open("w", encoding="utf-8") as log,
        contextlib.redirect_stdout(log),
        contextlib.redirect_stderr(log),
    ):
        try:
            yield
        except (InputError, RunError) as error:
            for stream in (log, terminal):
                print(f"error: {error}", file=stream)
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None
        except Exception:
            traceback.print_exc()
            raise
        print(f"Done in {time.perf_counter() - started:.1f} s.")
