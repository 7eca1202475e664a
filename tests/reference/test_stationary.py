"""The SDE's own response, against independent values and closed forms."""

import functools

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, special, stats
from support import REFERENCE, model
from sympy import cos, pi, sin, sqrt

from linresp.errors import InputError, RunError
from linresp.model import Model
from linresp.reference.collocation import solve_by_collocation
from linresp.reference.stationary import solve_on_a_grid as solve_stationary

x, y, z = sp.symbols("x y z")
CIRCLE = {x: 2 * pi}
TORUS = {x: 2 * pi, y: 2 * pi}


def build(drift, diffusion, observables, forcings=None, periodic=None, **keys):
    return Model(
        [x, y, z][: len(drift)],
        drift,
        diffusion,
        {f"f{i}": field for i, field in enumerate(forcings or [[1] * len(drift)])},
        {f"o{i}": theta for i, theta in enumerate(observables)},
        periodic=periodic,
        **keys,
    )


@functools.cache
def solved(name):
    return solve_stationary(model(name))


def assert_honest(result, exact, largest_error):
    """The exact value lies within the reported error, which is itself small."""
    assert np.all(np.abs(result.response - exact) <= result.response_error)
    assert result.response_error.max() < largest_error


def quad(function, lower, upper):
    return integrate.quad(function, lower, upper, epsabs=1e-13, epsrel=1e-13, limit=200)[0]


@pytest.mark.parametrize("name", REFERENCE)
def test_matches_the_independent_values(name):
    result, known = solved(name), REFERENCE[name]
    assert result.response.item() == pytest.approx(known["response"], abs=1e-8)
    assert result.mean.item() == pytest.approx(known["mean"], abs=1e-8)
    assert result.clr_variance.item() == pytest.approx(known["clr_variance"], abs=1e-7)
    assert result.response_error.item() < 1e-10


@pytest.mark.parametrize("depth", [0.5, 20, 500])
def test_cosine_matches_the_bessel_formula(depth):
    exact = np.exp(-2 * depth) / special.i0e(depth) ** 2 - 1
    assert_honest(solve_stationary(model("cosine", a=depth)), exact, 1e-10)


def test_density_is_the_gibbs_density():
    result = solved("cosine")
    gibbs = np.exp(-np.cos(2 * np.pi * result.axes[0]) / 2) / special.i0(0.5)
    assert result.density == pytest.approx(gibbs, abs=1e-10)


def test_density_in_two_variables_follows_the_axes():
    result = solve_stationary(
        build([-sin(x), 2 * pi * cos(2 * pi * y)], sqrt(2), [cos(x)], periodic={x: 2 * pi, y: 1})
    )
    first, second = np.meshgrid(*result.axes, indexing="ij")
    gibbs = np.exp(np.cos(first) + np.sin(2 * np.pi * second)) / (2 * np.pi * special.i0(1) ** 2)
    assert result.density == pytest.approx(gibbs, abs=1e-6)


def test_lifson_jackson_mobility_of_an_asymmetric_potential():
    period, temperature = 3, 0.6
    potential = sin(2 * pi * x / period) + sin(4 * pi * x / period + 1) / 3
    force, energy = -potential.diff(x), sp.lambdify(x, potential / temperature)
    result = solve_stationary(
        build([force], np.sqrt(2 * temperature), [force], periodic={x: period})
    )
    up, down = (quad(lambda u, s=s: np.exp(s * energy(u)), 0, period) / period for s in (1, -1))
    assert_honest(result, 1 / (up * down) - 1, 1e-10)


def test_lifson_jackson_mobility_of_a_sawtooth():
    force = sp.sign(sin(2 * pi * x))
    result = solve_stationary(build([force], sqrt(2), [force], periodic={x: 1}))
    assert_honest(result, 0.25 / (np.expm1(0.5) * -np.expm1(-0.5)) - 1, 1e-10)


