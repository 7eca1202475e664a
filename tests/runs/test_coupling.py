"""Runs at two steps on the same noise, which measure the step's bias with few samples."""

import numpy as np
import pytest
import sympy as sp

import linresp
from linresp import Model
from linresp.engine import Kernel, Program, Runner, Schedule, Variable, replay
from linresp.estimators import named_estimators
from linresp.estimators.sampler import Timeline
from linresp.expressions.arrays import array
from linresp.runs import sequential

#: Euler's step gives ⟨x²⟩ = 1/(k − hk²/2), and the SDE the response −1.
DECAY = Model("x", "-k*x", "sqrt(2)", {"k": {"parameter": "k"}}, {"square": "x^2"}, None, {"k": 1})


def euler_response(step):
    return -(1 - step) / (1 - step / 2) ** 2


@pytest.mark.parametrize("normals", [1, 3, 700])
def test_a_paired_step_draws_the_scaled_sum_of_two(normals):
    g, walk = array("g", (normals,)), array("walk", (normals,))
    kernel = Kernel(Program((Variable(walk, walk + g, sp.S.Zero),), (), normals=(g,)))
    fine, coarse = (
        kernel.run(kernel.constants({}), schedule, (1, 2), range(5)).states
        for schedule in (Schedule((2, 14, 150)), Schedule((1, 7, 75), pairs_steps=True))
    )
    assert coarse * np.sqrt(2) == pytest.approx(fine, abs=1e-5)


@pytest.mark.parametrize("name", ["windowed", "path-kernel", "adjoint"])
def test_the_refinement_is_what_halving_the_step_changes(name, monkeypatch):
    monkeypatch.setattr(replay, "_SEGMENT_NUMBERS", 2**14)
    estimator = named_estimators()[name](DECAY, "euler").centred_on(np.ones(1))
    coarse = Timeline(0.2, 100, 1000, 5)
    tally = estimator.sample(Runner(), coarse.refined(2), (1, 2), 4096, (8,), coarse)
    change, own = (t.estimates.windows.feature(0) for t in (tally.refinement, tally))
    assert change.variance < own.variance / 10
    if name != "windowed":  # Its weight has a bias of its own.
        expected = euler_response(0.1) - euler_response(0.2)
        assert abs(change.value - expected) < 4 * change.stderr < 0.1 * abs(expected)


def test_a_long_run_is_coupled_and_then_takes_fewer_steps(monkeypatch):
    options = {
        "tolerance": 0.005,
        "estimator": "path-kernel",
        "scheme": "euler",
        "controls": "none",
    }
    monkeypatch.setattr(sequential, "_WORTH_COUPLING", np.inf)
    plain = linresp.estimate(DECAY, **options)
    monkeypatch.setattr(sequential, "_WORTH_COUPLING", 0)
    coupled = linresp.estimate(DECAY, **options)
    found = coupled.response()
    assert abs(found.value + 1) < found.step_error + 4 * found.stderr
    assert abs(found.mean - 1) < 2 * found.mean_error
    assert found.error < 0.005 and coupled.warnings == ()
    assert coupled.path_steps < plain.path_steps / 2
