"""A large system under BAOAB may start at a bold step, and must give that up when it fails."""

from dataclasses import replace

import numpy as np
import pytest
from support import model, plain_request

import linresp
from linresp import Model
from linresp.checks import resolution
from linresp.engine import Runner
from linresp.estimators.sampler import Divergence, Timeline
from linresp.pilots.context import Limits, Pilots, Retry, outcome
from linresp.pilots.discretisation import Discretisation, find_step
from linresp.pilots.planning import BOLD_RATE, USUAL_RATE, make_plan, tolerable_rate
from linresp.pilots.settling import find_steady_state
from linresp.runs import loop
from linresp.runs.loop import sample_in_rounds
from linresp.runs.sequential import SequentialRun

#: Of `lj-mobility`, from LAMMPS.
MOBILITY = 0.1184


def pilots_for(sde, error, **more):
    request = plain_request(error)
    return Pilots(request, Runner(1), request.goal.by_row(sde), **more)


def plan_for(sde, pilots, step=None):
    discretisation = Discretisation.of(sde, pilots.request)
    start = (discretisation, step) if step else find_step(discretisation, pilots)
    return outcome(make_plan(outcome(find_steady_state(*start, pilots)), pilots))


@pytest.fixture(scope="module")
def liquid():
    sde = model("lj-mobility")
    return plan_for(sde, pilots_for(sde, 0.02))


def run_at(plan, step):
    timeline = Timeline.aligned(step, round(5 / step), 2 * round(2.5 / step), 2)
    return SequentialRun(replace(plan, timeline=timeline), pilots_for(plan.steady.model, 0.02))


def oscillators(force="-9*q[i]", push=1):
    """Their frequency is 3. Linear functions of them are smooth enough for any step tried."""
    return Model(
        sizes={"N": 64},
        state={"q": "N", "p": "N"},
        drift={"q[i]": "p[i]", "p[i]": f"{force} - p[i]/2"},
        diffusion={"p": 1},
        forcings={"f": {"p[i]": push}},
        observables={"centre": "sum(q[i] for i in range(N))/N"},
    )


def test_a_liquid_that_has_blown_up_is_finite_and_still_counts_as_diverged(liquid):
    arguments = (Runner(1), Timeline(0.04, 100, 100), (1, 2), 16)
    wild = liquid.steady.started(liquid.estimator, halvings=1).sample(*arguments)
    assert 1e6 < np.abs(wild.ends).max() < 1e60
    with pytest.raises(Divergence):
        liquid.steady.started(liquid.estimator).sample(*arguments)


def test_the_answer_gives_up_a_step_that_blows_up_and_keeps_its_push(liquid):
    run = run_at(liquid, 0.03)
    checks = outcome(sample_in_rounds(run, may_retry=False))
    assert run.levels.fine == (2, 0)
    assert all(check.passed for check in checks)
    assert run.errors.estimates.value.item() == pytest.approx(MOBILITY, abs=0.02)


def test_a_bold_step_that_fails_its_check_is_halved_without_new_pilots(liquid, monkeypatch):
    monkeypatch.setattr(resolution, "_PLANNED_LIMIT", 1)
    run = run_at(liquid, 0.015)
    checks = outcome(sample_in_rounds(run, may_retry=True))
    assert run.levels.fine == (2, 0)
    assert all(check.passed for check in checks)


@pytest.mark.parametrize("allowed", [0.002, 0.005, 0.01, 0.02, 0.5])
def test_what_the_extrapolation_leaves_at_the_tolerable_rate_is_within_the_tolerance(allowed):
    """Verlet's scheme has an oscillator's variance too large by 1/(1 − x²/4)."""
    x = tolerable_rate(np.array([allowed]), np.array([1.0]))
    coarse, fine = 1 / (1 - (x / np.array([2, 4])) ** 2)
    assert abs(fine + (fine - coarse) / 3 - 1) < 0.7 * allowed


@pytest.mark.usefixtures("always_costly")
@pytest.mark.parametrize(
    ("error", "can_retreat", "rate"),
    [(0.02, True, BOLD_RATE), (1e-6, True, USUAL_RATE), (0.02, False, USUAL_RATE)],
)
def test_a_tight_tolerance_and_shards_take_the_usual_step(error, can_retreat, rate):
    sde = oscillators()
    plan = plan_for(sde, pilots_for(sde, error, can_retreat=can_retreat))
    assert 3 * plan.timeline.step == pytest.approx(rate, rel=0.15)


@pytest.mark.usefixtures("always_costly")
def test_shards_keep_to_the_usual_step_after_a_restart_too():
    sde, step = oscillators(), 0.7 / 3
    pilots = pilots_for(sde, 0.02, can_retreat=False, limits=Limits(step=step))
    plan = plan_for(sde, pilots, step)
    assert 3 * plan.timeline.step == pytest.approx(USUAL_RATE, rel=0.15)


@pytest.mark.usefixtures("always_costly")
def test_a_first_order_answer_gets_none_of_the_wider_step():
    sde = oscillators(push="sign(q[i])")
    with np.errstate(all="ignore"):
        plan = plan_for(sde, pilots_for(sde, 0.02))
    assert (plan.order, plan.steady.discretisation.stretch) == (1, 2)
    assert 3 * plan.timeline.step < resolution.RATE_LIMIT


@pytest.mark.usefixtures("always_costly")
def test_only_smooth_forces_under_a_symmetric_scheme_get_the_wider_step():
    def stretch(sde, scheme=None):
        request = replace(pilots_for(sde, 1).request, scheme=scheme)
        return Discretisation.of(sde, request).stretch

    assert stretch(oscillators()) == 2
    assert stretch(oscillators("-sign(q[i])")) == 1
    assert stretch(oscillators(), linresp.methods.SCHEMES["heun"]) == 1
    assert stretch(model("langevin")) == 1


@pytest.mark.usefixtures("always_costly")
def test_the_first_restart_only_gives_up_the_wider_step(monkeypatch):
    steps = []

    def plan(discretisation, step, pilots):
        yield from ()
        steps.append(step)
        if len(steps) < 3:
            return Retry("A feature is narrow.", Limits(step=step / 50))
        raise LookupError

    monkeypatch.setattr(loop, "find_steady_state", plan)
    with pytest.raises(LookupError):
        outcome(loop.plan_and_sample(oscillators(), pilots_for(oscillators(), 1), SequentialRun))
    assert np.divide(steps[:-1], steps[1:]) == pytest.approx([4, 50], rel=0.05)


@pytest.mark.slow
def test_a_liquids_error_bar_is_as_wide_as_the_scatter_between_seeds():
    """Rounds that stop on a small error must not make it too small. The limit is 3 errors."""
    seeds = 60
    results = [
        linresp.estimate(model("lj-mobility"), tolerance=0.005, seed=s) for s in range(seeds)
    ]
    values, errors = np.transpose([(r.response().value, r.response().stderr) for r in results])
    ratio = np.sqrt(np.sum(((values - values.mean()) / errors) ** 2) / (seeds - 1))
    met, warned = np.sum(np.abs(values - MOBILITY) < 0.005), sum(bool(r.warnings) for r in results)
    print(f"mean {values.mean():.4f}, scatter over error {ratio:.2f}, {met} met, {warned} warned")
    assert ratio < 1 + 3 / np.sqrt(2 * seeds)
    assert met >= 0.9 * seeds
    assert warned <= 1
