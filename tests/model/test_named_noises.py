"""A diffusion in named noises is the same σ as columns, as a diagonal and as kicks in loops."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import linresp
from linresp import Model
from linresp.errors import InputError
from linresp.methods.calculus import generator
from linresp.model import written
from linresp.transforms.conservation import reduced

BONDS = "s*(w[mod(i + 1, N)] - w[i])"


def field(diffusion, size=6, **keys):
    given = {
        "sizes": {"N": size},
        "state": {"u": "N"},
        "noises": {"w": "N", "common": []},
        "parameters": {"s": 0.7, "f": 0},
        "drift": {"u[i]": "f - u[i]"},
        "diffusion": {"u[i]": diffusion},
        "forcings": {"s": {"parameter": "s"}},
        "observables": {"bonds": "sum(u[i]*u[i+1] for i in range(N - 1))/N"},
    }
    return Model(**given | keys)


@pytest.fixture
def in_loops(monkeypatch):
    monkeypatch.setattr(written, "SHORT", (0, 0))


def sigma(model):
    entries = [entry for row in model.diffusion for entry in row]
    return model.evaluate(entries, np.ones((model.dimension, 1))).reshape(model.dimension, -1)


def test_the_coefficients_are_the_columns_of_sigma():
    bonds = 0.7 * (np.roll(np.eye(6), 1, axis=1) - np.eye(6))
    assert sigma(field(f"{BONDS} + 2*common")) == pytest.approx(np.c_[bonds, [2] * 6])


def test_scalars_may_share_noises_and_the_solver_takes_them():
    model = Model(
        state=["x", "y"],
        noises={"own": 2, "common": []},
        parameters={"c": 0.5},
        drift=["-x", "-y"],
        diffusion=["own[0] + c*common", "own[1] + c*common"],
        forcings={"c": {"parameter": "c"}},
        observables={"product": "x*y"},
    )
    assert sigma(model).tolist() == [[1, 0, 0.5], [0, 1, 0.5]]
    assert linresp.reference(model).response().value == pytest.approx(0.5)


def test_a_noise_of_its_own_is_the_plain_diagonal():
    named, plain = field("s*u[i]*w[i]", 200), field("s*u[i]", 200, noises=None)
    assert named.has_arrays
    assert named.digest == plain.digest


@pytest.mark.parametrize("convention", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    "kick",
    [
        f"{BONDS} + s^2*sin(u[i])*common",
        "s*cos(u[i])*w[i] + where(i > 0, u[i-1]*w[i-1], 0)",
    ],
)
def test_loops_agree_with_the_matrix_written_by_hand(in_loops, kick, convention):
    looped = field(kick, convention=convention)
    names, columns = [f"u{i}" for i in range(6)], field(kick).written_out()
    rows = [
        [columns.written(entry).replace("[", "").replace("]", "") for entry in row]
        for row in columns.diffusion
    ]
    plain = Model(
        names,
        [f"-{u}" for u in names],
        rows,
        {"s": {"parameter": "s"}},
        {"bonds": "(u0*u1 + u1*u2 + u2*u3 + u3*u4 + u4*u5)/6"},
        parameters={"s": 0.7},
        convention=convention,
    )
    points = np.random.default_rng(0).normal(size=(6, 3))

    def values(model):
        f = model.observables["bonds"]
        images = [generator(model, f), generator(model, f, "s")]
        return model.evaluate([*model.drift, *images], points)

    assert looped.shared_noises
    assert values(looped) == pytest.approx(values(plain))


def test_shared_noises_in_loops_give_the_lyapunov_answer(in_loops):
    columns = np.c_[np.roll(np.eye(6), 1, axis=1) - np.eye(6), [0.5] * 6]
    change = solve_continuous_lyapunov(-np.eye(6), -2 * 0.7 * columns @ columns.T)
    settings = {"step": 0.05, "horizon": 20, "burn_in": 5, "samples": 2000, "scheme": "heun"}
    model = field(f"{BONDS} + s*common/2")
    response = linresp.estimate(model, estimator="finite-difference", **settings).response()
    assert abs(response.value - np.trace(change, 1) / 6) < 4 * response.stderr < 0.02
    with pytest.raises(InputError, match="shares its noises between variables, which the taylor2"):
        linresp.estimate(model, **settings | {"scheme": "taylor2"})


def test_a_forcing_that_breaks_a_total_is_seen_in_loops(in_loops):
    drift = {"u[i]": "f + u[mod(i + 1, N)] - 2*u[i] + u[mod(i - 1, N)]"}
    with pytest.raises(InputError, match="conserves"):
        reduced(field(BONDS, drift=drift, forcings={"f": {"parameter": "f"}}))


COMMON = "s*w[i] + common/2"


@pytest.mark.parametrize(
    ("diffusion", "keys", "keeps_loops"),
    [
        (COMMON, {}, True),
        (COMMON, {"drift": {"u[i]": "-u[i]/(1 + u[i]^2)"}}, True),
        ("s*w[i] + sin(u[i])*common", {}, False),
        (BONDS, {}, False),
        (COMMON, {"drift": {"u[i]": "1/u[i] - u[i]"}, "initial": {"u": 1}}, False),
    ],
)
def test_a_short_model_keeps_its_loops_only_if_scalars_would_add_nothing(
    diffusion, keys, keeps_loops
):
    model = field(diffusion, 10, **keys)
    assert model.has_arrays
    assert reduced(model, keep_loops=True).has_arrays == keeps_loops


def test_a_short_model_is_written_out_on_demand_as_if_on_reading(monkeypatch):
    keys = {"forcings": {"f": {"parameter": "f"}}}
    looped = field(COMMON, 10, **keys)
    monkeypatch.setattr(written, "_FEW_SHARING", 100)
    scalars = field(COMMON, 10, **keys)
    assert (looped.has_arrays, scalars.has_arrays) == (True, False)
    assert looped.digest == scalars.digest
    settings = {"step": 0.1, "horizon": 1, "samples": 64, "scheme": "euler"}
    found, expected = (linresp.estimate(m, **settings).response() for m in (looped, scalars))
    assert found == expected


REFUSED = {
    "diffusion for 'u' is not linear in its noises: 'w' stands in a function": ("s*w[i]^2", {}),
    "not linear in its noises: 'common' is multiplied by a noise": ("s*w[i]*common", {}),
    "not linear in its noises: 'w' stands in": ("where(w[i] > 0, s*w[i], 0)", {}),
    "not linear in its noises: a term has none": ("s*w[i] + 1", {}),
    "drift for 'u' holds the noise 'w'": ("s*w[i]", {"drift": {"u": "w - u"}}),
    "observable 'a' holds the noise 'common'": ("s*w[i]", {"observables": {"a": "common"}}),
    "initial for 'u' must be a constant": ("s*w[i]", {"initial": {"u": "w"}}),
    "'s' is named twice in noises": ("s", {"noises": ["s"]}),
    "has an index to w of 6 at i = 5": ("s*w[i+1]", {}),
    "gives common 1 index, but it takes none, since it is a scalar": ("s*common[i]", {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(InputError, match=message):
        field(REFUSED[message][0], **REFUSED[message][1])


def channel(varied, observable):
    """300 molecules that hop among three states. The rates between the outer two are 0."""
    hops = "for j in range(3) if j != i"
    return Model(
        state={"x": 3},
        noises={"w": [3, 3]},
        parameters={"Q": [[0, 1, 0], [2, 0, 1], [0, 1.5, 0]]},
        drift={"x[i]": f"sum(Q[j, i]*x[j] - Q[i, j]*x[i] {hops})"},
        diffusion={"x[i]": f"sum(sqrt(Q[j, i]*x[j])*w[j, i] - sqrt(Q[i, j]*x[i])*w[i, j] {hops})"},
        initial={"x": 100},
        forcings={"Q": {"parameter": varied}},
        observables={"seen": observable},
    )


def test_a_rate_of_zero_changes_the_noise_beside_another_such_rate():
    model = channel("Q[0, 2]", "var(x[2])")
    assert reduced(model).variations["Q"].side == 1
    # The law is multinomial. Without the change of the noise, the response would be 17.6.
    found = linresp.estimate(model, tolerance=25).response()
    assert abs(found.value - 75.7325) < found.error + 2 * found.stderr


@pytest.mark.slow
def test_a_whole_table_of_rates_may_hold_zeros():
    found = linresp.estimate(channel("Q", "x[2]"), tolerance=15).response("seen", "Q[0, 2]")
    assert abs(found.value - 119.008) < found.error + 2 * found.stderr
