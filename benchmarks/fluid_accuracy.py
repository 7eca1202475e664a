"""CPU time for a liquid's transport coefficients to 0.005, beside LAMMPS. `fluid.py` runs it.

LAMMPS runs at a push and a step that were chosen by hand. Its time is scaled from the
variance of block averages to a 95% sampling error, and covers neither bias nor the melting. Ours is
that of `estimate`, with its pilots and checks, and bounds both biases too.
"""

from __future__ import annotations

import re
import shutil
import subprocess
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import report

import linresp
from linresp.inputs.yaml_file import read_yaml
from linresp.result.response import NORMAL_95

TOLERANCE = 0.005
#: Size → the seeds, and LAMMPS's blocks of 10 time units for each.
SIZES = {108: (15, 80), 1000: (3, 50)}
_SCRIPT = """
units lj
lattice {lattice} {density}
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/smooth/linear 2.5
pair_coeff 1 1 1 1
neighbor 0.45 bin
neigh_modify delay 0 every 1 check yes
timestep 0.005
fix move all nve
fix bath all langevin {temperature} {temperature} 1 {seed}
variable shape atom {shape}
{force}
variable flow atom v_shape*vx/{push}
compute flow all reduce ave v_flow
run 4000
fix mean all ave/time 10 200 2000 c_flow
fix say all print 2000 "block $(f_mean)"
run {steps}
"""
_COLOURS = """
group odd id 1:{count}:2
group even subtract all odd
fix right odd addforce {push} 0 0
fix left even addforce -{push} 0 0
"""
_WAVE = """
variable force atom {push}*v_shape
fix wave all addforce v_force 0 0
"""


@dataclass(frozen=True)
class Coefficient:
    """A bundled model, and the same push and observable in LAMMPS's words."""

    name: str
    model: str
    push: float
    shape: str
    force: str


COEFFICIENTS = (
    Coefficient("mobility", "lj-mobility", 1, "2*(id%2)-1", _COLOURS),
    Coefficient("U", "lj-liquid", 0.5, "sin(2*PI*y/ly)", _WAVE),
)


def lattice_of(count: int) -> dict[str, Any]:
    """The lattice that has so many sites, and its cells along an edge."""
    lattice, sites = ("sc", 1) if round(count ** (1 / 3)) ** 3 == count else ("fcc", 4)
    return {"lattice": lattice, "cells": round((count / sites) ** (1 / 3))}


def run_lammps(script: str) -> str:
    """Its output."""
    command = ["lmp", "-log", "none"]
    return subprocess.run(command, input=script, capture_output=True, text=True, check=True).stdout


def loop_seconds(output: str) -> list[float]:
    """The CPU time of each run in LAMMPS's output."""
    walls, shares = (re.findall(p, output) for p in (r"Loop time of (\S+)", r"(\S+)% CPU use"))
    return [float(wall) * float(share) / 100 for wall, share in zip(walls, shares, strict=True)]


def _lammps(
    coefficient: Coefficient, model: linresp.Model, blocks: int, seed: int
) -> tuple[list[float], float]:
    """The blocks' means, and their CPU time."""
    count, push, parameters = model.sizes["N"], coefficient.push, model.parameters
    output = run_lammps(
        _SCRIPT.format(
            **lattice_of(count),
            density=parameters["density"],
            temperature=parameters["T"],
            shape=coefficient.shape,
            force=coefficient.force.format(count=count, push=push),
            push=push,
            steps=2000 * blocks,
            seed=seed + 1,
        )
    )
    means = re.findall(r"\nblock (\S+)", output)[-blocks:]
    return list(map(float, means)), loop_seconds(output)[-1]


def study(coefficient: Coefficient, count: int) -> dict[str, Any]:
    """One coefficient at one size. The two take turns, so that a busy machine slows both."""
    report.progress(f"{coefficient.name} of {count} particles")
    keys = read_yaml(report.MODELS / f"{coefficient.model}.yaml")
    keys |= {"sizes": {"N": count}, "derived": None}
    (seeds, blocks), values, seconds, theirs = SIZES[count], [], [], []
    for seed in range(seeds):
        started = time.process_time()
        model = linresp.Model(**keys)
        values.append(linresp.estimate(model, tolerance=TOLERANCE, seed=seed).response().value)
        seconds.append(time.process_time() - started)
        if shutil.which("lmp"):
            theirs.append(_lammps(coefficient, model, blocks, seed))
    row: dict[str, Any] = {"response": coefficient.name, "particles": count}
    row |= {"values": f"{min(values):.4f} to {max(values):.4f}"}
    row |= {"linresp (s)": report.spread(seconds), "their mean": float(np.mean(seconds))}
    if theirs:
        means, times = np.concatenate([m for m, _ in theirs]), [t for _, t in theirs]
        stderr = float(means.std(ddof=1) / len(means) ** 0.5)
        needed = seeds * np.array(times) * (NORMAL_95 * stderr / TOLERANCE) ** 2
        row["LAMMPS's value"] = f"{means.mean():.4f} ± {stderr:.4f}"
        row["LAMMPS (s)"] = report.spread(needed.tolist())
        row["LAMMPS ÷ linresp"] = float(np.median(needed / seconds))
    return row
