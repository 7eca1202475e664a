"""Models with walls against Boltzmann's law, under each way to get a response."""

import json
import math
import warnings

import numpy as np
import pytest
from scipy.integrate import quad
from support import model

from linresp import InputError, Model, estimate, reference
from linresp.controls.fit import fit_controls
from linresp.controls.polynomials import Line, Polynomials
from linresp.engine import Runner
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request
from linresp.transforms.conservation import reduced

VALUES = {"a": 0, "L": 2, "g": 1, "T": 1}


def height(a, L, g, T):
    mass, first = (quad(lambda z, n=n: z**n * math.exp(-g * z / T), a, L)[0] for n in (0, 1))
    return first / mass


def exact(name):
    above, below = (height(**VALUES | {name: VALUES[name] + e}) for e in (1e-4, -1e-4))
    return (above - below) / 2e-4


def overdamped(varied, **changes):
    keys = {
        "state": "z",
        "reflecting": {"z": ["a", "L"]},
        "parameters": VALUES,
        "drift": "-g",
        "diffusion": "sqrt(2*T)",
        "forcings": {name: {"parameter": name} for name in varied},
        "observables": {"z": "z"},
    }
    return Model(**keys | changes)


def inertial(varied, **changes):
    keys = {"state": ["z", "p"], "drift": ["p", "-g - p"], "diffusion": [0, "sqrt(2*T)"]}
    return overdamped(varied, **keys | {"reflecting": {"z": ["a", "L", "bounce"]}} | changes)


def gas(varied):
    return inertial(
        varied,
        state={"z": 12, "p": 12},
        drift={"z": "p", "p": "-g - p"},
        diffusion={"p": "sqrt(2*T)"},
        observables={"z": "sum(z[i] for i in range(12))/12"},
    )


def test_the_reference_solves_every_kind_of_forcing():
    result = reference(overdamped(VALUES))
    assert [r.value for r in result.responses] == pytest.approx(list(map(exact, VALUES)), rel=1e-7)


@pytest.mark.parametrize(
    ("walls", "start", "drift", "variance"),
    [(["-inf", 0], 0, "-z", 1 - 2 / math.pi), ([1000, 1001], 1001, 0, 1 / 12)],
)
def test_the_reference_takes_one_wall_and_a_far_box(walls, start, drift, variance):
    subject = overdamped("", reflecting={"z": walls}, initial=start, drift=drift, forcings={"f": 1})
    assert reference(subject).response().value == pytest.approx(variance, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "varied", "estimator"),
    [
        pytest.param(overdamped, "g", "windowed", marks=pytest.mark.slow),
        (overdamped, "T", "path-kernel"),
        (overdamped, "a", None),
        (inertial, "g", "windowed"),
        pytest.param(inertial, "T", None, marks=pytest.mark.slow),
        pytest.param(gas, "L", None, marks=pytest.mark.slow),
    ],
)
def test_a_tolerance_is_met_and_the_second_opinion_agrees(make, varied, estimator):
    result = estimate(make(varied), tolerance=0.01, estimator=estimator)
    assert result.response().value == pytest.approx(exact(varied), abs=0.01)
    assert not result.warnings
    (opinion,) = (check for check in result.checks if check.name == "second-opinion")
    assert np.isfinite(opinion.detectable).all()


def test_a_root_may_end_at_a_wall():
    subject = overdamped("g", drift="-g*sqrt(z)")
    result = estimate(subject, tolerance=0.01)
    assert result.response().value == pytest.approx(reference(subject).response().value, abs=0.01)


def test_a_wall_that_is_reached_where_the_noise_vanishes_gets_a_warning():
    sizes = {"scheme": "euler", "step": 0.01, "horizon": 20, "samples": 512}

    def passes(inflow):
        keys = {"reflecting": {"z": [0, "inf"]}, "diffusion": "sqrt(2*z)", "initial": 1}
        subject = overdamped("", drift=f"{inflow} - z", forcings={"f": "z"}, **keys)
        with warnings.catch_warnings(action="ignore"):
            checks = estimate(subject, **sizes).checks
        return next(check.passed for check in checks if check.name == "wall")

    assert not passes(0.3)
    assert passes(1.5)


