"""Spreading an ensemble over threads, in chunks whose size does not depend on the threads."""

from __future__ import annotations

import contextlib
import contextvars
import ctypes
import itertools
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.deadline import interrupted_when
from linresp.engine.kernel import Kernel, Records
from linresp.engine.program import Schedule
from linresp.errors import RunError
from linresp.progress import progress_bar

T = TypeVar("T")

# A chunk is long enough to hide Python's share of the work, and small enough to stay in cache.
_CHUNK_VARIABLE_STEPS = 40_000_000
_CHUNK_NUMBERS = 2**18
_MIN_CHUNKS = 8
_POLL_SECONDS = 0.1
#: A run that stops at its time limit gets these seconds, or this share more, for its checks.
_GRACE_SECONDS, _GRACE_SHARE = 2.0, 0.1


class OutOfTime(RunError):
    """The deadline passed before a run had anything to show."""

    def __init__(self, runner: Runner) -> None:
        super().__init__(
            f"The time ran out after {runner.time_limit:g} s, before there was any value; "
            "leave out --max-seconds."
        )

    def __reduce__(self) -> tuple[type[RunError], tuple[object, ...]]:
        return RunError, self.args


def _available_threads() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _chunk_size(kernel: Kernel, schedule: Schedule, numbers: int, trajectories: int) -> int:
    variables = kernel.program.size
    by_work = _CHUNK_VARIABLE_STEPS // (max(1, schedule.records[-1]) * variables)
    by_memory = _CHUNK_NUMBERS // max(numbers, len(schedule.records) * kernel.fields(schedule))
    size = min(by_work, by_memory, trajectories // _MIN_CHUNKS)
    return kernel.batch * max(1, size // kernel.batch)


@dataclass
class Runner:
    """Runs ensembles one after another, and keeps count of their cost.

    It stops `time_limit` seconds after it was made. `progress` shows a bar on a terminal.
    """

    threads: int = field(default_factory=_available_threads)
    progress: bool = False
    time_limit: float = math.inf
    path_steps: int = 0
    seconds: float = 0.0
    _made: float = field(default_factory=lambda: time.monotonic())

    @property
    def time_left(self) -> float:
        """The seconds until the time limit."""
        return self._made + self.time_limit - time.monotonic()

    def bounded(self) -> contextlib.AbstractContextManager[None]:
        """Work in this block that overruns the time limit ends in OutOfTime, whatever it is."""
        return self.at_most(self.time_left + max(_GRACE_SECONDS, _GRACE_SHARE * self.time_limit))

    def at_most(self, seconds: float) -> contextlib.AbstractContextManager[None]:
        """Work in this block that takes longer than this ends in OutOfTime."""
        if seconds == math.inf:
            return contextlib.nullcontext()
        kept = self.time_left - seconds
        return interrupted_when(lambda: self.time_left < kept, OutOfTime(self))

    @property
    def has_time_to_retry(self) -> bool:
        """Whether a third of the time is left."""
        return self.time_left >= self.time_limit / 3

    def chunks(
        self,
        kernel: Kernel,
        values: Mapping[sp.Symbol, float],
        schedule: Schedule,
        key: tuple[int, int],
        trajectories: range,
        reduce: Callable[[Records], T],
        *,
        paths: int = 1,
        numbers: int = 0,
        inputs: Callable[[range], NDArray[np.float64]] | None = None,
        coarse: tuple[Mapping[sp.Symbol, float], Schedule] | None = None,
    ) -> Iterator[T]:
        """Each chunk's reduction, in order. At the deadline the sequence just ends.

        A trajectory stands for `paths` paths, and `reduce` needs `numbers` floats for each.
        `inputs` gives the program's inputs for some of the trajectories. `coarse` has the values
        and the schedule for a second run of each, on the same noise at twice the step.
        """
        constants, stop = kernel.constants(values), ctypes.c_int64(0)
        size = _chunk_size(kernel, schedule, numbers, len(trajectories))
        runs = [(constants, schedule)]
        if coarse:
            runs.append((kernel.constants(coarse[0]), replace(coarse[1], pairs_steps=True)))
        steps = sum(own.records[-1] for _, own in runs) * paths
        chunks = (trajectories[start : start + size] for start in range(0, len(trajectories), size))

        def work(chunk: range) -> Any:
            given = inputs(chunk) if inputs else None
            records, *others = (kernel.run(*run, key, chunk, stop, given) for run in runs)
            records = replace(records, coarse=others[0]) if others else records
            return None if stop.value else (len(chunk), reduce(records))

        started = time.monotonic()
        pending: deque[Future[tuple[int, T]]] = deque()
        bar = progress_bar(len(trajectories) * steps, self.progress)
        with ThreadPoolExecutor(self.threads) as pool, bar as advance:
            try:
                while True:
                    room = 4 * self.threads - len(pending)
                    for chunk in itertools.islice(chunks, room):
                        # The context holds NumPy's rules for floating-point errors.
                        pending.append(pool.submit(contextvars.copy_context().run, work, chunk))
                    if not pending or self.time_left <= 0:
                        return
                    if wait([pending[0]], _POLL_SECONDS).done:
                        count, result = pending.popleft().result()
                        self.path_steps += count * steps
                        advance(count * steps)
                        yield result
            finally:
                # The kernel polls this, so Ctrl-C need not wait for a long trajectory.
                stop.value = 1
                self.seconds += time.monotonic() - started
