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


def announce(message: str) -> None:
    """Write a line to standard error, if progress was asked for."""
    if _STAGE.get():
        print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def reporting(first_stage: str) -> Iterator[None]:
    """Write the stage to standard error at intervals. Inside another report, just join it."""
    if _STAGE.get():
        enter_stage(first_stage)
        yield
        return
    stage, finished, started = [first_stage], threading.Event(), time.monotonic()

    def report() -> None:
        pause = _FIRST_SECONDS
        while not finished.wait(pause):
            # On a terminal, the line must first clear the progress bar.
            clear = "\r\x1b[K" if sys.stderr.isatty() else ""
            line = f"{clear}After {time.monotonic() - started:.0f} s: {stage[0]}."
            print(line, file=sys.stderr, flush=True)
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
def progress_bar(steps: int, wanted: bool) -> Iterator[Callable[[int], object]]:
    """A function to call with the steps just taken. It draws a bar, on a terminal only."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda taken: None
        return
    from tqdm import tqdm

    with tqdm(total=float(steps), unit="step", unit_scale=True, leave=False, delay=0.5) as bar:
        yield bar.update
