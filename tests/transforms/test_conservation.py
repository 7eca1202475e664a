"""Conserved totals: each model gets its right response, or a refusal that names the cause."""

import numpy as np
import pytest
from support import assert_answers, gallery

import linresp
from linresp import InputError, Model, RunError
from linresp.engine import Runner
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request
from linresp.transforms.conservation import reduced


def solved(model):
    return [response.value for response in linresp.reference(model).responses]


def exchange(forcing, observables=None, **keys):
    """A ⇌ B, so that the mean of a is (a + b)·back/(forth + back)."""
    keys = {"parameters": {"forth": 1, "back": 3, "N": 8}, "initial": ["N", 0]} | keys
    flux = "forth*a - back*b"
    drift = keys.pop("drift", [f"-({flux})", flux])
    return Model(["a", "b"], drift, [[-1], [1]], {"f": forcing}, observables or {"a": "a"}, **keys)


def ring(size, forcing=None, observable="u[0]"):
    """The stretches of a ring of springs, whose sum is L."""
    return Model(
        {"u": "N", "p": "N"},
        {"u[i]": "p[mod(i + 1, N)] - p[i]", "p[i]": "u[i] - u[mod(i - 1, N)] - p[i]"},
        {"p[i]": 1},
        {"f": forcing or {"parameter": "L"}},
        {"u": observable},
        sizes={"N": size},
        parameters={"L": 3},
        initial={"u[i]": "L/N"},
    )


def test_the_size_of_a_town_acts_through_the_start():
    town = gallery("sis-town-size")
    assert reduced(town).state_names == ("I",)
    assert solved(town) == pytest.approx([0.339835], abs=1e-5)
    assert_answers(town, 0.339835, 0.01)


def test_a_plane_that_repels_is_kept():
    assert reduced(gallery("replicator")).dimension == 2
    assert_answers(gallery("replicator"), 2 / 3, 0.02)


def test_a_parameter_in_the_start_alone_sets_a_total():
    assert solved(exchange({"parameter": "N"})) == pytest.approx([0.75])


@pytest.mark.parametrize(("total", "share"), [(False, 0.25 / 8), (True, 0)])
def test_the_eliminated_variable_gives_a_direct_term(total, share):
    model = exchange({"parameter": "N", "total": total}, {"a": "a", "b": "b", "share": "b/N"})
    assert solved(model) == pytest.approx([0.75, 0.25, share], abs=1e-9)
    assert_answers(model, [0.75, 0.25, share], 0.01)


def test_one_parameter_may_be_total_and_not():
    forcings = {name: {"parameter": "N", "total": name == "all"} for name in ("own", "all")}
    keys = {"parameters": {"N": 8}, "initial": ["N", 0]}
    model = Model(["a", "b"], ["3*b - a", "a - 3*b"], [[-1], [1]], forcings, {"b": "b/N"}, **keys)
    assert_answers(model, [0.25 / 8, 0], 1e-3)


def test_a_total_may_move_the_jump_of_an_observable():
    """Both are normal about (6, 2) with variance 1/8, so each chance has the same peak."""
    model, peak = exchange({"parameter": "N"}, {"a": "a > 6", "b": "b > 2"}), 2 / np.sqrt(np.pi)
    assert_answers(model, [0.75 * peak, 0.25 * peak], 0.05)


def test_a_start_that_is_forgotten_is_no_forcing():
    model = Model("x", "-x", 1, {"f": {"parameter": "a"}}, {"x": "x"}, None, {"a": 1}, "a")
    with pytest.raises(InputError, match="sets no conserved total"):
        linresp.estimate(model, tolerance=0.1)


def test_the_reduced_model_takes_other_values():
    model = reduced(exchange({"parameter": "back"})).with_parameters(N=16)
    assert linresp.reference(model).response().mean == pytest.approx(12)


def test_an_enzyme_has_two_totals():
    rates = ["on*E*S - off*C", "cat*C", "back*P"]
    model = Model(
        ["E", "C", "S", "P"],
        ["-r0 + r1", "r0 - r1", "-r0 + r2", "r1 - r2"],
        [["-s", "s", 0], ["s", "-s", 0], ["-s", 0, "s"], [0, "s", "-s"]],
        {"enzyme": {"parameter": "E0"}, "substrate": {"parameter": "S0"}},
        {"P": "P"},
        parameters={"on": 1, "off": 1, "cat": 1, "back": 1, "E0": 2, "S0": 4, "s": 1e-2},
        initial=["E0", 0, "S0", 0],
        let={f"r{k}": rate for k, rate in enumerate(rates)},
    )
    assert reduced(model).dimension == 2
    # With little noise, P = C and (E0 − C)(S0 − 2C) = 2C, so C = 1.
    assert_answers(model, [1 / 3, 1 / 6], 1e-3)


def test_the_weights_of_a_total_may_be_varied():
    model = Model(
        ["a", "b"],
        ["(b - a)/V", "(a - b)/W"],
        [["1/V"], ["-1/W"]],
        {"V": {"parameter": "V"}},
        {"a": "a"},
        parameters={"V": 1, "W": 3},
        initial=[1, 0],
    )
    assert solved(model) == pytest.approx([3 / 16])


def test_a_total_may_rest_on_the_value_of_a_parameter():
    keys = {
        "drift": ["3*b - a - leak*a", "a - 3*b"],
        "parameters": {"leak": 0, "N": 8},
    }
    assert solved(exchange({"parameter": "N"}, **keys)) == pytest.approx([0.75])
    with pytest.raises(InputError, match=r"conserves a \+ b, but forcing 'f' does not"):
        reduced(exchange({"parameter": "leak"}, **keys))


