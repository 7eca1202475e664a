"""Time linresp and its peers on one core, on the same CLR estimates, and check every answer.

Each contender has its own process. Short timed rounds alternate between them, so that a machine
whose speed drifts treats all alike. The exit status is 1 if any contender fails or is wrong.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import report
from cases import CASES, STEP, Case, expectation, problem
from contenders import CONTENDERS, FEWEST_STEPS, MOST_STEPS
from worker import Worker, WorkerError

from linresp.engine.compiler import host_target

STANDARD_ERRORS = 4
_BASELINES = ("linresp-double", "linresp-single")
_LEGEND = (
    "Times are CPU time, as median (quartiles) over the rounds; ratios are taken round by round. "
    f"Timed trajectories have {FEWEST_STEPS} to {MOST_STEPS} steps, as many as let a batch "
    "fit in a round. A step moves all variables of one trajectory. `mixed` is a state in "
    "double with normal deviates made in single, which is also what linresp-double does. Compiling "
    "starts from an empty cache and leaves out imports; for linresp alone it includes deriving the "
    "step. Memory is the whole process's peak."
)


def _environment(target: str, cache: str) -> dict[str, str]:
    """One thread, the widest vectors that the target allows, and an empty kernel cache."""
    xla = ["--xla_cpu_multi_thread_eigen=false"]
    features = host_target().features
    variables = {"LINRESP_CACHE_DIR": cache, "JAX_PLATFORMS": "cpu"}
    if target == "avx2":
        found = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
        wide = [name for name in found if name.startswith(("AVX512", "X86_V4"))]
        variables["NPY_DISABLE_CPU_FEATURES"] = " ".join(wide)
        xla.append("--xla_cpu_max_isa=AVX2")
    elif host_target().register_bits == 512:
        xla.append("--xla_cpu_prefer_vector_width=512")
        features += ",-prefer-256-bit"
    return variables | {"XLA_FLAGS": " ".join(xla), "NUMBA_CPU_FEATURES": features}


def check(value: float, stderr: float, expected: dict[str, Any]) -> dict[str, Any]:
    """An estimate against the right answer. An error bar too wide to tell is a failure too."""
    allowed = STANDARD_ERRORS * math.hypot(stderr, expected["stderr"])
    passed = abs(value - expected["value"]) <= allowed <= abs(expected["value"]) / 5
    return {"value": value, "stderr": stderr, "allowed": allowed, "passed": passed}


def run_case(case: Case, names: list[str], target: str, rounds: int, tune: bool) -> dict[str, Any]:
    """Prepare and check each contender, then time them in turn."""
    task, expected = asdict(problem(case)), expectation(case)
    rows, workers, skipped, failed = {}, {}, {}, {}
    with contextlib.ExitStack() as stack:
        environment = _environment(target, stack.enter_context(tempfile.TemporaryDirectory()))
        for name in names:
            if obstacle := CONTENDERS[name].obstacle(case.model, case.scheme):
                skipped[name] = obstacle
                continue
            report.progress(f"{case.model}, {case.scheme}: preparing {name}")
            worker = stack.enter_context(Worker("contenders", "Entrant", environment))
            try:
                row = worker.call("prepare", name=name, problem=task, tune=tune)
                answer = worker.call(
                    "estimate", steps=case.check_steps, samples=case.check_samples, seed=1
                )
            except WorkerError as error:
                failed[name] = str(error)
                continue
            row["check"] = check(*answer, expected)
            if not row["check"]["passed"]:
                failed[name] = "wrong answer"
            rows[name], workers[name] = row, worker
        times: dict[str, list[float]] = {name: [] for name in rows}
        for turn in range(rounds):
            for name in list(rows)[:: -1 if turn % 2 else 1]:
                times[name].append(workers[name].call("time_round", seed=2 + turn))
        for name, row in rows.items():
            row["peak_megabytes"] = None if tune else workers[name].call("memory")
            row["ns_per_step"] = report.spread(times[name])
            row["ratios"] = {
                ours: report.spread(np.divide(times[name], times[ours]).tolist())
                for ours in _BASELINES
                if ours in times and ours != name
            }
    outcome = {"expected": expected, "contenders": rows, "skipped": skipped, "failed": failed}
    return {**asdict(case), "step": STEP, **outcome}


def markdown(result: dict[str, Any]) -> str:
    expected, rows = result["expected"], []
    for name, row in result["contenders"].items():
        verdict = row["check"]
        rows.append(
            {
                "contender": name,
                "ns per step": row["ns_per_step"],
                **{f"÷ {ours}": row["ratios"].get(ours) for ours in _BASELINES},
                "compile (s)": round(row["compile_seconds"], 2),
                "memory (MB)": row["peak_megabytes"],
                "check": f"{verdict['value']:.4f} ± {verdict['stderr']:.4f} "
                + ("ok" if verdict["passed"] else "WRONG"),
                "settings": ", ".join(f"{key} {value}" for key, value in row["options"].items()),
            }
        )
    notes = [
        f"- {word} {name}: {reason}."
        for word, key in (("Skipped", "skipped"), ("FAILED", "failed"))
        for name, reason in result[key].items()
    ]
    parts = (
        f"## {result['model']}, {result['scheme']}",
        f"h = {result['step']}; the check takes "
        f"{result['check_samples']} trajectories of {result['check_steps']} steps, and must come "
        f"within {STANDARD_ERRORS} standard errors of {expected['value']:.4f} "
        f"({expected['source']}).",
        report.table(rows) if rows else "",
        "\n".join(notes),
    )
    return "\n\n".join(filter(None, parts))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--contenders",
        nargs="+",
        default=[""],
        metavar="PREFIX",
        help=f"those whose names begin so, from {', '.join(CONTENDERS)}; linresp always runs",
    )
    parser.add_argument("--target", choices=("native", "avx2"), default="native")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument(
        "--tune", action="store_true", help="try each peer's other settings, and keep its fastest"
    )
    parser.add_argument("--json", type=Path, help="default: results/benchmarks/compare-TARGET.json")
    arguments = parser.parse_args()
    for prefix in arguments.contenders:
        if not any(name.startswith(prefix) for name in CONTENDERS):
            parser.error(f"no contender's name begins with {prefix!r}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    names = [name for name in CONTENDERS if name.startswith(("linresp", *arguments.contenders))]

    os.environ["LINRESP_TARGET"] = arguments.target
    facts = {"core": report.pin_to_one_core(), **report.machine()}
    print(f"{report.heading(facts)}\n\n{_LEGEND}", flush=True)
    path, results = arguments.json or report.default_json(f"compare-{arguments.target}"), {}
    for name in arguments.cases:
        results[name] = run_case(
            CASES[name], names, arguments.target, arguments.rounds, arguments.tune
        )
        print(f"\n{markdown(results[name])}", flush=True)
        report.write_json(path, facts, results)
    return int(any(result["failed"] for result in results.values()))


if __name__ == "__main__":
    sys.exit(main())
