"""Whole tables as forcings: every solver gives each entry's response from adjoint solves."""

import numpy as np
import pytest
from reference.lyapunov_models import chain
from reference.lyapunov_oracle import exact
from scipy import linalg
from support import gallery

import linresp
from linresp import Model
from linresp.errors import InputError
from linresp.methods import build_step
from linresp.reference import columns, quadrature, solve_discrete, solve_stationary
from linresp.reference.collocation import solve_by_collocation
from linresp.reference.lyapunov.solver import solve_linear
from linresp.reference.stationary import solver_seconds
from linresp.transforms.conservation import reduced

slow = pytest.mark.slow
CIRCLE, TORUS = {"x": "2*pi"}, {"x": "2*pi", "y": "2*pi"}
WAVES = "sum(c[m]*sin((m + 1)*x) for m in range(6))"
SIX = [1.0, 0.25, 0.0, -0.06, 1e-9, 0.03]


def small(drift, diffusion, observables, c=SIX, total=None, **keys):
    """A model of scalars whose forcing is the table c."""
    forcing = {"parameter": "c"} | ({} if total is None else {"total": total})
    named = {f"o{i}": theta for i, theta in enumerate(observables)}
    state, forcings = ["x", "y", "z"][: len(drift)], {"c": forcing}
    return Model(state, drift, diffusion, forcings, named, parameters={"c": c}, **keys)


def difference(model, step):
    """The central difference of the means, as c moves along 0, 1, ..., 5."""
    tables = (np.add(SIX, sign * step * np.arange(6)) for sign in (1, -1))
    above, below = (solve_stationary(model.with_parameters(c=c)).mean for c in tables)
    return (above - below) / (2 * step)


def assert_agree(found, expected, largest_error):
    errors = found.response_error + expected.response_error
    assert np.all(np.abs(found.response - expected.response) <= errors)
    assert found.response_error.max() < largest_error
    assert found.direct == pytest.approx(expected.direct, abs=1e-7)


def assert_as_entry_by_entry(model, largest_error):
    assert model.directions
    found, expected = (solve_stationary(reduced(m)) for m in (model, model.entry_by_entry()))
    assert_agree(found, expected, largest_error)
    return found


@pytest.mark.parametrize(
    ("name", "known"),
    [
        ("ring-gradient", {"c[0]": -0.4747557, "c[4]": 0.003969317}),
        ("spring-gradient", {"k[0]": -0.1106463, "k[12]": -0.003772557}),
        ("network-gradient", {"W[0, 1]": -0.1434072, "W[1, 0]": -0.129938}),
    ],
)
def test_gallery(name, known):
    rows = {row.forcing: row for row in linresp.reference(gallery(name)).responses}
    assert {label: rows[label].value for label in known} == pytest.approx(known, rel=1e-6)
    assert all(row.error < 1e-9 and row.variance is None for row in rows.values())


@pytest.mark.parametrize(
    ("drift", "diffusion", "keys"),
    [
        (f"{WAVES} - 0.7", f"2 + {WAVES}/2", {"periodic": CIRCLE}),
        ("sum(c[m]*exp(-(x - m)^2) for m in range(6)) - x", "1 + c[1]^2*tanh(x)", {}),
        ("c[1] - c[0]*x + c[2]*x^2/(1 + x^2)", "sqrt(x*(1 + c[5]))", {"initial": [1]}),
    ],
    ids=["circle", "line", "reflecting"],
)
def test_one_variable_matches_central_differences(drift, diffusion, keys):
    model = small([drift], diffusion, ["c[1]^2*cos(x) + c[2]*sin(x)"], total=True, **keys)
    found = solve_stationary(model)
    assert found.response @ np.arange(6) == pytest.approx(difference(model, 1e-5), abs=1e-7)


def test_a_table_beside_a_moving_wall_in_blocks(monkeypatch):
    keys = {"parameters": {"c": SIX, "L": 2}, "reflecting": {"x": [0, "L"]}}
    forcings = {"f": [1], "c": {"parameter": "c"}, "L": {"parameter": "L"}}
    model = Model(["x"], [WAVES], 1, forcings, {"o": "x + c[0]*x^2", "p": "x > c[1]"}, **keys)
    expected = solve_stationary(model.entry_by_entry())
    monkeypatch.setattr(quadrature, "BLOCK", 50_000)
    found = solve_stationary(model)
    assert np.abs(found.response - expected.response).max() < 1e-12
    assert np.isnan(found.unsaid).tolist() == [[False, *[True] * 6, False]] * 2
    assert np.isnan(found.weight_variance).tolist() == [False, *[True] * 7]


