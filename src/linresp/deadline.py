"""Stopping work that never looks at the clock, such as SymPy's."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NoReturn, TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.1
_NATIVE = "linresp native call"
#: Native code may swallow an interruption, so it comes again, after time enough to clean up.
_AGAIN_SECONDS = 2.0


class _Overdue(BaseException):
    """Not an Exception, which the interrupted code might catch."""


def _interrupt(thread: int) -> None:
    """Interrupt a thread between two bytecodes, as Ctrl-C does."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Overdue))


@contextlib.contextmanager
def interrupted_when(is_late: Callable[[], bool], error: Exception) -> Iterator[None]:
    """Raise `error` from the block once it is late. A signal would reach the main thread only."""
    caller, finished, lock = threading.get_ident(), threading.Event(), threading.Lock()

    def watch() -> None:
        pause = _POLL_SECONDS
        while not finished.wait(pause):
            with lock:
                if is_late() and not finished.is_set():
                    _interrupt(caller)
                    pause = _AGAIN_SECONDS

    threading.Thread(target=watch, daemon=True).start()
    try:
        try:
            yield
        finally:
            # An interruption that is still pending arrives in this call, and none comes after it.
            with lock:
                finished.set()
    except _Overdue:
        finished.set()
        raise error from None


def interruptibly(call: Callable[[], T]) -> T:
    """Make a long native call on a thread of its own, which Ctrl-C or a deadline leaves behind.

    The call must release the interpreter's lock. Python waits for it before it exits, since
    OpenBLAS hangs if it is shut down while at work. A command uses `exit_now` instead.
    """
    pool = ThreadPoolExecutor(1, _NATIVE)
    outcome = pool.submit(call)
    pool.shutdown(wait=False)
    while not wait([outcome], _POLL_SECONDS).done:
        pass
    return outcome.result()


def exit_now(status: int | None) -> NoReturn:
    """End the process, without waiting for a native call that was left behind."""
    if any(thread.name.startswith(_NATIVE) for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status or 0)
    sys.exit(status)
