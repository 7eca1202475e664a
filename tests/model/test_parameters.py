"""Parameters that follow from others, and tables."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.linalg import solve_continuous_lyapunov

import linresp
from linresp import Model
from linresp.errors import InputError
from linresp.methods import build_step
from linresp.reproduction.study.receipts import model_digest
from linresp.transforms.conservation import reduced


def bead(parameters, varied="eta", **keys):
    given = {"drift": "(1 - drag*x)", "diffusion": 1, "observables": {"x": "x"}}
    forcings = {name: {"parameter": name} for name in varied.split()}
    return Model(state="x", parameters=parameters, forcings=forcings, **given | keys)


def sites(parameters, drift="-k[i]*x[i]", varied="k[1]", size=3, **keys):
    given = {"diffusion": "sqrt(2)", "observables": {"power": "sum(x[i]^2 for i in range(N))"}}
    return Model(
        sizes={"N": size},
        state={"x": "N"},
        parameters=parameters,
        drift={"x[i]": drift},
        forcings={"varied": {"parameter": varied}},
        **given | keys,
    )


def responses(model):
    return [response.value for response in linresp.reference(model).responses]


STOKES = {"eta": 0.5, "a": 2, "drag": "3*eta*a"}


def test_a_parameter_follows_those_that_are_set_until_it_is_set_itself():
    model = bead(STOKES, "a", drift="a - drag*x")
    assert model.parameters == {"eta": 0.5, "a": 2, "drag": 3}
    assert model.with_parameters(eta=1).parameters["drag"] == 6
    assert model.with_parameters(drag=7).with_parameters(eta=1).parameters["drag"] == 7
    assert model.with_parameters(drag="eta").with_parameters(eta=4).parameters["drag"] == 4


def test_it_follows_one_that_is_varied_and_can_be_varied_itself():
    model = bead(STOKES, "eta drag")
    assert responses(model) == pytest.approx([-6 / 9, -1 / 9])
    assert model.moved("eta", 0.5).parameters == {"eta": 1, "a": 2, "drag": 6}
    assert model.moved("drag", 0.5).parameters == {"eta": 0.5, "a": 2, "drag": 3.5}
    assert model.varied_value("drag") == 3


def test_the_order_is_free_and_a_let_may_stand_between():
    model = bead({"drag": "half*2", "eta": sp.Symbol("a") / 4, "a": 2}, let={"half": "3*eta"})
    assert model.parameters == {"drag": 3, "eta": 0.5, "a": 2}


@pytest.mark.parametrize(
    "table",
    [
        [1, "4/2", "sqrt(16)"],
        (1.0, 2.0, 4.0),
        np.array([1, 2, 4]),
        pd.Series([1, 2, 4]),
        "[1, 2, 4]",
    ],
    ids=type,
)
def test_a_table_is_any_list(table):
    model = sites({"k": table})
    assert model.parameters["k"].tolist() == [1, 2, 4]
    assert model.digest == sites({"k": [1, 2, 4]}).digest != sites({"k": [1, 2, 5]}).digest


def test_entries_and_parameters_follow_each_other():
    parameters = {"c": 1, "k": ["c", "2*c"], "drag": "sum(k[i] for i in range(2))"}
    model = bead(parameters, "c k[1]")
    assert responses(model) == pytest.approx([-3 / 9, -1 / 9])
    assert model.with_parameters({"k[0]": 5}).parameters["drag"] == 7
    assert model.moved("k[1]", 1).parameters["k"].tolist() == [1, 3]


@pytest.mark.parametrize("size", [3, 40])
def test_a_table_serves_wherever_a_parameter_does(size):
    k, points = np.linspace(-1, 2, size), np.random.default_rng(0).normal(size=(size, 2))
    model = sites(
        {"k": k},
        "where(k[i] > 0, -sqrt(k[i]), -1)*y[i]",
        "k[N-1]",
        size,
        let={"y[i]": "x[i] - k[i]"},
        diffusion={"x": "2 + k"},
        initial={"x[i]": "k[N-1-i]"},
        observables={"tilt": "sum(k[i]*x[i] for i in range(N))"},
    )
    rates = np.where(k > 0, np.sqrt(np.abs(k)), 1)[:, None]
    assert model.has_arrays == (size > 16)
    assert model.evaluate_field(model.drift, points) == pytest.approx(rates * (k[:, None] - points))
    assert model.evaluate([model.observables["tilt"]], points)[0] == pytest.approx(k @ points)
    assert model.moved("varied", 1).initial == pytest.approx([3, *k[-2::-1]])
    field = model.evaluate_field(model.forcings["varied"], points)
    assert not field[:-1].any()
    assert field[-1] == pytest.approx(2**0.5 + (2 - points[-1]) / 8**0.5)


def test_an_entry_of_a_matrix_in_loops_has_the_lyapunov_response():
    weights = np.random.default_rng(0).normal(size=(20, 20)) / 10
    model = sites(
        {"W": weights},
        "sum(W[i, j]*x[j] for j in range(N)) - x[i]",
        "W[2, 5]",
        20,
        observables={"pair": "x[2]*x[5]"},
    )
    drift, unit = weights - np.eye(20), np.outer(np.eye(20)[2], np.eye(20)[5])
    source = unit @ solve_continuous_lyapunov(drift, -2 * np.eye(20))
    exact = solve_continuous_lyapunov(drift, -source - source.T)[2, 5]
    settings = {"step": 0.05, "horizon": 20, "burn_in": 8, "samples": 1000, "scheme": "heun"}
    response = linresp.estimate(model, estimator="finite-difference", **settings).response()
    assert abs(response.value - exact) < 4 * response.stderr < exact / 10


def test_masses_and_frictions_from_tables_leave_langevin_dynamics_recognisable():
    model = Model(
        sizes={"N": 20},
        state={"q": ["N", 2], "p": ["N", 2]},
        parameters={"m": np.linspace(1, 2, 20), "g": np.linspace(2, 3, 20)},
        drift={"q[i, k]": "p[i, k]/m[i]", "p[i, k]": "-q[i, k] - g[i]*p[i, k]/m[i]"},
        diffusion={"p[i, k]": "sqrt(2*g[i])"},
        forcings={"push": {"p": 1}},
        observables={"first": "q[0, 0]"},
    )
    assert build_step(model, "baoab").model.has_arrays


def test_one_entry_in_thousands_is_enough_for_a_jump_or_a_noise():
    random = np.random.default_rng(0)
    left = random.uniform(1, 2, 10_000)
    right, noise = left.copy(), np.zeros(10_000)
    right[4321], noise[4321] = 1.5, 1
    tables = {"a": left, "b": right, "s": noise, "c": 1}
    model = sites(
        tables, "where(x[i] > 0, a[i], b[i]) - c*x[i]", "s[7]", 10_000, diffusion={"x": "s"}
    )
    assert not model.is_continuous(model.drift[0])
    assert np.flatnonzero(~model.noiseless_entries(0)).tolist() == [7, 4321]
    kinked = sites(tables, "where(x[i] > a[i], b[i]*(x[i] - a[i]), 0) - c*x[i]", "c", 10_000)
    assert kinked.is_continuous(kinked.drift[0])


def test_a_total_that_a_table_conserves_is_found():
    model = sites(
        {"K": [[-0.3, 0.1, 0.2], [0.1, -0.8, 0.7], [0.2, 0.7, -0.9]], "B": [1, -1, 0], "c": 1},
        "sum(K[i, j]*x[j] for j in range(N))",
        "c",
        noises=["w"],
        diffusion={"x[i]": "B[i]*w"},
        initial={"x[0]": "c"},
    )
    assert reduced(model).dimension == 2


@pytest.mark.parametrize("terms", ["k[N] + {}", "{} + k[N]"])
def test_what_counts_as_read_does_not_depend_on_the_order(terms):
    model = sites({"k": [1, 2, 3, 4]}, terms.format("-k[i]*x[i]"), "k[0]")
    assert model.parameters["k"].tolist() == [1, 2, 3, 4]


FILE = """
sizes: {N: 3}
state: {x: N}
parameters: {k: {file: data/k.csv}, f: 0}
drift: {x: f - k*x}
diffusion: 1
forcings: {f: {parameter: f}}
observables: {first: "x[0]"}
"""


def test_a_file_s_contents_are_in_the_digests_and_travel_with_the_model(tmp_path):
    path, data = tmp_path / "model.yaml", tmp_path / "data" / "k.csv"
    path.write_text(FILE)
    data.parent.mkdir()
    data.write_text("1\n2\n4\n")
    model, stored = linresp.load_model(path), model_digest(path, {})
    data.write_text("1\n2\n5\n")
    assert linresp.load_model(path).digest != model.digest
    assert model_digest(path, {}) != stored
    assert linresp.load_model(path, {"k[N-1]": "4"}).digest == model.digest
    data.unlink()
    copy = pickle.loads(pickle.dumps(model)).with_parameters(f=1)
    assert copy.parameters["k"].tolist() == [1, 2, 4]
    with pytest.raises(InputError, match=r"model\.yaml: parameter 'k': .*k\.csv: there is no such"):
        linresp.load_model(path)


@pytest.mark.slow
def test_memory_is_linear_in_a_table_s_size():
    peaks = []
    for size in (500, 1000):
        weights = np.random.default_rng(0).normal(size=(size, size)) / size
        tracemalloc.start()
        drift = "g*sum(W[i, j]*x[j] for j in range(N)) - x[i]"
        model = sites({"W": weights, "g": 1}, drift, "g", size)
        linresp.estimate(model, scheme="euler", step=0.1, horizon=2, burn_in=1, samples=64)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print("peak MB:", [peak // 10**6 for peak in peaks])
    assert peaks[1] < 4.5 * peaks[0]


REFUSED = {
    "a cycle: 'a' needs 'b', which needs 'a'.": lambda: bead({"a": "2*b", "b": "a/2"}, "a"),
    "a cycle: 'a' needs 'a'.": lambda: bead({"a": "a + 1"}, "a"),
    "parameter 'drag' has no finite value": lambda: bead({"eta": 0, "drag": "1/eta"}),
    "gives diff drag, which follows": lambda: bead(STOKES, drift="diff(x*drag, drag)"),
    "of 2 at i = 2, outside 0 to 1; that table has 2 entries": lambda: sites({"k": [1, 2]}),
    "'k' has 4 entries, but the model reads only the first 3": lambda: sites({"k": [0, 1, 2, 3]}),
    "'k' has 3 entries, but the model reads only the first 2": lambda: bead(
        {"k": [0, 1, 2], "drag": "sum(k[i] for i in range(2))"}, "drag"
    ),
    "gives k 1 index, but that table has 3 × 2 entries": lambda: sites(
        {"k": [[1, 5]] * 3}, varied="k[0, 0]"
    ),
    "'k': row 2 has a list of 1 entry, but row 1 has 2": lambda: sites({"k": [[1, 2], [3]]}),
    "'k' has a list of 0 entries": lambda: sites({"k": []}),
    "'k', entry [1]: 'two' has the unknown symbol": lambda: sites({"k": [1, "two", 3]}),
    "'k' has nan at [1], which is not a finite": lambda: sites({"k": np.array([1, np.nan, 3])}),
    "'k' must hold real numbers": lambda: sites({"k": np.ones(3) * 1j}),
    "over 4,000,000 entries": lambda: sites({"k": np.broadcast_to(1.0, (10**5, 10**5))}),
    "'k[3]', whose index must be at most 2": lambda: sites({"k": [1, 2, 3]}, varied="k[3]"),
    "varies 'k[1]', but k is a scalar": lambda: sites({"k": 1}),
    "gives k 1 index, but it takes none, since it is a scalar": lambda: sites({"k": 1}, varied="k"),
    "uses the array k whole; write k[i]": lambda: bead({"k": [1], "eta": 1}, drift="-sin(k)"),
    "has the unknown key 'path'": lambda: sites({"k": {"path": "k.csv"}}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(InputError, match=re.escape(message)):
        REFUSED[message]()


def test_a_filled_table_follows_the_sizes_and_keeps_the_entries_that_were_set():
    drift = "-x[i] + sum(A[i, j]*x[j] for j in range(N))"
    model = sites({"A": {"shape": ["N", "N"], "fill": 0}}, drift, "A[0, 1]")
    assert model.digest == sites({"A": np.zeros((3, 3))}, drift, "A[0, 1]").digest
    changed = model.with_parameters({"A[3, 0]": "1/2", "N": 4}).with_parameters(N=5)
    expected = np.zeros((5, 5))
    expected[3, 0] = 0.5
    assert np.array_equal(pickle.loads(pickle.dumps(changed)).parameters["A"], expected)
    with pytest.raises(InputError, match=re.escape("'A' has 3 × 3 entries, but [3, 0] was set")):
        changed.with_parameters(N=3)
    assert model.with_parameters(A="{shape: [N, N], fill: 1/N}", N=4).parameters["A"][3, 3] == 0.25


def test_a_fill_may_follow_other_parameters():
    model = sites({"k": {"shape": "N + 1", "fill": "2*pi"}, "pi": 3})
    assert model.with_parameters(pi=2, N=2).parameters["k"].tolist() == [4, 4, 4]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"shape": "N"}, "either 'file' or both 'shape' and 'fill'"),
        ({"shape": "N", "fill": 1, "file": "k.csv"}, "either 'file' or both"),
        ({"shape": "N", "fil": 1}, "did you mean 'fill'"),
        ({"shape": [], "fill": 1}, "a shape of 1 to 4 axes"),
        ({"shape": "N/2", "fill": 1}, "its shape must be a whole number"),
        ({"shape": [10_000, 10_000], "fill": 1}, "the limit for tables"),
        ({"shape": "N", "fill": [1, 2, 3]}, "must be one expression"),
        ({"shape": "N", "fill": "nan"}, "only finite numbers"),
        ({"shape": "N", "fill": "x[0]"}, "must be a constant"),
        ({"shape": 300, "fill": "a"}, "multiply a table of numbers by the parameter"),
    ],
)
def test_a_faulty_filled_table_is_refused(table, cause):
    with pytest.raises(InputError, match=f"parameter 'k'.*{cause}"):
        sites({"k": table, "a": 1})


@pytest.mark.parametrize("varied", ["a", "k", "k[1]"])
def test_a_table_s_values_cannot_be_assigned_to(varied):
    model = sites({"a": 1, "k": [1, 2, 3]}, "-a*k[i]*x[i]", varied)
    with pytest.raises(ValueError, match="read-only"):
        model.parameters["k"][0] = 5
    assert model.parameters["k"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("shape", [None, (3,)])
def test_one_entry_in_sympy_is_a_whole_value(shape):
    def model(k, x):
        return sites({"k": [1, 2, 3], "a": k}, "-a*k[i]*x[i]", "a", observables={"o": x})

    given = model(sp.IndexedBase("k", shape)[1], sp.IndexedBase("x", shape)[0])
    assert given.digest == model("k[1]", "x[0]").digest
    assert given.parameters["a"] == 2
