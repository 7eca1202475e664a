"""The random study's answers, against closed forms and the noise-free solver."""

import numpy as np
import pytest
from plain_model import PlainModel, value
from runs import conserved_families, scalar_families, slow_families
from runs.exact_answers import cubic_mean, linear_law, slope, tails
from runs.scalar_families import Scalar
from runs.units import in_odd_units
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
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


def noise_columns(plain, states):
    """σ as (noise, variable, ...), from a diffusion that names its noises."""
    size, shapes = plain.constants["N"], plain.keys["noises"]
    silent = {name: np.zeros(size) if shape else 0 for name, shape in shapes.items()}
    columns = []
    for name, shape in shapes.items():
        for unit in np.eye(size) if shape else [1]:
            plain.constants |= silent | {name: unit}
            columns.append(plain.noise(states))
    return np.array(columns)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_slow_energy_matches_the_equation_for_all_second_moments(seed):
    """It is closed, since Itô's drift is linear and σσᵀ is a constant plus a quadratic form."""
    keys, response = slow_families.slow_energy(np.random.default_rng(seed))

    def mean(push):
        plain = PlainModel(keys, push)
        size, axes = plain.dimension, np.eye(plain.dimension)
        at_rest = noise_columns(plain, np.zeros((size, 1)))
        slopes = (noise_columns(plain, axes) - noise_columns(plain, -axes)) / 2
        matrix = plain.drift(axes) + np.sum(slopes @ slopes, axis=0) / 2
        # Polarisation gives the form's coefficients, from its values at each sum of two axes.
        sums, differences = (
            noise_columns(plain, axes[..., None] + s * axes[:, None]) for s in (1, -1)
        )
        form = (
            sum(s * np.einsum("nikl,njkl->ijkl", c, c) for s, c in ((1, sums), (-1, differences)))
            / 4
        )
        rates = np.kron(matrix, axes) + np.kron(axes, matrix) + form.reshape(size**2, -1)
        source = np.einsum("nik,njk->ij", at_rest, at_rest)
        covariance = np.linalg.solve(rates, -source.ravel()).reshape(size, size)
        return cubic_mean(plain.observables, np.zeros(size), covariance)

    assert slope(mean) == pytest.approx(response, rel=1e-5, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "family", [slow_families.free_springs, slow_families.interface, slow_families.ranks]
)
def test_a_free_shift_matches_boltzmanns_law_for_four_sites(family, seed):
    """The work of the model's own force is summed along rays, on which the sites' sum is 0."""
    keys, response = family(np.random.default_rng(seed), 4)
    reach = 70 if family is slow_families.ranks else 10
    # A tail's indicator jumps, so it needs a finer grid.
    count, cells = (3000, 400) if ">" in keys["observables"]["theta"] else (1000, 150)
    # Fibonacci's points on the sphere, and radii that are closer together near the centre.
    heights, angles = (
        (2 * np.arange(count) + 1) / count - 1,
        np.pi * (1 + 5**0.5) * np.arange(count),
    )
    circle = np.sqrt(1 - heights**2) * [np.cos(angles), np.sin(angles)]
    rays = null_space(np.ones((1, 4))) @ np.vstack([circle, heights])
    edges = reach * np.linspace(0, 1, cells + 1) ** 2
    radii, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def mean(push):
        plain = PlainModel(keys, push)
        states = np.zeros((plain.dimension, count, len(radii)))
        states[:4] = rays[..., None] * radii
        work = np.einsum("ir,irk->rk", rays, plain.drift(states)[-4:]) * widths
        weights = (
            np.exp((work.cumsum(axis=1) - work / 2) / plain.constants["T"]) * radii**2 * widths
        )
        return np.average(plain.observables(states)[0], weights=weights)

    assert slope(mean) == pytest.approx(response, rel=5e-3)
