"""The adjoint estimator: the transpose of the path-kernel's, and all of a table from one run."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from runs.watching import check_named, in_shards
from scipy.linalg import solve_continuous_lyapunov

import linresp
from linresp import InputError, Model
from linresp.engine import Runner, replay
from linresp.estimators.adjoint import Adjoint
from linresp.estimators.interface import Conditions
from linresp.estimators.path_kernel import PathKernel
from linresp.estimators.sampler import Timeline

WEIGHTS = np.random.default_rng(1).normal(0, 0.15, (3, 3))
LONG = np.linspace(0.8, 1.3, 20)
TABLE = {"k": {"parameter": "k"}}


def network(**changes):
    keys = {
        "sizes": {"N": 3},
        "state": {"x": "N"},
        "parameters": {"W": WEIGHTS},
        "drift": {"x[i]": "-x[i] + sum(W[i, j]*x[j] for j in range(N))"},
        "diffusion": 1,
        "forcings": {"W": {"parameter": "W"}},
        "observables": {"power": "sum(x[i]^2 for i in range(N))"},
    }
    return Model(**keys | changes)


def exact_gradient():
    """Of the network's power, tr C, by the Lyapunov equation and its adjoint."""
    drift = WEIGHTS - np.eye(3)
    covariance, adjoint = (solve_continuous_lyapunov(a, -np.eye(3)) for a in (drift, drift.T))
    return (2 * adjoint @ covariance).ravel()


def chain(**keys):
    given = {"sizes": {"N": 20}, "state": {"x": "N"}, "parameters": {"k": LONG}, "forcings": TABLE}
    return Model(**given | {"observables": {"size": "sum(x[i]^2 for i in range(N))"}} | keys)


KINDS = {
    "scalars, with a table in the noise and in θ": lambda: Model(
        state=["x", "y"],
        parameters={"k": [1, 0.5, 0.3, 2]},
        drift=["-k[0]*x - x^3 + y", "-k[3]*y + sin(x)"],
        diffusion=["k[1]*sqrt(1 + y^2)", "k[2]"],
        forcings={"k": {"parameter": "k", "total": True}, "push": [1, 0]},
        observables={"energy": "k[0]*x^2", "spread": "var(y)"},
    ),
    "inertia": lambda: chain(
        state={"x": "N", "p": "N"},
        let={"V": "x[0]^2 + sum(k[i]*(x[i] - x[i-1])^4 for i in range(1, N))"},
        drift={"x": "p", "p[i]": "-diff(V, x[i]) - p[i]"},
        diffusion={"p": 1},
    ),
    "a network, with a profile": lambda: chain(
        drift={"x[i]": "-x[i] + k[i]*tanh(sum(cos(x[j] + i)*k[j] for j in range(N))/N)"},
        diffusion={"x[i]": "k[i]"},
        observables={"size[i]": "x[i]^2"},
    ),
    "shared noise": lambda: chain(
        sizes={"N": 120},
        parameters={"k": LONG[:4]},
        noises={"w": "N", "common": []},
        drift={"x[i]": "-k[mod(i, 4)]*x[i]"},
        diffusion={"x[i]": "w[i] + k[0]*common"},
    ),
    "a wall and a kink": lambda: chain(
        drift={"x[i]": "-max(x[i] - k[i], 0) - x[i]"},
        diffusion=1,
        reflecting={"x": [0, "inf"]},
        initial={"x": 1},
    ),
}


def readings(kind, model, scheme, damping=0.0, timeline=Timeline(0.05, 8, 24, 2), threads=1):  # noqa: B008
    estimator = kind(model, scheme).damped_by(damping, np.ones(model.dimension))
    return estimator.sample(Runner(threads), timeline, (1, 2), 64, (4, 8)).estimates


