"""What a whole gradient costs: `python benchmarks/gradient.py` prints CPU times and peak memory.

The model is a network of 50 tanh units, whose power is varied in each of its 2,500 weights.
Every run is on one thread, and includes its pilots and its checks.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import report

import linresp

UNITS, TOLERANCE = 50, 0.05
FIXED = {"step": 0.1, "horizon": 500, "samples": 256, "scheme": "heun"}


def network(varied):
    return linresp.Model(
        sizes={"N": UNITS},
        state={"x": "N"},
        parameters={"W": np.random.default_rng(0).normal(0, UNITS**-0.5, (UNITS, UNITS))},
        drift={"x[i]": "-x[i] + 0.6*sum(W[i, j]*tanh(x[j]) for j in range(N))"},
        diffusion="sqrt(2)",
        forcings={varied: {"parameter": varied}},
        observables={"power": "sum(x[i]^2 for i in range(N))"},
    )


def seconds(varied, **options):
    started = time.process_time()
    linresp.estimate(network(varied), threads=1, **options)
    return time.process_time() - started


def peak_megabytes(horizon):
    seconds("W", **FIXED | {"horizon": horizon, "samples": 128, "damping": 0}, estimator="adjoint")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    # A process of its own for each, since the peak never falls.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        _, short, long = pool.map(peak_megabytes, (100, 500, 5000))  # The first fills the cache.
    print(report.heading(report.machine()))
    print(f"memory: {short:.0f} MB at T = 500, {long:.0f} MB at 5000: {long / short:.2f} times")
    for damping in (0, 1):
        whole = seconds("W", estimator="adjoint", damping=damping, **FIXED)
        one = seconds("W[0, 1]", estimator="path-kernel", damping=damping, **FIXED)
        print(f"damping {damping}: all {whole:.1f} s, one {one:.1f} s: {whole / one:.1f} times")
    whole = seconds("W", tolerance=TOLERANCE)
    entries = np.random.default_rng(1).integers(UNITS, size=(10, 2)).tolist()
    each = np.mean([seconds(f"W{entry}", tolerance=TOLERANCE) for entry in entries])
    gain = UNITS**2 * each / whole
    print(f"to {TOLERANCE}: all {whole:.1f} s, each alone {each:.1f} s: {gain:.0f} times sooner")


if __name__ == "__main__":
    main()
