import numpy as np
import pytest
import sympy as sp

from linresp import InputError, Model


def growth(forcing, observable="s*x", **more):
    keys = {"parameters": {"r": 1, "s": 0.5}, "initial": 1} | more
    return Model("x", "x*(r - x)", "s*x", {"f": forcing}, {"o": observable}, **keys)


def test_a_parameter_of_the_noise_changes_the_stratonovich_drift_too():
    ito, other = (growth({"parameter": "s"}, convention=c) for c in ("ito", "stratonovich"))
    (x,), (_, s) = ito.state, ito.parameter_values
    assert sp.expand(other.drift[0] - ito.drift[0]) == s**2 * x / 2
    assert (ito.forcings["f"], other.forcings["f"]) == ((0,), (s * x,))
    assert ito.variations["f"].noise == other.variations["f"].noise == [{0: x}]


def test_stratonovich_rotation_keeps_its_radius():
    turn = Model(["x", "y"], [0, 0], [["-y"], ["x"]], {"f": ["-y", "x"]}, {"x": "x"},
                 convention="stratonovich")  # fmt: skip
    assert turn.drift == tuple(-v / 2 for v in turn.state)


def test_total_decides_what_becomes_of_the_observables_own_derivative():
    said, unsaid, denied = (
        growth({"parameter": "s"} | total) for total in ({"total": True}, {}, {"total": "false"})
    )
    slope = {"o": said.state[0]}
    variations = [model.variations["f"] for model in (said, unsaid, denied)]
    assert [(v.direct, v.unsaid) for v in variations] == [(slope, {}), ({}, slope), ({}, {})]
    assert said.digest != unsaid.digest == denied.digest


def test_a_variation_records_its_parameter_and_whether_it_is_total():
    field, total = growth([1]), growth({"parameter": "s", "total": True})
    assert (field.variations["f"].parameter, field.variations["f"].total) == (None, False)
    assert total.variations["f"].parameter == list(total.parameter_values)[1]
    assert total.variations["f"].total


def test_a_jump_of_the_observable_moves_only_if_the_forcing_is_total():
    total, unsaid = (growth({"parameter": "r"} | t, "x > r") for t in ({"total": True}, {}))
    assert total.variations["f"].moved_jump == "moves a jump in observable 'o'"
    assert not unsaid.moves_a_jump
    assert unsaid.variations["f"].unsaid == {"o": sp.nan}


def wall(varied="a", **values):
    drift, parameters = "-x - where(x > a, x - b, 0)", {"a": 1, "b": 1} | values
    return Model("x", drift, 1, {"f": {"parameter": varied}}, {"x": "x"}, parameters=parameters)


def test_whether_a_jump_moves_follows_the_values():
    assert not wall().moves_a_jump
    assert wall().with_parameters(b=2).moves_a_jump
    assert wall().with_parameters(b=2).digest == wall(b=2).digest
    assert wall(b=2).with_parameters(b=1).digest == wall().digest
    assert not wall("b", b=2).moves_a_jump


def test_a_parameter_at_the_threshold_of_a_constant_switch_has_no_derivative():
    def sites(n):
        keys = {"sizes": {"N": 20}, "parameters": {"n": n}}
        drift = {"x[i]": "(i < n)*n - x[i]"}
        return Model({"x": "N"}, drift, 1, {"f": {"parameter": "n"}}, {"o": "x[0]"}, **keys)

    assert not sites(10.5).moves_a_jump
    with pytest.raises(InputError, match="no derivative exists"):
        sites(10)


def test_stratonovich_takes_a_switch_but_no_jump():
    def drift(noise):
        return Model("x", 0, noise, {"f": 1}, {"x": "x"}, convention="stratonovich")

    model = drift("where(x > 1, x, 1)")
    assert model.evaluate(model.drift, np.array([[0.0, 3.0]])).tolist() == [[0, 1.5]]
    with pytest.raises(InputError, match="without jumps"):
        drift("where(x > 1, x, 2)")
