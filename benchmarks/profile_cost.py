"""What an indexed observable costs: `python benchmarks/profile_cost.py` prints CPU times.

It builds each estimator for a chain with a temperature profile, without the cache of kernels, and
then times a step against that of the same chain with one site's temperature alone.
"""

import os
import tempfile
import time

from sympy.core.cache import clear_cache

import linresp
from linresp.engine import Runner
from linresp.estimators import named_estimators
from linresp.estimators.sampler import Timeline

TRAJECTORIES, STEPS, BLOCK, REPEATS = 64, 1000, 25, 3


def chain(sites, observables):
    return linresp.Model(
        sizes={"N": sites},
        state={"q": "N", "p": "N"},
        drift={"q": "p", "p[i]": "q[mod(i + 1, N)] + q[mod(i - 1, N)] - 3*q[i] - q[i]^3 - p[i]"},
        diffusion={"p": "sqrt(2)"},
        forcings={"squeeze": {"p[0]": "-q[0]"}},
        observables=observables,
    )


def built(name, sites, observables):
    """The estimator, and the seconds from the model's text to machine code."""
    clear_cache()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["LINRESP_CACHE_DIR"] = folder
        started = time.process_time()
        estimator = named_estimators()[name](chain(sites, observables), "baoab")
        return estimator, time.process_time() - started


def step_seconds(estimator):
    """For one trajectory, with three windows and the reduction to moments."""
    estimator = estimator.pushed_by(0.1) if estimator.has_push else estimator
    timeline, seconds = Timeline(0.05, 0, STEPS, BLOCK), []
    for _ in range(REPEATS):
        started = time.process_time()
        estimator.sample(Runner(threads=1), timeline, (0, 0), TRAJECTORIES, (2, 4, 8))
        seconds.append(time.process_time() - started)
    return min(seconds) / (TRAJECTORIES * STEPS)


def main():
    profile = {"T[i]": "p[i]^2"}
    built("windowed", 12, profile)  # The first build also loads LLVM.
    print("estimator           build: 16 sites  1000 sites    step: one observable  profile")
    for name in ("windowed", "path-kernel", "finite-difference"):
        (_, short), (whole, long) = (built(name, sites, profile) for sites in (16, 1000))
        one, _ = built(name, 1000, {"T": "p[1]^2"})
        steps = [1e6 * step_seconds(estimator) for estimator in (one, whole)]
        print(f"{name:18} {short:14.2f} s {long:9.2f} s {steps[0]:20.2f} µs {steps[1]:5.2f} µs")


if __name__ == "__main__":
    main()
