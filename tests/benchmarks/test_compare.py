"""The comparison runs with NumPy alone, and its check can fail."""

import cases
import compare
import pytest
from contenders import numpy_ensemble


def numpy_check(case, expected):
    problem = cases.problem(case)
    solver = numpy_ensemble.build(problem, "double", **numpy_ensemble.options(problem)[0])
    return compare.check(*solver.estimate(case.check_steps, case.check_samples, 1), expected)


@pytest.mark.parametrize("name", ["numpy-double", "linresp-double"])
def test_a_contender_runs_in_its_worker_and_agrees(name):
    case = cases.CASES["cosine-euler"]
    result = compare.run_case(case, [name], "native", rounds=1, tune=False)
    assert result["failed"] == result["skipped"] == {}
    assert result["contenders"][name]["check"]["passed"]
    assert f"| {name} |" in compare.markdown(result)


@pytest.mark.parametrize(("name", "passes"), [("cosine-taylor2", True), ("cosine-euler", False)])
def test_the_check_tells_the_schemes_apart(name, passes):
    expected = cases.expectation(cases.CASES["cosine-taylor2"])
    assert numpy_check(cases.CASES[name], expected)["passed"] is passes


def test_a_wide_error_bar_does_not_pass():
    assert not compare.check(1.0, 0.5, {"value": 1.0, "stderr": 0.0})["passed"]
