"""The library takes each drawn model, and does with it what the independent reader does."""

import itertools

import pytest
from grammar.coefficients import misreadings
from grammar.faults import faults
from grammar.methods import estimators, euler_step, linear_responses, schemes, weights
from grammar.models import draw
from grammar.rewritings import rewritings


def seeds(quick, slow):
    later = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))
    return pytest.mark.parametrize("seed", [*range(quick), *later])


def assert_no_fault(drawn, check):
    assert not (found := faults(drawn, [check])), "\n".join([*found, drawn.text])


@seeds(20, 2000)
def test_the_coefficients_agree_with_the_reader(seed):
    assert_no_fault(draw(seed), misreadings)


@seeds(20, 300)
def test_the_weight_solves_its_equation_or_is_rightly_refused(seed):
    assert_no_fault(draw(seed), weights)


@seeds(9, 300)
def test_a_step_of_the_kernel_is_the_readers(seed):
    assert_no_fault(draw(seed), euler_step)


@seeds(2, 300)
def test_every_scheme_has_the_right_moments_or_is_rightly_refused(seed):
    assert_no_fault(draw(seed), schemes)


@seeds(1, 300)
def test_every_estimator_runs_or_is_rightly_refused(seed):
    assert_no_fault(draw(seed), estimators)


@seeds(1, 100)
def test_a_linear_model_gets_its_exact_responses(seed):
    linear = (drawn for drawn in map(draw, itertools.count(20 * seed)) if drawn.is_linear)
    assert_no_fault(next(linear), linear_responses)


@seeds(3, 300)
def test_a_rewriting_leaves_the_model_as_it_is(seed):
    assert_no_fault(draw(seed), rewritings)


@pytest.mark.parametrize(
    ("seed", "check"),
    [(1456, misreadings), pytest.param(36, rewritings, marks=pytest.mark.slow), (226, weights)],
    ids=["equal entries", "equal entries once rewritten", "a noise under one entry's key"],
)
def test_a_rare_refusal_is_true(seed, check):
    assert_no_fault(draw(seed), check)
