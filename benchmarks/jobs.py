"""Timed runs of linresp for scaling.py: in this process, in a worker, or as a command."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
import warnings
from typing import Any

import report
from contenders import ours
from report import MODELS
from worker import peak_megabytes

import linresp
from linresp.errors import AccuracyWarning
from linresp.estimators.whole_path import WholePathSampler

COSINE = str(MODELS / "cosine.yaml")
_EXIT_PATIENCE = 30


class Job:
    """`linresp.estimate` on the cosine model, compiled before the clock starts."""

    def __init__(self) -> None:
        self._model = linresp.load_model(COSINE)
        # Some horizons here are short on purpose.
        warnings.simplefilter("ignore", AccuracyWarning)

    def warm(self, **settings: Any) -> None:
        linresp.estimate(self._model, **settings | {"samples": 64, "horizon": 1})

    def run(self, **settings: Any) -> dict[str, Any]:
        started, used = time.perf_counter(), time.process_time()
        result = linresp.estimate(self._model, **settings)
        return {
            "seconds": time.perf_counter() - started,
            "cpu_seconds": time.process_time() - used,
            "megabytes": peak_megabytes(),
            **result.to_dict(),
            **result.response().to_dict(),
        }


def _command(*arguments: str) -> list[str]:
    return [sys.executable, "-m", "linresp", *arguments]


def command_seconds(cache: str, *arguments: str) -> float:
    """The wall time of a command that must succeed, with that folder as its kernel cache."""
    environment = {**os.environ, "LINRESP_CACHE_DIR": cache}
    # Users have bytecode, so it must not be missing here.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    started = time.perf_counter()
    subprocess.run(_command(*arguments), env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def interrupt_seconds(cache: str, delay: float, *arguments: str) -> tuple[float, int]:
    """Send SIGINT after `delay`. Gives the seconds from then to the exit, and the exit status."""
    with subprocess.Popen(
        _command(*arguments),
        env={**os.environ, "LINRESP_CACHE_DIR": cache},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        # A shell's background jobs ignore SIGINT, and their children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            time.sleep(delay)
            if process.poll() is not None:
                raise RuntimeError(f"The run ended by itself, with status {process.returncode}.")
            started = time.perf_counter()
            process.send_signal(signal.SIGINT)
            status = process.wait(_EXIT_PATIENCE)
            return time.perf_counter() - started, status
        finally:
            process.kill()


class Chain:
    """Euler on a rotor chain. A fresh process keeps SymPy's caches out of the compile time."""

    def compile(self, rotors: int) -> float:
        started = time.process_time()
        chain = linresp.load_model(report.MODELS / "rotor-chain.yaml", {"N": rotors})
        sampler = WholePathSampler(chain, [("euler", "plain")])
        self._solver = ours.solver(sampler, 0.01)
        return time.process_time() - started

    def ns_per_step(self, steps: int, samples: int) -> float:
        started = time.process_time()
        self._solver.estimate(steps, samples, 0)
        return 1e9 * (time.process_time() - started) / (steps * samples)
