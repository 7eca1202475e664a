"""An object that lives in a process of its own, and answers calls over a pipe.

multiprocessing would load the parent's modules into the child, and so spoil its peak memory.
"""

from __future__ import annotations

import contextlib
import importlib
import json
import os
import resource
import subprocess
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class WorkerError(Exception):
    """The call raised an exception, or the process died."""


def cpu_seconds() -> float:
    """CPU time of all threads, and of finished children such as a compiler."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def peak_megabytes() -> float:
    """This process's peak resident memory."""
    # On Linux, getrusage would count what the parent held when it started us.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


class Worker(contextlib.AbstractContextManager):
    """An instance of the class `module.name`. Arguments and answers must fit in JSON."""

    def __init__(self, module: str, name: str, environment: Mapping[str, str] | None = None):
        self._process = subprocess.Popen(
            [sys.executable, __file__, module, name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **_ONE_THREAD, **(environment or {})},
        )

    def send(self, method: str, **arguments: Any) -> None:
        print(json.dumps([method, arguments]), file=self._process.stdin, flush=True)

    def receive(self) -> Any:
        line = self._process.stdout.readline()
        if not line:
            raise WorkerError(f"the process ended with status {self._process.wait()}")
        error, answer = json.loads(line)
        if error:
            raise WorkerError(error)
        return answer

    def call(self, method: str, **arguments: Any) -> Any:
        self.send(method, **arguments)
        return self.receive()

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()


def _serve(module: str, name: str) -> None:
    answers, sys.stdout = sys.stdout, sys.stderr
    instance = getattr(importlib.import_module(module), name)()
    for line in sys.stdin:
        method, arguments = json.loads(line)
        try:
            reply = [None, getattr(instance, method)(**arguments)]
        except Exception as error:
            traceback.print_exc()
            reply = [f"{type(error).__name__}: {error}".splitlines()[0], None]
        print(json.dumps(reply), file=answers, flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
