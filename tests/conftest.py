import gc
import math
import os
import time

import pytest

from linresp.engine import Kernel


def pytest_xdist_auto_num_workers(config):
    """The slow studies use every core themselves, and print their counts."""
    return 0 if config.option.markexpr == "slow" else None


def pytest_configure(config):
    """The workers fill the cores already, and BLAS's idle threads would spin against them."""
    if config.option.markexpr != "slow":
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # As in the command, since SymPy makes so many objects that collecting them is slow.
    gc.set_threshold(200_000)


@pytest.fixture(scope="session", autouse=True)
def private_kernel_cache(pytestconfig):
    """Workers and later runs share a cache, not the user's. `--cache-clear` empties it."""
    os.environ["LINRESP_CACHE_DIR"] = str(pytestconfig.rootpath / ".pytest_cache/d/kernels")


@pytest.fixture(autouse=True)
def no_hidden_solver(request, monkeypatch):
    """A solver's answer would hide a sampler's fault, so only tests marked `solvers` get one."""
    if not request.node.get_closest_marker("solvers"):
        monkeypatch.setattr("linresp.runs.handover._solver_seconds", lambda model: math.inf)


@pytest.fixture
def always_costly(monkeypatch):
    """Every pilot of a large model is thinned."""
    monkeypatch.setattr("linresp.checks.ensemble._QUICK_SECONDS", 0)


@pytest.fixture
def clock_of_steps(monkeypatch):
    """A clock on which each step takes 10 ns and nothing else takes any time."""
    now, run = [0.0], Kernel.run

    def ticking(kernel, constants, schedule, key, trajectories, *more):
        now[0] += 1e-8 * len(trajectories) * schedule.records[-1]
        return run(kernel, constants, schedule, key, trajectories, *more)

    monkeypatch.setattr(Kernel, "run", ticking)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
