"""Time one trajectory step of the WCA fluid on one core, beside LAMMPS if `lmp` is installed.

Both take the same step with a Langevin thermostat, in double precision, from a melted state.
LAMMPS gets the best of several neighbour-list skins; linresp also carries its weight and its
observable, and is timed with its loops over all pairs too. The potential energies show that both
simulate the same fluid.
"""

from __future__ import annotations

import argparse
import math
import os
import re
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import fluid_accuracy
import numpy as np
import report
from fluid_accuracy import lattice_of, loop_seconds, run_lammps

import linresp
from linresp.engine import Kernel, Schedule
from linresp.estimators.windowed import Windowed
from linresp.inputs.yaml_file import read_yaml

#: Measures the microseconds of a step.
Timer = Callable[[], float]

STEP, MELTING = 0.005, 1000
WCA = 2 ** (1 / 6)
CASES = [(count, WCA) for count in (32, 108, 256, 500, 1000, 4000)]
CASES += [(count, 2.5) for count in (108, 256, 500, 1000, 4000)]
_KEY = (1, 2)
_SKINS = (0.2, 0.3, 0.45, 0.6, 0.8)
#: A timed run takes about this many steps of one particle, or of one pair if it visits them all.
_PARTICLE_STEPS, _PAIR_STEPS = 1_000_000, 10_000_000
#: The energies are compared up to this size.
_LARGEST_COMPARED = 500
_SETUP = """
units lj
lattice {lattice} 0.6
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut/opt {cutoff}
pair_coeff 1 1 1 1
neigh_modify delay 0 every 1 check yes
timestep {step}
fix move all nve
fix bath all langevin 1 1 1 7
run {melting}
"""
_ENERGY = """
variable energy equal pe
fix mean all ave/time 20 50 1000 v_energy ave running
run 4000
print "energy $(f_mean)"
"""


def lammps(count: int, cutoff: float, commands: str) -> str:
    """The output of commands that follow the melting."""
    script = _SETUP.format(**lattice_of(count), cutoff=cutoff, step=STEP, melting=MELTING)
    return run_lammps(script + commands)


def lammps_times(count: int, cutoff: float, skins: Sequence[float]) -> list[float]:
    """Microseconds of CPU time a step, with each skin."""
    steps = _PARTICLE_STEPS // count
    output = lammps(count, cutoff, "".join(f"neighbor {s} bin\nrun {steps}\n" for s in skins))
    return [1e6 * seconds / steps for seconds in loop_seconds(output)[1:]]


class Fluid:
    """Our kernel for one size and cutoff, and some melted states."""

    def __init__(self, count: int, cutoff: float) -> None:
        self.count, self._parameters = count, {"N": count, "cutoff": cutoff}
        self._path, started = report.MODELS / "wca-fluid.yaml", time.process_time()
        self._sampler = Windowed(linresp.load_model(self._path, self._parameters), "baoab", "score")
        self.kernel, self._values = self._sampler.kernel, self._sampler.values(STEP)
        self.setup_seconds = time.process_time() - started
        self._melted = self._states((MELTING,))[0]

    def _states(self, times: tuple[int, ...]) -> np.ndarray:
        kernel, lanes = self.kernel, range(self.kernel.layout.lanes)
        records = kernel.run(kernel.constants(self._values), Schedule(times), _KEY, lanes)
        return records.states[:, : 6 * self.count]

    def energy(self) -> float:
        """The mean potential energy of a particle, with LAMMPS's 0 beyond the cutoff."""
        keys = read_yaml(self._path)
        keys["let"]["pair[i, j]"] = keys["let"]["pair[i, j]"].replace(", -1)", ", 0)")
        keys |= {"observables": {"u": "V/N"}}
        model = linresp.Model(**keys).with_parameters(self._parameters)
        states = self._states(tuple(range(MELTING, 2 * MELTING, 200))).swapaxes(0, 1)
        return float(model.evaluate([model.observables["u"]], states).mean())

    def timer(self, kernel: Kernel) -> Timer:
        """The kernel's timer. As LAMMPS does, it leaves out a run's first forces."""
        constants, lanes = kernel.constants(self._values), range(kernel.layout.lanes)
        melted = self._melted[:, np.array(lanes) % self._melted.shape[1]]
        offsets = melted - self._sampler.start.middle[:, None]
        work = _PARTICLE_STEPS // self.count if kernel.listing else _PAIR_STEPS // self.count**2
        steps = max(4, work)

        def seconds(count: int) -> float:
            started = time.process_time()
            kernel.run(constants, Schedule((count,), 10, (8,)), _KEY, lanes, inputs=offsets)
            return time.process_time() - started

        return lambda: 1e6 * (seconds(steps) - seconds(0)) / (steps * len(lanes))