def stratonovich_velocity(force):
    """For V = cos(2πx)/2 and D = 1; the integral over x is a Bessel function."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    lags = (nodes + 1) / 2
    passage = weights / 2 @ (special.i0(np.sin(np.pi * lags)) * np.exp(-force * lags))
    return (1 - np.exp(-force)) / passage


@pytest.mark.parametrize("force", [1, -4, 30])
def test_washboard_matches_stratonovich(force):
    result = solve_stationary(model("washboard", f=force))
    mobility = stratonovich_velocity(force + 1e-20j).imag / 1e-20
    assert force + result.mean.item() == pytest.approx(stratonovich_velocity(force), rel=1e-11)
    assert 1 + result.response.item() == pytest.approx(mobility, abs=1e-10)


@pytest.mark.parametrize("tilt", [-3, 0, 2])
def test_the_two_solvers_agree_in_one_variable(tilt):
    system = build(
        [tilt + 2 * sin(2 * x) + cos(x)],
        1 + cos(x + 1) / 3,
        [sin(x), cos(3 * x)],
        [[1], [sin(x)]],
        CIRCLE,
    )
    by_integrals = solve_stationary(system)
    by_waves = solve_by_collocation(system)
    for key in ("response", "mean", "asymptotic_variance", "weight_variance"):
        assert getattr(by_waves, key) == pytest.approx(getattr(by_integrals, key), rel=1e-8)


@pytest.mark.parametrize(("centre", "noise"), [(0, 1), (1e3, 1e-3), (0, 1e-9), (-5, 1e8)])
def test_ornstein_uhlenbeck_at_any_centre_and_scale(centre, noise):
    result = solve_stationary(build([-2 * (x - centre)], noise, [x]))
    assert_honest(result, 0.5, 1e-8)
    assert result.asymptotic_variance.item() == pytest.approx(noise**2 / 4, rel=1e-8)
    assert result.clr_variance.item() == pytest.approx(0.5, rel=1e-8)


@pytest.mark.parametrize(
    ("potential", "reach"),
    [(x**4 / 4, 6), (5 * (x**2 - 1) ** 2, 3), (100 * (x**2 - 1) ** 2, 2), (sqrt(1 + x**2), 60)],
)
def test_response_of_position_is_its_variance(potential, reach):
    weight = sp.lambdify(x, sp.exp(-potential))
    exact = quad(lambda u: u * u * weight(u), 0, reach) / quad(weight, 0, reach)
    assert_honest(solve_stationary(build([-potential.diff(x)], sqrt(2), [x])), exact, 1e-10)


def test_power_law_tails():
    # Linear drift gives 1/3 whatever the noise; the law here falls like |x|⁻⁵.
    assert_honest(solve_stationary(build([-3 * x], sqrt(2 + 2 * x**2), [x])), 1 / 3, 1e-10)


def test_observables_with_jumps_and_kinks_on_the_line():
    result = solve_stationary(build([-x], sqrt(2), [sp.Heaviside(x - 0.3), sp.Abs(x - 1)]))
    assert_honest(result, [[stats.norm.pdf(0.3)], [1 - 2 * stats.norm.cdf(1)]], 1e-10)
    assert result.mean[0] == pytest.approx(stats.norm.sf(0.3), abs=1e-12)


def test_the_indicator_of_a_narrow_interval_is_not_missed():
    window = sp.Piecewise((1, sp.Abs(x - 0.3) < 1e-5), (0, True))
    result = solve_stationary(build([-x], sqrt(2), [window]))
    exact = stats.norm.pdf(0.3 - 1e-5) - stats.norm.pdf(0.3 + 1e-5)
    assert result.response.item() == pytest.approx(exact, abs=1e-14)


def test_an_indicator_in_two_variables():
    indicator = sp.Heaviside(sin(x) - 0.3)
    alone = solve_stationary(build([-sin(x)], 1, [indicator], periodic=CIRCLE))
    pair = solve_stationary(build([-sin(x), sin(x) - sin(y)], 1, [indicator], periodic=TORUS))
    assert_honest(pair, alone.response, 1e-4)
    assert pair.asymptotic_variance == pytest.approx(alone.asymptotic_variance, rel=1e-3)


@pytest.mark.slow
def test_error_covers_the_rounding_of_a_metastable_model():
    drift, field = -20 * sin(2 * x), sin(x) * (1 + cos(x))
    alone = solve_stationary(build([drift], sqrt(2), [cos(x)], [[field]], CIRCLE))
    pair = solve_stationary(build([drift, -sin(y) / 9], sqrt(2), [cos(x)], [[field, 0]], TORUS))
    assert_honest(pair, alone.response, 1e-3)


@pytest.mark.parametrize("drift", [[-sin(x)], [-sin(x), sin(x - y)]])
def test_a_large_constant_in_the_observable_changes_only_the_mean(drift):
    periodic = TORUS if len(drift) == 2 else CIRCLE
    result = solve_stationary(build(drift, 1, [sin(x), sin(x) + 10**6], periodic=periodic))
    assert result.response[1] == pytest.approx(result.response[0], abs=1e-12)
    assert result.clr_variance[1] == pytest.approx(result.clr_variance[0], rel=1e-10)
    assert result.mean[1] - result.mean[0] == pytest.approx(1e6, abs=1e-9)


def test_langevin_mobility():
    result = solved("langevin")
    assert result.response.item() == pytest.approx(0.8149717, abs=5e-8)
    # Einstein's relation, at β = 1.
    assert result.asymptotic_variance.item() == pytest.approx(2 * result.response.item(), abs=1e-7)


def test_langevin_mobility_tends_to_the_overdamped_one():
    result = solve_stationary(model("langevin", gamma=10))
    assert 10 * result.response.item() == pytest.approx(1 / special.i0(0.5) ** 2, rel=2e-3)


def hermite_mobility(friction, levels=250, modes=40):
    """The matrix continued fraction in Hermite functions of p, for V = −cos(q)/2."""
    waves = np.arange(-modes, modes + 1)
    derivative = np.diag(1j * waves)
    slope = (np.eye(len(waves), k=-1) - np.eye(len(waves), k=1)) / 4j
    tail = np.zeros_like(derivative)
    for n in range(levels, 1, -1):
        inverse = np.linalg.inv(friction * n * np.eye(len(waves)) - tail)
        tail = n * (derivative - slope) @ inverse @ derivative
    # The first Hermite coefficient of θ̂ is a multiple of e^V, fixed by averaging its equation.
    boltzmann = special.iv(np.abs(waves), 0.5) * (-1.0) ** waves
    drag = (friction * np.eye(len(waves)) - tail)[modes] @ boltzmann
    return (1 / (drag * special.i0(0.5))).real


@pytest.mark.parametrize("friction", [0.1, pytest.param(1, marks=pytest.mark.slow)])
def test_langevin_matches_a_hermite_expansion(friction):
    result = solve_stationary(model("langevin", gamma=friction))
    assert_honest(result, hermite_mobility(friction), 1e-7)


def test_confined_underdamped_motion():
    result = solve_stationary(build([y, -4 * x - y], [[0], [1]], [x], [[0, 1], [1, 0]]))
    assert_honest(result, [[0.25, 0.25]], 1e-7)
    # No noise acts on the position, so pushing it has a response but no weight.
    assert result.weight_variance[0] == pytest.approx(1)
    assert np.isnan(result.clr_variance[0, 1])


def test_linear_drift_with_three_noises():
    matrix, noise = np.array([[1, -2], [1, 3]]), np.array([[1, 0.3, 0.2], [0, 0.8, -0.5]])
    drift = list(-sp.Matrix(matrix) * sp.Matrix([x - 12, y + 3]))
    result = solve_stationary(build(drift, noise.tolist(), [x, y], [[1, 0], [2, 1]]))
    inverse = np.linalg.inv(matrix)
    assert_honest(result, inverse @ [[1, 2], [0, 1]], 1e-7)
    assert result.mean == pytest.approx([12, -3])
    assert result.asymptotic_variance == pytest.approx(np.sum((inverse @ noise) ** 2, axis=1))


@pytest.mark.parametrize("rotors", [2, 3])
def test_rotor_chain(rotors):
    angles = [x, y, z][:rotors]
    bonds = sum(cos(angles[i + 1] - angles[i]) for i in range(rotors - 1))
    drift = [bonds.diff(angle) for angle in angles]
    periodic = dict.fromkeys(angles, 2 * pi)
    result = solve_stationary(build(drift, sqrt(2), [bonds / (rotors - 1)], [drift], periodic))
    order = special.i1(1) / special.i0(1)
    assert_honest(result, 1 - order - order**2, 1e-7)


@pytest.mark.parametrize(
    ("drift", "diffusion", "observable", "periodic", "cause"),
    [
        ([sin(x)], 1, x, None, "No interval holds"),
        ([1 - x**2], 0.3, x, None, "No interval holds"),
        ([-x], sqrt(2 + 2 * x**2), x**2, None, "do not converge"),
        ([x - x**3], x / 2, x, None, "not unique"),
        ([sin(x), 0], [[1], [0]], cos(x), TORUS, "not unique"),
        ([0], 0, cos(x), CIRCLE, "not unique"),
        ([y, -sin(x) - y], [[0], [1]], y, None, "No interval holds the law of x"),
        ([(y - x) ** 3, x - y], 1, (x - y) ** 2, None, "shift along x \\+ y"),
        ([y, 10 * sp.exp(-10 * x) - 1 - y], [0, sqrt(2)], x, None, "too steep"),
        ([-x, -y], [[1], [0]], x, None, "No noise reaches y"),
        ([x, -y], 1, x, None, "escape"),
    ],
)
def test_fails_without_a_usable_stationary_law(drift, diffusion, observable, periodic, cause):
    with pytest.raises(RunError, match=cause):
        solve_stationary(build(drift, diffusion, [observable], periodic=periodic))


def test_refuses_what_is_past_its_limits():
    with pytest.raises(InputError, match="up to 3 variables"):
        solve_stationary(model("rotors-64"))
    with pytest.raises(InputError, match="all of them periodic"):
        solve_stationary(build([-x, -y, -z], 1, [x]))
    with pytest.raises(InputError, match="drift has a jump"):
        solve_stationary(build([sp.sign(sin(x + y)), 0], 1, [cos(x)], periodic=TORUS))
