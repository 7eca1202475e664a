"""The exact solver for linear models."""

import subprocess
import sys
import time

import numpy as np
import pytest
from reference.lyapunov_models import ARRAY_KINDS, SCALAR_KINDS, array_model, chain, scalar_model
from reference.lyapunov_oracle import exact
from scipy import linalg
from support import ANSWERS, gallery

from linresp import Model
from linresp.errors import InputError, RunError
from linresp.reference.lyapunov.linearity import MOST_VARIABLES, is_linear, predicted_seconds
from linresp.reference.lyapunov.numbers import Numbers
from linresp.reference.lyapunov.solver import solve_linear
from linresp.transforms.conservation import reduced

LINEAR_GALLERY = [
    "active-ou",
    "disordered-chain",
    "gyrator-temperature",
    "heat-chain",
    "heated-half",
    "inertial-trap",
    "long-heat-chain",
    "maxwell-fluid",
    "network",
    "optical-trap",
    "random-masses",
    "stiff-linear",
    "weak-damping",
]
#: How much larger an error may be where there is no extended precision.
LOSS = 100 if np.finfo(np.longdouble).eps > 1e-17 else 1
LAPLACIAN = "x[mod(i + 1, N)] - 2*x[i] + x[mod(i - 1, N)]"


def scalars(drift, diffusion, observable, k=1, **keys):
    """A model whose forcing is the parameter k, unless it has others."""
    state = ["x", "y", "z"][: len(drift)]
    keys = {"forcings": {"k": {"parameter": "k"}}, "parameters": {"k": k}} | keys
    return Model(state, drift, diffusion, observables={"o": observable}, **keys)


def sites(drift, observable="x[0]^2", count=30, **keys):
    """The same for an array that keeps its loops. An observable with a free i is a profile."""
    usual = {"diffusion": "sqrt(2)", "forcings": {"k": {"parameter": "k"}}}
    return Model(
        sizes={"N": count},
        state={"x": "N"},
        parameters={"k": 0.7} | keys.pop("parameters", {}),
        drift={"x[i]": drift},
        observables={"o[i]": observable},
        **usual | keys,
    )


def assert_honest(result, mean, response, largest_error=1e-9):
    """Within the stated errors, which are small. The expected values are rounded too."""
    pairs = [
        (result.mean, result.mean_error, mean),
        (result.response, result.response_error, response),
    ]
    scale = max(np.abs(mean).max(), np.abs(response).max())
    for value, error, expected in pairs:
        assert np.all(np.abs(value - expected) <= error + 4e-16 * np.abs(expected) + 1e-25 * scale)
        assert error.max() <= largest_error * scale


def assert_exact(model, largest_error=1e-9):
    assert_honest(solve_linear(model), *exact(model), largest_error)


@pytest.mark.parametrize("name", LINEAR_GALLERY)
def test_gallery(name):
    model = reduced(gallery(name))
    result = solve_linear(model)
    for key, value in ANSWERS[name]["exact"].items():
        observable, forcing = key.split("|")
        place = model.observable_names.index(observable), list(model.forcings).index(forcing)
        assert result.response[place] == pytest.approx(value, rel=1e-6, abs=1e-12)
        assert result.response_error[place] <= 1e-10 * LOSS * max(abs(value), 1)


def test_a_rate_of_1e_minus_10_is_kept():
    model = gallery("light-atom")
    # From `exact`, which takes some seconds.
    result = solve_linear(model)
    miss = abs(result.response[1, 0] - 0.47595229)
    assert miss <= min(2e-8 * LOSS, result.response_error[1, 0] + 5e-9)


