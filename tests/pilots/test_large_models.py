"""The pilots of models with many variables: fewer trajectories, and no less care."""

import re
from dataclasses import replace

import numpy as np
import pytest
from runs.watching import check_named, in_shards, intercept
from scipy import stats
from support import ANSWERS, assert_answers, gallery, model

import linresp
from linresp import Model, RunError
from linresp.engine import Runner
from linresp.inputs.yaml_file import read_yaml
from linresp.runs.parts import plan_estimate
from linresp.runs.settings import read_request


def colloids(count=128, bath=20):
    """Each is tied to a slow bath particle, which holds back 5% of the response, 1, at first."""
    return Model(
        sizes={"N": count},
        state={"x": "N", "y": "N"},
        drift={"x[i]": "-x[i] - (x[i] - y[i])/20", "y[i]": f"(x[i] - y[i])/{bath}"},
        diffusion={"x": "sqrt(2)", "y": f"sqrt(40/{bath})"},
        forcings={"f": {"x": 1}},
        observables={"x": "sum(x[i] for i in range(N))/N"},
    )


def test_only_a_large_model_is_thinned_and_only_for_a_costly_run(request):
    def steps():
        settings = {"step": 0.02, "horizon": 2, "samples": 16, "estimator": "windowed"}
        return [linresp.estimate(sde, scheme="euler", **settings).path_steps for sde in models]

    quick = {"forcings": {"f": {"x": 1}}, "observables": {"x": "sum(x[i] for i in range(N))/N"}}
    models = [Model({"x": "N"}, {"x": "-10*x"}, 1, sizes={"N": n}, **quick) for n in (128, 4)]
    large, small = steps()
    request.getfixturevalue("always_costly")
    costly_large, costly_small = steps()
    assert costly_large < large / 8
    assert costly_small == small


@pytest.mark.usefixtures("always_costly")
def test_a_thinned_exploration_finds_the_slow_time():
    """It is 21, and a window of 8 times that leaves out nothing to speak of."""
    settings = {"step": 0.1, "horizon": 3000, "samples": 8, "scheme": "euler"}
    results = [
        linresp.estimate(colloids(), estimator="windowed", seed=s, **settings) for s in range(6)
    ]
    times = [result.settings["window"] / 8 for result in results]
    assert np.median(times) == pytest.approx(21, rel=0.3)
    assert min(times) > 21 / 2


@pytest.mark.usefixtures("always_costly", "clock_of_steps")
def test_a_thinned_exploration_repeats_no_step():
    """Were each doubling to start afresh, the wait would take twice the steps."""
    runner = Runner(1, time_limit=0.003)
    with pytest.raises(RunError, match="had not relaxed") as refusal:
        plan_estimate(colloids(bath=1e5), read_request(tolerance=0.01), runner)
    waited, step = map(float, re.search(r"time (\S+): .* step (\S+) ", str(refusal.value)).groups())
    assert runner.path_steps < 1.5 * 16 * waited / step


@pytest.mark.usefixtures("always_costly")
def test_a_slow_bath_is_waited_for():
    result = linresp.estimate(colloids(bath=100), tolerance=0.005, controls="none")
    assert result.settings["samples"] < 100
    assert result.responses[0].value == pytest.approx(1, abs=0.005)
    assert result.warnings == ()