@pytest.mark.parametrize(
    ("kind", "scheme"),
    list(zip(KINDS, ["taylor2", "baoab", "heun", "euler", "euler"], strict=True)),
)
def test_undamped_it_is_the_tangents_estimate_on_the_same_noise(kind, scheme):
    model = KINDS[kind]()
    picked = model.columns[:4]
    own = {c: {**model.keys["forcings"]["k"], "parameter": c} for c in picked[1:]}
    single = Model(**model.keys | {"forcings": own})
    ours, theirs = readings(Adjoint, model, scheme), readings(PathKernel, single, scheme)
    assert np.abs(theirs.windows.mean).max() > 1e-3
    for part in ("windows", "transient"):
        found, expected = getattr(ours, part), getattr(theirs, part)
        assert found.mean[:, 1:4] == pytest.approx(expected.mean, rel=1e-8, abs=1e-12)
        assert found.scatter[:, 1:4] == pytest.approx(expected.scatter, rel=1e-8, abs=1e-12)


def test_checkpoints_and_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(replay, "_SEGMENT_NUMBERS", 0)
    arguments = Adjoint, network(), "euler", 2.0, Timeline(0.05, 40, 300, 5)
    flat = readings(*arguments)
    monkeypatch.setattr(replay, "_CHECKPOINTS", 3)
    assert np.array_equal(readings(*arguments, threads=2).windows.mean, flat.windows.mean)


def test_a_slow_variable_is_not_forgotten_beside_a_fast_one_in_tiny_units(monkeypatch):
    monkeypatch.setattr(replay, "_SEGMENT_NUMBERS", 0)
    model = Model(
        ["x", "y"], ["-10*x", "-y/5"], [1e-12, 1], {"f": [1e-12, 1]}, {"sum": "1e12*x + y"}
    )
    found = readings(Adjoint, model, "euler", timeline=Timeline(0.05, 1600, 200)).windows.mean
    assert found == pytest.approx(5.1, rel=1e-6)


def test_ten_times_the_horizon_takes_no_more_memory():
    estimator, peaks = Adjoint(network(), "euler").damped_by(1, np.ones(3)), []
    for steps in (4000, 40000):
        tracemalloc.start()
        estimator.sample(Runner(1), Timeline(0.05, 100, steps, 10), (1, 2), 64, (5, 10))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def scores(result):
    return (np.array([r.value for r in result.responses]) - exact_gradient()) / [
        r.stderr for r in result.responses
    ]


@pytest.mark.parametrize("damping", [0, pytest.param(1, marks=pytest.mark.slow), 8])
def test_any_damping_gives_the_exact_gradient(damping, monkeypatch):
    # Windows then span several segments.
    monkeypatch.setattr(replay, "_SEGMENT_NUMBERS", 2**15)
    settings = {"step": 0.04, "horizon": 100, "samples": 1024, "window": 9}
    result = linresp.estimate(network(), estimator="adjoint", damping=damping, **settings)
    assert np.abs(scores(result)).max() < 4
    assert max(r.stderr for r in result.responses) < 0.06 * exact_gradient().max()
    assert result.warnings == ()


def assert_meets(result, exact, tolerance, estimator):
    assert result.settings["estimator"] == estimator
    for response, value in zip(result.responses, exact, strict=True):
        assert abs(response.value - value) <= response.error + 2 * response.stderr + 1e-9
        assert response.error <= tolerance
    assert result.warnings == ()


@pytest.mark.parametrize("run", [linresp.estimate, pytest.param(in_shards, marks=pytest.mark.slow)])
def test_auto_takes_a_table_whole(run):
    result = run(network(), tolerance=0.01, controls="none")
    assert [r.forcing for r in result.responses][:2] == ["W[0, 0]", "W[0, 1]"]
    assert_meets(result, exact_gradient(), 0.01, "adjoint")


def test_a_table_changes_the_default_at_fixed_settings():
    settings = {"step": 0.1, "horizon": 60, "samples": 128, "burn_in": 10}
    assert linresp.estimate(network(), **settings).settings["estimator"] == "adjoint"
    by_entry = linresp.estimate(network(), estimator="clr", **settings)
    assert np.abs(scores(by_entry)).max() < 4


