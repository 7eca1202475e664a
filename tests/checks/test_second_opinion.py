"""The second opinion alone catches a shortcut that has gone wrong. Each test puts one in."""

import sys

import numpy as np
import pytest
from support import ANSWERS, gallery, model

import linresp
from linresp.model import Model
from linresp.properties import answer, smoothness, vanishing
from linresp.transforms.conservation import reduced


def opinion(result):
    (check,) = (check for check in result.checks if check.name == "second-opinion")
    return check


def assert_caught(name, looser=1, **options):
    """The value is wrong, and no other check notices."""
    tolerance, (exact,) = looser * ANSWERS[name]["tolerance"], ANSWERS[name]["exact"].values()
    result = linresp.estimate(gallery(name), tolerance=tolerance, **options)
    assert abs(result.responses[0].value - exact) > 5 * tolerance
    assert result.warnings == (opinion(result).warning,)


def test_a_noise_that_is_taken_to_be_off(monkeypatch):
    monkeypatch.setattr(Model, "noiseless_entries", lambda _, k: np.arange(20) > 0)
    assert_caught("heated-half", looser=10)


def test_a_jump_that_is_missed(monkeypatch):
    monkeypatch.setattr(smoothness, "jumps", lambda *_: answer.no("none was seen"))
    assert_caught("last-tail")


def test_a_forcing_that_is_taken_to_vanish(monkeypatch):
    def zero_near_the_start(domain, expression, free=frozenset()):
        return (domain.entries(expression, domain.typical) == 0).all(axis=1)

    monkeypatch.setattr(vanishing, "zero_entries", zero_near_the_start)
    assert_caught("far-forcing", looser=4, estimator="windowed")


@pytest.mark.slow
def test_a_conserved_total_that_is_overlooked(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("linresp.") and vars(module).get("reduced") is reduced:
            monkeypatch.setattr(module, "reduced", lambda given, **_: given)
    assert_caught("sis-town-size", looser=10)


@pytest.mark.parametrize("name", ["cosine", "langevin"])
def test_it_says_what_it_could_have_seen(name):
    result = linresp.estimate(model(name), relative_tolerance=0.02)
    check = opinion(result)
    assert check.passed
    assert len(check.to_dict()["detectable"]) == len(result.responses)
    assert 0 < min(check.detectable) < max(abs(r.value) for r in result.responses)
    assert "could have seen an error of" in str(check)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dipole", "logistic", "soft-wall", "sis-reduced"])
def test_right_answers_get_no_false_alarm(name):
    """At one in 1,000, over two alarms in 250 runs have a chance of 0.2%."""
    given, tolerance = gallery(name), 4 * ANSWERS[name]["tolerance"]
    runs = (linresp.estimate(given, tolerance=tolerance, seed=seed) for seed in range(250))
    alarms = sum(not opinion(result).passed for result in runs)
    print(f"{name}: {alarms} false alarms in 250 runs")
    assert alarms <= 2
