"""The random study's answers, against closed forms and the noise-free solver."""

import numpy as np
import pytest
from plain_model import PlainModel, value
from runs import conserved_families, scalar_families
from runs.exact_answers import cubic_mean, linear_law, slope, tails
from runs.scalar_families import Scalar
from runs.units import in_odd_units
from scipy.integrate import solve_ivp
from scipy.special import iv
from scipy.stats import norm

import linresp

CLOSED_FORMS = {
    "a moved threshold": (
        Scalar("-x", "sqrt(2)", "x > a", "a", {"a": 0.7}, ("a",)),
        -norm.pdf(0.7),
    ),
    "dry friction": (Scalar("-g*sign(x)", "sqrt(2)", "x**2", "g", {"g": 2}, (0,)), -4 / 2**3),
    "a distant force": (
        Scalar("4 - x", "sqrt(2)", "x", "max(x - 4, 0)", {}, (4,), centre=4),
        norm.pdf(0),
    ),
    # Each half of the law is normal, and the halves' weights are as 1/σ.
    "a hot half": (
        Scalar("-x", "where(x > 0, g, 1)", "x > 0", "g", {"g": 2}, (0,)),
        -1 / (1 + 2) ** 2,
    ),
    "a circle": (
        Scalar("-k*sin(x)", "sqrt(2)", "cos(x)", "k", {"k": 1}, periodic=True),
        1 - iv(1, 1) / iv(0, 1) - (iv(1, 1) / iv(0, 1)) ** 2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_quadrature_matches_a_closed_form(name):
    scalar, expected = CLOSED_FORMS[name]
    assert scalar.response() == pytest.approx(expected, rel=2e-5)


def solver_response(keys):
    return linresp.reference(linresp.Model(**keys)).response().value


@pytest.mark.parametrize("seed", range(4))
def test_quadrature_matches_the_solver_in_any_units(seed):
    random = np.random.default_rng(seed)
    keys, response = scalar_families.noise_parameter(random)
    assert solver_response(keys) == pytest.approx(response, rel=1e-4, abs=1e-7)
    keys, unit = in_odd_units(random, keys)
    assert solver_response(keys) / unit == pytest.approx(response, rel=1e-4, abs=1e-7)


def test_quadrature_matches_the_solver_with_a_current_and_a_force_in_odd_units():
    scalar = Scalar("1.5 - sin(x)", "1 + cos(x)/3", "cos(x)", "1 + sin(x)", {}, periodic=True)
    keys, response = scalar.solved()
    keys, unit = in_odd_units(np.random.default_rng(0), keys)
    assert solver_response(keys) / unit == pytest.approx(response, rel=1e-4, abs=1e-7)


def test_lyapunov_matches_the_solver():
    keys = {
        "sizes": {"N": 2},
        "state": {"x": ["N"]},
        "parameters": {"J": 0.6},
        "drift": {"x[i]": "1 - (1 + i)*x[i] + J*where(i > 0, x[i-1], -x[i+1])"},
        "diffusion": {"x[i]": "1 + (i == 1)/2"},
        "forcings": {"push": {"parameter": "J"}},
        "observables": {"theta": "x[0]*x[1] + x[0]**3"},
    }

    def mean(push):
        plain = PlainModel(keys, push)
        return cubic_mean(plain.observables, *linear_law(plain))

    assert slope(mean) == pytest.approx(solver_response(keys), rel=1e-5)


def test_a_normal_tail_matches_quadrature():
    scalar = Scalar("1 - x", "sqrt(2*T)", "x > 2", "T", {"T": 0.8}, (2,))
    found = slope(lambda push: tails(np.ones(1), np.array([[0.8 + push]]), 2)[0])
    assert found == pytest.approx(scalar.response(), rel=2e-5)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("family", "error"),
    [(conserved_families.compartments, 1e-5), (conserved_families.reaction, 5e-3)],
)
def test_a_conserved_total_matches_the_rate_equations_from_the_start(family, error, seed):
    """The noise changes nothing for linear flows, and adds a term of order 1/M to a reaction's."""
    keys, response = family(np.random.default_rng(seed))

    def settled(push):
        parameters = keys["parameters"] | {"M": keys["parameters"]["M"] + push}

        def at(state, key):
            names = parameters | dict(zip(keys["state"], state, strict=True))
            return [value(text, names) for text in keys[key].values()]

        start = [value(text, parameters) for text in keys["initial"].values()]
        path = solve_ivp(lambda _, x: at(x, "drift"), (0, 200), start, "LSODA", rtol=1e-10)
        return at(path.y[:, -1], "observables")[0]

    assert slope(settled, push=0.5) == pytest.approx(response, abs=error)