@pytest.mark.parametrize(("kind", "seed"), [("stiff", 1), ("defective", 1), ("mixed", 1)])
def test_random_model(kind, seed):
    assert_exact(scalar_model(kind, seed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", SCALAR_KINDS)
def test_random_scalars(kind, seed):
    assert_exact(scalar_model(kind, seed), 1e-3 if kind == "slow" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ARRAY_KINDS)
def test_random_arrays(kind, seed):
    model = array_model(kind, seed)
    assert_honest(solve_linear(reduced(model)), *exact(model))


@pytest.mark.slow
def test_arrays_beside_a_scalar():
    model = Model(
        sizes={"N": 17},
        state={"x": "N", "y": []},
        parameters={"k": 1.5, "a": ["k", "2*k", *[1] * 15]},
        drift={
            "x[i]": "y - a[i]*x[i] + abs(k - 3) + max(k, i)*sin(pi*i/N)",
            "y": "sum(x[i] for i in range(N))/50 - y",
        },
        diffusion={"x": 0.5, "y": 1},
        forcings={"k": {"parameter": "k"}, "push": {"x": 1}, "follow": {"x": "y"}},
        observables={"product": "y*x[3]", "two": 2, "p[i]": "where(i > 2, x[i]^2, y)"},
    )
    assert_exact(model)


@pytest.mark.slow
def test_equal_coefficients_that_round_alike():
    """All pairs are coupled, which is too dense for extended precision."""
    drift = "k*sum(x[j] - x[i] for j in range(N))/N"
    result = solve_linear(sites(drift, "(x[i] - sum(x[j] for j in range(N))/N)^2", 500))
    assert_honest(result, 0.998 / 0.7, -0.998 / 0.49)


@pytest.mark.slow
def test_a_chain_of_500_sites():
    model, start = chain(500), time.process_time()
    result = solve_linear(model)
    assert 1 / 4 < (time.process_time() - start) / predicted_seconds(model) < 4
    assert abs(result.response[0, 0] - (3 - 5**0.5) / 4) < result.response_error[0, 0] < 1e-10
    assert np.all(np.abs(result.mean[1:] - 1) <= result.mean_error[1:])


def test_a_dense_network_against_scipy():
    """Large enough for the Lyapunov solver to halve its matrix, with complex eigenvalues."""
    weights = np.random.default_rng(0).normal(size=(110, 110)) / 11
    drift = "-x[i] + k*sum(W[i, j]*x[j] for j in range(N))"
    result = solve_linear(sites(drift, "x[i]^2", 110, parameters={"W": weights}))
    matrix = 0.7 * weights - np.eye(110)
    covariance = linalg.solve_continuous_lyapunov(matrix, -2 * np.eye(110))
    source = weights @ covariance
    change = linalg.solve_continuous_lyapunov(matrix, -source - source.T)
    assert result.mean == pytest.approx(covariance.diagonal(), rel=1e-11)
    assert result.response[:, 0] == pytest.approx(change.diagonal(), abs=1e-11)


def test_equipartition_survives_a_change_of_one_mass():
    model = chain(
        12,
        parameters={"m": np.linspace(0.8, 1.3, 12).tolist()},
        forcings={"m": {"parameter": "m[3]", "total": True}},
        observables={"T[i]": "p[i]*v[i]"},
    )
    result = solve_linear(model)
    assert_honest(result, 1, 0)
    assert result.direct[3, 0] == pytest.approx(-1 / model.parameters["m"][3])


def test_a_cascade_of_equal_rates():
    result = solve_linear(sites("where(i > 0, 2*x[i-1], k) - x[i]", "x[i]", 60))
    assert_honest(result, 0.7 * 2.0 ** np.arange(60), 2.0 ** np.arange(60)[:, None])


def test_rates_that_are_26_orders_apart():
    model = scalars(["1e-20*(k - x)", "1e6*(x - y)"], ["sqrt(2e-20)", 0], "y^2")
    assert_honest(solve_linear(model), 2, 2)


def test_critical_damping():
    assert_exact(scalars(["y", "-k*x - 2*y"], [0, 2], "x^2"))


def test_a_free_polymer_in_shear():
    result = solve_linear(gallery("polymer", b=0, rate=0.5))
    assert_honest(result, 0.5 * 99 / 12, 99 / 12)
    # The weight holds the centre of mass, which diffuses.
    assert np.isnan(result.weight_variance).all()


def test_a_free_direction_that_cancels_only_between_terms():
    spread = "sum(x[i]^2 for i in range(N))/N - (sum(x[i] for i in range(N))/N)^2"
    result = solve_linear(sites(f"k*({LAPLACIAN}) + 1", spread))
    assert_honest(result, 899 / 360 / 0.7, -899 / 360 / 0.49)


def conserved_field(count=110, **keys):
    noise = {"noises": {"w": "N"}, "diffusion": {"x[i]": "sqrt(2)*(w[mod(i + 1, N)] - w[i])"}}
    return sites(keys.pop("drift", f"k*({LAPLACIAN})"), "x[i]^2", count, **noise | keys)


def test_a_conserved_total_is_set_by_the_start():
    forcings = {"k": {"parameter": "k"}, "level": {"parameter": "level"}}
    model = conserved_field(initial={"x": "level"}, parameters={"level": 3}, forcings=forcings)
    assert model.shared_noises
    variance = (1 - 1 / 110) / 0.7
    assert_honest(solve_linear(reduced(model)), 9 + variance, np.array([-variance / 0.7, 6]))
    with pytest.raises(InputError, match="'level'"):
        solve_linear(model)


def test_a_conserved_total_in_si_units():
    noise = "sqrt(4e-21 - k)"
    assert_exact(scalars(["y - x", "x - y"], [[noise], [f"-{noise}"]], "x^2", k=0))


def test_decimals_cancel_as_they_were_typed():
    parameters = {"k": 1, "a": 0.1, "b": 0.2, "c": 0.3}
    drift = ["k*(y - x*(a + b)/c)", "k*(x - y)"]
    assert_exact(scalars(drift, [[1], [-1]], "x^2", parameters=parameters, initial=[1, 2]))


@pytest.mark.parametrize("unit", ["", "e-21", "e30"])
def test_decimals_are_recovered_in_any_unit(unit):
    digits = np.random.default_rng(0).integers(1, 10**7, (2, 3000))
    first, second, total = (
        Numbers.of([float(f"0.{n:09}{unit}") for n in row]) for row in (*digits, digits.sum(axis=0))
    )
    assert (first + second + -total).is_zero.all()
    assert not (total + -Numbers.of(np.nextafter(total.value.astype(float), 0))).is_zero.all()


def test_a_fraction_of_huge_numbers():
    assert Numbers.fraction(10**400 + 1, 4 * 10**400).value == pytest.approx(0.25)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(
    ("observable", "mean", "response"), [("2", 2, [0, 0]), ("y^2", 9, [0, 0]), ("x", 1, [-1, 1])]
)
def test_adjoints_with_no_noise_or_no_variable(noise, observable, mean, response):
    keys = {"forcings": {"k": {"parameter": "k"}, "f": [1, 0]}, "initial": [0, 3]}
    result = solve_linear(scalars(["1 - k*x", 0], [noise, 0], observable, **keys))
    assert_honest(result, mean, response)


def test_nothing_is_left_to_relax():
    result = solve_linear(scalars([0, "-k*y"], [0, 1], "x^2", initial=[3, 0]))
    assert_honest(result, 9, 0)


@pytest.mark.parametrize(
    ("total", "response", "direct", "unsaid"), [(True, 0, 0.5, 0), (None, -0.5, 0, 0.5)]
)
def test_a_parameter_in_the_observable(total, response, direct, unsaid):
    forcing = {"parameter": "k"} | ({"total": True} if total else {})
    result = solve_linear(scalars(["-k*x"], "sqrt(2)", "k*x^2", k=2, forcings={"k": forcing}))
    assert_honest(result, 1, response)
    assert (result.direct.item(), result.unsaid.item()) == pytest.approx((direct, unsaid))


def test_a_bath_at_some_sites():
    model = sites("-x[i]", "x[i]^2", diffusion={"x[i]": "sqrt(2*k*mod(i, 2))"})
    assert_honest(solve_linear(model), np.array([0, 0.7] * 15), np.array([[0], [1]] * 15))


def test_what_acts_on_no_observable_may_do_anything():
    drift = ["-k*x", "x + sin(y)", "z^3"]
    assert_honest(solve_linear(scalars(drift, "sqrt(2)", "x^2", periodic={"y": "2*pi"})), 1, -1)
    assert_honest(solve_linear(sites("where(i < 5, -k, 1)*x[i]")), 1 / 0.7, -1 / 0.49)


def test_the_factors_of_clr_variance():
    result = solve_linear(scalars(["3 - k*x"], "sqrt(2)", "x^2"))
    assert result.asymptotic_variance == pytest.approx([2 + 36 * 2])
    assert result.weight_variance == pytest.approx([10 / 2])


@pytest.mark.parametrize(
    ("drift", "diffusion", "observable", "error", "words"),
    [
        (["k*x"], 1, "x", InputError, "unstable"),
        (["k*(y - x)", "x - y"], 1, "x^2", InputError, "diffuses or drifts"),
        (["k"], 0, "x", InputError, "diffuses or drifts"),
        (["y", "-k*x"], [0, 1], "x^2", RunError, "undamped"),
        (["y", "-k*x"], 0, "x^2", RunError, "undamped"),
        # Rounding loses these leaks, but in the end they decide the answer.
        (["k*(y - x) - 1e-30*x", "k*(x - y)"], [[1], [-1]], "x", RunError, "undamped"),
        (["y - exp(1e-30*k)*x", "x - y"], [[1], [-1]], "x", RunError, "undamped"),
        (["y - x - (k - 1)^2*x", "x - y"], [[1], [-1]], "x", InputError, "conserves x \\+ y"),
        # The forcing ties the free centre to the bond.
        (["y - x - (k - 1)*x", "x - y"], 1, "(x - y)^2", InputError, "under a forcing"),
    ],
)
def test_refusals(drift, diffusion, observable, error, words):
    with pytest.raises(error, match=words):
        solve_linear(scalars(drift, diffusion, observable))


def test_a_guarded_root_at_zero_is_refused():
    model = sites("-x[i]", diffusion={"x[i]": "sqrt(1e-40*k*(i < 3))"}, parameters={"k": 0})
    with pytest.raises(InputError, match="no finite derivative"):
        solve_linear(model)


def test_an_overflow_is_refused():
    with pytest.raises(RunError, match="beyond the range"):
        solve_linear(sites("where(i > 0, 1e9*x[i-1], k) - x[i]", "x[i]^2"))


def test_too_many_variables():
    model = sites("-k*x[i]", count=MOST_VARIABLES + 1)
    assert is_linear(model)
    assert 10 < predicted_seconds(sites("-k*x[i]", count=MOST_VARIABLES)) < np.inf
    assert predicted_seconds(model) == np.inf
    with pytest.raises(InputError, match="takes up to"):
        solve_linear(model)


@pytest.mark.parametrize(
    ("drift", "keys"),
    [
        ("-k*x[i] - max(x[i] - 1e9, 0)", {}),
        ("-k*x[i] - (i == N - 1)*x[i]^3", {}),
        ("where(x[i] < 1e9, -k*x[i], -2*k*x[i])", {}),
        ("-k*x[i] + 1e-30*x[i]*x[0]", {}),
        ("-x[i] - k*x[i]^3", {"parameters": {"k": 0}}),
        ("-k*x[i]", {"observable": "x[0]^3"}),
        ("-k*x[i]", {"observable": "x[0] > 0"}),
        ("-k*x[i]", {"diffusion": {"x[i]": "sqrt(1 + x[i]^2)"}}),
        ("-k*x[i]", {"forcings": {"f": {"x[i]": "x[i]^2"}}}),
        ("-k*x[i]", {"reflecting": {"x[0]": [-1e9, "inf"]}}),
    ],
)
def test_look_alikes_are_not_linear(drift, keys):
    model = sites(drift, **keys)
    assert not is_linear(model)
    with pytest.raises(InputError, match="affine drift"):
        solve_linear(model)


def test_a_forcing_may_bring_in_a_nonlinear_variable():
    assert not is_linear(scalars(["-x", "-y^3"], 1, "x", forcings={"f": ["y", 0]}))
    assert_exact(scalars(["-x", "1 - y"], 1, "x", forcings={"f": ["y", 0]}))


@pytest.mark.slow
def test_asking_imports_no_scipy():
    program = (
        "import sys, linresp; from linresp.reference.lyapunov.linearity import is_linear;"
        "assert is_linear(linresp.Model('x', '-x', 1, {'f': 1}, {'x': 'x'}));"
        "assert 'scipy.linalg' not in sys.modules and 'scipy.sparse' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_all_this_holds_where_longdouble_is_a_plain_double():
    """As on Apple silicon. SciPy is loaded first, since it knows the true type."""
    program = (
        "import sys, numpy, pytest, scipy.linalg, scipy.sparse.csgraph, scipy.special;"
        "numpy.longdouble = numpy.float64;"
        "sys.exit(pytest.main(['-n0', '-q', '-m', 'not slow', *sys.argv[1:]]))"
    )
    subprocess.run([sys.executable, "-c", program, __file__], check=True)