def test_a_leak_that_no_sample_sees_is_not_eliminated():
    model = exchange([1, 0], drift=["3*b - a - (a > 1e6)", "a - 3*b"])
    assert reduced(model) is model


def test_a_total_that_cannot_be_proved_is_still_followed():
    drift = ["(3*b - a)*(sin(a)^2 + cos(a)^2)", "a - 3*b"]
    assert_answers(exchange({"parameter": "N"}, drift=drift), 0.75, 0.01)


@pytest.mark.parametrize("model", [exchange([1, 0]), ring(20, {"u[0]": 1})])
def test_a_forcing_that_breaks_a_total_is_refused(model):
    with pytest.raises(InputError, match=r"conserves (a \+ b|u\[0\] \+ u\[1\]).*forcing 'f'"):
        linresp.estimate(model, tolerance=0.01)


def test_a_total_that_nothing_sees_may_drift():
    model = exchange([1, 0], {"gap": "a - b"}, drift=["b - a", "a - b"])
    assert_answers(model, 0.5, 0.01)


def test_a_forcing_may_leave_a_plane_that_attracts():
    model = exchange([1, 0], drift=["3*b - a + N - a - b", "a - 3*b"])
    assert_answers(model, 0.75, 0.01)


def test_a_forcing_that_leaves_a_plane_that_repels_is_named():
    model = Model(
        ["x", "y"],
        ["x*(x^2 + y^2 - x)", "y*(x^2 + y^2 - y)"],
        [["x*(1 - x)/3", "-x*y/3"], ["-x*y/3", "y*(1 - y)/3"]],
        {"f": [1, 0]},
        {"x": "x"},
        initial=[0.5, 0.5],
    )
    with pytest.raises(RunError, match=r"conserves x \+ y at its starting value, but forcing 'f'"):
        linresp.estimate(model, tolerance=0.1)


def test_shards_take_the_reduced_model():
    model, runner = exchange({"parameter": "N"}), Runner()
    plan = plan_estimate(model, read_request(tolerance=0.01), runner)
    parts = [sample_part(model, plan, k, 2, runner) for k in range(2)]
    assert merge_parts(model, plan, parts, runner).response().value == pytest.approx(0.75, abs=0.01)


def test_a_plan_of_format_1_holds_the_model_as_it_was_written(monkeypatch):
    model, runner = exchange([1, -1]), Runner()
    with monkeypatch.context() as patch:
        patch.setattr("linresp.runs.loop.reduced", lambda model, **_: model)
        plan = plan_estimate(model, read_request(tolerance=0.01), runner)
    request = {key: value for key, value in plan["request"].items() if key != "options"}
    plan |= {"format": 1, "request": request | {"damping": None}}
    result = merge_parts(model, plan, [sample_part(model, plan, 0, 1, runner)], runner)
    assert result.response().value == pytest.approx(0.25, abs=0.01)


def test_a_second_reduction_changes_nothing():
    for model in map(reduced, [ring(24), exchange({"parameter": "N"})]):
        assert reduced(model) is model


@pytest.mark.parametrize("size", [4, 24])
def test_the_length_of_a_ring(size):
    model = ring(size)
    assert reduced(model).has_arrays == model.has_arrays
    assert_answers(model, 1 / size, 1e-3)


def test_a_variable_that_never_moves():
    keys = {"parameters": {"c": 2}, "initial": [0, "c"]}
    model = Model(["x", "k"], ["1 - k*x", 0], [1, 0], {"c": {"parameter": "c"}}, {"x": "x"}, **keys)
    assert solved(model) == pytest.approx([-0.25])


def test_two_angles_keep_the_phase_between_them():
    model = Model(
        ["u", "v"],
        ["2", "3"],
        [[2], [3]],
        {"lag": {"parameter": "lag"}},
        {"beat": "sin(3*u - 2*v)"},
        periodic={"u": "2*pi", "v": "2*pi"},
        parameters={"lag": 0.2},
        initial=["lag", 0],
    )
    assert_answers(model, 3 * np.cos(0.6), 1e-3)


def test_an_angle_follows_a_spring():
    model = Model(
        ["x", "u"],
        ["-x", "-x"],
        [[1], [1]],
        {"lag": {"parameter": "lag"}},
        {"wave": "sin(u)"},
        periodic={"u": "2*pi"},
        parameters={"lag": 0.2},
        initial=[0, "lag"],
    )
    assert solved(model) == pytest.approx([np.exp(-0.25) * np.cos(0.2)])


@pytest.mark.parametrize(
    ("drift", "noise"), [(["-x/2", "-y/2"], [["-y"], ["x"]]), (["-y", "x"], 0)]
)
def test_a_start_that_sets_a_radius_is_refused(drift, noise):
    keys = {"parameters": {"R": 2}, "initial": ["R", 0]}
    model = Model(["x", "y"], drift, noise, {"R": {"parameter": "R"}}, {"x": "x^2"}, **keys)
    with pytest.raises(InputError, match=r"conserves x\^2 \+ y\^2, and forcing 'R'"):
        linresp.estimate(model, tolerance=0.01)


def test_fixed_settings_eliminate_only_a_varied_total():
    model = exchange({"parameter": "back"})
    assert reduced(model, only_if_varied=True) is model
    sizes = {"step": 0.01, "horizon": 5, "burn_in": 5, "samples": 64}
    response = linresp.estimate(exchange({"parameter": "N"}), estimator="path-kernel", **sizes)
    assert abs(response.response().value - 0.75) < 4 * response.response().stderr + 1e-6


@pytest.mark.parametrize("name", ["long-heat-chain", "wca-fluid", "dipole", "absorbing-start"])
def test_a_model_without_a_total_stays_itself(name):
    model = gallery(name)
    assert reduced(model) is model
