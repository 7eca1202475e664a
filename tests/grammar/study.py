"""Check the drawn models FIRST to LAST, and print a line for each that shows a fault.

./run python tests/grammar/study.py 0 1999
./run python tests/grammar/study.py 0 299 --methods
./run python tests/grammar/study.py 17 --show
"""

import argparse
import collections
import functools
import multiprocessing
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parent.parent))

from grammar.faults import ALL, METHODS, faults
from grammar.models import draw


def examined(checks, seed):
    start = time.process_time()
    return seed, faults(draw(seed), checks), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, nargs="?")
    parser.add_argument("--show", action="store_true", help="print the models as YAML")
    parser.add_argument("--methods", action="store_true", help="also run schemes and estimators")
    parser.add_argument("--only", nargs="+", choices=[check.__name__ for check in ALL])
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    given = parser.parse_args()
    seeds = range(given.first, (given.first if given.last is None else given.last) + 1)
    if given.show:
        print("---\n".join(draw(seed).text for seed in seeds), end="")
        return 0
    checks = [ALL[0], *(METHODS if given.methods else ())]
    if given.only:
        checks = [check for check in ALL if check.__name__ in given.only]
    examine, counts, seconds = functools.partial(examined, checks), collections.Counter(), {}
    with multiprocessing.Pool(given.processes) as pool:
        for seed, found, seconds[seed] in pool.imap_unordered(examine, seeds):
            counts.update({line.partition(":")[0] for line in found})
            if found:
                counts["in all"] += 1
                print(seed, " | ".join(line[:300] for line in found), flush=True)
    slowest = sorted(seconds, key=seconds.get, reverse=True)[:5]
    print(f"{len(seeds)} models, {counts.pop('in all', 0)} faulty", dict(counts) or "")
    times = ", ".join(f"{seed} ({seconds[seed]:.1f} s)" for seed in slowest)
    print(f"{sum(seconds.values()):.0f} s of CPU; the slowest are {times}")
    return int(bool(counts))


if __name__ == "__main__":
    sys.exit(main())
