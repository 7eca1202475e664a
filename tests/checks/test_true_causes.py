"""A warning names what is wrong, and a sound model gets none."""

import warnings

import numpy as np
import pytest
from runs.watching import check_named, stored_plan
from support import ANSWERS, gallery

import linresp
from linresp import Model
from linresp.checks.sampling import tail_exponent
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
def test_the_order_is_a_lower_bound_where_it_is_not_known(drift, diffusion, order):
    plan = stored_plan(Model("x", drift, diffusion, {"f": 1}, {"x": "x"}), tolerance=0.3)
    assert plan["plan"]["order"] == order


def test_the_terms_of_order_half_and_one_are_both_taken_out():
    weights = Extrapolation.starting(0.5, has_push=False, read=None).weights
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pin", "has_basin"), [("q[i]^2/2 + q[i]^4/4", False), ("(q[i]^2 - 4)^2", True)]
)
def test_a_breather_is_no_basin_but_a_second_well_is(pin, has_basin):
    settings = {"tolerance": 0.5, "estimator": "finite-difference", "controls": "none"}
    result = linresp.estimate(pinned_chain(pin), **settings)
    assert check_named(result, "basins").passed != has_basin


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
    ("along_x", "along_y"),
    [("-x - x^3/20 - swirl*y", "-y - y^3/20 + swirl*x"), ("0.5 - sin(x)", "-y")],
    ids=["a swirl", "a tilted circle"],
)
def test_motion_that_a_force_without_a_potential_keeps_up_is_a_basin(along_x, along_y):
    """Cooling would stop it, as it does a breather."""
    sde = Model(
        ["x", "y", "p", "r"],
        ["p", "r", f"{along_x} - p/10", f"{along_y} - r/10"],
        [0, 0, 0.06, 0.06],
        {"f": [0, 0, 1, 0]},
        {"p": "p"},
        let={"swirl": "0.15*(x^2 + y^2)^2/(1 + (x^2 + y^2)^2)"},
    )
    settings = {"scheme": "baoab", "step": 0.05, "horizon": 500, "burn_in": 200, "samples": 128}
    result = linresp.estimate(sde, estimator="windowed", window=100, **settings)
    assert not check_named(result, "basins").passed


def test_the_far_side_of_a_pole_in_a_loop_is_no_basin():
    """Atoms that start in the wrong order stay so, but no trajectory could bring them there."""
    chain = linresp.Model(
        sizes={"N": 10},
        state={"q": "N", "p": "N"},
        parameters={"P": 3},
        let={
            "r[i]": "q[i+1] - q[i]",
            "V": "sum(4*(r[i]^(-12) - r[i]^(-6)) + P*r[i] for i in range(N - 1))",
        },
        drift={"q": "p", "p[i]": "-diff(V, q[i]) - p[i]"},
        diffusion={"p": "sqrt(2)"},
        initial={"q[i]": "1.2*i"},
        forcings={"P": {"parameter": "P"}},
        observables={"gap": "(q[N-1] - q[0])/(N - 1)"},
    )
    assert chain.has_arrays
    assert check_named(linresp.estimate(chain, tolerance=0.03), "basins").passed


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_twist_that_leaves_by_a_free_end_is_no_basin(seed):
    result = linresp.estimate(gallery("grafted-chain"), tolerance=0.5, seed=seed)
    assert check_named(result, "basins").passed
