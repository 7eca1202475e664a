"""The pilots of models with many variables: fewer trajectories, and no less care."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import ANSWERS, assert_answers, gallery, model, plain_request

import linresp
from linresp import Model
from linresp.checks.basins import _wide_start
from linresp.checks.ensemble import Ensemble, live_probes
from linresp.engine import Runner
from linresp.estimators.moments import Estimates
from linresp.estimators.sampler import PlainSampler
from linresp.inputs.yaml_file import read_yaml
from linresp.methods import SCHEMES
from linresp.pilots.context import Pilots, outcome
from linresp.pilots.discretisation import Discretisation, find_step
from linresp.pilots.exploration import explore
from linresp.pilots.settling import find_steady_state
from linresp.runs.extrapolation import Extrapolation, Level
from linresp.runs.parts import merge_parts, plan_estimate, sample_part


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


def usual_ensemble(sde):
    return Ensemble(PlainSampler(sde, SCHEMES["euler"], "double"), live_probes(sde), 256)


def test_only_a_large_model_is_thinned_and_only_for_a_costly_run():
    assert usual_ensemble(colloids()).thinned(10).trajectories == 256
    assert usual_ensemble(colloids()).thinned(10**9).trajectories == 16
    assert usual_ensemble(model("double-well")).thinned(10**9).trajectories == 256


@pytest.mark.usefixtures("always_costly")
def test_a_thinned_exploration_repeats_no_step_and_finds_the_slow_time():
    few, times = usual_ensemble(colloids()), []
    for seed in range(6):
        runner = Runner(1)
        *_, last = explore(few, runner, 0.1, seed)
        assert runner.path_steps == 16 * last.steps
        assert last.typical.shape[1] >= 256
        times.append(last.time)
    assert np.median(times) == pytest.approx(21, rel=0.3)
    assert min(times) > 21 / 2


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
    sde, request = colloids(), plain_request(0.005)
    plan = json.loads(json.dumps(plan_estimate(sde, request, Runner(1))))
    parts = [sample_part(sde, plan, part, 2, Runner(1)) for part in range(2)]
    result = merge_parts(sde, plan, parts, Runner(1))
    assert result.responses[0].value == pytest.approx(1, abs=0.005)
    assert result.warnings == ()


def test_students_quantile_follows_the_run_that_carries_the_variance():
    def widening(fine, wide):
        levels = Extrapolation.starting(2, has_push=True)
        sizes = {levels.fine: (fine, 32), levels.coarse: (1, 16), Level(0, -1): (wide, 16)}
        runs = {
            level: SimpleNamespace(quarters=Estimates(np.zeros((1, 1)), np.full((1, 1), v), n))
            for level, (v, n) in sizes.items()
        }
        errors = replace(levels, runs=runs).errors(lambda run: run.quarters)
        return (errors.sampling / errors.estimates.stderr).item()

    assert widening(1, 0.25) == pytest.approx(stats.t.ppf(0.975, 31), rel=1e-4)
    assert widening(1e-9, 1) == pytest.approx(stats.t.ppf(0.975, 15), rel=1e-4)


def test_far_starts_of_a_huge_model_keep_its_total_and_need_no_square_matrix():
    sde = colloids(20_000)
    home = np.random.default_rng(0).normal(size=(sde.dimension, 32))
    home -= home.mean(axis=0)
    offsets = _wide_start(sde, usual_ensemble(sde).sampler, home, ()).offsets(range(3))
    assert np.abs(offsets.mean(axis=0)).max() < 1e-12
    # Each is uniform within its radius, along every axis.
    assert offsets.std(axis=0) == pytest.approx(np.array([6, 12, 30]) / 3**0.5, rel=0.3)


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


def test_particles_that_cross_the_edge_of_their_box_do_not_run_away_and_their_colours_mix():
    sde, request = brownian_discs(400), plain_request(0.01)
    pilots = Pilots(request, Runner(1), request.goal.by_row(sde))
    with np.errstate(all="ignore"):
        start = find_step(Discretisation.of(sde, request), pilots)
        steady = outcome(find_steady_state(*start, pilots))
    places, period = steady.relaxation.ends.reshape(400, 2, -1), sde.periods[0]
    gaps = (places[:, None] - places + period / 2) % period - period / 2
    rows, columns, _ = np.nonzero(np.sum(gaps**2, axis=2) < 1)
    signs = (-1.0) ** (rows + columns)[rows > columns]
    # It is −0.15 when the lattice has melted, which is over 10 standard errors.
    assert abs(signs.mean()) < 4 / np.sqrt(len(signs))


@pytest.mark.slow
def test_a_large_liquids_second_opinion_starts_from_the_pilots_states_and_so_has_a_verdict():
    result = linresp.estimate(model("lj-mobility").with_parameters({"N": 1000}), tolerance=0.005)
    (check,) = (check for check in result.checks if check.name == "second-opinion")
    assert check.passed
    assert check.detectable[0] < result.response().value
