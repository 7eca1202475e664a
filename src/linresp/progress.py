"""Telling the user, now and then, what a long run is doing."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_FIRST_SECONDS = 3.5
_LATER_SECONDS = 20.0

#: Holds the name of the current stage, while someone listens.
_STAGE: ContextVar[list[str] | None] = ContextVar("stage", default=None)


def enter_stage(name: str) -> None:
    """Name what the run does from now on."""
    if stage := _STAGE.get():
        stage[0] = name


def _say(line: str) -> None:
    """Write a line to standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(line, sys.stderr)


def announce(message: str) -> None:
    """Write a line to standard error, if progress was asked for."""
    if _STAGE.get():
        _say(message)


@contextlib.contextmanager
def reporting(first_stage: str, wanted: bool = True) -> Iterator[None]:
    """Write the stage to standard error at intervals. Inside another report, just join it."""
    if _STAGE.get() or not wanted:
        enter_stage(first_stage)
        yield
        return
    stage, finished, started = [first_stage], threading.Event(), time.monotonic()

    def report() -> None:
        pause = _FIRST_SECONDS
        while not finished.wait(pause):
            _say(f"After {time.monotonic() - started:.0f} s: {stage[0]}.")
            pause = _LATER_SECONDS

    token, thread = _STAGE.set(stage), threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        _STAGE.reset(token)


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool, unit: str = "step") -> Iterator[Callable[[int], object]]:
    """A function to call with the work just done. It draws a bar, on a terminal only."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm

    # Runs of steps are many, and most of them too short to need a bar.
    delay = 0.5 if unit == "step" else 0
    with tqdm(total=total, unit=unit, unit_scale=total > 999, leave=False, delay=delay) as bar:
        yield bar.update
