"""Time one trajectory step of the WCA fluid on one core, beside LAMMPS if `lmp` is installed.

Both take the same step with a Langevin thermostat, in double precision, from a melted state.
LAMMPS gets the best of several neighbour-list skins; linresp also carries its weight and its
observable. The potential energies show that both simulate the same fluid.
"""

from __future__ import annotations

import argparse
import math
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import report

import linresp
from linresp.engine import Schedule
from linresp.estimators.windowed import Windowed
from linresp.inputs.yaml_file import read_yaml

STEP, MELTING = 0.005, 2000
WCA = 2 ** (1 / 6)
CASES = [(32, WCA), (108, WCA), (108, 2.5), (256, WCA), (256, 2.5), (500, WCA), (500, 2.5)]
_SKINS = (0.3, 0.5, 0.8)
_SCRIPT = """
units lj
lattice fcc 0.6
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut/opt {cutoff}
pair_coeff 1 1 1 1
neighbor {skin} bin
neigh_modify delay 0 every 1 check yes
timestep {step}
fix move all nve
fix bath all langevin 1 1 1 7
run {melting}
run {steps}
variable energy equal pe
fix mean all ave/time 20 100 2000 v_energy ave running
run 4000
print "energy $(f_mean)"
"""


def lammps(count: int, cutoff: float, skin: float) -> tuple[float, float]:
    """Microseconds of CPU time a step, and the mean potential energy of a particle."""
    cells, steps = round((count / 4) ** (1 / 3)), 400_000 // count
    script = _SCRIPT.format(
        cells=cells, cutoff=cutoff, skin=skin, step=STEP, melting=MELTING, steps=steps
    )
    command = ["lmp", "-log", "none"]
    output = subprocess.run(
        command, input=script, capture_output=True, text=True, check=True
    ).stdout
    seconds, share = (
        float(re.findall(pattern, output)[1])
        for pattern in (r"Loop time of (\S+)", r"(\S+)% CPU use")
    )
    return 1e4 * seconds * share / steps, float(re.findall(r"\nenergy (\S+)", output)[0])


def ours(count: int, cutoff: float) -> tuple[Callable[[], float], dict[str, float]]:
    """A function that measures microseconds a step, and what the set-up showed."""
    path, values = report.MODELS / "wca-fluid.yaml", {"N": count, "cutoff": cutoff}
    started = time.process_time()
    sampler = Windowed(linresp.load_model(path, values), "baoab", "score")
    kernel, constants = sampler.kernel, sampler.kernel.constants(sampler.values(STEP))
    lanes = range(kernel.layout.lanes)
    kernel.run(constants, Schedule((1,)), (1, 2), lanes)
    facts = {"file to first step (s)": time.process_time() - started}
    if count <= 108:
        keys = read_yaml(path)
        keys["let"]["pair[i, j]"] = keys["let"]["pair[i, j]"].replace(", -1)", ", 0)")
        measured = linresp.Model(**keys | {"observables": {"u": "V/N"}}).with_parameters(values)
        times = tuple(range(MELTING, 2 * MELTING, 100))
        states = kernel.run(constants, Schedule(times), (1, 2), lanes).states[:, : 6 * count]
        energies = measured.evaluate([measured.observables["u"]], states.swapaxes(0, 1))
        facts["energy"] = float(energies.mean())
    steps = max(20, int(1e7 / count**2))

    def measure() -> float:
        started = time.process_time()
        kernel.run(constants, Schedule((steps,), 10, (8,)), (1, 2), lanes)
        return 1e6 * (time.process_time() - started) / (steps * len(lanes))

    return measure, facts


def study(count: int, cutoff: float, rounds: int) -> dict[str, Any]:
    """One size and cutoff, in alternating rounds."""
    measure, facts = ours(count, cutoff)
    row: dict[str, Any] = {"particles": count, "cutoff": cutoff, **facts}
    if not shutil.which("lmp"):
        return row | {"linresp (µs)": report.spread(measure() for _ in range(rounds))}
    skin = min(_SKINS, key=lambda skin: lammps(count, cutoff, skin)[0])
    own, peer, energies = zip(
        *((measure(), *lammps(count, cutoff, skin)) for _ in range(rounds)), strict=True
    )
    return row | {
        "LAMMPS's energy": energies[0],
        "linresp (µs)": report.spread(own),
        "LAMMPS (µs)": report.spread(peer),
        "LAMMPS ÷ linresp": report.spread(b / a for a, b in zip(own, peer, strict=True)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=("native", "avx2"), default="native")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--most", type=float, default=math.inf, help="the largest size to run")
    parser.add_argument("--json", type=Path, help="default: under results/benchmarks")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    os.environ["LINRESP_TARGET"] = arguments.target
    facts = {"core": report.pin_to_one_core(), **report.machine()}
    rows = [study(*case, arguments.rounds) for case in CASES if case[0] <= arguments.most]
    print(report.heading(facts), report.table(rows), sep="\n\n")
    report.write_json(
        arguments.json or report.default_json(f"fluid-{arguments.target}"), facts, rows
    )


if __name__ == "__main__":
    main()
