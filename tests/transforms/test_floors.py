"""Poles that the process never meets, and roots that their author has guarded."""

import numpy as np
import pytest
from support import assert_answers, gallery

import linresp
from linresp import Model
from linresp.engine import Runner
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request
from linresp.transforms.floors import at_step, floored, has_removable_pole, narrower_widths


def scalar(drift, noise, varied, start, **parameters):
    forcings = {"f": {"parameter": varied}}
    return Model("x", drift, noise, forcings, {"x": "x"}, parameters=parameters, initial=start)


@pytest.mark.slow
def test_a_pole_behind_a_wall_is_no_boundary():
    assert_answers(gallery("levitating-colloid"), 6.549691, 0.3)


def test_shards_keep_a_narrowed_floor():
    model, runner = gallery("levitating-colloid"), Runner()
    plan = plan_estimate(model, read_request(tolerance=0.5), runner)
    assert min(plan["floors"].values()) < 1
    response = merge_parts(model, plan, [sample_part(model, plan, 0, 1, runner)], runner).response()
    assert abs(response.value - 6.549691) < response.error + 2 * response.stderr


def test_a_pole_inside_a_radicand_is_not_removable():
    assert not has_removable_pole(floored(gallery("levitating-colloid"))[0])


def test_a_floor_that_is_needed_keeps_its_width():
    forcings, observables = {"f": [0, 1]}, {"q": "q"}
    wall = Model(["q", "p"], ["p", "q^-13 - p"], [0, 1], forcings, observables, initial=[1, 0])
    model, edges = floored(wall)
    assert not narrower_widths(at_step(model, 0.01), edges, np.array([[0.5], [0.0]]))


def test_a_floor_fitted_at_an_unusual_start_is_narrowed():
    drift, forcings = ["1 - E*S/(1 + S)", "2 - E"], {"f": [1, 0]}
    model, edges = floored(Model(["S", "E"], drift, 0.1, forcings, {"S": "S"}, initial=[1, 1e6]))
    model, steady = at_step(model, 0.01), np.array([[1.0], [2.0]])
    assert model.evaluate([edges[0].clear], steady) == 0
    (width,) = narrower_widths(model, edges, steady).values()
    assert model.altered(constants={edges[0].width: width}).evaluate([edges[0].clear], steady) == 1


def test_a_gene_that_switches():
    assert_answers(gallery("telegraph-gene"), 80 / 3, 0.5)


@pytest.mark.parametrize(
    "noise", ["sqrt(max(g*x, 0))", pytest.param("sqrt(g*max(x, 0))", marks=pytest.mark.slow)]
)
def test_a_guarded_root_may_start_at_its_zero(noise):
    assert_answers(scalar("2 - g*x", noise, "g", 0, g=1), -2, 0.05)


def test_a_guarded_root_still_has_no_likelihood_ratio():
    assert_answers(scalar("(c - x)/10", "0.3*sqrt(max(x, 0))", "c", 0.02, c=0.042), 1, 0.05)


def test_a_guarded_root_at_fixed_settings():
    model, sizes = scalar("k - x", "sqrt(max(k + x, 0))", "k", 1, k=0.5), {"horizon": 20}
    sizes |= {"step": 0.05, "burn_in": 10, "samples": 256, "estimator": "finite-difference"}
    response = linresp.estimate(model, scheme="euler", **sizes).response()
    assert abs(response.value - 1) < 4 * response.stderr


def test_the_exponent_of_a_guarded_hill_term():
    model = scalar("2/(1 + max(x, 0)^n) - x", 1, "n", 1, n=2.5)
    assert_answers(model, linresp.reference(model).response().value, 1e-3)
