"""The contenders. Each module has `build(problem, precision, **options)`, which gives a Solver,
and `options(problem)`, which lists the settings worth trying, the usual best first.

The precision "mixed" is a state in double with normal deviates made in single, as in linresp.
"""

from __future__ import annotations

import ctypes.util
import importlib
import importlib.util
import math
import shutil
import statistics
import time
from dataclasses import dataclass
from typing import Any

from worker import cpu_seconds, peak_megabytes

from contenders.problem import BLOCK, Problem, Solver

#: Timed trajectories have up to the paper's length, and less where one batch fills a round sooner.
#: Only peers are cut far short, and their set-up costs about as much as one step.
FEWEST_STEPS, MOST_STEPS = 128, 10_000
_ROUND_SECONDS = 0.1
_TUNING_ROUNDS = 3


@dataclass(frozen=True)
class Contender:
    module: str
    precision: str
    package: str | None = None

    def obstacle(self, model: str, scheme: str) -> str | None:
        """Why it cannot take part, if it cannot."""
        if self.module == "diffrax_vmap" and scheme != "euler":
            return "diffrax has no weak second-order Itô–Taylor scheme"
        if self.module == "numba_lanes" and (model, scheme) != ("cosine", "euler"):
            return "written for Euler on cosine only"
        if self.package and not importlib.util.find_spec(self.package):
            return f"{self.package} is not installed"
        if self.module == "c_vector" and not (
            shutil.which("gcc") and ctypes.util.find_library("mvec")
        ):
            return "gcc or glibc's vector libm is missing"
        return None


_BOTH, _ALL = ("double", "single"), ("double", "mixed", "single")
CONTENDERS = {
    f"{name}-{precision}": Contender(module, precision, package)
    for name, module, package, precisions in (
        ("linresp", "ours", None, _BOTH),
        ("c", "c_vector", None, _ALL),
        ("numba-lanes", "numba_lanes", "numba", _ALL),
        ("numba-scalar", "numba_scalar", "numba", ("double",)),
        ("numpy", "numpy_ensemble", None, _BOTH),
        ("jax", "jax_scan", "jax", _BOTH),
        ("diffrax", "diffrax_vmap", "diffrax", _BOTH),
    )
    for precision in precisions
}


def pace(solver: Solver, seed: int, steps: int, samples: int) -> float:
    """CPU nanoseconds per trajectory step of a whole estimate."""
    started = time.process_time()
    solver.estimate(steps, samples, seed)
    return 1e9 * (time.process_time() - started) / (steps * samples)


def round_size(solver: Solver) -> dict[str, int]:
    """Lengthen the trajectories, and then add batches, until an estimate fills a round."""
    steps, samples = FEWEST_STEPS, solver.batch
    while (work := 1e9 * _ROUND_SECONDS / pace(solver, 0, steps, samples)) > 1.3 * steps * samples:
        samples = solver.batch * math.ceil(work / (MOST_STEPS * solver.batch))
        steps = int(work / samples) // BLOCK * BLOCK
    return {"steps": steps, "samples": samples}


class Entrant:
    """One contender on one problem, as its worker process holds it."""

    def prepare(self, name: str, problem: dict[str, Any], tune: bool) -> dict[str, Any]:
        """Compile, with imports off the clock. With `tune`, keep the fastest of all options."""
        contender, task = CONTENDERS[name], Problem(**problem)
        module = importlib.import_module(f"contenders.{contender.module}")
        trials = []
        for options in module.options(task)[: None if tune else 1]:
            started = cpu_seconds()
            solver = module.build(task, contender.precision, **options)
            solver.estimate(BLOCK, solver.batch, 0)
            facts = {"options": options, "compile_seconds": cpu_seconds() - started}
            trials.append((solver, facts | {"round": round_size(solver)}))
        if len(trials) > 1:
            for seed in range(_TUNING_ROUNDS):
                for solver, facts in trials:
                    facts.setdefault("trial_ns", []).append(pace(solver, seed, **facts["round"]))
            trials.sort(key=lambda trial: statistics.median(trial[1]["trial_ns"]))
        (self._solver, self._facts), *others = trials
        return self._facts | {"slower_options": [facts for _, facts in others]}

    def estimate(self, steps: int, samples: int, seed: int) -> tuple[float, float]:
        return self._solver.estimate(steps, samples, seed)

    def time_round(self, seed: int) -> float:
        return pace(self._solver, seed, **self._facts["round"])

    def memory(self) -> float:
        return peak_megabytes()
