"""A warning names what is wrong, and a sound model gets none."""

import warnings

import numpy as np
import pytest
from support import ANSWERS, gallery

import linresp
from linresp import Model
from linresp.checks.basins import conservative_momenta, search_basins
from linresp.checks.ensemble import TRAPPED_LIMIT, Ensemble, live_probes
from linresp.checks.sampling import tail_exponent
from linresp.engine import Runner
from linresp.estimators.sampler import PlainSampler
from linresp.runs import tolerance
from linresp.runs.extrapolation import Extrapolation


@pytest.mark.parametrize("exponent", [1, 3])
def test_the_exponent_of_a_power_tail(exponent):
    values = np.random.default_rng(0).standard_t(exponent, (1, 250_000))
    # Hill's estimate from 500 values has a relative standard error of 1/√500.
    assert tail_exponent(values) == pytest.approx([exponent], rel=4 / 500**0.5)


@pytest.mark.slow
def test_an_infinite_mean_is_not_told_to_take_more_time():
    warnings = " ".join(linresp.estimate(gallery("infinite-mean"), tolerance=0.002).warnings)
    assert "heavy tail" in warnings
    assert "--max-seconds" not in warnings


def test_the_far_side_of_a_root_is_no_basin():
    case = ANSWERS["sis-reduced"]
    assert linresp.estimate(gallery("sis-reduced"), tolerance=10 * case["tolerance"]).warnings == ()


@pytest.mark.parametrize(
    ("drift", "diffusion", "order"),
    [("-x", "1 + (x > 0)", 0.5), ("-x - sign(x)", "1", 1), ("-x - x^3", "1", 2)],
)
def test_the_order_is_a_lower_bound_where_it_is_not_known(monkeypatch, drift, diffusion, order):
    plans, result_of = [], tolerance.result_of
    monkeypatch.setattr(
        tolerance, "result_of", lambda run, checks: plans.append(run.plan) or result_of(run, checks)
    )
    linresp.estimate(Model("x", drift, diffusion, {"f": 1}, {"x": "x"}), tolerance=0.3)
    assert plans[-1].order == order


def test_the_terms_of_order_half_and_one_are_both_taken_out():
    weights = Extrapolation.starting(0.5, has_push=False).weights
    for power, left in {0: 1, 0.5: 0, 1: 0}.items():
        total = sum(share * 0.5 ** (power * level.step) for level, share in weights.items())
        assert total == pytest.approx(left)


def test_a_site_that_has_come_to_rest_is_not_lost_in_rounding():
    chain = Model(
        {"x": "N"},
        {"x[i]": "1 - 4*x[i] + where(i > 0, x[i-1], 0)"},
        {"x[i]": "i == 0"},
        {"f": {"x[i]": "i == 0"}},
        {"second": "x[1]"},
        sizes={"N": 60},
    )
    assert linresp.estimate(chain, tolerance=0.01, controls="none").warnings == ()


@pytest.mark.parametrize("drift", ["1 - y", "-y"])
def test_a_forcing_on_a_variable_at_rest(drift):
    given = Model(["y", "x"], [drift, "y - x"], [[0], [1]], {"f": [1, 0]}, {"x": "x"})
    result = linresp.estimate(given, tolerance=0.01, controls="none")
    assert result.response().value == pytest.approx(1, abs=0.01)
    assert result.warnings == ()


def pinned_chain(pin):
    energy = f"sum({pin} for i in range(N)) + sum((q[i+1] - q[i])^2 for i in range(N - 1))/2"
    return Model(
        {"q": "N", "p": "N"},
        {"q[i]": "p[i]", "p[i]": "-diff(V, q[i]) - (i == 0 or i == N - 1)*p[i]"},
        {"p[0]": "sqrt(2)", "p[N-1]": "sqrt(2)"},
        {"pull": {"p[i]": 1}},
        {"place": "sum(q[i] for i in range(N))/N"},
        initial={"q[i]": 2},
        sizes={"N": 12},
        let={"V": energy},
    )


@pytest.mark.parametrize(
    ("pin", "has_basin"), [("q[i]^2/2 + q[i]^4/4", False), ("(q[i]^2 - 4)^2", True)]
)
def test_a_breather_is_no_basin_but_a_second_well_is(pin, has_basin):
    chain = pinned_chain(pin)
    sampler = PlainSampler(chain, "baoab", "double")
    ensemble = Ensemble(sampler, live_probes(chain), 256)
    home = ensemble.series(Runner(), 0.03, (0, 30_000), seed=0).states[..., -1]
    found = search_basins(chain, sampler, Runner(), 0.03, 0, home, time=40)
    assert (found.trapped > TRAPPED_LIMIT) == has_basin


@pytest.mark.parametrize(("well", "has_basin"), [("0", False), ("-45*exp(-(y - 40)^2/8)", True)])
def test_a_rod_that_a_steep_wall_threw_out_is_no_basin_but_a_far_well_is(well, has_basin):
    keys = {"let": {"V": f"30*max(1 - x, 0)^3 + 30*max(1 + x - y, 0)^3 + y + {well}"}}
    drift, forcings = ["-diff(V, x)", "-diff(V, y)"], {"f": [0, 1]}
    rods = Model(["x", "y"], drift, "sqrt(2)", forcings, {"y": "y"}, initial=[2, 4], **keys)
    settings = {"scheme": "euler", "step": 0.004, "horizon": 300, "burn_in": 200, "samples": 256}
    with warnings.catch_warnings(action="ignore"):
        checks = {check.name: check for check in linresp.estimate(rods, **settings).checks}
    assert checks["basins"].passed != has_basin


@pytest.mark.parametrize(
    ("force", "has_potential"), [("-x - y^2", True), ("-x + y^2", False), ("1 - sin(x)", False)]
)
def test_only_forces_with_a_potential_are_cooled(force, has_potential):
    drift = ["p", f"{force} - p", "r", "-y - r" + "- 2*x*y" * ("y" in force)]
    given = Model(["x", "p", "y", "r"], drift, [0, 1, 0, 1], {"f": [0, 1, 0, 0]}, {"x": "x"})
    assert conservative_momenta(given, given.sample_points(8)) == [1, 3] * has_potential
