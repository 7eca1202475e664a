"""Barriers, narrow wells, kinks and walls, against laws that are known in closed form."""

import time

import numpy as np
import pytest
from reference.landscapes import landscape
from scipy import stats
from support import gallery

from linresp.errors import InputError, RunError
from linresp.model import Model
from linresp.reference.barriers.elimination import solve_chain
from linresp.reference.stationary import solve_on_a_grid as solve_stationary

#: A well 30 kT deep and 0.01 wide, 24 kT up the side of another.
SITE = "-x - 30*(x - 7)/0.0001*exp(-(x - 7)^2/0.0002)"


def plane(drift, diffusion="sqrt(2)", theta="x", forcing=(1, 0), **keys):
    return Model(["x", "y"], drift, diffusion, {"f": list(forcing)}, {"theta": theta}, **keys)


def line(drift, diffusion="sqrt(2)", theta="x", **keys):
    return Model(["x"], [drift], diffusion, {"f": [1]}, {"theta": theta}, **keys)


def assert_honest(result, exact, largest_error):
    assert np.all(np.abs(result.response - exact) <= result.response_error)
    assert result.response_error.max() < largest_error


def miss_and_error(result, exact, own_error):
    """The worst miss in units of its stated error, and the largest error against the values."""
    errors = np.c_[result.mean_error, result.response_error]
    misses = np.abs(np.c_[result.mean, result.response] - exact)
    return np.max(misses / (errors + own_error)), errors.max() / np.abs(exact).max()


@pytest.mark.parametrize(
    "seed",
    [
        0,
        pytest.param(3, marks=pytest.mark.slow),
        4,
        12,
        29,
        pytest.param(53, marks=pytest.mark.slow),
    ],
)
def test_a_random_landscape(seed):
    system, *known = landscape(seed)
    miss, error = miss_and_error(solve_stationary(system), *known)
    assert miss <= 1
    assert error < 1e-5


@pytest.mark.slow
def test_two_hundred_random_landscapes():
    rows = []
    for seed in range(1000, 1200):
        system, *known = landscape(seed)
        start = time.process_time()
        try:
            outcome = miss_and_error(solve_stationary(system), *known)
        except RunError:
            outcome = np.nan, np.nan
        rows.append((*outcome, time.process_time() - start))
        print("seed {}: miss/error {:.2g}, error {:.0e}, {:.2f} s".format(seed, *rows[-1]))
    misses = np.array(rows)[:, 0]
    assert np.isfinite(misses).mean() >= 0.95
    assert np.nanmax(misses) <= 1


@pytest.mark.slow
def test_the_mueller_brown_potential():
    x, y = np.meshgrid(np.linspace(-4, 3, 701), np.linspace(-3, 4, 701))
    energy = (
        -200 * np.exp(-((x - 1) ** 2) - 10 * y**2)
        - 100 * np.exp(-(x**2) - 10 * (y - 0.5) ** 2)
        - 170 * np.exp(-6.5 * (x + 0.5) ** 2 + 11 * (x + 0.5) * (y - 1.5) - 6.5 * (y - 1.5) ** 2)
        + 15 * np.exp(0.7 * (x + 1) ** 2 + 0.6 * (x + 1) * (y - 1) + 0.7 * (y - 1) ** 2)
    )
    for temperature in (20, 5):
        variance = np.cov(x.ravel(), aweights=np.exp(-energy.ravel() / temperature), ddof=0)
        result = solve_stationary(gallery("mueller-brown", kT=temperature))
        assert_honest(result, variance / temperature, 1e-6 * variance / temperature)


@pytest.mark.slow
def test_forty_kt_without_detailed_balance():
    system = plane(["x - x^3 - 3*x*y^2 + 0.002", "-(1 + x^2)*y"], "sqrt(0.0125)", initial=[1, 0])
    result = solve_stationary(system)
    # From finite volumes on three uniform grids, extrapolated.
    assert result.response.item() == pytest.approx(141.7376, abs=1e-4)
    assert result.response_error.item() < 1e-4


def test_a_small_chain_keeps_the_digits_of_its_slow_rates():
    rates = np.array([[0, 1, 0], [2, 0, 1e-200], [0, 3e-200, 0]])
    law, steps, slowest = solve_chain(rates)
    # The change of the law under a rise of the slow rate from 1 to 2, by that rate.
    shift = law[1] * 1e-200 * steps[1, 2] @ (np.eye(3) - law)
    assert law == pytest.approx([0.6, 0.3, 0.1], rel=1e-14)
    assert shift == pytest.approx([-0.06, -0.03, 0.09], rel=1e-13)
    assert slowest > 1e199


@pytest.mark.parametrize(
    ("drift", "keys"),
    [
        pytest.param("-100*x*(x^2 - 1) + 0.3", {}, id="barrier"),
        pytest.param("-40*sin(2*x)", {"periodic": {"x": "2*pi"}, "theta": "sin(2*x)"}, id="circle"),
        pytest.param(SITE, {}, id="remote trench", marks=pytest.mark.slow),
        pytest.param("-sign(x) - max(x - 1, 0)", {"theta": "x > 0.5"}, id="jump and kink"),
        pytest.param(
            "-tanh(x) - 20*sign(x - 30)*(abs(x - 30) < 1.5)",
            {},
            id="remote cusp",
            marks=pytest.mark.slow,
        ),
        pytest.param("-1 + sin(x)", {"reflecting": {"x": [0, 5]}}, id="walls"),
    ],
)
def test_a_second_variable_that_only_follows_changes_nothing(drift, keys):
    alone = solve_stationary(line(drift, **keys))
    pair = solve_stationary(plane([drift, "sin(x) - y"], **keys))
    assert_honest(pair, alone.response, 1e-5 * abs(alone.response.item()))
    assert abs(pair.mean - alone.mean) <= pair.mean_error + alone.mean_error
    assert pair.asymptotic_variance == pytest.approx(alone.asymptotic_variance, rel=1e-4)
    assert pair.weight_variance == pytest.approx(alone.weight_variance)


