"""Two variables, one of them without noise: inertial particles, and traps under coloured noise."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats

from linresp.errors import RunError
from linresp.model import Model
from linresp.reference.stationary import solve_on_a_grid as solve_stationary

x, y = sp.symbols("x y")
slow = pytest.mark.slow


def assert_honest(result, exact, relative):
    assert np.all(np.abs(result.response - exact) <= result.response_error)
    assert result.response_error.max() < relative * np.abs(exact).max()


@pytest.mark.parametrize(
    ("potential", "friction", "temperature", "mass", "reach"),
    [
        pytest.param(x**2 / 2, 0.005, 1, 1, 12, id="weak damping"),
        pytest.param(50 * x**6, 0.5, 1, 3, 2, id="steep sextic", marks=pytest.mark.slow),
        pytest.param(x**2 / 2e6, 1.9e-8, 4e-21, 1e-14, 1e-6, id="SI units, stiff"),
        pytest.param(4e11 * x**4, 1e-13, 4e-21, 1e-17, 4e-8, id="SI units, quartic"),
        pytest.param(3 * (x**2 - 1) ** 2, 0.01, 1, 1, 3, id="double well", marks=slow),
        pytest.param(x**12, 0.3, 1, 1, 2, id="box", marks=slow),
        pytest.param(sp.exp(x) - x, 0.05, 1, 1, 50, id="one exponential wall", marks=slow),
    ],
)
def test_an_inertial_particle_has_the_gibbs_response(potential, friction, temperature, mass, reach):
    drift = [y, (-potential.diff(x) - friction * y) / mass]
    noise = [0, np.sqrt(2 * friction * temperature) / mass]
    result = solve_stationary(Model([x, y], drift, noise, {"f": [0, 1 / mass]}, {"x": x}))
    points = np.linspace(-reach, reach, 4001)
    weights = np.exp(-sp.lambdify(x, potential)(points) / temperature)
    assert_honest(result, np.cov(points, aweights=weights, ddof=0) / temperature, 1e-5)


@pytest.mark.slow
def test_a_limit_cycle_has_the_response_of_its_known_law():
    """No normal law is near a ring, so only the simulation can place the grid."""
    drift = [y, -x + (6 - x**2 - y**2) * y / 2]
    result = solve_stationary(Model([x, y], drift, [0, 1], {"f": [0, y]}, {"r": x**2 + y**2}))
    # The density is exp(−(r − 6 − 2ε)²/4) in r = x² + y², so the response is the variance of r.
    ring = stats.truncnorm(-6 / np.sqrt(2), np.inf, loc=6, scale=np.sqrt(2))
    assert_honest(result, ring.var(), 1e-5)


def test_a_nearly_undamped_oscillator_with_the_velocity_first():
    system = Model(
        ["p", "q"],
        ["-k*(q - 30) - p/10^6", "p"],
        ["sqrt(2*T/10^6)", 0],
        {"k": {"parameter": "k"}, "T": {"parameter": "T"}},
        {"square": "(q - 30)^2"},
        parameters={"k": 2, "T": 3},
    )
    result = solve_stationary(system)
    assert_honest(result, [[-3 / 4, 1 / 2]], 1e-6)
    # The energy relaxes at the rate γ.
    assert result.asymptotic_variance.item() == pytest.approx(2e6 * 1.5**2, rel=1e-5)


@pytest.mark.parametrize("order", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_linear_trap_under_coloured_noise(order):
    system = Model(
        ["x", "u"][::order],
        ["-k*x + u", "-u/2"][::order],
        [0, "sqrt(2*D)/2"][::order],
        {"k": {"parameter": "k", "total": True}, "D": {"parameter": "D"}},
        {"square": "x^2", "work": "k*x*u"},
        parameters={"k": 1, "D": 1},
    )
    result = solve_stationary(system)
    assert_honest(result, [[-5 / 9, 1 / 3], [1 / 9, 1 / 3]], 1e-6)
    points = np.stack(np.meshgrid(*result.axes, indexing="ij")[::order], axis=-1)
    normal = stats.multivariate_normal(cov=[[1 / 3, 1 / 3], [1 / 3, 1 / 2]])
    assert result.density == pytest.approx(normal.pdf(points), abs=1e-7)


def coloured(force, time, feedback=0):
    drift, noise = [force + y, feedback * x - y / time], [0, sp.sqrt(2) / time]
    return solve_stationary(Model([x, y], drift, noise, {"f": [1, 0]}, {"x": x, "y": y * x**2}))


@pytest.mark.slow
def test_a_nonlinear_trap_gives_the_same_answer_without_the_shear():
    # Feedback too weak to matter rules the shear out.
    sheared, plain = (coloured(-x - x**3 / 10, 0.2, feedback) for feedback in (0, 1e-30))
    error = sheared.response_error + plain.response_error
    assert np.all(np.abs(sheared.response - plain.response) <= error)
    assert sheared.response == pytest.approx(plain.response, abs=1e-8)
    assert sheared.asymptotic_variance == pytest.approx(plain.asymptotic_variance, rel=1e-5)


@slow
def test_a_quartic_trap_under_coloured_noise_matches_a_simulation():
    random, step = np.random.default_rng(1), 0.02
    position, noise, slope = np.zeros((3, 4000))
    total = np.zeros(4000)
    for count in range(2000):
        later = noise * np.exp(-step / 2) + np.sqrt(-np.expm1(-step) / 2) * random.normal(size=4000)
        guess = position + step * (noise - position**3)
        moved = position + step / 2 * (noise + later - position**3 - guess**3)
        # The derivative of the position in the force, along the same path.
        rate = 1.5 * (position**2 + moved**2) * step / 2
        position, noise, slope = moved, later, (slope * (1 - rate) + step) / (1 + rate)
        total += slope * (count >= 500) / 1500
    found = coloured(-(x**3), 2).response[0, 0]
    assert abs(found - total.mean()) < 4 * stats.sem(total) < 0.03


@pytest.mark.parametrize(
    ("force", "noise", "cause"),
    [
        (-x, 1, "No interval holds"),
        pytest.param(-x + y / 1000, 1, "No interval holds", marks=pytest.mark.slow),
        (-x - y / 100, 0, "no noise"),
    ],
)
def test_an_oscillator_without_a_density_is_refused(force, noise, cause):
    with pytest.raises(RunError, match=cause):
        solve_stationary(Model([x, y], [y, force], [0, noise], {"f": [0, 1]}, {"x": x}))