@slow
def test_a_barrier_in_two_variables_matches_one_variable(monkeypatch):
    """The second variable only follows. Its noise is correlated, so the axes are turned."""
    monkeypatch.setattr(columns, "BLOCK", 50_000)
    drift, noise = f"{WAVES} - 100*x*(x^2 - 1)", "(1.4 + c[1]/9)"
    alone, pair = (
        solve_stationary(small(*parts, ["x + c[0]*x^2"], total=True))
        for parts in (([drift], noise), ([drift, "x - y"], [[noise, 0], [0.5, 1]]))
    )
    assert_agree(pair, alone, 1e-4)


def test_elements_match_one_variable():
    drift, noise = "c[0]*sin(x) + c[2]*cos(2*x) - c[1]", "1 + c[3]*cos(x)"
    alone = small([drift], noise, ["c[0]*cos(x)"], periodic=CIRCLE)
    pair = small([drift, "sin(x - y)"], [noise, 1], ["c[0]*cos(x)"], periodic=TORUS)
    assert_agree(solve_stationary(pair), solve_stationary(alone), 1e-6)


@pytest.mark.parametrize(
    "kind",
    ["line", pytest.param("elements", marks=pytest.mark.slow), pytest.param("inertia", marks=slow)],
)
def test_entries_that_act_where_there_is_no_mass(kind):
    """All three have the Gibbs law. With inertia it takes Hermite functions."""
    force = "sum(c[m]*(x - 3.5*m)*exp(-(x - 3.5*m)^2) for m in range(6)) - x"
    drift, noise = {
        "line": ([force], "sqrt(2)"),
        "elements": ([force, "x - y"], "sqrt(2)"),
        "inertia": (["y", f"{force} - y"], [0, "sqrt(2)"]),
    }[kind]
    found = solve_stationary(small(drift, noise, ["x^2", force], total=True))
    x = np.linspace(-12, 24, 2001)
    works = -np.exp(-((x - 3.5 * np.arange(6)[:, None]) ** 2)) / 2
    expected = np.cov(x**2, works, aweights=np.exp(SIX @ works - x**2 / 2), ddof=0)[0, 1:]
    # The mean force is 0 whatever the table.
    assert np.all(np.abs(found.response - [expected, 0 * expected]) <= found.response_error)
    assert found.response_error.max() < 1e-6


def test_entries_in_different_units_keep_their_own_digits():
    drift = "-sum(c[m]*x^(2*m + 1) for m in range(3))"
    found = solve_stationary(small([drift], 1e-9, ["x^2"], c=[1, 1e18, 1e36]))
    assert np.all(found.response_error < 1e-10 * np.abs(found.response))


def test_a_dense_fourier_grid_matches_the_integrals():
    model = small([f"0.7 + {WAVES}"], "1 + c[1]*cos(x)", ["c[0]*cos(x)"], periodic=CIRCLE)
    assert_agree(solve_by_collocation(model), solve_stationary(model), 1e-8)


@slow
@pytest.mark.parametrize(
    ("drift", "diffusion", "periodic"),
    [
        ([f"1 + {WAVES} + sin(y)", "3*sin(x - y)"], [[1, 0], ["c[1]", 0.3]], TORUS),
        (
            ["1 + sum(c[m]*sin(x + m) for m in range(6))", "sin(x - y)", "sin(y - z)"],
            ["1 + c[1]", 1, 1],
            TORUS | {"z": "2*pi"},
        ),
        (["sum(c[m]*tanh(x - m)/9 for m in range(6)) - x + y", "-y"], [0, "1 + c[1]"], {}),
    ],
    ids=["differences", "three angles", "sheared"],
)
def test_iterated_and_sheared_grids_match_central_differences(drift, diffusion, periodic):
    model = small(drift, diffusion, ["cos(x + y)"], periodic=periodic)
    found = solve_stationary(model)
    assert found.response @ np.arange(6) == pytest.approx(difference(model, 1e-4), abs=1e-5)