@pytest.mark.parametrize("drift", ["sin(x) - 1", "1 - x/1000"])
def test_zeros_of_the_drift_far_beyond_a_wall_do_not_misplace_the_grid(drift):
    """The mean of y is that of x."""
    walls = {"reflecting": {"x": [0, 5]}}
    pair = solve_stationary(plane([drift, "x - y"], theta="y", **walls))
    assert_honest(pair, solve_stationary(line(drift, **walls)).response, 1e-6)


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_narrow_remote_well_in_one_variable(width):
    depth, place = 24 - np.log(width), 7
    drift = f"-x - {depth}*(x - {place})/w^2*exp(-(x - {place})^2/(2*w^2))"
    result = solve_stationary(line(drift, parameters={"w": width}))
    # The site's mass is added to that of a standard normal law.
    offsets = np.linspace(-12, 12, 4001)
    points = place + width * offsets
    added = stats.norm.pdf(points) * np.expm1(depth * np.exp(-(offsets**2) / 2)) * 0.006 * width
    mean, square = np.array([added @ points, 1 + added @ points**2]) / (1 + added.sum())
    assert_honest(result, square - mean**2, 1e-4)


def test_a_well_that_collocation_cannot_see_is_refused():
    with pytest.raises(RunError, match="has a well at x = 7, y = "):
        solve_stationary(plane(["y", f"{SITE} - y"], [0, "sqrt(2)"], forcing=(0, 1)))


def test_a_well_too_high_to_hold_mass_does_not_stop_collocation():
    force = "-x - 5*(x - 12)/0.01*exp(-(x - 12)^2/0.02)"
    result = solve_stationary(plane(["y", f"{force} - y"], [0, "sqrt(2)"], forcing=(0, 1)))
    assert_honest(result, 1, 1e-6)


@pytest.mark.parametrize(
    ("theta", "mean", "largest_error"),
    [
        ("x + y > 1", stats.norm.sf(0.5**0.5), 1e-7),
        ("(x - 1)^2 + y^2 < 1", stats.ncx2.cdf(1, 2, 1), 1e-3),
        ("(x - 1)^2 + y^2 < 1e-4", stats.ncx2.cdf(1e-4, 2, 1), 1e-7),
        ("abs(x - 0.3) < 1e-5", np.diff(stats.norm.cdf([0.29999, 0.30001])).item(), 1e-10),
        ("x > 7", stats.norm.sf(7), 1e-15),
        ("x > 16", stats.norm.sf(16), 1e-10),
        ("exp(4*x)", np.exp(8), 1),
    ],
)
def test_observables_with_jumps_or_far_tails(theta, mean, largest_error):
    result = solve_stationary(plane(["-x", "-y"], theta=theta))
    assert abs(result.mean.item() - mean) <= result.mean_error.item() < largest_error


def test_the_density_of_an_oblique_well_is_in_the_models_own_variables():
    result = solve_stationary(plane(["-5*x + 4*y", "4*x - 5*y"], [[1, 0], [0.6, 0.8]]))
    points = np.stack(np.meshgrid(*result.axes, indexing="ij"), axis=-1)
    # The sum and the difference are independent, and relax at the rates 1 and 9.
    total, gap = 3.2 / 2, 0.8 / 18
    covariance = np.array([[total + gap, total - gap], [total - gap, total + gap]]) / 4
    assert result.density == pytest.approx(
        stats.multivariate_normal(cov=covariance).pdf(points), abs=1e-4
    )


def test_a_parameter_in_the_observable_at_a_barrier():
    def solve(state, drift, total):
        forcings = {"a": {"parameter": "a", **total}}
        keys = {"parameters": {"a": 0.5}}
        return solve_stationary(Model(state, drift, "1 + a", forcings, {"o": "a^2*x"}, **keys))

    drift = ["a - 60*x*(x^2 - 1)", "-y"]
    for total in ({"total": True}, {}):
        alone, pair = solve(["x"], drift[:1], total), solve(["x", "y"], drift, total)
        assert_honest(pair, alone.response, 1e-6)
        assert pair.direct == pytest.approx(alone.direct)
        assert pair.unsaid == pytest.approx(alone.unsaid)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (plane(["-x - sign(x + y)", "-y"]), "jump or a kink"),
        (plane(["-x - floor(x)", "-y"]), "jump or a kink"),
        (plane(["-x", "-y"], ["1 + (x > 0)", 1]), "jump or a kink"),
        (plane(["-x", "-y"], [[1, 0], [1, 1]], reflecting={"x": [0, 1]}), "With walls"),
    ],
)
def test_what_the_elements_cannot_follow_is_refused(system, cause):
    with pytest.raises(InputError, match=cause):
        solve_stationary(system)


@pytest.mark.parametrize(
    ("diffusion", "keys", "cause"),
    [
        (["1 + a*(x > 0)", 1], {}, "jump or a kink"),
        ([[1, "a"], [0, 1]], {"reflecting": {"x": [0, 1]}}, "With walls"),
    ],
)
def test_the_same_holds_if_only_the_forcing_brings_it_about(diffusion, keys, cause):
    forcings, keys = {"a": {"parameter": "a"}}, {"parameters": {"a": 0}, **keys}
    with pytest.raises(InputError, match=cause):
        solve_stationary(Model(["x", "y"], ["-x", "-y"], diffusion, forcings, {"x": "x"}, **keys))
