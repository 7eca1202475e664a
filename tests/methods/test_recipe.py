"""The general recipe for a second-order weight."""

import dataclasses

import numpy as np
import pytest
import sympy as sp
from support import model

from linresp.errors import InputError
from linresp.methods import build_step
from linresp.methods.recipe import scalar_scheme, second_order_recipe
from linresp.reference import solve_discrete, solve_stationary

KAPPA = sp.Rational(1, 4)


def generator(function, x, b, sigma):
    return b * function.diff(x) + sigma**2 * function.diff(x, 2) / 2


def taylor(x, b, sigma, g):
    c1 = b + sigma * sigma.diff(x) * (g**2 - 1) / 2
    return sigma * g, c1, (sigma * b.diff(x) + generator(sigma, x, b, sigma)) * g / 2


def with_kappa(x, b, sigma, g):
    c0, c1, c2 = taylor(x, b, sigma, g)
    return c0, c1 + KAPPA * (g**4 - 6 * g**2 + 3), c2 - 12 * KAPPA**2 * g / sigma


def slope(scheme):
    system = model("multiplicative-1d")
    step, truth = build_step(system, scheme, ["modified"]), solve_stationary(system).response
    coarse, fine = (solve_discrete(step, h).response["modified"] - truth for h in (2e-4, 1e-4))
    return np.log2(coarse / fine).item()


@pytest.mark.parametrize(("coefficients", "kappa"), [(taylor, 0), (with_kappa, KAPPA)])
def test_recipe_for_any_drift_noise_and_forcing(coefficients, kappa):
    x, g = sp.symbols("x g", real=True)
    b, sigma, force = (sp.Function(name)(x) for name in ("b", "sigma", "F"))
    recipe = second_order_recipe(
        *coefficients(x, b, sigma, g), state=x, noise=g, drift=b, diffusion=sigma, forcing=force
    )
    papers_gamma = (b.diff(x) - generator(sigma, x, b, sigma) / sigma) * g / 2
    assert (recipe.d1, recipe.d2, recipe.correction) == (force, 0, force / 2)
    assert sp.simplify(recipe.gamma - papers_gamma - 12 * kappa**2 * g / sigma**2) == 0


def test_recipe_reproduces_the_papers_estimator():
    own, built_in = (
        solve_discrete(build_step(model("multiplicative-1d"), scheme, ["modified"]), 0.02)
        for scheme in (scalar_scheme("own", taylor), "taylor2")
    )
    assert own.response["modified"] == pytest.approx(built_in.response["modified"], abs=1e-12)


def test_a_scheme_that_needs_another_gamma():
    scheme = scalar_scheme("kappa", with_kappa)
    assert slope(scheme) == pytest.approx(2, abs=0.1)
    assert slope(dataclasses.replace(scheme, recipe=False)) == pytest.approx(1, abs=0.1)


def altered(index, change):
    def coefficients(x, b, sigma, g):
        terms = [*taylor(x, b, sigma, g), generator(b, x, b, sigma) / 2]
        terms[index] += change(g)
        return tuple(terms)

    return coefficients


@pytest.mark.parametrize(
    "coefficients",
    [
        pytest.param(lambda x, b, sigma, g: (sigma * g, b, 0), id="euler"),
        pytest.param(lambda *given: (*taylor(*given)[:2], 0), id="milstein"),
        pytest.param(altered(1, lambda g: 1), id="mean"),
        pytest.param(altered(1, lambda g: g), id="odd-c1"),
        pytest.param(altered(1, lambda g: g**3 - 3 * g), id="cubic-c1"),
        pytest.param(altered(1, lambda g: g**4 - 6 * g**2 + 3), id="variance"),
        pytest.param(altered(2, lambda g: 1), id="even-c2"),
        pytest.param(altered(3, lambda g: 1), id="remainder"),
    ],
)
def test_refuses_a_scheme_that_is_not_of_second_order(coefficients):
    with pytest.raises(InputError, match="not of weak order 2"):
        build_step(model("multiplicative-1d"), scalar_scheme("own", coefficients))


@pytest.mark.parametrize(
    ("coefficients", "cause"),
    [
        (altered(0, lambda g: g), "c₀ = σG"),
        (altered(1, sp.sin), "polynomials"),
        (lambda x, b, sigma, g: (sigma * g, b), "3 or 4 coefficients"),
    ],
)
def test_refuses_a_scheme_of_another_form(coefficients, cause):
    with pytest.raises(InputError, match=cause):
        build_step(model("multiplicative-1d"), scalar_scheme("own", coefficients))