def contenders(count: int, cutoff: float) -> tuple[dict[str, Any], dict[str, Timer]]:
    """What is known of one size and cutoff before the timing, and the timers. Ours is first."""
    report.progress(f"{count} particles, cutoff {cutoff:.3g}")
    fluid = Fluid(count, cutoff)
    kernel = fluid.kernel
    row: dict[str, Any] = {"particles": count, "cutoff": cutoff}
    row |= {"lists": "yes" if kernel.listing else "no", "file to kernel (s)": fluid.setup_seconds}
    timers = {"linresp": fluid.timer(kernel), "all pairs": fluid.timer(Kernel(kernel.program))}
    if shutil.which("lmp"):
        skin = row["LAMMPS's skin"] = _SKINS[np.argmin(lammps_times(count, cutoff, _SKINS))]
        timers["LAMMPS"] = lambda: lammps_times(count, cutoff, [skin])[0]
        if count <= _LARGEST_COMPARED:
            (energy,) = re.findall(r"\nenergy (\S+)", lammps(count, cutoff, _ENERGY))
            row |= {"energy": fluid.energy(), "LAMMPS's energy": float(energy)}
    return row, timers


def study(cases: Sequence[tuple[int, float]], rounds: int) -> list[dict[str, Any]]:
    """Each round times every case, so that a busy spell does not pass for the cost of a size."""
    prepared = [contenders(*case) for case in cases]
    laps = [[[t() for t in timers.values()] for _, timers in prepared] for _ in range(rounds)]
    for (row, timers), (own, *peers) in zip(prepared, np.moveaxis(laps, 0, -1), strict=True):
        row["linresp (µs)"] = report.spread(own.tolist())
        row["a particle (ns)"] = 1e3 * float(np.median(own)) / row["particles"]
        for name, times in zip(list(timers)[1:], peers, strict=True):
            row[f"{name} (µs)"] = float(np.median(times))
            row[f"{name} ÷ linresp"] = report.spread((times / own).tolist())
    return [row for row, _ in prepared]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=("native", "avx2"), default="native")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--most", type=float, default=math.inf, help="the largest size to run")
    parser.add_argument("--accuracy", action="store_true", help="time an accuracy, not a step")
    parser.add_argument("--json", type=Path, help="default: under results/benchmarks")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    os.environ["LINRESP_TARGET"] = arguments.target
    facts = {"core": report.pin_to_one_core(), **report.machine()}
    if arguments.accuracy:
        sizes = [count for count in fluid_accuracy.SIZES if count <= arguments.most]
        rows = [fluid_accuracy.study(c, n) for n in sizes for c in fluid_accuracy.COEFFICIENTS]
    else:
        rows = study([case for case in CASES if case[0] <= arguments.most], arguments.rounds)
    print(report.heading(facts), report.table(rows), sep="\n\n")
    name = f"fluid-{'accuracy-' * arguments.accuracy}{arguments.target}"
    report.write_json(arguments.json or report.default_json(name), facts, rows)


if __name__ == "__main__":
    main()
