"""Count the kernel's instructions per trajectory step, and set its time against the core's limit.

The limit comes from two loops of independent instructions, timed between the kernel's own rounds:
one of FMAs alone, and one of as many additions as FMAs. A loop of the kernel can be no faster than
its multiplications at the first rate, nor than all its vector arithmetic at the second. Loads,
stores, latency and the slow divider are taken as free, so the true limit is somewhat nearer.
"""

from __future__ import annotations

import argparse
import ctypes
import os
import platform
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import report
from assembly import ARITHMETIC, CLASSES, MULTIPLY, hot_loops
from cases import CASES, STEP, Case
from contenders import FEWEST_STEPS, ours, pace, round_size

from linresp.engine import compiler

_CALIBRATION_PASSES = 2_000_000
_UNROLL = 4
_CASES = CASES | {"wca-fluid": replace(CASES["rotors-64"], model="wca-fluid", scheme="baoab")}


def _calibration_code(lanes: int, fmas: int, additions: int) -> str:
    """A loop over independent chains of x ← cx + c and of x ← x + c."""
    kind, chains = f"<{lanes} x double>", range(fmas + additions)
    fma = f"@llvm.fma.v{lanes}f64"

    def operation(chain: int, depth: int) -> str:
        x = f"{kind} %x{chain}.{depth}"
        work = f"call {kind} {fma}({x}, {kind} %c, {kind} %c)" if chain < fmas else f"fadd {x}, %c"
        return f"%x{chain}.{depth + 1} = {work}"

    lines = [
        f"declare {kind} {fma}({kind}, {kind}, {kind})",
        "define void @calibrate(i64 %passes, ptr %data) {",
        "entry:",
        f"%c = load {kind}, ptr %data, align 8",
        *(f"%start{i} = load volatile {kind}, ptr %data, align 8" for i in chains),
        "br label %loop",
        "loop:",
        "%done = phi i64 [0, %entry], [%next, %loop]",
        *(f"%x{i}.0 = phi {kind} [%start{i}, %entry], [%x{i}.{_UNROLL}, %loop]" for i in chains),
        *(operation(i, depth) for depth in range(_UNROLL) for i in chains),
        "%next = add i64 %done, 1",
        "%more = icmp slt i64 %next, %passes",
        "br i1 %more, label %loop, label %end",
        "end:",
        *(f"store volatile {kind} %x{i}.{_UNROLL}, ptr %data, align 8" for i in chains),
        "ret void",
        "}",
    ]
    return "\n".join(lines)


def calibration(fmas: int, additions: int) -> Callable[[], float]:
    """A function that measures nanoseconds per instruction of that mix, at full vector width."""
    target = compiler.host_target()
    lanes = target.register_bits // 64
    address, owner = compiler.load(_calibration_code(lanes, fmas, additions), "calibrate", target)
    function = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)(address)
    function.owner = owner

    def measure() -> float:
        data = (ctypes.c_double * lanes)(*[0.5] * lanes)
        started = time.process_time()
        function(_CALIBRATION_PASSES, data)
        count = _CALIBRATION_PASSES * _UNROLL * (fmas + additions)
        return 1e9 * (time.process_time() - started) / count

    return measure


def study(case: Case, precision: str, rounds: int) -> dict[str, Any]:
    """One kernel's counts, time and limit."""
    path = str(report.MODELS / f"{case.model}.yaml")
    sampler = ours.default_sampler(path, case.scheme, precision)
    # The fluid needs a shorter step than the others.
    step = STEP / 8 if case.scheme == "baoab" else STEP
    loops, solver = hot_loops(sampler.kernel, sampler.model.repeats), ours.solver(sampler, step)
    # Enough chains to cover the latency, and few enough to stay in registers.
    mix = (12, 12) if sampler.kernel.target.register_bits == 512 else (8, 7)
    fma_alone, fma_and_add = calibration(12, 0), calibration(*mix)
    solver.estimate(FEWEST_STEPS, solver.batch, 0)
    size = round_size(solver)
    measured = []
    for _ in range(rounds):
        fma, kernel, mixed = fma_alone(), pace(solver, 0, **size), fma_and_add()
        limit = sum(
            max(loop.per_step(MULTIPLY) * fma, loop.per_step(*ARITHMETIC) * mixed)
            for loop in loops.values()
        )
        measured.append(
            {
                "FMA per ns": 1 / fma,
                "FMA + add per ns": 1 / mixed,
                "limit (ns per step)": limit,
                "measured (ns per step)": kernel,
                "limit ÷ measured": limit / kernel,
            }
        )
    label = {"model": case.model, "scheme": case.scheme, "precision": precision}
    counts = [
        label
        | {"loop": name, "steps per pass": loop.steps}
        | {c: loop.per_step(c) for c in CLASSES}
        for name, loop in loops.items()
    ]
    times = {key: report.spread(row[key] for row in measured) for key in measured[0]}
    return {"counts": counts, "times": label | times}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=_CASES, default=list(_CASES))
    parser.add_argument("--target", choices=("native", "avx2"), default="native")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--json", type=Path, help="default: under results/benchmarks")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    os.environ["LINRESP_TARGET"] = arguments.target
    if platform.machine() != "x86_64" or "+fma" not in compiler.host_target().features.split(","):
        parser.error("this benchmark needs an x86-64 CPU with FMA")
    facts = {"core": report.pin_to_one_core(), **report.machine()}
    results = [
        study(_CASES[name], precision, arguments.rounds)
        for name in arguments.cases
        for precision in ("double", "single")
    ]
    parts = (
        report.heading(facts),
        "## Instructions per trajectory step",
        "One vector instruction serves several trajectories, hence the fractions.",
        report.table([row for result in results for row in result["counts"]]),
        "## Time against the core's limit",
        "CPU time of whole estimates, as median (quartiles) over the rounds.",
        report.table([result["times"] for result in results]),
    )
    print("\n\n".join(parts))
    path = arguments.json or report.default_json(f"instructions-{arguments.target}")
    report.write_json(path, facts, results)


if __name__ == "__main__":
    main()
