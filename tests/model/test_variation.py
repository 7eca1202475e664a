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


def test_a_total_across_a_moving_jump_is_refused():
    with pytest.raises(InputError, match="moves a jump in observable 'o'"):
        growth({"parameter": "r", "total": True}, "x > r")
    assert growth({"parameter": "r"}, "x > r").variations["f"].unsaid == {"o": sp.nan}
