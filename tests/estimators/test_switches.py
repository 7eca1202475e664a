"""Models with conditions on indices and on the state, whose responses are known."""

import numpy as np
import pytest
from support import gallery, model

import linresp
from linresp import InputError, Model
from linresp.estimators.chains import silent_entries

SETTINGS = {"step": 0.01, "horizon": 40, "burn_in": 6, "samples": 512, "threads": 1}
#: The step's bias and the push's, as a share of the response.
BIAS = 0.03


def agrees(sde, exact, **settings):
    found = linresp.estimate(sde, **SETTINGS | settings).response()
    assert found.stderr < 0.1 * abs(exact)
    assert abs(found.value - exact) < 4 * found.stderr + BIAS * abs(exact)


@pytest.mark.parametrize(
    ("name", "exact", "settings"),
    [
        pytest.param("heated-half", -1, {"estimator": "path-kernel"}, marks=pytest.mark.slow),
        ("far-forcing", 0.3989423, {"estimator": "windowed", "scheme": "euler"}),
        pytest.param(
            "last-tail",
            0.2419707,
            {"estimator": "finite-difference", "samples": 128},
            marks=pytest.mark.slow,
        ),
        ("soft-wall", 0.3183431, {"estimator": "windowed", "scheme": "euler"}),
        (
            "staffing",
            -0.04753452,
            {"estimator": "finite-difference", "scheme": "euler", "epsilon": 1}
            | {"step": 0.1, "horizon": 400, "burn_in": 100},
        ),
    ],
)
def test_the_response_is_the_known_one(name, exact, settings):
    agrees(gallery(name), exact, **settings)


@pytest.mark.parametrize("controls", [pytest.param("none", marks=pytest.mark.slow), "auto"])
@pytest.mark.parametrize("estimator", ["windowed", "path-kernel", "finite-difference"])
def test_a_total_counts_once_where_the_parameter_moves_a_switch(estimator, controls):
    sde = Model(
        "x", "-x - where(x > a, 4*(x - a), 0)", "sqrt(2)", {"f": {"parameter": "a", "total": True}},
        {"o": "x + a"}, parameters={"a": 0.5},
    )  # fmt: skip
    agrees(sde, 1.3183431, estimator=estimator, scheme="euler", controls=controls)


def test_a_tangent_is_refused_for_a_jump_at_any_index():
    with pytest.raises(InputError, match="would miss its jump"):
        linresp.estimate(gallery("last-tail"), estimator="path-kernel", **SETTINGS)


@pytest.mark.parametrize(
    ("noise", "silent"),
    [
        ("i < n", range(10, 20)),
        ("i < 1", range(1, 20)),
        ("off*(i < 5)", range(5, 20)),
        ("k*(i == 0) + (k - 1)*(i < 2*n/5)", range(4, 20)),
    ],
)
def test_only_noises_that_no_push_can_wake_are_silent(noise, silent):
    sde = Model(
        {"x": "N"}, {"x": "-k*x"}, {"x[i]": noise}, {"f": {"parameter": "k"}}, {"o": "x[0]"},
        sizes={"N": 20}, parameters={"k": 1, "n": 10, "off": 0},
    )  # fmt: skip
    (found,) = silent_entries(sde).values()
    assert np.flatnonzero(found).tolist() == list(silent)


def stepped(part):
    """The force or the temperature steps at x = a, which is ½. Gives the model and its response."""
    force, hot, power = (2, 1, 1) if part == "drift" else (0, 3, 2)
    sde = Model(
        "x", f"-x - {force}*(x > a)", f"sqrt(2*where(x > a, {hot}, 1))" if hot > 1 else "sqrt(2)",
        {"f": {"parameter": "a"}}, {"o": f"x^{power}"}, parameters={"a": 0.5},
    )  # fmt: skip
    x = np.arange(-12, 12, 1e-3) + 5e-4

    def mean(a):
        temperature = np.where(x > a, hot, 1)
        slope = (-x - force * (x > a)) / temperature
        density = np.exp((np.cumsum(slope) - slope / 2) * (x[1] - x[0])) / temperature
        return density @ x**power / density.sum()

    shift = 10 * (x[1] - x[0])
    return sde, (mean(0.5 + shift) - mean(0.5 - shift)) / (2 * shift)


@pytest.mark.parametrize("part", ["drift", "diffusion"])
def test_a_moving_jump_is_pushed_and_all_else_declines(part):
    sde, exact = stepped(part)
    settings = {"scheme": "euler", "step": 0.002, "horizon": 60}
    agrees(sde, exact, estimator="finite-difference", epsilon=0.15, **settings)
    for estimator in ("clr", "windowed", "green-kubo", "path-kernel"):
        with pytest.raises(InputError, match=f"moves a jump in the {part}"):
            linresp.estimate(sde, estimator=estimator, **SETTINGS | settings)
    for more in ({}, {"step": 0.1, "scheme": "euler"}):
        with pytest.raises(InputError, match=f"moves a jump in the {part}"):
            linresp.reference(sde, **more)


def test_a_tolerance_finds_the_estimator_for_a_moving_jump():
    result = linresp.estimate(gallery("staffing"), tolerance=0.003, threads=1)
    assert (result.settings["estimator"], result.settings["controls"]) == ("finite-difference", 0)
    assert abs(result.response().value + 0.04753452) < 0.006
    assert not result.warnings


@pytest.mark.parametrize(("name", "exact"), [("soft-wall", 0.3183431), ("wca-diameter", 0.8098387)])
def test_the_reference_follows_a_continuous_switch(name, exact):
    assert linresp.reference(gallery(name)).response().value == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("cutoff", "is_warned"), [(1.5, False), (2.5, True)])
def test_a_cutoff_beyond_half_the_box_gets_a_warning(cutoff, is_warned):
    fluid = model("wca-fluid", N=8, density=0.2, cutoff=cutoff)
    settings = {"scheme": "baoab", "step": 0.002, "horizon": 0.1, "samples": 8, "threads": 1}
    warnings = " ".join(linresp.estimate(fluid, **settings).warnings)
    assert ("beyond half the box" in warnings) == is_warned
