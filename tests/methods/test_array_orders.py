"""Arrays keep weak order 2 under a noise that varies. Quadrature measures it without noise."""

import numpy as np
import pytest
import sympy as sp

import linresp
from linresp.expressions.numeric import evaluate, split_rows
from linresp.methods import build_step
from linresp.methods.calculus import along, generator
from linresp.model import written
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.request import Request

#: A sum of five terms stays a loop.
MIXED = "sum((1 + i + j)*x[mod(j, N)]^2 for j in range(5))/9"
NOISES = {
    "own entry": "1 + x[i]^2/2",
    "a neighbour": "2 + sin(x[i] + 2*x[1 - i])",
    "the mean": "2 + sin(x[i] + sum(x[mod(j, N)] for j in range(5)))",
    "a weighted sum": f"2 + tanh({MIXED})",
    "shared": "x[1 - i]*w[i] - x[i]^2*w[1 - i]",
}
POINT = np.array([[0.4], [0.9]])


@pytest.fixture(autouse=True)
def keep_loops(monkeypatch):
    monkeypatch.setattr(written, "SMALL", (0, 0))
    monkeypatch.setattr(written, "SHORT", (0, 0))


def pair(noise, **keys):
    given = {
        "sizes": {"N": 2},
        "state": {"x": "N"},
        "noises": {"w": "N"} if "w[" in noise else None,
        "drift": {"x[i]": f"x[i]*(1 - {MIXED})"},
        "diffusion": {"x[i]": noise},
        "forcings": {"push": {"x[0]": "1 + x[1]"}},
        "observables": {"f": "x[0]^2*x[1]^2 + x[0]^3"},
        "initial": {"x": 1},
    }
    return linresp.Model(**given | keys)


def local_errors(model, scheme):
    """For h and h/2, what E f(X₁) and E f(X₁)ΔZ lack of their series up to h²."""
    step = build_step(model, scheme, [] if model.shared_noises else None)
    increments = [weight.increment for (weight,) in step.weights.values()]
    count = 2 * len(step.normals)
    nodes, masses = np.polynomial.hermite_e.hermegauss(5)
    places = np.indices([5] * count).reshape(count, -1)
    law = np.prod(masses[places] / masses.sum(), axis=0)
    values = split_rows(model.state, POINT) | split_rows(step.normals, nodes[places])

    scalars = model.written_out()
    (f,), (force,) = scalars.observables.values(), scalars.forcings.values()
    rate, slope = generator(scalars, f), along(scalars, force, f)
    mixed = generator(scalars, slope) + along(scalars, force, rate)
    terms = [f, rate, generator(scalars, rate), sp.S.Zero, slope, mixed]
    series = scalars.evaluate(terms, POINT).reshape(2, 3)[: 1 + len(increments)]
    for h in (4e-5, 2e-5):
        found = evaluate(
            [*step.update, sp.S.One, *increments], values | step.constants(h), law.shape
        )
        yield (model.observe(found[:2]) * found[2:]) @ law - series @ [1, h, h**2 / 2]


@pytest.mark.parametrize(
    ("noise", "scheme", "order"),
    [
        *((noise, "heun", 2) for noise in NOISES),
        ("a neighbour", "taylor2", 2),
        ("own entry", "euler", 1),
    ],
)
def test_one_step_errs_by_one_power_of_h_more_than_the_order(noise, scheme, order):
    model = pair(NOISES[noise])
    assert model.has_arrays
    coarse, fine = local_errors(model, scheme)
    assert np.log2(coarse / fine) == pytest.approx(order + 1, abs=0.1)


def test_noises_that_commute_draw_nothing_more():
    steps = (build_step(pair(NOISES[noise]), "heun") for noise in ("own entry", "a neighbour"))
    assert [len(step.normals) for step in steps] == [1, 2]


@pytest.mark.parametrize(
    ("noise", "keys", "scheme"),
    [
        ("x[i]/2", {}, "heun"),
        ("sqrt(x[i]/(1 + x[1 - i]))", {}, "heun"),
        ("sqrt(max(x[i], 0))", {}, "euler"),
        ("sqrt(x[i])", {"initial": {"x": 0}}, "euler"),
        ("sqrt(x[i])", {"reflecting": {"x[i]": [0, 2]}}, "euler"),
        ("x[i]/(1 - exp(-x[i]))", {}, "euler"),
    ],
)
def test_a_tolerance_takes_order_two_where_the_noise_has_safe_derivatives(noise, keys, scheme):
    request = Request(
        scheme=None,
        weight=None,
        estimator=None,
        seed=0,
        precision="double",
        curve=False,
        controls=False,
    )
    assert Discretisation.of(pair(noise, **keys), request).sampler.scheme.name == scheme