def test_even_a_short_table_in_the_noise_has_a_default_at_fixed_settings():
    model = Model("x", "-x", "sqrt(k[0] + 2*k[1])", TABLE, {"square": "x^2"}, None, {"k": [1, 1]})
    found = linresp.estimate(model, step=0.05, horizon=30, samples=256).gradient()
    assert np.all(np.abs(found.value - [0.5, 1]) < 4 * found.stderr)


def test_a_common_noise_under_which_the_strongest_damping_overshoots():
    model = chain(
        sizes={"N": 8},
        parameters={"k": LONG[:8]},
        noises={"w": "N", "common": []},
        drift={"x[i]": "k[i] - x[i]"},
        diffusion={"x[i]": "w[i]/4 + common"},
        observables={"first": "x[0]"},
    )
    found = linresp.estimate(model, step=0.05, horizon=20, samples=128, scheme="euler").gradient()
    assert found.value == pytest.approx(np.eye(8)[0], abs=0.01)


def test_a_noisy_damping_gains_nothing_by_loosening_a_relative_goal():
    def trial(estimator):
        noise = np.array([[1 + estimator.damping]])
        return SimpleNamespace(
            damping=estimator.damping,
            noise=noise,
            allowed=noise,
            seconds=1 / noise.item(),
            seconds_with=lambda other: (other / noise**2).item(),
            agrees_with=lambda other: True,
            tally=SimpleNamespace(estimates=SimpleNamespace(tangent_scatter=0)),
        )

    model = network()
    conditions = Conditions(model, 0.05, model.sample_points(8), 1.0)
    assert Adjoint(model, "euler").tuned(conditions, trial).damping == 0


@pytest.mark.slow
def test_auto_takes_many_scalar_forcings_in_one_sweep():
    model = chain(drift={"x[i]": "-k[i]*x[i]"}, diffusion=1).entry_by_entry()
    result = linresp.estimate(model, tolerance=0.005, controls="none")
    assert_meets(result, -0.5 / LONG**2, 0.005, "adjoint")


def decays(observable, count=6, **keys):
    """One variable, whose rate is the sum of a table of that many entries, and one more."""
    return Model(
        state="x",
        parameters={"k": [1 / count] * (count + 1)},
        sizes={"M": count + 1},
        drift="-x*sum(k[m] for m in range(M - 1))",
        diffusion="sqrt(2)",
        forcings=TABLE,
        observables={"seen": observable},
        **keys,
    )


def test_a_jump_sends_the_table_to_the_other_estimators():
    # P(x > 1) = Φ(−√k), and nothing reads the last entry.
    exact = [-np.exp(-0.5) / np.sqrt(8 * np.pi)] * 6 + [0]
    result = linresp.estimate(decays("x > 1"), tolerance=0.01, controls="none")
    assert_meets(result, exact, 0.01, "windowed")
    with pytest.raises(InputError, match=r"adjoint estimator .* would miss its jump"):
        linresp.estimate(decays("x > 1"), estimator="adjoint", step=0.1, horizon=9, samples=9)


def test_too_many_entries_to_take_one_by_one_are_refused():
    with pytest.raises(InputError, match=r"varies 500 entries.*limited to 400.*'k\[0\]'"):
        decays("x^2", count=499).entry_by_entry()


def test_a_table_that_moves_a_jump_is_read_entry_by_entry():
    model = Model("x", "-x + (x > k[0]) + (x > k[1])", 1, TABLE, {"x": "x"}, None, {"k": [0, 1]})
    assert (list(model.forcings), model.tables) == (["k[0]", "k[1]"], {"k": (2,)})


