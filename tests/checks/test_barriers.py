"""A barrier is named only where the states show one."""

import math
import re

import pytest
from runs.watching import check_named

import linresp
from linresp import Model


def missed_tolerance(state, drift, diffusion, **keys):
    """The warning of a run that is short of time, which gives the likely cause."""
    sde = Model(state, drift, diffusion, {"f": {"x": 1}}, {"x": "x"}, **keys)
    settings = {"max_seconds": 1, "threads": 1, "controls": "none", "estimator": "windowed"}
    result = linresp.estimate(sde, tolerance=1e-5, scheme="euler", **settings)
    return check_named(result, "tolerance").warning


@pytest.mark.usefixtures("clock_of_steps")
def test_one_cluster_has_no_barrier():
    """The laws are normal, flat, that of a sine's values, heavy-tailed, and at rest."""
    warning = missed_tolerance(
        ["x", "flat", "sine", "phase", "heavy", "still"],
        ["-x", 0, "2*(sin(phase) - sine)", 1, "1 - heavy", "1 - still"],
        [1, 1, 0, 0.3, "1.4*heavy", 0],
        reflecting={"flat": [0, 3]},
        periodic={"phase": "2*pi"},
        initial=[0, 1, 0, 0, 1, 1],
    )
    assert "with a relaxation time of about" in warning
    assert "barrier" not in warning


@pytest.mark.usefixtures("clock_of_steps")
@pytest.mark.parametrize(
    ("drive", "height"), [("-y", r" of about (3\.\d|4|4\.\d) kT"), ("x - y", "")]
)
def test_the_height_is_given_only_under_detailed_balance(drive, height):
    warning = missed_tolerance(["y", "x"], [drive, "-16*x*(x^2 - 1)"], "sqrt(2)")
    assert re.search(
        rf"cross a barrier{height} between x = -?(1|0\.9) and x = -?(1|0\.9)\b", warning
    )


def test_a_crossing_takes_kramers_time():
    sde = Model("x", "-100*x*(x^2 - 1)", "sqrt(2)", {"f": 1}, {"x": "x"}, initial=1)
    warning = check_named(linresp.estimate(sde, tolerance=0.02), "basins").warning
    assert "a barrier of about 25 kT between x = 1 and x = -1" in warning
    time = float(re.search(r"crossing takes a time of about (\S+),", warning)[1])
    assert time == pytest.approx(2 * math.pi * math.exp(25) / math.sqrt(200 * 100), rel=0.25)
