"""The key `reflecting`: what it means, and what is refused."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp

from linresp import AccuracyWarning, InputError, Model, load_model

INF = math.inf
KEYS = {
    "state": ["q", "p"],
    "parameters": {"L": 2},
    "drift": ["p", "-1 - p"],
    "diffusion": [0, 1],
    "forcings": {"f": [0, 1]},
    "observables": {"q": "q"},
    "reflecting": {"q": [0, "L"]},
}


def walled(**changes):
    return Model(**KEYS | changes)


def slab(size, **changes):
    keys = {
        "sizes": {"N": size},
        "state": {"q": ["N", 2], "p": ["N", 2]},
        "periodic": {"q[i, 0]": 1},
        "reflecting": {"q[i, 1]": ["-inf", "L + i"]},
        "drift": {"q": "p", "p": "1 - p"},
        "diffusion": {"p": 1},
        "forcings": {"L": {"parameter": "L"}},
        "observables": {"q": "q[0, 1]"},
    }
    return walled(**keys | changes)


@pytest.mark.parametrize("infinity", ["inf", ".inf", "+Infinity", "∞", INF, np.inf, sp.oo])
def test_every_spelling_of_infinity_gives_one_model(infinity):
    model = walled(reflecting={"q": (0, infinity)})
    assert model.limits.tolist() == [[0, -INF], [INF, INF]]
    assert model.digest == walled(reflecting={"q": [0, "inf"]}).digest


def test_a_parameter_called_inf_keeps_its_meaning():
    assert walled(parameters={"inf": 3}, reflecting={"q": [0, "inf"]}).limits[1, 0] == 3


def test_walls_follow_parameters_and_are_part_of_the_digest(tmp_path):
    path = tmp_path / "box.yaml"
    path.write_text(
        "state: [q, p]\nparameters: {L: 2}\nreflecting: {q: [0,L]}\ndrift: [p, -1 - p]\n"
        "diffusion: [0, 1]\nforcings: {f: [0, 1]}\nobservables: {q: q}\n"
    )
    model = pickle.loads(pickle.dumps(load_model(path)))
    assert model.digest == walled().digest
    assert model.with_parameters(L=5).limits[:, 0].tolist() == [0, 5]
    others = [None, {"q": [0, "2*L"]}, {"q": [-1, "L"]}, {"p": [0, "L"]}, KEYS["reflecting"]]
    assert len({walled(reflecting=walls).digest for walls in others}) == len(others)
    assert walled(reflecting={"q": ["-inf", "inf"]}).digest == walled(reflecting=None).digest


@pytest.mark.parametrize("size", [2, 20])
def test_a_key_may_name_some_entries_of_an_array(size):
    model = slab(size)
    assert model.has_arrays == (size == 20)
    assert np.isinf(model.limits[0]).all()
    assert model.limits[1, : 2 * size].tolist() == [x for i in range(size) for x in (INF, 2 + i)]
    assert model.written_out().bouncing == {i: 2 * size + i for i in range(1, 2 * size, 2)}


def test_a_table_may_place_the_walls():
    model = slab(20, parameters={"L": 1, "h": np.arange(20)}, reflecting={"q[i,1]": [0, "L+h[i]"]})
    assert model.limits[1, 1:40:2].tolist() == list(range(1, 21))


@pytest.mark.parametrize(
    ("speed", "noise", "bounces"),
    [
        ("p/L", 0, True),
        ("p/sqrt(1 + p^2)", 0, True),
        ("p/(1 + q^2)", 0, True),
        ("p", 1, False),
        ("p - 1", 0, False),
        ("sin(p)", 0, False),
    ],
)
def test_a_position_bounces_if_its_momentum_reverses_it(speed, noise, bounces):
    assert walled(drift=[speed, "-p"], diffusion=[noise, 1]).bouncing == ({0: 1} if bounces else {})


THREE = {"state": ["q", "p", "r"], "diffusion": [0, 1, 0], "forcings": {"f": [0, 1, 0]}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": [3, 0]}, r"'q' starts at 3, outside its walls \[0, 2\]; change 'initial'"),
        ({"reflecting": {"q": [1, 2]}}, "starts at 0, outside .* set 'initial'"),
        ({"reflecting": {"q": [2, 0]}}, r"walls of 'q' are \[2, 0\], but the first must lie below"),
        ({"reflecting": {"q": [0, 0]}}, "must lie below"),
        ({"reflecting": {"q": ["inf", 0]}}, "must lie below"),
        ({"reflecting": {"qq": [0, 1]}}, "reflecting names 'qq', which is not a state variable"),
        ({"reflecting": {"L": ["-inf", "inf"]}}, "'L', which is not a state variable"),
        ({"reflecting": {"q": 0}}, "for 'q' must be a lower and an upper wall"),
        ({"reflecting": {"q": [0, 1, 2]}}, "must be a lower and an upper wall"),
        ({"reflecting": {"q": [0, 1, "bonce"]}}, "'bonce'.*'bounce'"),
        ({"reflecting": {"p": [0, 1, "stop"]}}, "'p' has noise, so its walls reflect it"),
        ({"reflecting": {"q": [0, 1, "bounce"]}, "drift": ["p - 1", "-p"]}, "can bounce only if"),
        ({"reflecting": ["q"]}, "reflecting must hold 'name: value' pairs"),
        ({"reflecting": {"q": [0, "p"]}}, "a wall of 'q' must be a constant, but depends on 'p'"),
        ({"reflecting": {"q": [0, "H"]}}, "reflecting for 'q'.*'H'"),
        ({"reflecting": {"q": [0, math.nan]}}, "reflecting for 'q'"),
        ({"reflecting": {"q": [0, "sqrt(1 - L)"]}}, "a wall of 'q' has no value"),
        ({"reflecting": {"q[0]": [0, 1]}}, "reflecting: the key 'q\\[0\\]'"),
        ({"periodic": {"q": 2}}, "'q' is also periodic"),
        ({"reflecting": {"q": [0, 1], "p": [0, 1]}}, "one momentum of its own, which has no walls"),
        (THREE | {"drift": ["p - r", "-p", "-r"]}, "one momentum of its own"),
        (
            THREE | {"drift": ["p", "-p", "p"], "reflecting": {"q": [0, 1], "r": [0, 1]}},
            "share the momentum 'p'",
        ),
    ],
)
def test_bad_walls_are_refused_in_one_sentence(changes, message):
    with pytest.raises(InputError, match=message) as raised:
        walled(**changes)
    assert ". " not in str(raised.value)


def test_bad_walls_are_refused_in_arrays_and_when_a_value_is_set():
    with pytest.raises(InputError, match=r"'q\[0, 1\]' starts at 0"):
        slab(20).with_parameters(L=-0.5)
    with pytest.raises(InputError, match=r"gives q\[3, 1\] twice"):
        slab(20, reflecting={"q[i, 1]": [0, 1], "q[3, 1]": [0, 2]})


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("entry", [0, 2])
def test_a_key_for_one_entry_walls_that_entry_alone(size, entry):
    model = slab(size, reflecting={f"q[{entry}, 1]": [0, "L", "bounce"]})
    assert np.flatnonzero(np.isfinite(model.limits).any(axis=0)).tolist() == [2 * entry + 1]


@pytest.mark.parametrize(("word", "bouncing"), [("bounce", {0: 1}), ("stop", {}), (" Stop", {})])
def test_the_file_may_say_what_happens_at_a_wall(word, bouncing):
    model = walled(reflecting={"q": [0, "L", word]})
    assert (model.bouncing, model.warnings) == (bouncing, ())


def test_left_unsaid_it_bounces_with_a_warning_that_names_both_words():
    with pytest.warns(AccuracyWarning, match="'q' at a wall.*bounce.*stop"):
        model = walled()
    assert model.digest == walled(reflecting={"q": [0, "L", "bounce"]}).digest
    assert walled(drift=["p - 1", "-p"]).warnings == ()


def test_a_drift_of_several_variables_may_stop():
    keys = THREE | {"drift": ["p - r", "-p", "-r"], "reflecting": {"q": [0, 1, "stop"]}}
    assert walled(**keys).walls[0].stops == 1


def test_momenta_inside_the_array_of_their_positions_are_not_taken_to_stop():
    keys = {
        "state": {"q": ["N", 2]},
        "periodic": None,
        "drift": {"q[i, 1]": "q[i, 0]", "q[i, 0]": "-q[i, 0]"},
        "diffusion": {"q[i, 0]": 1},
    }
    assert slab(2, **keys).bouncing == {1: 0, 3: 2}
    with pytest.raises(InputError, match="in an array of the same shape"):
        slab(20, **keys)


@pytest.mark.parametrize(
    ("observable", "word", "is_warned"),
    [
        ("q <= 0", "bounce", True),
        ("q == 0", "bounce", True),
        ("p*(q >= L)", "bounce", True),
        ("q <= 0", "stop", False),
        ("q >= 0", "bounce", False),
        ("q <= 0.01", "bounce", False),
        ("where(q <= 0, 0, q*log(q))", "bounce", False),
    ],
)
def test_a_comparison_that_holds_only_on_a_wall(observable, word, is_warned):
    model = walled(reflecting={"q": [0, "L", word]}, observables={"a": observable})
    assert ["holds only on a wall of 'q'" in text for text in model.warnings] == [True] * is_warned
    keys = {"reflecting": {"q[i, 1]": [0, "L", word]}}
    indexed = observable.replace("q", "q[i, 1]").replace("p*", "")
    assert len(slab(20, **keys, observables={"a[i]": indexed}).warnings) == is_warned
