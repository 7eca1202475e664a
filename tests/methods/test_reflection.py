"""A step at a wall: where it ends, and the order that it keeps."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad

from linresp import Model, estimate
from linresp.expressions.numeric import evaluate
from linresp.methods import build_step, correction_term

WIDTH = 2
COMMON = {"reflecting": {"q": [0, WIDTH]}, "observables": {"q": "q"}}
OVERDAMPED = Model(state="q", drift="-1 - q", diffusion="sqrt(2)", forcings={"f": 1}, **COMMON)
INERTIAL = Model(
    state=["q", "p"],
    drift=["p", "-1 - q - p"],
    diffusion=[0, "sqrt(2)"],
    forcings={"f": [0, 1]},
    **COMMON,
)


def exact_response():
    """The variance of q under Boltzmann's law."""
    mass, first, second = (
        quad(lambda q, n=n: q**n * math.exp(-q - q**2 / 2), 0, WIDTH)[0] for n in range(3)
    )
    return second / mass - (first / mass) ** 2


def cubic_shares(nodes, places):
    """The four nodes around each place, with their weights in cubic interpolation."""
    t = (places - nodes[0]) / (nodes[1] - nodes[0])
    t = np.clip(t, -0.5, len(nodes) - 0.5)
    first = np.clip(np.floor(t).astype(int) - 1, 0, len(nodes) - 4)
    return [
        (first + k, math.prod((t - first - j) / (k - j) for j in range(4) if j != k))
        for k in range(4)
    ]


def chain_response(model, scheme, weight, h, axes, normals):
    """The expectation of the likelihood ratio, from the step's transition matrix on a grid."""
    step = build_step(model, scheme, [weight])
    (own,), points = step.weights[weight], np.meshgrid(*axes, indexing="ij")
    points = [np.ravel(x) for x in points]
    size, noise = len(points[0]), np.linspace(-6, 6, normals)
    odds = np.exp(-(noise**2) / 2) / np.exp(-(noise**2) / 2).sum()
    values = step.constants(h) | {x: v[:, None] for x, v in zip(model.state, points, strict=True)}
    correction = correction_term(model, own, model.state[0])
    *ends, increment, added = evaluate(
        [*step.update, own.increment, correction],
        values | {step.normals[0]: noise},
        (size, normals),
    )
    rows, matrices = np.repeat(np.arange(size), normals), [0, 0]
    for corner in itertools.product(*map(cubic_shares, axes, ends)):
        columns = np.ravel_multi_index([n for n, _ in corner], list(map(len, axes))).ravel()
        shares = odds * math.prod(share for _, share in corner)
        for k, entries in enumerate((shares, shares * increment)):
            matrices[k] += sparse.csr_array((entries.ravel(), (columns, rows)), (size, size))
    law, change = np.exp(-sum(x**2 for x in points)), np.zeros(size)
    law /= law.sum()
    for _ in range(math.ceil(25 / h)):
        law, change = matrices[0] @ law, matrices[0] @ change + matrices[1] @ law
    return change @ (points[0] - law @ points[0]) + law @ added[:, 0]


def cells(lower, upper, count):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


@pytest.mark.parametrize(
    ("scheme", "weight"),
    [("euler", "plain"), ("taylor2", "taylor"), ("heun", "taylor"), ("platen2", "modified")],
)
def test_noise_at_a_wall_leaves_order_one(scheme, weight):
    coarse, fine = (
        chain_response(OVERDAMPED, scheme, weight, h, [cells(0, WIDTH, 60)], 801) - exact_response()
        for h in (0.01, 0.005)
    )
    assert math.log2(coarse / fine) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("scheme", "weight"), [("euler", "plain"), ("taylor2", "taylor"), ("heun", "taylor")]
)
def test_a_bounce_after_the_step_leaves_order_one(scheme, weight):
    axes = [cells(0, WIDTH, 40), cells(-5.5, 5.5, 40)]
    coarse, fine = (
        chain_response(INERTIAL, scheme, weight, h, axes, 21) - exact_response() for h in (0.2, 0.1)
    )
    assert math.log2(coarse / fine) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::linresp.AccuracyWarning")
def test_baoab_bounces_at_order_two():
    """Its transition law jumps at a bounce, so no grid resolves so small a bias."""
    sizes = {"horizon": 4e4, "window": 12, "samples": 8192, "controls": "none"}
    coarse, fine = (
        estimate(INERTIAL, scheme="baoab", estimator="windowed", step=h, **sizes).response()
        for h in (0.4, 0.1)
    )
    bias, left = (run.value - exact_response() for run in (coarse, fine))
    assert abs(left - bias / 16) < 3 * fine.stderr < abs(left - bias / 4)


def ends_of(model, scheme, point):
    step = build_step(model, scheme, [])
    values = step.constants(1) | dict(zip(model.state, point, strict=True))
    return evaluate(list(step.update), values | dict.fromkeys(step.normals, 0.0)).tolist()


@pytest.mark.parametrize(
    ("speed", "place", "sign"),
    [(0.5, 1.5, 1), (1.5, 1.5, -1), (-1.5, 0.5, -1), (3.5, 0.5, 1), (-5.5, 0.5, -1)],
)
@pytest.mark.parametrize("scheme", ["euler", "heun", "baoab"])
def test_free_flight_is_exact_through_any_number_of_bounces(scheme, speed, place, sign):
    free = Model(state=["q", "p"], drift=["p", 0], diffusion=0, forcings={"f": [0, 1]}, **COMMON)
    assert ends_of(free, scheme, [1, speed]) == pytest.approx([place, sign * speed])


def test_a_variable_without_noise_or_momentum_stays_at_the_wall():
    queue = Model(
        state=["q", "r"], drift=["r - 4", "-r"], diffusion=[0, 1], forcings={"f": [0, 1]}, **COMMON
    )
    assert ends_of(queue, "euler", [1, 1]) == [0, 0]