def test_functions_of_means_and_an_exact_expectation():
    model = small([f"0.7 + {WAVES}"], 1, ["var(cos(x))"], periodic=CIRCLE)
    for settings in ({}, {"step": 0.05, "scheme": "euler"}):
        found, expected = (
            linresp.reference(m, **settings) for m in (model, model.entry_by_entry())
        )
        assert [r.forcing for r in found.responses] == [f"c[{i}]" for i in range(6)]
        values = [r.value for r in expected.responses]
        assert [r.value for r in found.responses] == pytest.approx(values, abs=1e-10)
    with pytest.raises(InputError, match="entry_by_entry"):
        solve_discrete(build_step(model, "euler", ["plain"]), 0.05)


def network(size, **keys):
    weights = np.random.default_rng(0).normal(size=(size, size)) / (2 * size**0.5)
    usual = {
        "sizes": {"N": size},
        "state": {"x": "N"},
        "parameters": {"W": weights, "T": np.linspace(1, 2, size)},
        "drift": {"x[i]": "1 - x[i] + sum(W[i, j]*x[j] for j in range(N))"},
        "diffusion": {"x[i]": "sqrt(2*T[i])"},
        "forcings": {"W": {"parameter": "W"}, "T": {"parameter": "T"}},
        "observables": {"power": "sum(x[i]^2 for i in range(N))"},
    }
    return Model(**usual | keys)


def test_a_network_against_scipy():
    model = network(60)
    matrix = model.parameters["W"] - np.eye(60)
    mean = -np.linalg.solve(matrix, np.ones(60))
    covariance = linalg.solve_continuous_lyapunov(matrix, -2 * np.diag(model.parameters["T"]))
    curvature = linalg.solve_continuous_lyapunov(matrix.T, -2 * np.eye(60))
    weights = curvature @ covariance - np.outer(np.linalg.solve(matrix.T, 2 * mean), mean)
    found = solve_linear(model)
    assert found.response[0] == pytest.approx(np.r_[weights.flat, curvature.diagonal()], abs=1e-11)
    assert found.response_error.max() < 1e-10


def test_the_forecast_does_not_grow_with_the_entries():
    whole, one = (network(60, forcings={"W": {"parameter": key}}) for key in ("W", "W[0, 1]"))
    assert solver_seconds(whole) < 1.2 * solver_seconds(one)


@pytest.mark.parametrize("total", [{"total": True}, {}])
@pytest.mark.parametrize("observables", [{"T[i]": "m[i + 7]*q[i]^2"}, {"T[i]": "m[i]*q[i]^2"}])
def test_masses_by_rows_and_by_columns(observables, total):
    parameters = {"m": np.linspace(0.8, 1.3, 9).tolist(), "dT": 0.5}
    forcings = {"m": {"parameter": "m", **total}}
    model = chain(9, parameters=parameters, forcings=forcings, observables=observables)
    assert_as_entry_by_entry(model, 1e-10)


def test_a_conserved_field_with_shared_noises():
    flow = "k[i]*(x[mod(i + 1, N)] - x[i])"
    model = Model(
        sizes={"N": 17},
        state={"x": "N"},
        noises={"w": "N"},
        parameters={"k": np.linspace(1, 2, 17)},
        let={"flow[i]": flow, "kick[i]": "k[i]*w[i]"},
        drift={"x[i]": "flow[i] - flow[mod(i - 1, N)]"},
        diffusion={"x[i]": "kick[i] - kick[mod(i - 1, N)]"},
        initial={"x": 3},
        forcings={"k": {"parameter": "k"}},
        observables={"o": "x[0]*x[2]"},
    )
    found, expected = solve_linear(model), solve_linear(model.entry_by_entry())
    assert_agree(found, expected, 1e-10)


def test_frozen_variables_that_a_table_of_zeros_couples():
    """Along any one direction of the table, all but one combination of them would be unseen."""
    model = Model(
        sizes={"N": 17},
        state={"x": "N", "y": []},
        parameters={"W": [0] * 17},
        drift={"x": 0, "y": "sum(W[i]*x[i] for i in range(N)) - y"},
        diffusion={"y": 1},
        initial={"x[i]": "i"},
        forcings={"W": {"parameter": "W"}},
        observables={"y": "y"},
    )
    assert solve_linear(model).response[0] == pytest.approx(np.arange(17))


@slow
def test_each_entrys_error_holds_against_the_oracle():
    model = network(4, observables={"o": "W[1, 2]*x[0]*x[1] + x[3]"})
    found, (_, expected) = solve_linear(model), exact(model.entry_by_entry())
    assert np.all(np.abs(found.response - expected) <= found.response_error)
