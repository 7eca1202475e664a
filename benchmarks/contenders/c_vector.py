"""C with -O3 -march=native -ffast-math and the vector libm. The loops are in ensemble.c."""

from __future__ import annotations

import ctypes
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from contenders.problem import BLOCK, Problem, Solver, from_batches

_BATCH = 1024
_FLAGS = ("-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC")


def _held_to_avx2() -> bool:
    return os.environ.get("LINRESP_TARGET") == "avx2"


def options(problem: Problem) -> list[dict]:
    counts = (32, 16, 64) if problem.is_chain else (64, 32, 128)
    widths = (256,) if _held_to_avx2() else (512, 256)
    return [{"lanes": lanes, "width": width} for width in widths for lanes in counts]


def _header(problem: Problem, precision: str, lanes: int) -> str:
    macros = {
        "real": "float" if precision == "single" else "double",
        "NOISE_BITS": 64 if precision == "double" else 32,
        "LANES": lanes,
        "BATCH": _BATCH,
        "BLOCK": BLOCK,
        "DIMENSION": problem.dimension,
        "NORMALS": problem.dimension if problem.is_chain else len(problem.normals),
        "PERIOD": float(problem.period),
    }
    if problem.is_chain:
        macros["PULL"], macros["KICK"] = problem.chain_factors
    else:
        *following, observable, increment = problem.outputs
        statements = [
            *(f"real {name} = x[{k}][i]" for k, name in enumerate(problem.state)),
            *(f"real {name} = g[{k}][i]" for k, name in enumerate(problem.normals)),
            *(f"real {name} = sign(i)" for name in problem.signs),
            *(f"real {line}" for line in problem.assignments("(real){!r}")),
            *(f"x[{k}][i] = {name}" for k, name in enumerate(following)),
            f"total[i] += {observable}",
            f"weight[i] += {increment};",
        ]
        macros["PRINTED_STEP"] = "; ".join(statements)
    return "".join(f"#define {name} {value}\n" for name, value in macros.items())


def build(problem: Problem, precision: str, lanes: int, width: int) -> Solver:
    flags = list(_FLAGS)
    if platform.machine() == "x86_64":
        flags.append(f"-mprefer-vector-width={width}")
        if _held_to_avx2():
            flags.append("-mno-avx512f")
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), Path(__file__).with_name("ensemble.c")
        (folder / "problem.h").write_text(_header(problem, precision, lanes))
        subprocess.run(["gcc", *flags, "-I.", "-c", source], cwd=folder, check=True)
        # Linked apart, or -ffast-math would change the whole process's floating-point mode.
        link = ["gcc", "-shared", "ensemble.o", "-o", "ensemble.so", "-lmvec", "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        symbols = set((folder / "ensemble.o").read_bytes().split(b"\0"))
        kernel = ctypes.CDLL(str(folder / "ensemble.so")).simulate
    scalar = {f"{f}{suffix}".encode() for f in ("sin", "sincos", "log") for suffix in ("", "f")}
    if symbols & scalar:
        raise RuntimeError("gcc left a call to the scalar libm, so the comparison would be unfair")
    kernel.argtypes, kernel.restype = (ctypes.c_int64, ctypes.c_uint64, ctypes.c_void_p), None
    sums = np.empty((2, _BATCH))

    def simulate(steps: int, seed: int) -> np.ndarray:
        kernel(steps, seed, sums.ctypes.data)
        return sums

    return from_batches(problem, _BATCH, simulate)
