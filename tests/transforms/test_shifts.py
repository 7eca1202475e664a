"""A direction that nothing feels needs no steady state, and one that something feels does."""

import numpy as np
import pytest
from support import assert_answers, gallery

from linresp import Model, RunError, estimate
from linresp.engine import OutOfTime
from linresp.pilots import settling
from linresp.transforms.shifts import free_shifts

SIZES = pytest.mark.parametrize("size", [4, 40], ids=["written out", "with loops"])


def banks(size, force="0", noise="1", forcing="x[i] - mean", observable="spread", **keys):
    """Each variable is drawn to the mean of all, which wanders."""
    return Model(
        sizes={"N": size},
        state={"x": "N"},
        let={
            "mean": "sum(x[j] for j in range(N))/N",
            "spread": "sum((x[j] - mean)^2 for j in range(N))/N",
            "capital": "sum(exp(x[j]) for j in range(N))",
            "rank[i]": "sum(x[j] < x[i] for j in range(N))",
        },
        drift={"x[i]": f"mean - x[i] + {force}"},
        diffusion={"x[i]": noise},
        forcings={"f": {"x[i]": forcing}},
        observables={"o": observable},
        **keys,
    )


@SIZES
@pytest.mark.parametrize(
    "keys",
    [
        {"force": "3"},
        {"force": "(rank[i] == 0)"},
        {"force": "sum(tanh(x[j] - x[i]) for j in range(N))"},
        {"force": "where(x[i] < mean, x[i], mean) - max(x[i], x[0] + 1)"},
        {"noise": "sqrt(1 + spread)"},
        {"forcing": "mean^3"},
        {"observable": "sum(x[j]^2 for j in range(N))/N - mean^2"},
        {"observable": "sum(x[j] < mean - 1 for j in range(N))"},
        {"observable": "exp(x[0])/capital"},
        {"observable": "log(capital) - mean"},
        {"observable": "(x[0] < x[1])*x[0] + (x[0] >= x[1])*x[1] - mean"},
    ],
    ids=lambda keys: next(iter(keys.values())),
)
def test_a_free_shift_is_found(size, keys):
    assert free_shifts(banks(size, **keys)).removed(np.ones(size)) == pytest.approx(0)


@SIZES
@pytest.mark.parametrize(
    "keys",
    [
        {"force": "-x[i]^3/1e12"},
        {"force": "-(x[i]/500)^13"},
        {"force": "-(x[i] > 1e5)"},
        {"force": "-exp((x[i] - 100)/0.001)"},
        {"force": "exp(-(x[i] - 100)^2)"},
        {"force": "-tanh(x[i] - 100)"},
        {"force": "-(abs(x[0] - x[1] - 3) < 0.001)*(i == 0)*x[i]"},
        {"force": "-where(x[i] > 100, x[i] - mean, 0)"},
        {"noise": "1 + (x[i] > 100)"},
        {"forcing": "(i == 0)*mean"},
        {"observable": "spread + max(mean, 100)"},
        {"observable": "spread + mean/1e6"},
        {"reflecting": {"x": [-100, 100]}},
    ],
    ids=lambda keys: str(next(iter(keys.values()))),
)
def test_a_shift_that_is_felt_however_seldom_is_not_free(size, keys):
    assert not free_shifts(banks(size, **keys)).pivots


def test_a_shift_is_not_free_if_a_varied_parameter_ties_it():
    keys = {"parameters": {"a": 1}, "observables": {"o": "abs(x - y)"}}
    drift, forcings = ["sign(a*y - x)", "sign(x - y)"], {"a": {"parameter": "a"}}
    assert not free_shifts(Model(["x", "y"], drift, 1, forcings, **keys)).pivots


def flock(**keys):
    """Two particles that feel only each other, so that even their mean velocity wanders."""
    return Model(
        state=["x", "y", "u", "v"],
        parameters={"k": 1},
        drift=["u", "v", "k*(y - x) + v - u", "k*(x - y) + u - v"],
        diffusion=[0, 0, 1, 1],
        forcings={"k": {"parameter": "k"}},
        **{"observables": {"o": "(x - y)^2"}, **keys},
    )


@pytest.mark.parametrize(
    ("build", "exact", "tolerance"),
    [
        (lambda: gallery("atlas-market"), -6.75, 0.5),
        pytest.param(lambda: gallery("interbank"), -0.0855035, 0.004, marks=pytest.mark.slow),
        pytest.param(lambda: gallery("flat-polymer"), 1.214362, 0.05, marks=pytest.mark.slow),
        (lambda: banks(4, force="3"), 3 / 8, 0.01),
        (lambda: banks(40), 39 / 80, 0.01),
        (flock, -1 / 4, 0.01),
    ],
    ids=["ranks", "a common shock", "a polymer in shear", "a drift", "loops", "inertia"],
)
def test_the_response_is_right_although_the_state_wanders(build, exact, tolerance):
    result = estimate(build(), tolerance=tolerance, solver="none", seed=77)
    (response,) = result.responses
    assert not result.warnings
    assert abs(response.value - exact) < response.error + 2 * response.stderr


def test_a_function_of_the_wandering_mean_is_no_control():
    model = banks(4, controls=["mean^2", "sin(x[0])", "(x[0] - x[1])^2"])
    assert list(map(free_shifts(model).keep, model.controls)) == [False, False, True]


def test_an_observable_that_wanders_is_refused():
    with pytest.raises(RunError, match="had not relaxed"):
        estimate(flock(observables={"o": "u^2"}), tolerance=0.1, solver="none", max_seconds=3)


def test_the_cause_is_still_named_if_the_time_runs_out_within_a_round(monkeypatch):
    explore = settling.explore

    def cut_short(ensemble, runner, *rest):
        yield next(explore(ensemble, runner, *rest))
        raise OutOfTime(runner)

    monkeypatch.setattr(settling, "explore", cut_short)
    with pytest.raises(RunError, match="had not relaxed"):
        estimate(flock(observables={"o": "u^2"}), tolerance=0.1, solver="none", max_seconds=100)


def test_each_molecule_of_an_array_may_wander_by_itself():
    dumbbells = Model(
        sizes={"M": 12},
        state={"a": "M", "b": "M"},
        let={"tension[i]": "b[i] - a[i] + (b[i] - a[i])^3"},
        drift={"a[i]": "tension[i]", "b[i]": "-tension[i]"},
        diffusion="sqrt(2)",
        forcings={"pull": {"a": -1, "b": 1}},
        observables={"length": "sum(b[i] - a[i] for i in range(M))/M"},
    )
    assert dumbbells.has_arrays and len(free_shifts(dumbbells).pivots) == 12
    r = np.linspace(-5, 5, 1001)
    assert_answers(dumbbells, np.average(r**2, weights=np.exp(-(r**2) / 2 - r**4 / 4)), 0.03)