def test_a_free_polymer():
    """Its viscosity is in proportion to N² − 1."""
    exact = ANSWERS["polymer"]["exact"]["stress|rate"] * 35 / 99
    assert_answers(model("polymer", N=6), exact, 0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("always_costly")
def test_a_sheared_fluid_takes_a_finite_push_below_the_natural_one():
    """At twice the tolerance, `windowed` is so quick that no rival is surely worth a trial."""
    result = linresp.estimate(gallery("wca-shear"), tolerance=0.006)
    assert result.responses[0].value == pytest.approx(0.1054, abs=0.006 + 0.002)
    assert result.settings["estimator"] == "finite-difference"
    assert 0.3 < result.settings["epsilon"] < 1.2
    assert result.warnings == ()


@pytest.mark.usefixtures("always_costly")
def test_the_pilots_of_a_large_model_cost_less_than_its_run_at_fixed_settings():
    settings = {"step": 0.1, "horizon": 300, "samples": 128, "scheme": "euler"}
    result = linresp.estimate(colloids(bath=2), estimator="windowed", **settings)
    assert result.path_steps < 2 * 128 * (300 + result.settings["burn_in"]) / 0.1
    assert abs(result.responses[0].value - 1) < 4 * result.responses[0].stderr


@pytest.mark.slow
def test_species_that_mix_slowly_leave_no_steady_current():
    """A force that separates them drives a current at first, of 0.06."""
    wave = "(-1)^i*sin(2*pi*q[i, 1]/L)"
    keys = read_yaml(model("wca-fluid").path) | {"sizes": {"N": 108}}
    keys["forcings"] = {"f": {"p[i, 1]": wave}}
    keys["observables"] = {"o": f"sum(p[i, 1]*{wave} for i in range(N))/N"}
    assert_answers(Model(**keys), 0, 0.01)


@pytest.mark.usefixtures("always_costly")
def test_a_thinned_plan_can_be_stored_and_shared_out():
    result = in_shards(colloids(), tolerance=0.005, controls="none")
    assert result.responses[0].value == pytest.approx(1, abs=0.005)
    assert result.warnings == ()


@pytest.mark.usefixtures("always_costly")
def test_students_quantile_follows_the_run_that_carries_the_variance():
    """That is the finest, which has 32 trajectories where the coarser one has 16.

    The tolerance is so loose that the first round is the last.
    """
    result = linresp.estimate(colloids(bath=2), tolerance=3, estimator="windowed", controls="none")
    response = result.response()
    assert result.settings["samples"] == 32
    assert response.sampling_error / response.stderr == pytest.approx(
        stats.t.ppf(0.975, 31), rel=0.005
    )


@pytest.mark.slow
@pytest.mark.usefixtures("always_costly")
def test_far_starts_of_a_huge_model_keep_its_total_and_need_no_square_matrix(monkeypatch):
    """From a start with another total, the gauge would never come home."""
    sde = Model(
        sizes={"N": 1200},
        state={"x": "N", "gauge": []},
        noises={"w": "N", "v": []},
        let={"force[i]": "-x[i] - tanh(x[i])/10", "net": "sum(force[j] for j in range(N))"},
        drift={"x[i]": "force[i] - net/N", "gauge": "sum(x[j] for j in range(N)) - gauge"},
        diffusion={"x[i]": "w[i] - w[mod(i + 1, N)]", "gauge": "v"},
        forcings={"f": {"x[i]": "(-1)^i"}},
        observables={"o": "sum((-1)^i*x[i] for i in range(N))/N + gauge/N"},
    )
    eigh = np.linalg.eigh

    def small_only(matrix):
        assert len(matrix) < sde.dimension
        return eigh(matrix)

    monkeypatch.setattr(np.linalg, "eigh", small_only)
    settings = {"scheme": "euler", "estimator": "path-kernel", "controls": "none"}
    assert check_named(linresp.estimate(sde, tolerance=0.3, **settings), "basins").passed


def brownian_discs(count):
    """Soft and without inertia, so that their lattice melts long before their colours mix."""
    return Model(
        sizes={"N": count},
        state={"q": ["N", 2]},
        let={
            "L": "sqrt(N/0.8)",
            "r[i, j]": "sqrt(sum(wrap(q[i, a] - q[j, a], L)^2 for a in range(2)))",
            "V": "sum(50*max(0, 1 - r[i, j])^2 for i in range(N) for j in range(i))",
        },
        periodic={"q": "L"},
        drift={"q[i, a]": "-diff(V, q[i, a])"},
        diffusion={"q": "sqrt(2.4)"},
        initial={"q": "lattice"},
        forcings={"colour": {"q[i, 0]": "(-1)^i"}},
        observables={"drag": "sum(-diff(V, q[i, 0])*(-1)^i for i in range(N))/N"},
    )


@pytest.mark.slow
def test_particles_that_cross_the_edge_of_their_box_do_not_run_away_and_their_colours_mix(
    monkeypatch,
):
    class Seen(Exception):
        """The first ensemble that samples the response is enough."""

    def stop(sample, timeline):
        raise Seen(sample(replace(timeline, burn_in=0, steps=4, block=1)).ends)

    sde = brownian_discs(400)
    intercept(monkeypatch, stop)
    with pytest.raises(Seen) as seen:
        linresp.estimate(sde, tolerance=0.01, controls="none", threads=1)
    places, period = seen.value.args[0][:, :16].reshape(400, 2, -1), sde.periods[0]
    gaps = (places[:, None] - places + period / 2) % period - period / 2
    rows, columns, _ = np.nonzero(np.sum(gaps**2, axis=2) < 1)
    signs = (-1.0) ** (rows + columns)[rows > columns]
    # It is −0.15 when the lattice has melted, which is over 10 standard errors.
    assert abs(signs.mean()) < 4 / np.sqrt(len(signs))


@pytest.mark.slow
def test_a_large_liquids_second_opinion_starts_from_the_pilots_states_and_so_has_a_verdict():
    result = linresp.estimate(model("lj-mobility").with_parameters({"N": 1000}), tolerance=0.005)
    check = check_named(result, "second-opinion")
    assert check.passed
    assert check.detectable[0] < result.response().value