def test_two_forcings_of_one_table_keep_their_own_responses():
    forcings = {
        "all": {"parameter": "k", "total": True},
        "held": {"parameter": "k", "total": False},
    }
    model = Model("x", "k[0] + k[1] - x", 1, forcings, {"y": "k[0]*x"}, None, {"k": [1, 2]})
    result = linresp.estimate(model, estimator="adjoint", step=0.1, horizon=20, samples=128)
    assert [r.value for r in result.responses] == pytest.approx([4, 1, 1, 1], abs=0.1)


@pytest.mark.parametrize(("total", "exact"), [(True, [15, 6]), (False, [6, 6])])
def test_total_follows_a_table_that_stands_beside_a_mean(total, exact):
    forcings = {"k": {"parameter": "k", "total": total}}
    model = Model("x", "k[0] + k[1] - x", 1, forcings, {"y": "k[0]*mean(x)^2"}, None, {"k": [1, 2]})
    assert linresp.reference(model).gradient("y", "k").value == pytest.approx(exact)


def test_the_points_of_a_varied_curve_do_not_limit_the_step():
    at = np.linspace(-3, 3, 300)
    model = Model("x", "interp(x, at, k)", 1, TABLE, {"x": "x"}, None, {"at": at, "k": -at})
    result = linresp.estimate(model, scheme="euler", step=0.05, horizon=10, samples=256)
    assert check_named(result, "step").passed


@pytest.mark.parametrize("varied", ["k", "k[1]"])
def test_an_entry_on_a_kink_gets_a_warning(varied):
    keys = ("x", "abs(k[0]) + max(k[1], 0) - x", 1, {"k": {"parameter": varied}}, {"x": "x"}, None)
    assert Model(*keys, {"k": [1, -2]}).warnings == ()
    with pytest.warns(linresp.AccuracyWarning, match="on a kink"):
        Model(*keys, {"k": [1, 0]})


def test_a_table_of_rates_that_conserve_a_total():
    # The total is 1, so the mean of a is k[1]/(k[0] + k[1]).
    model = Model(
        state=["a", "b"],
        parameters={"k": [1, 3]},
        drift=["k[1]*b - k[0]*a", "k[0]*a - k[1]*b"],
        diffusion=[[0.1], [-0.1]],
        initial=[1, 0],
        forcings=TABLE,
        observables={"a": "a"},
    )
    result = linresp.estimate(model, tolerance=1e-3, estimator="adjoint")
    assert_meets(result, [-3 / 16, 1 / 16], 1e-3, "adjoint")


def test_a_derived_value_names_an_entry():
    model = network(derived={"gap": "response(power, W[0, 0]) - response(power, W[0, 1])"})
    result = linresp.estimate(model, step=0.1, horizon=30, samples=128)
    first, second = result.responses[:2]
    assert result.derived[0].value == pytest.approx(first.value - second.value)


def test_the_second_opinion_sees_a_gradient_in_the_wrong_order(monkeypatch):
    totals = Adjoint.totals
    monkeypatch.setattr(Adjoint, "totals", lambda *given: np.roll(totals(*given), 1, axis=1))
    monkeypatch.setattr(Adjoint, "late_totals", lambda _, r, __: np.roll(r.products[0], 1, axis=1))
    with pytest.warns(linresp.AccuracyWarning, match="along a random direction"):
        result = linresp.estimate(network(), tolerance=0.01, controls="none")
    assert result.warnings == (check_named(result, "second-opinion").warning,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"step": 0.05, "horizon": 50, "samples": 256, "estimator": "adjoint", "damping": 0},
        {"step": 0.05, "horizon": 50, "samples": 256, "estimator": "adjoint", "damping": 2},
        {"tolerance": 0.02, "controls": "none"},
    ],
)
def test_intervals_cover_95_percent_of_200_seeds(settings):
    model, exact = network(), exact_gradient()
    results = (linresp.estimate(model, seed=seed, **settings) for seed in range(200))
    held = [r.low <= v <= r.high for s in results for r, v in zip(s.responses, exact, strict=True)]
    print(f"{settings}: {np.mean(held):.1%} of {len(held)} intervals")
    assert 0.92 <= np.mean(held) <= 0.98