@pytest.mark.slow
def test_a_large_array_may_share_a_noise():
    subject = overdamped(
        "g",
        state={"z": 20},
        noises={"own": 20, "common": []},
        drift={"z": "-g"},
        diffusion={"z[i]": "own[i] + common"},
        observables={"z": "sum(z[i] for i in range(20))/20"},
    )
    result = estimate(subject, tolerance=0.02)
    assert result.response().value == pytest.approx(exact("g"), abs=0.02)
    assert not result.warnings


def test_correlated_noise_is_reflected_along_the_walls_own_variable():
    subject = overdamped(
        "g",
        state=["z", "y"],
        drift=["-g", "z - y"],
        diffusion=[["sqrt(2)", 0], [1, 0.5]],
        observables={"y": "y"},
    )
    assert estimate(subject, tolerance=0.01).response().value == pytest.approx(exact("g"), abs=0.01)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_fixed_settings(precision):
    sizes = {"step": 0.1, "horizon": 100, "burn_in": 10, "samples": 20_000}
    found = estimate(inertial("g"), scheme="baoab", precision=precision, **sizes).response()
    # The finite horizon leaves a bias of about 1%.
    assert abs(found.value - exact("g")) < 4 * found.stderr + 0.003


def test_the_bundled_example_runs_in_shards():
    piston = model("piston")
    plan = json.loads(json.dumps(plan_estimate(piston, read_request(tolerance=0.02), Runner())))
    parts = [sample_part(piston, plan, k, 2, Runner()) for k in range(2)]
    result = merge_parts(piston, plan, parts, Runner())
    assert [r.value for r in result.responses] == pytest.approx([exact("L"), exact("g")], abs=0.02)
    assert not result.warnings


@pytest.mark.parametrize("make", [overdamped, inertial])
def test_fitted_controls_keep_the_mean_and_remove_the_slow_part(make):
    subject, random = make("g"), np.random.default_rng(0)
    z = -np.log1p(random.random(40_000) * math.expm1(-2))
    states = np.array([z, random.normal(size=len(z))])[: subject.dimension]
    axes = {i: Line(row.mean(), row.std(), bounded=False) for i, row in enumerate(states)}
    fit = fit_controls(subject, [Polynomials(subject, axes, 4)], states, 0.1)
    (residuals,) = fit.residuals
    assert abs(residuals.mean() - height(**VALUES)) < 4 * residuals.std() / len(residuals) ** 0.5
    assert abs(np.cov(residuals, z[-len(residuals) :])[0, 1]) < z.var() / 2


def test_a_wall_breaks_a_total_and_survives_the_elimination_of_another():
    keys = {"state": ["x", "y", "z"], "initial": [1, 0, 1]}
    broken = overdamped("g", drift=["g", 0, "-g"], diffusion=[[1], [0], [-1]], **keys)
    assert reduced(broken).state_names[-1] == "z"
    keys |= {"drift": ["y - x + z", "x - y - z", "-g"], "observables": {"x": "x"}}
    kept = reduced(overdamped("g", diffusion=[0, 0, 1], **keys))
    assert kept.limits.T.tolist() == [[-math.inf, math.inf], [0, 2]]


def test_a_linear_drift_can_trap_trajectories_at_a_wall():
    subject = overdamped("g", reflecting={"z": [-6, 6]}, drift="z + 1 - g", initial=5)
    with pytest.warns(UserWarning, match="another basin"):
        estimate(subject, tolerance=0.1)


@pytest.mark.parametrize(
    ("make", "varied", "estimator", "message"),
    [
        (overdamped, "L", "windowed", "moves a wall"),
        (overdamped, "L", "path-kernel", "moves a wall"),
        (overdamped, "g", "green-kubo", "acts at a wall"),
        (inertial, "g", "path-kernel", "jump of a momentum"),
    ],
)
def test_an_estimator_that_would_miss_the_wall_is_refused(make, varied, estimator, message):
    with pytest.raises(InputError, match=message):
        estimate(make(varied), estimator=estimator, step=0.01, horizon=10, samples=100)


def test_a_solver_that_would_miss_the_wall_is_refused():
    with pytest.raises(InputError, match="With walls"):
        reference(inertial("g"))
    with pytest.raises(InputError, match="takes no walls"):
        reference(overdamped("g"), step=0.1)
