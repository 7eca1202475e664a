"""How linresp scales with threads, samples, horizon and dimension, and how it starts and stops.

The model is cosine unless a section says otherwise. Runs that are compared alternate, and a figure
with brackets is a median with its quartiles.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import report
from jobs import COSINE, Job, command_seconds, interrupt_seconds
from report import spread
from worker import Worker

import linresp

Rows = list[dict[str, Any]]
SCHEMES = ("euler", "taylor2")
_PAPER = {"step": 0.01, "horizon": 100}
_TINY = ("estimate", COSINE, "--step", "0.01", "--horizon", "1", "--samples", "100")


def _rounds(full: int, effort: float) -> range:
    return range(max(1, round(full * effort)))


def _samples(full: float, effort: float) -> int:
    return 64 * max(1, round(full * min(1, effort) / 64))


def _warm_worker(stack: contextlib.ExitStack, settings: dict[str, Any]) -> Worker:
    worker = stack.enter_context(Worker("jobs", "Job"))
    worker.call("warm", **settings)
    return worker


def threads(effort: float) -> Rows:
    """Two threads against two separate processes (Euler, wall time)"""
    samples, settings = _samples(2e5, effort), {**_PAPER, "scheme": "euler"}
    layouts = {"one thread": (1, 1), "two threads": (1, 2), "two processes": (2, 1)}
    rates: dict[str, list[float]] = {name: [] for name in layouts}
    with contextlib.ExitStack() as stack:
        workers = [_warm_worker(stack, settings) for _ in range(2)]
        for turn in _rounds(9, effort):
            for name in list(layouts)[:: -1 if turn % 2 else 1]:
                processes, count = layouts[name]
                for seed, worker in enumerate(workers[:processes]):
                    worker.send(
                        "run", **settings, samples=count * samples, threads=count, seed=seed
                    )
                runs = [worker.receive() for worker in workers[:processes]]
                rates[name].append(sum(run["path_steps"] / run["seconds"] for run in runs) / 1e9)
    return [
        {
            "run": name,
            "steps per ns": spread(values),
            "÷ two processes": spread(
                a / b for a, b in zip(values, rates["two processes"], strict=True)
            ),
        }
        for name, values in rates.items()
    ]


def size(effort: float) -> Rows:
    """Ten times the samples, and ten times the horizon (Euler, one thread, CPU time)"""
    base = {**_PAPER, "scheme": "euler", "threads": 1, "samples": _samples(4e4, effort)}
    sizes = [base, *(base | {key: 10 * base[key]} for key in ("samples", "horizon"))]
    with contextlib.ExitStack() as stack:
        workers = [(_warm_worker(stack, settings), settings) for settings in sizes]
        rounds = [
            [w.call("run", **settings) for w, settings in workers] for _ in _rounds(3, effort)
        ]
    return [
        {
            "samples": settings["samples"],
            "horizon": settings["horizon"],
            "seconds": spread(runs[i]["cpu_seconds"] for runs in rounds),
            "÷ first": spread(runs[i]["cpu_seconds"] / runs[0]["cpu_seconds"] for runs in rounds),
            "peak memory (MB)": rounds[-1][i]["megabytes"],
        }
        for i, settings in enumerate(sizes)
    ]


def startup(effort: float) -> Rows:
    """Start-up (wall time; cold means an empty kernel cache)"""
    commands = {"tiny estimate, cold": _TINY, "tiny estimate, warm": _TINY, "--help": ("--help",)}
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _ in _rounds(5, effort):
        with tempfile.TemporaryDirectory() as cache:
            for name, arguments in commands.items():
                seconds[name].append(command_seconds(cache, *arguments))
    return [{"command": name, "seconds": spread(values)} for name, values in seconds.items()]


def interrupt(effort: float) -> Rows:
    """From Ctrl-C to exit, during trajectories of 1e11 steps"""
    endless = ("estimate", COSINE, "--step", "0.01", "--horizon", "1e9", "--samples", "1000")
    with tempfile.TemporaryDirectory() as cache:
        # Longer than a whole cold run, so that the signal finds the kernel at work.
        delay = 1.5 * command_seconds(cache, *_TINY) + 0.5
        runs = [interrupt_seconds(cache, delay, *endless) for _ in _rounds(3, effort)]
    seconds, statuses = zip(*runs, strict=True)
    exits = ", ".join(map(str, sorted(set(statuses))))
    return [{"seconds": spread(seconds), "longest": max(seconds), "exit status": exits}]


def rotors(effort: float) -> Rows:
    """Rotor chains (Euler, double, one thread, CPU time; compiling includes building the model)"""
    lengths, steps = (16, 32, 64, 128, 256, 1000), 4000
    paces: dict[int, list[float]] = {length: [] for length in lengths}
    with contextlib.ExitStack() as stack:
        cache = {"LINRESP_CACHE_DIR": stack.enter_context(tempfile.TemporaryDirectory())}
        workers = {n: stack.enter_context(Worker("jobs", "Chain", cache)) for n in lengths}
        compiling = {n: worker.call("compile", rotors=n) for n, worker in workers.items()}
        for _ in _rounds(7, effort):
            for n, worker in workers.items():
                samples = _samples(2**14 / n, effort)
                paces[n].append(worker.call("ns_per_step", steps=steps, samples=samples) / n)
    return [
        {"rotors": n, "cold compile (s)": compiling[n], "ns per step per rotor": spread(paces[n])}
        for n in lengths
    ]


def windowed(effort: float) -> Rows:
    """windowed against clr at T = 100, h = 0.01 (automatic window, one thread, CPU time)

    The first cost is per step taken, pilots and burn-in included. The second is the whole run's.
    """
    job, rows, samples = Job(), [], _samples(1e5, effort)
    for scheme in SCHEMES:
        common = {**_PAPER, "scheme": scheme, "threads": 1, "samples": samples}
        both = [common | {"estimator": name} for name in ("clr", "windowed")]
        for settings in both:
            job.warm(**settings)
        pairs = [[job.run(**s, seed=seed) for s in both] for seed in _rounds(3, effort)]
        for run in (run for pair in pairs for run in pair):
            run["pace"] = 1e9 * run["cpu_seconds"] / run["path_steps"]
        rows.append(
            {
                "scheme": scheme,
                "samples": samples,
                "window": spread(w["settings"]["window"] for _, w in pairs),
                "variance, clr ÷ windowed": spread(c["variance"] / w["variance"] for c, w in pairs),
                "clr, ns per step": spread(c["pace"] for c, _ in pairs),
                "cost per step, windowed ÷ clr": spread(w["pace"] / c["pace"] for c, w in pairs),
                "cost per run, windowed ÷ clr": spread(
                    w["cpu_seconds"] / c["cpu_seconds"] for c, w in pairs
                ),
            }
        )
    return rows


def tolerance(effort: float) -> Rows:
    """--tolerance on two threads (wall time, from an empty kernel cache)"""
    goal, exact = 1e-4 / math.sqrt(min(1, effort)), linresp.reference(COSINE).response().value
    rows = []
    for seed in _rounds(1, effort):
        with (
            tempfile.TemporaryDirectory() as cache,
            Worker("jobs", "Job", {"LINRESP_CACHE_DIR": cache}) as worker,
        ):
            started = time.perf_counter()
            run = worker.call("run", tolerance=goal, threads=2, seed=seed, solver="none")
            seconds = time.perf_counter() - started
        rows.append(
            {
                "tolerance": goal,
                "seed": seed,
                "seconds": seconds,
                "steps": float(run["path_steps"]),
                "stated error": run["error"],
                "true error": run["value"] - exact,
                "within tolerance": abs(run["value"] - exact) <= goal,
            }
        )
    return rows


def single(effort: float) -> Rows:
    """Single precision against the exact expectation, at T = 1, h = 0.01"""
    job, rows = Job(), []
    for scheme in SCHEMES:
        settings = {"step": 0.01, "horizon": 1, "scheme": scheme}
        exact = linresp.reference(COSINE, **settings).response().value
        run = job.run(**settings, samples=_samples(1.6e7, effort), precision="single")
        deviation = (run["value"] - exact) / run["stderr"]
        rows.append(
            {
                "scheme": scheme,
                "exact": f"{exact:.6f}",
                "sampled": f"{run['value']:.6f}",
                "standard error": run["stderr"],
                "deviation (standard errors)": deviation,
                "within 4": abs(deviation) <= 4,
            }
        )
    return rows


SECTIONS = {
    section.__name__: section
    for section in (threads, size, startup, interrupt, rotors, windowed, tolerance, single)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--effort", type=float, default=1.0, help="above 1, more rounds; below 1, smaller runs too"
    )
    parser.add_argument("--json", type=Path, default=report.default_json("scaling"))
    arguments = parser.parse_args()
    if not 0 < arguments.effort < math.inf:
        parser.error("--effort must be a positive number")
    facts, results = {"effort": arguments.effort, **report.machine()}, {}
    print(report.heading(facts), flush=True)
    for name in arguments.sections:
        results[name] = SECTIONS[name](arguments.effort)
        title = "\n".join(map(str.strip, SECTIONS[name].__doc__.strip().splitlines()))
        print(f"\n## {title}\n\n{report.table(results[name])}", flush=True)
        report.write_json(arguments.json, facts, results)


if __name__ == "__main__":
    main()
