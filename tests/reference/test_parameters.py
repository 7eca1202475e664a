"""Parameters that enter the noise or an observable."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from linresp.errors import RunError
from linresp.methods import build_step
from linresp.model import Model
from linresp.reference import solve_discrete, solve_stationary

CIRCLE = {"x": "2*pi"}


def build(drift, diffusion, observables, value, total=None, **keys):
    """A model whose one forcing is the parameter a."""
    forcing = {"parameter": "a"} | ({} if total is None else {"total": total})
    named = {f"o{i}": theta for i, theta in enumerate(observables)}
    state = ["x", "y"][: len(drift)]
    return Model(state, drift, diffusion, {"a": forcing}, named, parameters={"a": value}, **keys)


def assert_honest(result, exact, largest_error):
    assert np.all(np.abs(result.response[:, 0] - exact) <= result.response_error[:, 0])
    assert result.response_error.max() < largest_error


def test_temperature_of_one_bath_of_a_gyrator():
    system = build(["-x - y/2", "-y - x/2"], ["sqrt(2*a)", "sqrt(6)"], ["x*y", "y^2 - x^2"], 1)
    result = solve_stationary(system)
    assert_honest(result, [-1 / 3, -1], 1e-6)
    assert np.isnan(result.clr_variance).all()


def test_temperature_in_a_double_well():
    def moment(function):
        def weighted(x):
            energy = 3 * (x**2 - 1) ** 2
            return function(x, energy) * np.exp(-2 * energy)

        return integrate.quad(weighted, 0, 4, epsabs=1e-14, epsrel=1e-13)[0]

    total = moment(lambda x, v: 1)
    mean = moment(lambda x, v: x**2) / total
    exact = 4 * moment(lambda x, v: (x**2 - mean) * v) / total
    result = solve_stationary(build(["-12*x*(x^2 - 1)"], "sqrt(2*a)", ["x^2"], 0.5))
    assert_honest(result, exact, 1e-11)
    assert np.isnan(result.clr_variance).all()


def test_a_rate_constant_in_a_chemical_langevin_equation():
    system = build(["a - x"], [["sqrt(a)", "-sqrt(x)"]], ["x", "(x - 50)^2"], 50, initial=[50])
    assert_honest(solve_stationary(system), [1, 1], 1e-9)


@pytest.mark.parametrize("convention", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    ("drift", "diffusion", "keys"),
    [
        (["a - x^3"], "sqrt(1 + a*x^2)", {}),
        (["2 - x"], "x^a", {"initial": [1]}),
        (["1 - sin(x)"], "1 + a*cos(x + a)", {"periodic": CIRCLE}),
        (["2 + cos(x)"], "a*sin(x - a)", {"periodic": CIRCLE}),
        (
            ["1 - sin(x)", "a*sin(x - y)"],
            [["1 + a*cos(y)/2", "a*sin(x)/2"], ["a^2/2", 1]],
            {"periodic": CIRCLE | {"y": "2*pi"}},
        ),
    ],
    ids=["line", "half-line", "circle", "vanishing noise", "torus"],
)
def test_noise_that_varies_with_the_state_matches_central_differences(
    drift, diffusion, keys, convention
):
    observables = ["cos(x)", "sin(x + y)" if len(drift) == 2 else "sin(x)"]
    system = build(drift, diffusion, observables, 0.6, convention=convention, **keys)
    above, below = (solve_stationary(system.with_parameters(a=0.6 + h)).mean for h in (1e-4, -1e-4))
    found = solve_stationary(system).response[:, 0]
    assert found == pytest.approx((above - below) / 2e-4, abs=1e-7)


def test_stratonovich_logistic_growth_has_a_mean_that_the_noise_leaves_alone():
    keys = {"initial": [1], "convention": "stratonovich"}
    result = solve_stationary(build(["x*(1 - x)"], "a*x", ["x", "x^2"], 0.7, **keys))
    assert_honest(result, [0, 0.7], 1e-10)


def test_a_parameter_that_only_changes_the_clock_has_no_response():
    result = solve_stationary(build(["a*(1 - x^3)"], "sqrt(a*(2 + sin(x)))", ["x"], 0.7))
    assert_honest(result, 0, 1e-11)


def shifted_square_root(level, shift):
    """The density grows like distance^(2·level − 1) from the boundary at a."""
    return build([f"{level} + a - x"], "sqrt(x - a)", ["x"], shift, initial=[shift + 1])


@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("level", [1, 3])
def test_a_moving_boundary_where_the_density_vanishes(level, shift):
    assert_honest(solve_stationary(shifted_square_root(level, shift)), 1, 1e-5)


@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("level", [0.5, 0.5000001])
def test_a_moving_boundary_that_sweeps_mass_is_refused(level, shift):
    with pytest.raises(RunError, match="moves a boundary"):
        solve_stationary(shifted_square_root(level, shift))


@pytest.mark.parametrize("drift", [["a - sin(x)"], ["a - sin(x)", "sin(x - y)"]])
def test_total_adds_the_mean_of_the_observables_own_derivative(drift):
    periodic = dict.fromkeys("xy"[: len(drift)], "2*pi")
    total, fixed, unsaid = (
        solve_stationary(
            build(drift, "sqrt(2)", ["a - sin(x)", "a*cos(x)", "cos(x)"], 0, t, periodic=periodic)
        )
        for t in (True, False, None)
    )
    order = special.i1(1) / special.i0(1)
    assert_honest(total, [special.i0(1) ** -2, order, 0], 1e-8)
    assert unsaid.unsaid[:, 0] == pytest.approx([1, order, 0], abs=1e-9)
    assert unsaid.response == pytest.approx(fixed.response, abs=1e-9)
    assert total.clr_variance == pytest.approx(fixed.clr_variance, abs=1e-8)
    assert total.unsaid.tolist() == fixed.unsaid.tolist() == [[0], [0], [0]]


def test_total_resolves_a_window_that_the_observable_hides():
    result = solve_stationary(build(["-x"], "sqrt(2)", ["a*(abs(x - 0.3) < 1e-4)"], 0, True))
    exact = integrate.quad(stats.norm.pdf, 0.3 - 1e-4, 0.3 + 1e-4)[0]
    assert result.response.item() == pytest.approx(exact, abs=1e-13)


def test_a_derivative_without_a_mean_is_unknown_or_refused():
    # The law falls like |x|⁻⁵, so x⁴ has no mean.
    arguments = (["a - 3*x"], "sqrt(2 + 2*x^2)")
    result = solve_stationary(build(*arguments, ["x + a*x^4", "x > a"], 0))
    assert np.isnan(result.unsaid).all()
    assert result.response[0] == pytest.approx(1 / 3)
    with pytest.raises(RunError, match="derivative of observable 'o0'"):
        solve_stationary(build(*arguments, ["x + a*x^4"], 0, True))


def test_the_estimators_expectation_averages_the_derivative_over_the_same_states():
    def expectation(total, *more):
        system = build(["a - x"], 1, ["a*x", *more], 2, total, initial=[0])
        return solve_discrete(build_step(system, "euler", ["plain"]), 0.1, [None, 1, 12], 3)

    approach = np.array([1, *(np.mean(1 - 0.9 ** np.arange(3, 3 + n)) for n in (1, 12))])
    total, unsaid = expectation(True), expectation(None, "x > a", "x")
    assert np.abs(total.response["plain"].ravel() - 4 * approach).max() <= total.error < 1e-6
    assert not total.unsaid.any()
    assert unsaid.response["plain"][:, 0, 0] == pytest.approx(2 * approach, abs=1e-6)
    expected = np.outer(approach, [2, np.nan, 0])
    assert unsaid.unsaid[:, :, 0] == pytest.approx(expected, abs=1e-6, nan_ok=True)
