"""The CPU time from a model's text to the kernels of a run to a tolerance, at several sizes.

Small models are written out as scalars, and larger ones keep their loops. This shows what the
scalars cost. Each is built without the cache of kernels: its first sampler, and
the finite-difference estimator. Starting Python is left out.
"""

import argparse
import os
import tempfile
import time

from sympy.core.cache import clear_cache

import linresp
from linresp.engine import Runner
from linresp.estimators.finite_difference import FiniteDifference
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.request import Request
from linresp.transforms.conservation import reduced

MEAN = "sum(x[j] for j in range(N))/N"
RING = "a*(x[mod(i + 1, N)] + x[mod(i - 1, N)] - 3*x[i]) - x[i]^3"
SPREAD = "sum(x[i]^2 for i in range(N))/N"
#: Name → the drift, the noise, the observable and the sizes.
KINDS = {
    "interbank": (
        f"a*({MEAN} - x[i])",
        "market/2 + sqrt(3/4)*w[i]",
        "sum(x[i] < m - 1 for i in range(N))/N",
        (10, 20, 50, 100, 200),
    ),
    "field": (RING, "w[mod(i + 1, N)] - w[i]/2", SPREAD, (16, 17, 50, 100, 101)),
    "ring": (RING, "w[i]", SPREAD, (8, 16, 17)),
    "mean-field": ("tanh(a*m + x[i]) - 2*x[i]", "w[i]", SPREAD, (8, 16, 17)),
    "network": (
        "tanh(a*sum(sin(i + 2*j)*x[j] for j in range(N))/N) - x[i]",
        "w[i]",
        SPREAD,
        (6, 9, 10),
    ),
}
REQUEST = Request(
    scheme=None, weight=None, estimator=None, seed=0, precision="double", curve=False, controls=True
)


def built(kind, size):
    """The finite-difference estimator, and the seconds that it all took."""
    drift, noise, observable, _ = KINDS[kind]
    clear_cache()
    with tempfile.TemporaryDirectory() as folder, Runner(threads=1).bounded():
        os.environ["LINRESP_CACHE_DIR"] = folder
        started = time.process_time()
        model = linresp.Model(
            sizes={"N": size},
            state={"x": "N"},
            parameters={"a": 1},
            noises={"w": "N"} | ({"market": []} if "market" in noise else {}),
            let={"m": MEAN},
            drift={"x[i]": drift},
            diffusion={"x[i]": noise},
            forcings={"a": {"parameter": "a"}},
            observables={"f": observable},
        )
        first = Discretisation.of(reduced(model, keep_loops=True), REQUEST)
        return first.estimator(FiniteDifference, first.model), time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--sizes", nargs="+", type=int, help="in place of each kind's own")
    arguments = parser.parse_args()
    built("ring", 3)  # The first build also loads LLVM.
    print("| model | N | loops | scheme | seconds |\n|---|---|---|---|---|")
    for kind in arguments.kinds:
        for size in arguments.sizes or KINDS[kind][-1]:
            estimator, seconds = built(kind, size)
            row = (kind, size, estimator.model.has_arrays, estimator.scheme.name, f"{seconds:.2f}")
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
