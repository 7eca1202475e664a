"""One variable on a half-line or an interval, against closed forms."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy import integrate
from sympy import sqrt

from linresp.errors import InputError, RunError
from linresp.model import Model
from linresp.reference import solve_stationary

x = sp.Symbol("x")


def solve(drift, noise, start, forcing=1):
    return solve_stationary(Model([x], [drift], noise, {"f": [forcing]}, {"o": x}, initial=[start]))


@pytest.mark.parametrize(
    ("drift", "noise", "start", "forcing", "mean", "response"),
    [
        pytest.param(2 - x, sqrt(x), 2, 1, 2, 1, id="CIR"),
        pytest.param(2 - x, sqrt(x), 0, 1, 2, 1, id="CIR from its boundary"),
        pytest.param(0.5 - x, sqrt(x), 2, 1, 0.5, 1, id="CIR at Feller's threshold"),
        pytest.param(3 - x, sqrt(5 - x), 0, 1, 3, 1, id="CIR mirrored and shifted"),
        pytest.param(2e-8 - x, sqrt(x) / 10**4, 1e-8, 1, 2e-8, 1, id="CIR scaled"),
        # The density is x⁴exp(−x²), and the score 2x.
        pytest.param(
            2 / x - x, 1, 1, 1, 8 / (3 * np.sqrt(np.pi)), 5 - 128 / (9 * np.pi), id="radial"
        ),
        pytest.param(x * (1 - x), x / 2, 1, x, 7 / 8, 1, id="logistic"),
        pytest.param(x * (1 + x), x / 2, -1, x, -7 / 8, -1, id="logistic mirrored"),
        pytest.param(x * (1 - x), 1.25 * x, 1, x, 7 / 32, 1, id="infinite density"),
        pytest.param(1 - x, x / 2, 1, 1, 1, 1, id="essential singularity"),
        pytest.param(2 - x, sqrt(x**2 - 2 * x + 1), 2, 1, 2, 1, id="hidden double zero"),
        pytest.param(1 - 3 * x, sqrt(x * (1 - x)), 0.5, 1 - x, 1 / 3, 2 / 9, id="Wright-Fisher"),
        pytest.param(0.5 - x, sqrt(x - x**2), 0.9, 1, 0.5, 1, id="Wright-Fisher, uniform"),
        pytest.param(0.49 - x, sqrt(x), 0.5, 1, 0.49, 1, id="CIR, reflected"),
        pytest.param(0.01 - x, sqrt(x), 0, x, 0.01, 0.01, id="CIR, reflected where it starts"),
        pytest.param(1 - 1.2 * x, sqrt(x * (1 - x)), 0.5, 1, 5 / 6, 5 / 6, id="reflected at 1"),
    ],
)
def test_matches_the_closed_form(drift, noise, start, forcing, mean, response):
    result = solve(drift, noise, start, forcing)
    assert abs(result.response.item() - response) <= result.response_error.item() < 1e-6
    assert result.mean.item() == pytest.approx(mean, rel=1e-9)


def test_variances_of_cir():
    result = solve(2 - x, sqrt(x), 2)
    assert result.asymptotic_variance.item() == pytest.approx(2, rel=1e-10)
    assert result.weight_variance.item() == pytest.approx(2 / 3, rel=1e-10)


@pytest.mark.parametrize(
    ("drift", "noise", "cause"),
    [
        pytest.param(-x, sqrt(x), "reaches x = 0 in finite time", id="no drift"),
        pytest.param(-0.1 - x, sqrt(x), "reaches x = 0 in finite time", id="outward drift"),
        pytest.param(sqrt(x) / 4 - x, sqrt(x), "reaches x = 0 in finite time", id="fading drift"),
        pytest.param(0.2 - x, abs(x) ** 0.25, "reaches x = 0 in finite time", id="crossed"),
        (0.4 / x - x, 1, "reaches x = 0 in finite time"),
        (1 - x, sqrt(x * (1 - x)), "reaches x = 1 in finite time"),
        (x * (1 - x), 2 * x, "piles up at the boundary x = 0"),
        (1 + x, sqrt(x), "No interval holds"),
    ],
)
def test_refuses_with_the_true_reason(drift, noise, cause):
    with pytest.raises(RunError, match=cause):
        solve(drift, noise, 0.5)


def test_a_removable_singularity_is_no_boundary():
    result = solve(-x + sp.sin(x) / x, 1, 1, forcing=-x + sp.sin(x) / x)
    assert result.axes[0][0] < -1


def test_a_rippled_and_weakly_confining_drift():
    points = np.linspace(-500, 560, 20_001)
    weights = np.cosh(points - 30) ** -0.1 * np.exp(-5 * np.cos(points))
    variance = np.cov(points, aweights=weights, ddof=0)
    result = solve(-sp.tanh(x - 30) / 10 + 5 * sp.sin(x), sqrt(2), 0)
    assert abs(result.response.item() - variance) <= result.response_error.item() < 1e-6


def varied(drift, noise, parameters, observables, start, **more):
    forcings = {name: {"parameter": name} for name in parameters}
    named = {f"o{i}": observable for i, observable in enumerate(observables)}
    model = Model(
        ["x"], [drift], noise, forcings, named, parameters=parameters, initial=[start], **more
    )
    return solve_stationary(model)


@pytest.mark.parametrize("shape", [pytest.param(0.64, marks=pytest.mark.slow), 0.02])
@pytest.mark.parametrize(
    ("distance", "slope", "start"),
    [("x", 1, 1), ("1e12*max(x, 0)", 1e12, 1e-12), ("1 - x/0.3", -1 / 0.3, 0), ("x + 7", 1, 0)],
)
def test_a_reflecting_boundary_gives_the_gamma_law(shape, distance, slope, start):
    """The distance d has the shape a/T and the scale T."""
    d = f"({distance})"
    observables = [f"sqrt{d}", f"{d}^2", f"log{d}", f"log{d}^2", f"where({d} < 0.1, 1, 0)"]
    coefficients = f"(a - {d})/({slope})", f"sqrt(2*T*{d})/({slope})"
    result = varied(*coefficients, {"a": shape, "T": 1}, observables, start)

    def means(a, scale):
        n = mpmath.mpf(a) / scale
        log = mpmath.psi(0, n) + mpmath.log(scale)
        below = mpmath.gammainc(n, 0, 0.1 / scale, regularized=True)
        root = mpmath.rf(n, 0.5) * mpmath.sqrt(scale)
        return [root, a * (a + scale), log, log**2 + mpmath.psi(1, n), below]

    exact = np.array(
        [
            [mpmath.diff(lambda *p, i=i: means(*p)[i], (shape, 1), n) for n in ((1, 0), (0, 1))]
            for i in range(len(observables))
        ],
        dtype=float,
    )
    assert np.all(np.abs(result.response - exact) <= result.response_error)
    assert np.all(result.response_error < 1e-5 * np.abs(exact))


@pytest.mark.parametrize(
    "noise", ["sqrt(x*(1 - x))", "sqrt(max(x - x^2, 0))", "sqrt(max(x, 0)*(1 - min(x, 1)))"]
)
@pytest.mark.parametrize(("u", "v", "s"), [(0.1, 0.2, 0), (0.01, 0.02, 3), (2, 0.05, -1)])
def test_wright_fisher_with_weak_mutation(noise, u, v, s):
    """The density is x^(2u − 1) (1 − x)^(2v − 1) exp(2sx), so each response is a covariance."""
    result = varied("u*(1 - x) - v*x + s*x*(1 - x)", noise, {"u": u, "v": v, "s": s}, ["x"], 0.5)

    def integral(power, weight="alg"):
        exponents = (2 * u - 1 + power, 2 * v - 1)
        return integrate.quad(lambda y: np.exp(2 * s * y), 0, 1, weight=weight, wvar=exponents)[0]

    plain, tilted = (
        np.array([integral(k, "alg-loga"), integral(k, "alg-logb"), integral(k + 1)])
        for k in (0, 1)
    )
    exact = 2 * (tilted - plain * integral(1) / integral(0)) / integral(0)
    assert np.all(np.abs(result.response - exact) <= result.response_error)
    assert np.all(result.response_error < 1e-5 * np.abs(exact))


def test_a_noise_that_vanishes_more_slowly_than_a_square_root():
    """Without flux, the mean drift is the value of Dp at the boundary."""
    result = varied("a - x", "sqrt(2)*x^0.25", {"a": 0.1}, ["x"], 1)

    def moment(k):
        return integrate.quad(lambda r: 2 * r**k * np.exp(0.2 * r - 2 * r**3 / 3), 0, 9)[0]

    assert result.mean.item() == pytest.approx(0.1 + 1 / moment(0), rel=1e-9)
    assert result.response.item() == pytest.approx(1 - 2 * moment(1) / moment(0) ** 2, rel=1e-9)


@pytest.mark.parametrize(
    ("noise", "observable", "more", "cause"),
    [
        ("sqrt(x - 1)", "1/(x - 1)", {}, "too singular at a boundary"),
        ("sqrt(x - 1)", "where(x < 1 + 1e-11, 1, 0)", {}, "too singular at a boundary"),
        ("sqrt(x - 1)", "log(x - 1 + 1e-13)", {}, "too singular at a boundary"),
        ("sqrt(x - a)", "x", {}, "moves a boundary"),
        ("sqrt(x - 1)", "x", {"reflecting": {"x": ["a", "inf"]}}, "moves a boundary"),
    ],
)
def test_what_a_reflecting_boundary_hides_is_refused(noise, observable, more, cause):
    with pytest.raises(RunError, match=cause):
        varied("a + 0.05 - x", noise, {"a": 1}, [observable], 2, **more)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [("sqrt(1 - exp(-x))", "σ cancels there"), ("sqrt(max(x, 1e-30))", "all but vanishes")],
)
@pytest.mark.parametrize("inflow", [0.05, 0.2])
def test_a_boundary_that_the_formula_blurs_is_refused_by_its_cause(noise, cause, inflow):
    with pytest.raises(RunError, match=cause):
        solve(inflow - x, noise, 1)


def test_a_blurred_boundary_does_not_matter_if_the_law_keeps_clear_of_it():
    result = solve(1 - x, "sqrt(1 - exp(-x))", 1)
    assert abs(result.response.item() - 1) <= result.response_error.item() < 1e-10


def test_a_noise_that_is_switched_on_is_solved_or_refused():
    def response(noise):
        forcings, parameters = {"k": {"parameter": "k"}}, {"k": 0}
        system = Model("x", "-x", [[1, noise]], forcings, {"o": "x^2"}, parameters=parameters)
        return solve_stationary(system).response.item()

    assert response("sqrt(k*(1 + x^2))") == pytest.approx(0.75)
    # This noise vanishes at the start, so its slope is guarded and no longer cancels against σ.
    with pytest.raises(InputError, match="switches on a noise"):
        response("sqrt(k*x^2)")
